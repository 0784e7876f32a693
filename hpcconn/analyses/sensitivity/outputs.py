"""What a sensitivity analysis stores. Its tasks' names have the scope "sensitivity"."""

from hpcconn.analyses.connectivity.outputs import HITS, NULL, PREVIEW_TILES
from hpcconn.outputs.items import Array, Value
from hpcconn.outputs.output import Output

_TEST = "contrast metric band window"

NOISE_HITS = Output("noise-hits", f"{_TEST} subjects group block", *HITS.items, is_test=True)
NOISE_TILES = Output("noise-tiles", PREVIEW_TILES.axes, *PREVIEW_TILES.items, is_test=True)
NOISE_NULL = Output("noise-null", f"{_TEST} subjects batch", *NULL.items, is_test=True)
BACKGROUND = Output(
    "background",
    "contrast band window subject",
    Array("density", "float64", "cell kept", "What a beamformer passes there, in (A m)²/Hz"),
    Array("match", "float64", "cell kept", "How much of a true field the source's dipoles span"),
    is_test=True,
)
VISIBILITY = Output(
    "visibility",
    "contrast band window",
    Value("density", float, "The power of an added source, in (A m)²/Hz"),
    Array("share", "float64", "2 kept", "Its share of a fixed filter's output, and a fitted one's"),
    is_test=True,
)
LINK_ENDS = Output(
    "link-ends",
    "",
    Array("first", "int64", "first", "The kept sources at which a link can start"),
    Array("second", "int64", "second", "Those at which it can end"),
    is_test=True,
)
ADDED_LINKS = Output(
    "added-links",
    f"{_TEST} first",
    Array("ends", "int64", "link 2", "Kept sources"),
    Array("chance", "float64", "link size strength", "That the test finds anything"),
    Array("at_link", "bool", "link size strength", "Whether it finds a bundle at the link"),
    is_test=True,
)
SENSITIVITY = Output(
    "sensitivity",
    _TEST,
    Array("chance", "float64", "size strength", "That the test finds anything"),
    Array("at_link", "float64", "size strength", "That it finds a bundle at the link"),
    Value("density", float, "The power of an added source, in (A m)²/Hz"),
    Array(
        "map", "float64", "strength-1 kept", "`at_link` for a link from this source", optional=True
    ),
    is_test=True,
)
STAGES = [
    each.stage
    for each in (
        NOISE_HITS,
        NOISE_TILES,
        NOISE_NULL,
        BACKGROUND,
        VISIBILITY,
        LINK_ENDS,
        ADDED_LINKS,
        SENSITIVITY,
    )
]
