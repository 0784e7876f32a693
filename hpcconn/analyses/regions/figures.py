"""Coupling between parcels' signals."""

from matplotlib.figure import Figure

from hpcconn.analyses.regions.results import RegionResults, coupling_values, find_metric
from hpcconn.figures.canvas import public
from hpcconn.figures.circle import link_circle, parcel_centres
from hpcconn.results.reader import reader
from hpcconn.results.views import of_conditions


@public
def parcel_coupling(
    results: RegionResults,
    condition: str | None = None,
    band: str | None = None,
    *,
    metric: str | None = None,
    window: str | None = None,
) -> Figure:
    """The strongest links between parcels' signals in the group's mean; arrows if directed."""
    condition = reader(results).choose("condition", condition)
    metric, span = find_metric(results, metric), reader(results).span(band, window)
    coupling = coupling_values(of_conditions(results, [condition]), metric, span)
    return link_circle(
        coupling.values.sel(condition=condition).mean("subject").to_pandas(),
        parcel_centres(results),
        metric,
        *(f"{metric} between parcels' signals", condition, *span),
        directed=coupling.features.has_direction,
        n_links=30,
    )
