"""Coupling between parcels' signals."""

from matplotlib.figure import Figure

from hpcconn.figures.canvas import public
from hpcconn.figures.circle import link_circle, parcel_centres
from hpcconn.methods.metrics.table import METRICS
from hpcconn.results import Results
from hpcconn.results.reader import narrowed, one_matrix, reader


@public
def parcel_coupling(
    results: Results,
    condition: str | None = None,
    band: str | None = None,
    *,
    metric: str | None = None,
    window: str | None = None,
) -> Figure:
    """The strongest links between parcels' signals in the group's mean; arrows if directed."""
    condition = reader(results).choose("condition", condition)
    metric, (band, window) = (
        reader(results).parcel_metric(metric),
        reader(results).span(band, window),
    )
    part = narrowed(results, band, window)
    values = one_matrix(part.parcel_coupling(metric), band, window).sel(condition=condition)
    return link_circle(
        values.mean("subject").to_pandas(),
        parcel_centres(results),
        metric,
        *(f"{metric} between parcels' signals", condition, band, window),
        directed=METRICS[metric].is_directed,
        n_links=30,
    )
