"""A task for each bundle test, which holds one subject's cross-spectra at a time."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from hpcconn import outputs as out
from hpcconn.analyses.connectivity.bundles.tests import tests
from hpcconn.analyses.connectivity.links.removal import around, end_patterns, without_links
from hpcconn.analyses.connectivity.links.search import Links, SignificantPairs, find_links
from hpcconn.analyses.connectivity.outputs import BUNDLES, LINKS
from hpcconn.config.statistics import each_threshold
from hpcconn.config.study import Study
from hpcconn.engine.task import Task
from hpcconn.methods.metrics.table import of_the_csd, version_of
from hpcconn.numerics.pairs import PairGrid, at_pairs
from hpcconn.outputs.items import Arguments, NamedItems
from hpcconn.pipeline.anatomy.forward import leadfield
from hpcconn.pipeline.contrasts import Model
from hpcconn.pipeline.planner import GridSize, Planner
from hpcconn.pipeline.sources.altered import OpenedMatrix, matrix_arguments, matrix_memory
from hpcconn.statistics.designs import p_values
from hpcconn.statistics.linkage import Linkage
from hpcconn.store.arrays import Arrays, Items
from hpcconn.userfiles.textfiles import JsonObject

_MOST_VALUES = 2**23  # over subjects, cells and pairs


def _members(bundles: NamedItems, alpha: float, most: int) -> np.ndarray:
    """The significant bundles' pairs. Of too many, each bundle keeps its strongest."""
    bundle, strength = bundles["bundle"], np.abs(bundles["t"])
    members = np.flatnonzero(bundles["p_value"][bundle] <= alpha)
    if len(members) <= most:
        return members
    ranked = members[np.lexsort((-strength[members], bundle[members]))]
    place = np.arange(len(ranked)) - np.searchsorted(bundle[ranked], bundle[ranked])
    return np.sort(ranked[place < np.bincount(bundle)[bundle[ranked]] * most / len(members)])


def _significant_pairs(
    bundles: NamedItems, members: np.ndarray, kept: np.ndarray, levels: np.ndarray, alpha: float
) -> SignificantPairs:
    maxima, bundle = np.atleast_2d(bundles["maxima"]), bundles["bundle"][members]
    null_p = bundles.get("null_p", p_values(maxima[0], maxima[0]))
    critical = np.maximum(np.where(null_p > alpha, maxima, 0).max(axis=1), levels)
    level = bundles.get("level", np.zeros(len(bundles["mass"]), int))[bundle]
    ends = np.searchsorted(kept, bundles["sources"][:, members])
    return SignificantPairs(ends, bundles["t"][members], bundle, levels[level], critical[level])


def _values_without(
    matrices: list[list[Arguments]],
    grid: NamedItems,
    metric: str,
    links: np.ndarray,
    pairs: np.ndarray,
) -> np.ndarray:
    """A `ValuesWithout`, once the first three arguments are given."""
    sources, places = np.unique(pairs, return_inverse=True)
    ends = [[grid["kept"][around(grid["position"], end)] for end in link] for link in links]

    def values(arguments: Arguments) -> np.ndarray:
        matrix = OpenedMatrix.read(**arguments)
        fields = partial(leadfield, dict(matrix.forward) if ends else {}, matrix.sensors)
        has_electrodes = "electrodes" in matrix.sensors
        patterns = [[end_patterns(fields(end), has_electrodes) for end in link] for link in ends]
        cleaned = without_links(matrix.stored, patterns, matrix.n_channels)
        strips = matrix.strips(metric, cleaned, sources)
        return at_pairs(strips, places.reshape(2, -1), len(sources))

    return np.array([[values(cell) for cell in subject] for subject in matrices])


def resolve_bundles(
    bundles: Arrays,
    matrices: list[list[Arguments]],
    shared_grid: Arrays,
    metric: str,
    model: Model,
    thresholds: list[float],
    max_spread: float,
    alpha: float,
    antisymmetric: bool,
) -> Items:
    """`matrices` has the `matrix_arguments` by subject and cell. `metric` is one of the CSD."""
    found, grid, links = dict(bundles), dict(shared_grid), Links.none(0)
    members = _members(found, alpha, _MOST_VALUES // (len(matrices) * len(matrices[0])))
    if len(members):
        levels = np.array([*map(model.design().level, thresholds)])
        pairs = _significant_pairs(found, members, grid["kept"], levels, alpha)
        linkage = Linkage.build(grid["position"], max_spread, antisymmetric)
        values = partial(_values_without, matrices, grid, metric)
        links = find_links(pairs, PairGrid.from_arrays(grid), linkage, model, values)
    return {
        "member": members[links.pair],
        "radius": links.radius,
        "ghost_of": links.ghost_of,
        "falls_short": links.falls_short,
        "is_diffuse": links.is_diffuse,
    }


def _tasks(study: Study, size: GridSize) -> Iterator[Task]:
    for test in tests(study):
        if not (metric := of_the_csd(test.metric)):
            continue
        assert study.statistics
        matrices = test.matrices()
        arguments = {
            "bundles": BUNDLES.need(*test.name),
            "matrices": [[matrix_arguments(study, m, test.metric) for m in of] for of in matrices],
            "shared_grid": out.GRID.need(),
            "metric": metric,
            "model": test.model,
            "thresholds": each_threshold(study.statistics.threshold),
            "max_spread": study.statistics.max_spread,
            "alpha": study.statistics.alpha,
            "antisymmetric": test.has_direction,
        }
        memory = 24.0 * min(_MOST_VALUES, size.n_pairs * len(matrices) * len(matrices[0]))
        memory += max(matrix_memory(study, of[0], size.n_kept) for of in matrices)
        yield LINKS.task(
            test.name, resolve_bundles, arguments, memory=memory, version=version_of([metric])
        )


def _axes(_: Study) -> JsonObject:
    return {"has_links": True}


PLANNER = Planner(grid_tasks=_tasks, axes=_axes)
