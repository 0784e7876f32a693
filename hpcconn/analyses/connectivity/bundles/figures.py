"""Figures of one bundle test."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullLocator

from hpcconn.analyses.connectivity.bundles.results import BundleResults, cell_means, p_of_null
from hpcconn.analyses.connectivity.outputs import BUNDLES
from hpcconn.config.statistics import Contrast, each_threshold
from hpcconn.errors import InputError
from hpcconn.figures.canvas import COLOURS, GREY, WIDTH, new_figure, nothing_to_draw, public, short
from hpcconn.figures.cortex import glass_panels
from hpcconn.results.reader import Measure, reader

_MOST_LINES = 250
_NONE = "No bundle is significant."


def _chosen(
    results: BundleResults, test: tuple[str, ...], bundles: Sequence[int] | None
) -> list[int]:
    """By default the heaviest significant bundles, as many as there are colours."""
    p_value = reader(results).read(BUNDLES, *test)["p_value"]
    if bundles is None:
        return np.flatnonzero(p_value <= reader(results).alpha)[: len(COLOURS)].tolist()
    if unknown := [number for number in bundles if number not in range(len(p_value))]:
        raise InputError(f"There is no bundle {unknown[0]}: this test has {len(p_value)}, from 0.")
    return list(bundles)


@public
def glass_brain(
    results: BundleResults,
    contrast: str | None = None,
    band: str | None = None,
    *,
    metric: str | None = None,
    window: str | None = None,
    bundles: Sequence[int] | None = None,
) -> Figure:
    """The pairs of `bundles` as lines through the template: of each, the 250 with the largest |t|.

    bundles: rows of `results.bundles`; by default the six heaviest significant ones.
    """
    test = reader(results).test(contrast, metric, band, window)
    if not (numbers := _chosen(results, test, bundles)):
        return nothing_to_draw(_NONE, *test)
    keywords = Measure(*test[1:]).keywords
    table = results.bundles(test[0], **keywords)
    pairs = results.bundle_pairs(test[0], **keywords)
    directed = reader(results).has_direction(test[1], test[0])
    ends = ["source_from", "source_to"] if directed else ["source_a", "source_b"]

    figure = new_figure(3.6 + 0.22 * len(numbers), *test)
    panels, keys = glass_panels(figure, results), []
    for index, number in enumerate(numbers):
        colour, row = COLOURS[index % len(COLOURS)], table.loc[number]
        members = pairs[pairs["bundle"] == number]
        drawn = members.iloc[np.argsort(-members["t"].abs().to_numpy())[:_MOST_LINES]][
            ends
        ].to_numpy()
        alpha = float(np.clip(2 / len(drawn) ** 0.5, 0.1, 0.9))
        for axes, flat in panels:
            axes.add_collection(LineCollection(list(flat[drawn]), colors=colour, lw=1, alpha=alpha))
            axes.plot(
                *flat[np.unique(drawn)].T, ".", color=colour, markersize=4, mec="0.2", mew=0.3
            )
            if directed:
                tail, head = flat[drawn].mean(axis=0)
                axes.annotate("", head, tail, arrowprops={"arrowstyle": "-|>", "color": "k"})
        link = (" → " if directed else " — ").join(
            short(row[end] or "no parcel") for end in ("parcel_a", "parcel_b")
        )
        sign = ""
        if not reader(results).is_f_test(test[0]):
            sign = "t > 0, " if row["mass"] > 0 else "t < 0, "
        label = f"Bundle {number}: {link} ({row['size']:,} pairs, {sign}p = {row['p_value']:.2g})"
        if pd.notna(row["ghost_of"]):
            label += f", a ghost of link {row['ghost_of']}"
        keys.append(Line2D([], [], color=colour, lw=3, label=label))
    figure.legend(handles=keys, loc="outside lower center", frameon=False)
    return figure


@public
def null_distribution(
    results: BundleResults,
    contrast: str | None = None,
    band: str | None = None,
    *,
    metric: str | None = None,
    window: str | None = None,
) -> Figure:
    """The largest absolute mass of each permutation, and the heaviest observed bundles."""
    test = reader(results).test(contrast, metric, band, window)
    found = reader(results).read(BUNDLES, *test)
    maxima = np.atleast_2d(found["maxima"])
    if not maxima.any():
        return nothing_to_draw("No pair passes the threshold, in any permutation.", *test)
    statistics = reader(results).study.statistics
    assert statistics
    thresholds = each_threshold(statistics.threshold)
    null_p = p_of_null(results, test)
    alpha, shown = reader(results).alpha, np.flatnonzero(maxima.any(axis=1))
    masses, p_value = np.abs(found["mass"][: len(COLOURS)]), found["p_value"]
    levels = found.get("level", np.zeros(len(masses)))
    figure = new_figure(0.8 + 2.4 * len(shown), *test)
    for level, axes in zip(shown, figure.subplots(len(shown), squeeze=False)[:, 0], strict=True):
        marked = {
            number: (mass, p_value[number])
            for number, mass in enumerate(masses)
            if levels[number] == level and (number == 0 or p_value[number] <= alpha)
        }
        _draw_null(axes, maxima[level], null_p[level], marked, alpha)
        axes.set_xlabel(
            f"Largest absolute bundle mass (sum of {reader(results).statistic(test[0])})"
        )
        if len(thresholds) > 1:
            axes.set_title(f"Threshold {thresholds[level]:g}", fontsize=10)
    return figure


def _draw_null(
    axes: Axes,
    maxima: np.ndarray,
    null_p: np.ndarray,
    marked: dict[int, tuple[float, float]],
    alpha: float,
) -> None:
    """`null_p` is the p that each of the `maxima` has; `marked` are bundles' masses and p."""
    drawn = np.concatenate([maxima[maxima > 0], [mass for mass, _ in marked.values()]])
    edges = np.geomspace(drawn.min() / 1.1, drawn.max() * 1.1, min(60, 10 + len(maxima) // 4))
    empty = f" ({(maxima == 0).sum():,} with no bundle)" if not maxima.all() else ""
    label = f"Permutations{empty}"
    axes.stairs(np.histogram(maxima, edges)[0], edges, fill=True, color="0.72", label=label)
    if (critical := maxima[null_p > alpha].max(initial=0)) > 0:
        label = f"Significant beyond here (alpha = {alpha:g})"
        axes.axvline(critical, color="k", ls="--", lw=1, label=label)
    for number, (mass, p_value) in marked.items():
        axes.axvline(mass, color=COLOURS[number], label=f"Bundle {number}, p = {p_value:.2g}")
    axes.set(xscale="log", ylabel="Permutations")
    steps: Sequence[int] = range(1, 10)
    if (ratio := edges[-1] / edges[0]) > 6:
        steps = (1,) if ratio > 300 else (1, 2, 5)
    axes.xaxis.set(major_locator=LogLocator(subs=steps), minor_locator=NullLocator())
    axes.xaxis.set_major_formatter("{x:,.10g}")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)


def _by_condition(axes: Axes, values: np.ndarray, conditions: list[str], colour: str) -> None:
    """`values` is (subject, condition)."""
    places = np.arange(len(conditions))
    lines = np.stack([np.broadcast_to(places, values.shape), values], axis=2)
    alpha = min(0.8, 4 / len(values) ** 0.5)
    axes.add_collection(LineCollection(list(lines), colors=GREY, lw=0.8, alpha=alpha))
    axes.plot(lines[..., 0].ravel(), values.ravel(), "o", color=colour, markersize=4, alpha=alpha)
    axes.hlines(values.mean(axis=0), places - 0.2, places + 0.2, color="k", zorder=3)
    axes.set_xticks(places, [short(name, 18) for name in conditions])
    axes.set_xlim(-0.5, len(conditions) - 0.5)
    if len(conditions) > 2:
        axes.tick_params("x", labelrotation=30)


def _by_predictor(
    axes: Axes, values: np.ndarray, x: np.ndarray, asked: Contrast, colour: str
) -> None:
    """`values` and `x` are (subject,); `asked` is the contrast's settings."""
    if asked.groups:
        x, places = x if asked.is_f_test else 1 - x, np.arange(len(asked.groups))
        axes.hlines(
            [values[x == place].mean() for place in places], places - 0.2, places + 0.2, "k"
        )
        axes.set_xticks(places, [short(name, 18) for name in asked.groups])
        axes.set_xlim(-0.5, len(places) - 0.5)
        x = x + np.random.default_rng(0).uniform(-0.1, 0.1, len(x))
    else:
        span = np.array([x.min(), x.max()])
        axes.plot(span, np.polyval(np.polyfit(x, values, 1), span), "k")
    axes.plot(x, values, "o", color=colour, markersize=4, alpha=min(0.8, 6 / len(x) ** 0.5))
    axes.set_xlabel(short(asked.column or ""))


@public
def subject_values(
    results: BundleResults,
    contrast: str | None = None,
    band: str | None = None,
    *,
    metric: str | None = None,
    window: str | None = None,
    bundles: Sequence[int] | None = None,
) -> Figure:
    """Each subject's mean over a bundle's pairs: by condition, by group or against the predictor.

    bundles: as for `glass_brain`. Values are not adjusted for covariates.
    """
    test = reader(results).test(contrast, metric, band, window)
    if not (numbers := _chosen(results, test, bundles)):
        return nothing_to_draw(_NONE, *test)
    means, weights = cell_means(results, test)
    if max(numbers) >= means.shape[2]:
        raise InputError(f"Subjects' values are stored for the {means.shape[2]} heaviest bundles.")
    model = reader(results).contrasts[test[0]]
    asked = reader(results).study.contrasts[test[0]]
    n_columns = min(3, len(numbers))
    n_rows = -(-len(numbers) // n_columns)
    figure = new_figure(0.4 + 2.9 * n_rows, *test, width=min(WIDTH, 2 + 3 * n_columns))
    for index, number in enumerate(numbers):
        axes = figure.add_subplot(n_rows, n_columns, index + 1)
        colour = COLOURS[index % len(COLOURS)]
        label = f"Mean {test[1]}"
        if model["predictor"] is None:
            _by_condition(axes, means[..., number], list(weights), colour)
        else:
            values = means[..., number] @ np.array(list(weights.values()))
            _by_predictor(axes, values, np.array(model["predictor"]), asked, colour)
            if min(weights.values()) < 0:
                label += f",\ndifference of {'windows' if asked.windows else 'conditions'}"
        axes.set_title(f"Bundle {number}", fontsize=10)
        axes.set_ylabel(label)
        axes.spines[["top", "right"]].set_visible(False)
    return figure
