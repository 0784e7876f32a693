"""What this analysis stores on the way to `outputs.SHARES`, which the tests' accessors read."""

from hpcconn import outputs as out
from hpcconn.outputs.items import Array, Value
from hpcconn.outputs.output import MATRIX, Output

FINDING_PAIRS = Output(
    "finding-pairs",
    out.SHARES.axes,
    Array("number", "int64", "finding", "Its bundle, cluster, or cell of the table of parcels"),
    Value("n_significant", int, "The first findings, that are significant"),
    Array("means", "float64", "subject condition finding", "The tested values, over its pairs"),
    Array("ends", "int32", "2 pair", "Kept sources; for parcels' signals, parcels"),
    Array("finding", "int32", "pair", "Rising. Each finding's most telling pairs come first"),
    is_test=True,
)
SPREAD_SUMS = Output(
    "spread-sums",
    MATRIX,
    Array("sums", "float64", "finding", "Of the uncoupled model's values", numbered_by="test"),
    is_test=True,
)
END_POWERS = Output(
    "end-powers",
    "recording band window",
    Value("conditions", list[str], "Their names"),
    Value("references", list[str], "Windows whose conditions follow these", optional=True),
    Array("level", "float64", "condition", "Mean log power over the grid", optional=True),
    Array("ends", "float64", "condition 2 finding", "Mean log power at each", numbered_by="test"),
    is_test=True,
)
