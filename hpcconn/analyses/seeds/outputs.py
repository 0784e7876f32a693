"""What this analysis stores."""

from hpcconn.outputs.items import Array, Value
from hpcconn.outputs.output import MATRIX, Output, connectivity_spans, feature_test

SEEDS = Output("seeds", "", Value("rows", list[list[int]], "The kept sources of each seed"))
SEED_MAPS = Output(
    "seed-maps",
    f"family {MATRIX}",
    Array("metric", "float32", "seed kept", "NaN inside the seed", named_by_metric=True),
)
SEED_TEST = feature_test("seed-test", "contrast seed metric", "sources", connectivity_spans)
