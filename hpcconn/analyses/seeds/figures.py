"""Maps from seeds and external channels."""

from matplotlib.figure import Figure

from hpcconn.analyses.seeds.results import SeedResults, find_map, seed_test, seed_values
from hpcconn.figures.canvas import public
from hpcconn.figures.cortex import source_maps
from hpcconn.figures.tests import map_test
from hpcconn.results.reader import reader
from hpcconn.results.views import of_conditions


@public
def seed_map(
    results: SeedResults,
    seed: str | None = None,
    band: str | None = None,
    *,
    contrast: str | None = None,
    metric: str | None = None,
    window: str | None = None,
) -> Figure:
    """Each condition's group mean from a seed or external channel, or a contrast's t values."""
    contrast = None if contrast is None else reader(results).choose("contrast", contrast)
    chosen, span = find_map(results, seed, metric), reader(results).span(band, window, contrast)
    title = (f"{chosen.metric} with {chosen.seed}", contrast, *span)
    if contrast is not None:
        return map_test(seed_test(results, contrast, chosen, span), *title)
    means = {
        name: seed_values(of_conditions(results, [name]), chosen, span).of(name).values
        for name in results.conditions
    }
    return source_maps(results, means, chosen.metric, *title)
