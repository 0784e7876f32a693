"""The links of one test, through the template."""

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle

from hpcconn.analyses.connectivity.links.results import LinkResults
from hpcconn.figures.canvas import COLOURS, new_figure, nothing_to_draw, public, short
from hpcconn.figures.cortex import glass_panels
from hpcconn.results.findings import direction
from hpcconn.results.reader import Measure, reader


@public
def link_map(
    results: LinkResults,
    contrast: str | None = None,
    band: str | None = None,
    *,
    metric: str | None = None,
    window: str | None = None,
) -> Figure:
    """Each link as a line, with a circle of its radius around each end."""
    test = reader(results).test(contrast, metric, band, window)
    links = results.links(test[0], **Measure(*test[1:]).keywords)
    if links.empty:
        reason = "The change is diffuse." if links.attrs["diffuse"] else "There is no link."
        return nothing_to_draw(reason, *test)
    is_directed = reader(results).has_direction(test[1], test[0])
    figure, keys = new_figure(3.6 + 0.22 * len(links), *test), []
    panels = glass_panels(figure, results)
    for number, row in enumerate(links.to_dict("records")):
        colour = COLOURS[number % len(COLOURS)]
        line = {"arrowstyle": "-|>" if is_directed else "-", "color": colour, "lw": 2}
        for axes, flat in panels:
            ends = flat[[row["source_a"], row["source_b"]]]
            axes.annotate("", ends[1], ends[0], arrowprops=line | {"shrinkA": 0, "shrinkB": 0})
            axes.plot(*ends.T, "o", color=colour, markersize=4)
            for centre, radius in zip(ends, (row["radius_a"], row["radius_b"]), strict=True):
                axes.add_artist(Circle(centre, radius, color=colour, alpha=0.25, clip_on=False))
        names = (short(row[end] or "no parcel") for end in ("parcel_a", "parcel_b"))
        way = short(direction(results, test[0], test[3], row["sign"]), 40)
        label = f"Link {number}: {(' → ' if is_directed else ' — ').join(names)} ({way})"
        keys.append(Line2D([], [], color=colour, lw=3, label=label))
    figure.legend(handles=keys, loc="outside lower center", frameon=False)
    return figure
