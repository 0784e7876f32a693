"""What this analysis stores."""

from hpcconn.outputs.output import MATRIX, Output, connectivity_spans, feature_test

PARCEL_SOURCES = Output("parcel-sources", "subject band window", "source")
PARCEL_PAIRS = Output("parcel-pairs", f"family {MATRIX}", "METRIC")
PARCEL_COUPLING = Output("coupling", "metric band window", "subject_means")
COUPLING_TEST = feature_test("coupling-test", "contrast metric", "parcel pairs", connectivity_spans)
