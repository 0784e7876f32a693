"""What this analysis stores."""

from itertools import product

from hpcconn.outputs.output import Output, feature_test

POWER = Output("power", "recording band window", "power baseline")
POWER_TEST = feature_test(
    "power-test", "contrast", "sources", lambda study: product(study.bands, study.windows)
)
