"""What this analysis stores."""

from hpcconn.outputs.items import Array
from hpcconn.outputs.output import Output, connectivity_spans, feature_test, power_spans

REGION_MEANS = Output(
    "region-means",
    "analysis metric band window",
    Array("subject_means", "float64", "subject condition hypothesis", "NaN without a source"),
    Array(
        "shares", "float64", "hypothesis parcel parcel", "Of each in a pair's mean", optional=True
    ),
)
_ESTIMATE = [
    Array("difference", "float64", "hypothesis", "The mean, difference of groups or slope"),
    Array("interval", "float64", "2 hypothesis", "At the level 1 - alpha, each on its own"),
    Array("df", "float64", "hypothesis", "Of the error"),
    Array("p_uncorrected", "float64", "hypothesis", "From the t or F distribution"),
]
PAIR_TEST = feature_test(
    "region-pair-test", "contrast analysis metric", "hypotheses", connectivity_spans, _ESTIMATE
)
REGION_POWER_TEST = feature_test(
    "region-power-test", "contrast analysis metric", "hypotheses", power_spans, _ESTIMATE
)
