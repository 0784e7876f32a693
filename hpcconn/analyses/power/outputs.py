"""What this analysis stores."""

from itertools import product

from hpcconn.outputs.items import Array
from hpcconn.outputs.output import Output, feature_test

POWER = Output(
    "power",
    "recording band window",
    Array("power", "float64", "condition source", "NaN outside the subject's skull"),
    Array("baseline", "float64", "source", "Through the same filters", optional=True),
)
POWER_TEST = feature_test(
    "power-test", "contrast", "sources", lambda study: product(study.bands, study.windows)
)
