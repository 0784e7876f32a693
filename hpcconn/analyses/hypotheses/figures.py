"""The stated hypotheses' estimates, among their subjects' values."""

from textwrap import fill

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hpcconn.analyses.hypotheses.outputs import REGION_MEANS
from hpcconn.analyses.hypotheses.results import (
    HypothesisResults,
    every_test,
    exponent,
    name_regions,
    rows,
    unit,
)
from hpcconn.analyses.hypotheses.stated import SIGNALS, Values
from hpcconn.figures.canvas import COLOURS, GREY, joined, new_figure, nothing_to_draw, public
from hpcconn.results.reader import reader
from hpcconn.results.tests import FeatureTest


def _subjects_effects(values: Values, test: FeatureTest) -> np.ndarray:
    """(subject, hypothesis): each subject's contrast of conditions and windows."""
    means, power = test.compared(REGION_MEANS, *values), exponent(values, test)
    weights = np.array(list(reader(test.results).contrasts[test.contrast]["weights"].values()))
    effects = weights @ (means if power == 1 else np.maximum(means, 0) ** power)
    return effects[0] - sum(effects[1:])


def _draw(axes: Axes, tests: list[tuple[Values, FeatureTest]]) -> None:
    labels: list[str] = []
    for values, test in tests:
        is_paired = reader(test.results).contrasts[test.contrast]["predictor"] is None
        effects = _subjects_effects(values, test).T
        for row, of_subjects in zip(rows(values, test).itertuples(), effects, strict=True):
            y = len(labels)
            if is_paired:
                heights = y + np.random.default_rng(0).uniform(0.15, 0.35, len(of_subjects))
                axes.plot(of_subjects, heights, "o", color=GREY, markersize=3, alpha=0.7)
            colour = COLOURS[0] if row.significant else "k"
            axes.plot([row.low, row.high], [y, y], color=colour, lw=2)
            axes.plot([row.difference], [y], "s", color=colour)
            name = name_regions(str(row.region_a), str(row.region_b), test)
            verdict = "not tested" if pd.isna(row.p_value) else f"p\xa0=\xa0{row.p_value:.2g}"
            labels.append(fill(joined(name, *test.span, verdict), 48))
    axes.axvline(0, color="k", lw=0.6)
    axes.set_yticks(range(len(labels)), labels, fontsize=9)
    of = " between parcels' signals" if tests[0][0].analysis == SIGNALS else ""
    axes.set(ylim=(len(labels) - 0.4, -0.5), xlabel=f"Difference in {unit(*tests[0])}{of}")
    axes.spines[["top", "right"]].set_visible(False)


@public
def hypothesis_intervals(
    results: HypothesisResults, contrast: str | None = None, band: str | None = None
) -> Figure:
    """Each hypothesis's difference and interval, coloured where significant; by default all bands.

    In a contrast within subjects, the dots are the subjects' differences.
    """
    stored = reader(results)
    contrast, band = stored.choose("contrast", contrast), band and stored.choose("band", band)
    if stored.is_f_test(contrast):
        return nothing_to_draw("An F test has no one difference.", contrast)
    panels: dict[Values, list[tuple[Values, FeatureTest]]] = {}
    for values, test in every_test(results):
        if test.contrast == contrast and band in (None, test.span[0]):
            panels.setdefault(values, []).append((values, test))
    if not panels:
        return nothing_to_draw("No hypothesis is tested in this band.", contrast, band)
    heights = [0.4 * len(each) * len(v.hypotheses(stored.study)) for v, each in panels.items()]
    figure = new_figure(min(0.4 + sum(heights) + 0.7 * len(panels), 40), "Hypotheses", contrast)
    grid = figure.subplots(len(panels), squeeze=False, height_ratios=heights)
    for axes, tests in zip(grid[:, 0], panels.values(), strict=True):
        _draw(axes, tests)
    return figure
