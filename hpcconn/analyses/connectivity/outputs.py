"""What this analysis stores."""

from hpcconn.outputs.items import Array, Value
from hpcconn.outputs.output import MATRIX, Output, connectivity_spans, feature_test

_TEST = "contrast metric band window"
_TOTALS = [
    Array(f"{level}_{summary}", "float64", dimensions, f"{meaning}, by {level}")
    for level, dimensions in [("source", "source"), ("parcel", "parcel parcel")]
    for summary, meaning in [
        ("count", "The number of pairs"),
        ("sum", "The sum of the group's mean values"),
        ("absmax", "The largest absolute mean value"),
    ]
]
_SUMS = Array("sums", "float64", "bundle", "Over each described bundle's pairs", numbered_by="test")
_MAXIMA = Array("maxima", "float64", "[threshold] permutation", "The largest absolute mass")

CONNECTIVITY = Output(
    "connectivity",
    f"family {MATRIX} chunk",
    Array("values", "float32", "metric pair", "One shard of the matrix's array, which has no name"),
)
TOTALS = Output(
    "totals",
    "metric band window block",
    Array("touched", "int64", "cell", "The cells of the flat table of parcels that have pairs"),
    Array("subjects", "float64", "subject cell", "The sum in each cell", numbered_by="condition"),
    *(item.but(numbered_by="condition") for item in _TOTALS),
)
SUMMARY = Output(
    "summary",
    "metric band window",
    *(item.but(dimensions=f"condition {item.dimensions}") for item in _TOTALS),
    Array("subject_means", "float64", "subject condition parcel parcel", "NaN without a pair"),
)
HITS = Output(
    "hits",
    f"{_TEST} group block",
    Array("bounds", "int64", "permutation+1", "Each permutation's first hit", numbered_by="batch"),
    Array("ends", "uint16", "2 hit", "The kept sources of each hit", numbered_by="batch"),
    Array("t", "float64", "hit", "The statistic of each hit", numbered_by="batch"),
    Array("pair", "int64", "hit", "The observed hits, in the first group", optional=True),
    Array("ends", "uint16", "2 hit", "Their kept sources", optional=True),
    Array("t", "float64", "hit", "Their statistic", optional=True),
    is_test=True,
)
_TILE_HITS = [item.but(prefixed_by=("hits", "search"), optional=True) for item in HITS.items]
TILES = Output(
    "tiles",
    "family band window tile",
    *(item.but(prefixed_by=("totals", "metric")) for item in TOTALS.items),
    *_TILE_HITS,
    is_test=True,
)
NULL = Output("null", f"{_TEST} batch", _MAXIMA, is_test=True)
BUNDLES = Output(
    "bundles",
    _TEST,
    Array("pair", "int64", "pair", "The index of each pair that is in a bundle"),
    Array("sources", "int32", "2 pair", "Its ends, in the template's grid"),
    Array("t", "float64", "pair", "Its statistic"),
    Array("bundle", "int32", "pair", "Its bundle"),
    Array("swapped", "bool", "pair", "Whether its second source lies at the bundle's first end"),
    Array("mass", "float64", "bundle", "The sum of t"),
    Array("p_value", "float64", "bundle", "Corrected, and in rising order"),
    _MAXIMA,
    Array("level", "int64", "bundle", "The index of its threshold", optional=True),
    Array("null_p", "float64", "threshold permutation", "The p of each maximum", optional=True),
    is_test=True,
)
SUMS = Output(
    "sums",
    f"{_TEST} block",
    _SUMS.but(dimensions="subject condition bundle", numbered_by=None),
    is_test=True,
)
MATRIX_SUMS = Output("matrix-sums", MATRIX, _SUMS, is_test=True)
EFFECTS = Output(
    "effects",
    _TEST,
    Array("means", "float64", "subject condition bundle", "Over each described bundle's pairs"),
    Array("effect_size", "float64", "bundle", "Of those means"),
    Value("effect_size_name", str, "The design's measure of the effect"),
    Array("power_t", "float64", "2 bundle", "The same contrast on log power, at each end"),
    Array("power_p", "float64", "2 bundle", "Its uncorrected p"),
    Array("is_lost", "bool", "bundle", "Its flow runs against its change", optional=True),
    is_test=True,
)
LINKS = Output(
    "links",
    _TEST,
    Array("member", "int64", "link", "Its place among the pairs of the test's bundles"),
    Array("radius", "float64", "link 2", "At each of that pair's sources, in m"),
    Array("ghost_of", "int64", "bundle", "The link that explains a significant one away, or -1"),
    Array("falls_short", "bool", "bundle", "No ghost, but not significant without the links"),
    Value("is_diffuse", bool, "Whether the change is too widespread for a few links"),
    is_test=True,
)
PREVIEW_HITS = Output("preview-hits", f"{_TEST} block", *HITS.items)
PREVIEW_TILES = Output("preview-tiles", TILES.axes, *_TILE_HITS)
PREVIEW = Output(
    "preview", _TEST, Value("rows", list[dict], "Counts for each threshold and spread")
)
PARCEL_TEST = feature_test("parcel-test", "contrast metric", "parcel pairs", connectivity_spans)
