"""What this analysis stores."""

from hpcconn.outputs.output import MATRIX, Output, connectivity_spans, feature_test

SEEDS = Output("seeds", "", "rows")
SEED_MAPS = Output("seed-maps", f"family {MATRIX}", "METRIC")
SEED_TEST = feature_test("seed-test", "contrast seed metric", "sources", connectivity_spans)
