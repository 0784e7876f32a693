"""Each finding's p-value under every variant."""

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from hpcconn.analyses.sweep.choices import value_text
from hpcconn.analyses.sweep.results import SweepResults
from hpcconn.analyses.sweep.summary import by_finding, leading
from hpcconn.figures.canvas import COLOURS, WIDTH, joined, new_figure, public, short
from hpcconn.results.reader import reader

_MOST_WITH_NUMBERS = 20  # variants


@public
def sweep_matrix(results: SweepResults) -> Figure:
    """The p-value of each test's first three findings under every variant; blue is significant."""
    table, values = results.sweep(), reader(results).extra("sweep")["values"]
    rows = leading(by_finding(table))
    p_values, is_significant = (
        table.pivot(index="finding", columns="variant", values=name).loc[rows.index].to_numpy(float)
        for name in ("p_value", "significant")
    )
    height = 1.2 + 0.42 * len(rows) + 0.18 * len(values[0])
    width = max(WIDTH, 5 + 0.55 * min(len(values), _MOST_WITH_NUMBERS))
    figure = new_figure(height, "p-values under other choices", width=width)
    axes, colours = figure.subplots(), ListedColormap(["0.93", COLOURS[5]])
    shown = np.where(np.isnan(p_values), np.nan, is_significant)
    axes.pcolormesh(shown, cmap=colours, vmin=0, vmax=1, edgecolors="w")
    axes.axvline(1, color="k", lw=1)
    axes.invert_yaxis()
    for (row, column), p in np.ndenumerate(p_values) if len(values) <= _MOST_WITH_NUMBERS else ():
        text = "" if np.isnan(p) else f"{p:.2g}"
        axes.text(column + 0.5, row + 0.5, text, ha="center", va="center", fontsize=8)
    names = [
        f"{short(row['test'], 60)}\n{joined(short(row['where'], 50), short(row['direction'], 30))}"
        for row in rows.to_dict("records")
    ]
    axes.set_yticks(np.arange(len(rows)) + 0.5, names, fontsize=8)
    labels = [
        [*(short(value_text(value), 12) for value in each.values()), f"({number or 'stated'})"]
        for number, each in enumerate(values)
    ]
    is_dense = len(values) > _MOST_WITH_NUMBERS
    ticks = [(", " if is_dense else "\n").join(each) for each in labels]
    axes.set_xticks(np.arange(len(values)) + 0.5, ticks, fontsize=8, rotation=90 * is_dense)
    axes.set_xlabel(f"{', '.join(values[0])} (variant)", fontsize=9)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    return figure
