"""The chance of detection, by strength and by place."""

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from hpcconn.analyses.sensitivity.results import SensitivityResults, chosen_test
from hpcconn.analyses.sensitivity.summary import ENOUGH, by_test
from hpcconn.figures.canvas import COLOURS, GREY, new_figure, public
from hpcconn.figures.cortex import source_maps
from hpcconn.results.reader import Measure, reader


@public
def sensitivity_curves(
    results: SensitivityResults,
    contrast: str | None = None,
    band: str | None = None,
    *,
    metric: str | None = None,
    window: str | None = None,
) -> Figure:
    """The chance of a finding against the added link's coherence, for each number of subjects.

    Bands are 95% intervals, and dashed lines are for more subjects than the study has.
    """
    test = chosen_test(results, contrast, band, metric, window)
    rows, own = dict(by_test(results))[test], reader(results).n_subjects(test[0])
    figure = new_figure(3.6, *test, width=7)
    axes, strengths = figure.subplots(), sorted(set(rows["strength"]))
    for number, (size, line) in enumerate(rows.groupby("subjects")):
        colour = COLOURS[number % len(COLOURS)]
        style = "o--" if line["subjects"].iloc[0] > own else "o-"
        label = f"{size} subjects{' (the study)' if size == own else ''}"
        axes.plot(line["strength"], line["chance"], style, color=colour, ms=4, label=label)
        axes.fill_between(
            line["strength"], line["low"], line["high"], color=colour, alpha=0.15, lw=0
        )
    axes.axhline(ENOUGH, color=GREY, lw=0.8, ls=":")
    axes.set_xscale("symlog", linthresh=min(strengths[1:], default=1), linscale=0.4)
    axes.set_xticks(strengths, [f"{each:g}" for each in strengths])
    axes.xaxis.set_minor_locator(NullLocator())
    label = f"Coherence of a link with {rows['moment'].iloc[0]:.3g} nAm at each end"
    axes.set_xlim(-0.3 * min(strengths[1:], default=1), 1)
    axes.set(xlabel=label, ylabel="Chance of a finding", ylim=(0, 1.02))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


@public
def sensitivity_map(
    results: SensitivityResults,
    contrast: str | None = None,
    band: str | None = None,
    *,
    metric: str | None = None,
    window: str | None = None,
) -> Figure:
    """The chance of finding a link from each source, by its coherence. Grey forms no pairs.

    A volume grid shows the chance of missing it, at the worst place along each line of sight.
    """
    test = chosen_test(results, contrast, band, metric, window)
    values = results.sensitivity_map(test[0], **Measure(*test[1:]).keywords)
    maps = {f"Coherence {float(each['strength']):g}": each.values for each in values}
    if not results.is_volume:
        return source_maps(results, maps, "Chance of finding it", *test, limits=(0, 1))
    # A projection shows the largest value, which must be that of the blindest place.
    missed = {name: 1 - chance for name, chance in maps.items()}
    unit = "Chance of missing it, at the worst along each line of sight"
    return source_maps(results, missed, unit, *test, limits=(0, 1))
