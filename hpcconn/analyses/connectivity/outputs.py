"""What this analysis stores."""

from hpcconn.outputs.output import MATRIX, Output, connectivity_spans, feature_test

_TEST = "contrast metric band window"
_TOTALS = "source_count source_sum source_absmax parcel_count parcel_sum parcel_absmax"

CONNECTIVITY = Output("connectivity", f"family {MATRIX} chunk", "METRIC")
TOTALS = Output(
    "totals", "metric band window block", f"touched subjects# {_TOTALS.replace(' ', '# ')}#"
)
SUMMARY = Output("summary", "metric band window", f"{_TOTALS} subject_means")
HITS = Output("hits", f"{_TEST} group block", "bounds# ends# t# pair ends t", is_test=True)
TILES = Output("tiles", "family band window tile", "totals#_ hits#_", is_test=True)
NULL = Output("null", f"{_TEST} batch", "maxima", is_test=True)
BUNDLES = Output(
    "bundles", _TEST, "pair sources t bundle swapped mass p_value maxima level null_p", is_test=True
)
SUMS = Output("sums", f"{_TEST} block", "sums", is_test=True)
MATRIX_SUMS = Output("matrix-sums", MATRIX, "sums#", is_test=True)
EFFECTS = Output(
    "effects", _TEST, "means effect_size effect_size_name power_t power_p", is_test=True
)
SPREAD_SUMS = Output("spread-sums", MATRIX, "sums#", is_test=True)
SPREAD_SHARE = Output("spread-share", _TEST, "share", is_test=True)
PREVIEW_HITS = Output("preview-hits", f"{_TEST} block", HITS.items)
PREVIEW_TILES = Output("preview-tiles", TILES.axes, "hits#_")
PREVIEW = Output("preview", _TEST, "rows")
PARCEL_TEST = feature_test("parcel-test", "contrast metric", "parcel pairs", connectivity_spans)
