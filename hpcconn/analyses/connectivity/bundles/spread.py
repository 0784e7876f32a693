"""The share of each bundle's effect that uncoupled sources of the same powers would give."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from hpcconn import outputs as out
from hpcconn.analyses.connectivity.bundles.effects import stack_sums, sum_described
from hpcconn.analyses.connectivity.bundles.tests import parts_by_matrix, tests, tests_by_matrix
from hpcconn.analyses.connectivity.outputs import BUNDLES, EFFECTS, SPREAD_SHARE, SPREAD_SUMS
from hpcconn.config.study import Study
from hpcconn.engine.task import Task
from hpcconn.errors import note
from hpcconn.methods.inverse.beamformer import loaded
from hpcconn.methods.inverse.uncoupled import SUSPECT_SHARE, sampled_model
from hpcconn.methods.metrics.coherence import Filters, canonical
from hpcconn.methods.metrics.table import METRICS
from hpcconn.numerics.pairs import at_pairs
from hpcconn.outputs.output import numbered
from hpcconn.pipeline.contrasts import Model
from hpcconn.pipeline.metrics import matrices
from hpcconn.pipeline.planner import TYPICAL_CHANNELS, GridSize, Planner
from hpcconn.pipeline.sources.filters import FilterInputs, filter_arguments
from hpcconn.pipeline.sources.uncoupled import metrics_with_share
from hpcconn.store.arrays import Arrays, Items


@dataclass(frozen=True)
class _WithoutCoupling(FilterInputs):
    """The inputs of a condition's filters, with its data replaced by their uncoupled models."""

    sampled: np.ndarray = field(kw_only=True)
    covariance_model: np.ndarray | None = None

    def csd(self) -> np.ndarray:
        return self.sampled

    def fitted_to(self) -> np.ndarray:
        if self.model is not None:
            return self.model["matrix"]
        matrix = self.sampled.real if self.covariance_model is None else self.covariance_model
        return loaded(matrix, self.reg, len(self.sensors["channels"]))

    def values(self, metric: str, pairs: np.ndarray) -> np.ndarray:
        """(pair,), for `pairs` (2, pair) of the dipoles' sources."""
        record = METRICS[metric]
        assert record.from_coherence
        if record.family.reads == "csd":
            filters = self.filters()
        else:
            filters = Filters.build(self.weights()["weights"][:, None], self.csd())
        n_sources = filters.vectors.shape[1]
        coherence = at_pairs(partial(filters.strip, metrics=[canonical]), pairs, n_sources)
        return record.from_coherence(coherence)


def sum_spread(
    tested: list[tuple[str, Arrays]],
    dipoles: Arrays,
    shared_grid: Arrays,
    alpha: float,
    uncoupled: Arrays,
    seed: int,
    **inputs: Any,
) -> Iterator[tuple[str, np.ndarray]]:
    """For each of the (metric, bundles) `tested`: the model's `sums` (described bundle,)."""
    [(kind, vectors)] = dipoles.items()
    real = FilterInputs(dipoles, **inputs)
    inputs["sampled"] = sampled_model(uncoupled["csd"], real.csd(), seed)
    inputs["covariance_model"] = uncoupled.get("covariance")

    def values(metric: str, sources: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        return _WithoutCoupling({kind: vectors[sources]}, **inputs).values(metric, pairs)

    for number, (metric, bundles) in enumerate(tested):
        sums = sum_described(bundles, alpha, shared_grid["kept"], partial(values, metric))
        yield from numbered(number, sums=sums)


def share_spread(
    sums: list[list[tuple[Arrays, int]]],
    bundles: Arrays,
    effects: Arrays,
    model: Model,
    alpha: float,
) -> Items:
    """`sums` is by subject, then weighted condition."""
    means, model = effects["means"], model.untransformed()
    count = means.shape[2]
    modelled = stack_sums(sums)["sums"] / np.bincount(bundles["bundle"])[:count]
    share = model.design().share(model.combine(modelled), model.combine(means))
    suspect = np.flatnonzero((bundles["p_value"][:count] <= alpha) & (share > SUSPECT_SHARE))
    if len(suspect):
        named = ", ".join(map(str, suspect[:10]))
        if len(suspect) > 10:
            named += ", ..."
        note(
            f"field spread alone would give over {SUSPECT_SHARE:.0%} of the effect in significant "
            f"bundle {named}. Check it with residual_coherence"
        )
    return {"share": share}


def _sum_tasks(study: Study, size: GridSize) -> Iterator[Task]:
    using = tests_by_matrix(study.whole, metrics_with_share(study))
    for matrix in filter(using.get, matrices(study)):
        assert study.statistics
        arguments = filter_arguments(study, matrix) | {
            "uncoupled": out.UNCOUPLED.need(*matrix),
            "tested": [(test.metric, BUNDLES.need(*test.name)) for test in using[matrix]],
            "shared_grid": out.GRID.need(),
            "alpha": study.statistics.alpha,
            "seed": zlib.crc32(matrix.subject.encode()),
        }
        memory = 80 * size.n_kept * TYPICAL_CHANNELS
        yield SPREAD_SUMS.task(matrix, sum_spread, arguments, memory=memory)


def _share_tasks(study: Study, _: GridSize) -> Iterator[Task]:
    using = tests_by_matrix(study, metrics_with_share(study))
    for test in tests(study):
        if test.metric not in metrics_with_share(study):
            continue
        assert study.statistics
        arguments = {
            "sums": parts_by_matrix(test, SPREAD_SUMS, using),
            "bundles": BUNDLES.need(*test.name),
            "effects": EFFECTS.need(*test.name),
            "model": test.model,
            "alpha": study.statistics.alpha,
        }
        yield SPREAD_SHARE.task(test.name, share_spread, arguments)


SUMS = Planner(grid_tasks=_sum_tasks, by_recording=True)
PLANNER = Planner(
    grid_tasks=_share_tasks, axes=lambda study: {"with_share": metrics_with_share(study)}
)
