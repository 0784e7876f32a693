"""Values on the template's cortex, drawn without OpenGL.

Each view is rasterised once, as the sources and weights behind every pixel. A map is then one
gather, whatever the number of triangles.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from PIL import Image, ImageDraw

from hpcconn import outputs as out
from hpcconn.anatomy.templates.cortex import vertex_normals
from hpcconn.figures.canvas import colour_scale, new_figure, short
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults
from hpcconn.store.arrays import Arrays
from hpcconn.store.files import StoredFile

_PIXELS = 320
# The directions, in RAS, of the picture's right and top
Directions = tuple[tuple[int, int, int], tuple[int, int, int]]
FROM_LEFT, FROM_RIGHT = ((0, -1, 0), (0, 0, 1)), ((0, 1, 0), (0, 0, 1))
FROM_BEHIND, FROM_ABOVE = ((1, 0, 0), (0, 0, 1)), ((1, 0, 0), (0, 1, 0))
_SIDES = {
    "Left lateral": (0, FROM_LEFT),
    "Left medial": (0, FROM_RIGHT),
    "Right medial": (1, FROM_LEFT),
    "Right lateral": (1, FROM_RIGHT),
}
PROJECTIONS = {"From the left": FROM_LEFT, "From behind": FROM_BEHIND, "From above": FROM_ABOVE}


@dataclass(frozen=True)
class View:
    """seen: (row, column). corners, weights: (seen pixel, 3). light: (seen pixel,), 0 to 1."""

    seen: np.ndarray
    corners: np.ndarray
    weights: np.ndarray
    light: np.ndarray
    extent: tuple[float, float, float, float]

    def at_pixels(self, values: np.ndarray) -> np.ndarray:
        """Interpolated among the corners that have a value; NaN where those weigh little."""
        at_corners = values[self.corners]
        weights = self.weights * np.isfinite(at_corners)
        share = weights.sum(axis=1)
        return (np.nan_to_num(at_corners) * weights).sum(axis=1) / np.where(
            share >= 0.5, share, np.nan
        )

    def picture(self, colours: np.ndarray) -> np.ndarray:
        """uint8 (row, column, 3) on white, from (seen pixel, 3) in 0 to 1."""
        picture = np.full((*self.seen.shape, 3), 255, np.uint8)
        picture[self.seen] = 255 * colours
        return picture


def rasterise(points: np.ndarray, triangles: np.ndarray, directions: Directions) -> View:
    right, up = np.array(directions, float)
    towards = np.cross(right, up)
    flat = points @ np.array([right, up]).T
    used = flat[np.unique(triangles)]
    step = np.ptp(used, axis=0).max() / _PIXELS
    low = used.min(axis=0) - 2 * step
    flat, size = (flat - low) / step, (np.ptp(used, axis=0) / step).astype(int) + 5

    a, b, c = flat[triangles.T]
    area = (b - a)[:, 0] * (c - a)[:, 1] - (b - a)[:, 1] * (c - a)[:, 0]
    facing = triangles[area > 1e-9]
    facing = facing[np.argsort((points @ towards)[facing].sum(axis=1))]
    image = Image.new("I", tuple(size), -1)
    pen = ImageDraw.Draw(image)
    for index, corners in enumerate(flat[facing].reshape(-1, 6).round().tolist()):
        pen.polygon(corners, index)
    found = np.asarray(image)
    seen = found >= 0

    corners = facing[found[seen]]
    offsets = flat[corners] - np.argwhere(seen)[:, None, ::-1]
    first, second = np.roll(offsets, -1, axis=1), np.roll(offsets, -2, axis=1)
    weights = np.maximum(first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0], 1e-12)
    weights /= weights.sum(axis=1, keepdims=True)
    light = vertex_normals(points, triangles) @ (0.95 * towards + 0.3 * up)
    high = low + size * step
    extent = (low[0], high[0], low[1], high[1])
    return View(seen, corners, weights, (light[corners] * weights).sum(axis=1).clip(0, 1), extent)


@lru_cache(maxsize=2)
def _inflated_views(file: StoredFile) -> list[tuple[View, np.ndarray]]:
    """Each side, and its pixels' grey: darker in the sulci."""
    template = Arrays(file)
    triangles, white, inflated = template["triangles"], template["position"], template["inflated"]
    ends, smooth = np.vstack([template["edges"], template["edges"][:, ::-1]]).T, white
    for _ in range(1 + len(white) // 1500):
        sums = [np.bincount(ends[0], along[ends[1]]) for along in smooth.T]
        smooth = (np.array(sums) / np.bincount(ends[0])).T
    height = ((white - smooth) * vertex_normals(smooth, triangles)).sum(axis=1)
    hemi = template["hemi"][triangles[:, 0]]
    views = [rasterise(inflated, triangles[hemi == side], way) for side, way in _SIDES.values()]
    return [(view, 0.84 + 0.06 * np.tanh(view.at_pixels(height) / 5e-4)) for view in views]


@lru_cache(maxsize=6)
def _white_view(file: StoredFile, directions: Directions) -> View:
    template = Arrays(file)
    return rasterise(template["position"], template["triangles"], directions)


def draw_glass(axes: Axes, results: SharedResults, directions: Directions) -> np.ndarray:
    """A pale brain in mm, to draw over. Returns the sources' places on it, (source, 2)."""
    template = reader(results).read(out.TEMPLATE)
    flat = 1000 * template["position"] @ np.transpose(directions)
    if not results.is_volume:
        view = _white_view(template.file, directions)
        picture = view.picture(0.76 + 0.21 * view.light[:, None])
        left, right, bottom, top = 1000 * np.array(view.extent)
        axes.imshow(picture, origin="lower", extent=(left, right, bottom, top))
    else:
        x, y = np.unique(flat.round(), axis=0).T
        axes.scatter(x, y, s=12, c="0.85", lw=0, rasterized=True)
    axes.set_aspect("equal")
    axes.set_axis_off()
    if directions[0] == (1, 0, 0):
        axes.text(0, 0, "L", transform=axes.transAxes)
        axes.text(1, 0, "R", transform=axes.transAxes, ha="right")
    return flat


def glass_panels(figure: Figure, results: SharedResults) -> list[tuple[Axes, np.ndarray]]:
    """A `draw_glass` for each of the `PROJECTIONS`, side by side, with the sources' places."""
    panels = figure.subplots(1, 3, width_ratios=[1.25, 1, 0.85])
    for axes, title in zip(panels, PROJECTIONS, strict=True):
        axes.set_title(title, fontsize=10, y=1)
    ways = zip(panels, PROJECTIONS.values(), strict=True)
    return [(axes, draw_glass(axes, results, way)) for axes, way in ways]


def _draw_sides(
    axes: Axes, template: Arrays, values: np.ndarray, scale: ScalarMappable
) -> list[float]:
    """The four sides as one picture. Returns where their middles are."""
    pictures = []
    for view, grey in _inflated_views(template.file):
        pixels = view.at_pixels(values)
        colours = scale.to_rgba(pixels)[:, :3] * (0.55 + 0.5 * grey[:, None])
        colours = np.where(np.isnan(pixels)[:, None], grey[:, None], colours)
        pictures.append(view.picture(colours * (0.6 + 0.4 * view.light[:, None])))
    height = max(len(picture) for picture in pictures)
    padded = [
        np.pad(p, ((0, height - len(p)), (4, 4), (0, 0)), constant_values=255) for p in pictures
    ]
    axes.imshow(np.hstack(padded), origin="lower", interpolation="none")
    widths = np.array([picture.shape[1] for picture in padded])
    return list(np.cumsum(widths) - widths / 2)


def _draw_projections(
    axes: Axes, template: Arrays, values: np.ndarray, scale: ScalarMappable
) -> list[float]:
    """For a volume grid: the value of largest magnitude along each line of sight."""
    positions, start, middles = template["position"], 0.0, []
    step = np.diff(np.unique(positions[:, 0].round(4))).min()
    order = np.argsort(np.nan_to_num(np.abs(values), nan=-1))
    colours = np.where(np.isnan(values)[:, None], 0.85, scale.to_rgba(values)[:, :3])
    for directions in PROJECTIONS.values():
        flat = positions @ np.transpose(directions)
        cells = np.rint((flat - flat.min(axis=0)) / step).astype(int)
        width, height = cells.max(axis=0) + 1
        picture = np.ones((height, width, 3))
        picture[cells[order, 1], cells[order, 0]] = colours[order]
        extent = (start, start + width, -height / 2, height / 2)
        axes.imshow(picture, origin="lower", extent=extent, interpolation="none")
        middles.append(start + width / 2)
        if directions[0] == (1, 0, 0):
            axes.text(start, -height / 2, "L")
            axes.text(start + width, -height / 2, "R", ha="right")
        start += 1.15 * width
    tallest = np.ptp(positions[:, 1:], axis=0).max() / step / 2 + 1
    axes.set(xlim=(0, start), ylim=(-tallest, tallest))
    return middles


def source_maps(
    results: SharedResults,
    maps: Mapping[str, np.ndarray],
    unit: str,
    *title: str | None,
    signed: bool | None = None,
    limits: tuple[float, float] | None = None,
) -> Figure:
    """A row of views for each named map (source,), on one colour scale. NaN is left grey.

    limits: of that scale; by default, those of the values.
    """
    template = reader(results).read(out.TEMPLATE)
    if results.is_volume:
        draw, names, row_height = _draw_projections, list(PROJECTIONS), 2.2
    else:
        draw, names, row_height = _draw_sides, list(_SIDES), 1.45
    figure = new_figure(0.8 + (row_height + 0.15) * len(maps), *title)
    cmap, norm = colour_scale(np.array(limits or list(maps.values()), float), signed)
    scale = ScalarMappable(norm, colormaps[cmap])
    rows = figure.subplots(len(maps), squeeze=False)[:, 0]
    for axes, (name, values) in zip(rows, maps.items(), strict=True):
        middles = draw(axes, template, np.asarray(values, float), scale)
        axes.set_axis_off()
        if name:
            axes.set_title(short(name, 80), loc="left", fontsize=10, pad=3)
    for middle, side in zip(middles, names, strict=True):
        rows[-1].text(
            middle, -0.03, side, transform=rows[-1].get_xaxis_transform(), ha="center", va="top"
        )
    figure.colorbar(scale, ax=rows, label=unit, pad=0.015, aspect=12 * min(len(maps), 3) ** 0.7)
    return figure
