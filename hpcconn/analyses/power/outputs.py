"""What this analysis stores."""

from hpcconn.outputs.items import Array
from hpcconn.outputs.output import Output, feature_test, power_spans

POWER = Output(
    "power",
    "recording band window",
    Array("power", "float64", "condition source", "NaN outside the subject's skull"),
    Array("baseline", "float64", "source", "Through the same filters", optional=True),
)
POWER_TEST = feature_test("power-test", "contrast", "sources", power_spans)
