"""A parcel by parcel matrix as links in a circle, and as an image."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hpcconn import outputs as out
from hpcconn.anatomy.templates.standard_brain import LOBES, fsaverage_positions, parcel_lobes
from hpcconn.figures.canvas import COLOURS, GREY, colour_scale, new_figure, short
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults

_MOST_LABELS = 160
_GAP = np.radians(5)
_LOBE_GAP = 0.02  # of a hemisphere's parcels
_LOBE_COLOURS = dict(zip(LOBES, (*(COLOURS[i] for i in (1, 3, 5, 2, 4, 0)), GREY), strict=True))


def parcel_centres(results: SharedResults) -> pd.DataFrame:
    """x, y and z (m), and the lobe, by parcel name."""
    stored = reader(results)
    atlas = stored.read(out.ATLAS)
    names, parcel = atlas["names"], atlas["parcel"]
    positions = fsaverage_positions(stored.read(out.TEMPLATE), stored.study.anatomy.template)
    centres = pd.DataFrame(positions, columns=["x", "y", "z"]).groupby(parcel).mean()
    centres = centres.reindex(range(len(names))).set_axis(names)
    return centres.assign(lobe=parcel_lobes(names, parcel, positions))


def node_angles(centres: pd.DataFrame) -> np.ndarray:
    """Radians (parcel,), counterclockwise from the right: by lobe, the frontal at the top."""
    names = centres.index.astype(str)
    left = np.where(names.str.contains("-[lr]h$"), names.str.endswith("-lh"), centres["x"] < 0)
    # Twins take the same rank, so that the halves mirror each other.
    front = centres["y"].groupby(names.str.replace("-[lr]h$", "", regex=True)).transform("mean")
    lobe = centres["lobe"].map(LOBES.index).to_numpy()
    angles = np.empty(len(centres))
    for on_side, turn in ((left, 1), (~left, -1)):
        rank = np.argsort(np.lexsort((-front.to_numpy()[on_side], lobe[on_side])))
        place = rank + _LOBE_GAP * len(rank) * np.unique(lobe[on_side], return_inverse=True)[1]
        along = (place + 0.5) / (place.max(initial=0) + 1)
        angles[on_side] = np.pi / 2 + turn * (_GAP + (np.pi - 2 * _GAP) * along)
    return angles


def _draw_nodes(axes: Axes, nodes: np.ndarray, lobes: pd.Series, linked: np.ndarray) -> None:
    size = min(60, 5000 / len(nodes))
    colours, edges = list(lobes.map(_LOBE_COLOURS)), np.where(linked, "k", "none")
    x, y = nodes.T
    axes.scatter(x, y, s=np.where(linked, 1.5 * size, size), c=colours, ec=edges, zorder=3)
    keys = [
        Line2D([], [], marker="o", ls="", color=colour, label=lobe)
        for lobe, colour in _LOBE_COLOURS.items()
        if lobe in lobes.values
    ]
    spacing = {"handletextpad": 0, "columnspacing": 0.8}
    axes.figure.legend(
        handles=keys, loc="outside lower center", ncols=len(keys), frameon=False, **spacing
    )


def _label_nodes(axes: Axes, names: pd.Index, angles: np.ndarray, linked: np.ndarray) -> None:
    size = min(9.0, 900 / min(len(names), _MOST_LABELS))
    for name, angle, bold in zip(names, angles, linked, strict=True):
        if bold or len(names) <= _MOST_LABELS:
            on_left = np.cos(angle) < 0
            axes.text(
                1.06 * np.cos(angle),
                1.06 * np.sin(angle),
                short(str(name).removesuffix("-lh").removesuffix("-rh"), 26),
                rotation=np.degrees(angle) - 180 * on_left,
                rotation_mode="anchor",
                ha="right" if on_left else "left",
                va="center",
                fontsize=size,
                color="black" if bold else "0.45",
                fontweight="bold" if bold else "normal",
                in_layout=False,
            )


def link_circle(
    matrix: pd.DataFrame,
    centres: pd.DataFrame,
    unit: str,
    *title: str | None,
    directed: bool = False,
    flows: np.ndarray | None = None,
    n_links: int = 60,
) -> Figure:
    """The strongest links of a square `matrix`, whose index names rows of `centres`.

    If `directed`, the positive entries are drawn, as arrows from row to column. For changes of
    flows, `flows` marks the entries to draw instead, whatever their sign.
    """
    values = np.nan_to_num(matrix.to_numpy(float))
    np.fill_diagonal(values, 0)
    arrows = values > 0 if flows is None else flows & (values != 0)
    rows, columns = np.nonzero(arrows if directed else np.triu(values))
    if len(rows) > n_links:
        title = (*title, f"the {n_links} strongest of {len(rows):,} links")
    order = np.argsort(np.abs(values[rows, columns]), kind="stable")[-n_links:]
    rows, columns = rows[order], columns[order]
    strength = values[rows, columns]

    figure = new_figure(8.0, *title)
    axes = figure.subplots()
    angles = node_angles(centres.loc[matrix.index])
    nodes = np.column_stack([np.cos(angles), np.sin(angles)])
    linked = np.isin(np.arange(len(nodes)), [rows, columns])
    _draw_nodes(axes, nodes, centres.loc[matrix.index, "lobe"], linked)
    _label_nodes(axes, matrix.index, angles, linked)
    reach = 1.15 + 0.027 * min(26, max(len(str(name)) for name in matrix.index))
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    axes.set_axis_off()
    for x, side, name in ((0, "left", "Left"), (1, "right", "Right")):
        axes.text(x, 0.98, f"{name}\nhemisphere", transform=axes.transAxes, ha=side, va="top")
    axes.text(0, 0.93, "front", ha="center", va="top", color="0.45", fontsize=9)
    axes.text(0, -0.93, "back", ha="center", color="0.45", fontsize=9)
    if not len(rows):
        axes.text(0, 0, "No link between two parcels", ha="center", color="0.3")
        return figure

    cmap, norm = colour_scale(strength)
    if strength.min() > 0:  # the palest colours would hide a line
        colours = ListedColormap(colormaps[cmap](np.linspace(0.25, 1, 200)))
        scale = ScalarMappable(Normalize(0, strength.max()), colours)
    else:
        scale = ScalarMappable(norm, colormaps["coolwarm"])
    along = np.linspace(0, 1, 30)[:, None, None]
    curves = ((1 - along) ** 2 * nodes[rows] + along**2 * nodes[columns]).swapaxes(0, 1)
    widths, shades = 0.8 + 3.5 * np.abs(strength) / np.abs(strength).max(), scale.to_rgba(strength)
    axes.add_collection(LineCollection(list(curves), colors=shades, linewidths=widths))
    for curve, shade in zip(curves, shades, strict=True) if directed else ():
        arrow = {"arrowstyle": "-|>", "color": shade, "mutation_scale": 18}
        axes.annotate("", curve[-2], curve[-4], arrowprops=arrow)
    figure.colorbar(scale, ax=axes, label=unit, shrink=0.45, pad=0.02)
    return figure


def matrix_image(
    matrix: pd.DataFrame, unit: str, *title: str | None, marked: np.ndarray | None = None
) -> Figure:
    """A square `matrix` with its names. Cells where `marked` (row, column) is true get a dot."""
    figure = new_figure(8.0, *title)
    axes = figure.subplots()
    cmap, norm = colour_scale(matrix.to_numpy(float))
    colours = colormaps[cmap].with_extremes(bad="0.85")
    image = axes.imshow(matrix.to_numpy(float), cmap=colours, norm=norm, interpolation="none")
    if marked is not None and marked.any():
        rows, columns = np.nonzero(marked)
        axes.scatter(columns, rows, s=12, c="white", edgecolors=COLOURS[2], lw=0.8)
    # Plain texts: a tick costs many times as much to lay out.
    every = -(-len(matrix) // 72)
    label = partial(axes.text, fontsize=min(9, 440 * every / len(matrix)))
    left, below = axes.get_yaxis_transform(), axes.get_xaxis_transform()
    for index, name in list(enumerate(matrix.index))[::every]:
        label(-0.01, index, short(str(name)), ha="right", va="center", transform=left)
        label(index, -0.01, short(str(name)), ha="center", va="top", rotation=90, transform=below)
    axes.set(xticks=[], yticks=[])
    figure.colorbar(image, ax=axes, label=unit, shrink=0.5, pad=0.02)
    return figure
