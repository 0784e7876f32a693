"""What this analysis stores."""

from itertools import product

from hpcconn.analyses.partial_coherence.settings import PartialCoherenceSettings
from hpcconn.config.study import Study
from hpcconn.outputs.output import Output, feature_test

_CHOICE = "penalty_on penalty_off gain"


def fitted_bands(study: Study) -> dict[str, tuple[float, float]]:
    settings = study.section(PartialCoherenceSettings)
    return settings.all_bands if settings else {}


CONNECTOME = Output("connectome", "subject", "edges")
PARCEL_SAMPLES = Output("parcel-samples", "recording band", "samples#")
PARTIAL_COHERENCE = Output(
    "partial-coherence",
    "subject condition band",
    f"lasso l2 precision connectome penalties deviance {_CHOICE} converged ridge samples",
)
SHUFFLED = Output("shuffled", "subject condition band", _CHOICE, is_test=True)
SHUFFLE_TEST = Output("shuffle-test", "condition band", "p_value", is_test=True)
PARTIAL_COHERENCE_TEST = feature_test(
    "partial-coherence-test",
    "contrast estimate",
    "parcel pairs",
    lambda study: product(fitted_bands(study)),
)
