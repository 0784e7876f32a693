"""All-to-all connectivity: a task for each family of metrics, matrix and chunk of pairs."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpcconn import outputs as out
from hpcconn.analyses.connectivity.outputs import CONNECTIVITY
from hpcconn.config.study import Study
from hpcconn.engine.task import Need, Task
from hpcconn.methods.metrics.table import METRICS, by_family, version_of
from hpcconn.numerics.pairs import PairGrid
from hpcconn.outputs.items import Arguments
from hpcconn.outputs.values import ComputedValues, inputs_of, strip_values
from hpcconn.pipeline.anatomy.grid import chunks
from hpcconn.pipeline.metrics import Matrix, matrices, metric_problems
from hpcconn.pipeline.planner import GridSize, Planner
from hpcconn.pipeline.spectra.coefficients import strip_memory
from hpcconn.store.arrays import Arrays
from hpcconn.store.chunks import ChunkValues
from hpcconn.userfiles.textfiles import JsonObject

# What a task receives for `stretches_of`: a stored chunk, or the fields of `ComputedValues`
Stretches = list[tuple[ChunkValues | Arguments, range]]


@dataclass(frozen=True)
class StoredMetric:
    """Where a metric's values lie: in `row` of the chunks that its `family` computes together."""

    family: str
    row: int
    antisymmetric: bool = False

    def chunk(self, subject: str, condition: str, band: str, window: str, index: int) -> Need:
        return CONNECTIVITY.need(self.family, subject, condition, band, window, index)


def stored_metrics(study: Study) -> dict[str, StoredMetric]:
    """The study's all-to-all metrics, in the order in which it lists them."""
    if not study.connectivity_bands:
        return {}
    stored = {
        name: StoredMetric(family.name, row, METRICS[name].is_antisymmetric)
        for family, names in by_family(study.connectivity.metrics).items()
        for row, name in enumerate(names)
    }
    return {name: stored[name] for name in study.connectivity.metrics if name in stored}


def compute_chunk(
    filters: Arrays,
    coefficients: Arrays | None,
    shared_grid: Arrays,
    metrics: list[str],
    start: int,
    stop: int,
) -> np.ndarray:
    values = strip_values(metrics, filters, coefficients)
    return PairGrid.from_arrays(shared_grid).collect(values, len(metrics), start, stop)


def stretches_of(
    study: Study, metric: str, matrix: Matrix, stretches: list[tuple[int, range]]
) -> list[tuple[object, range]]:
    """The argument from which a task reads each (chunk, pairs), with `read_stretches`."""
    family = METRICS[metric].family
    if study.connectivity.keep_values:
        return [(CONNECTIVITY.need(family.name, *matrix, at), pairs) for at, pairs in stretches]
    recipe = inputs_of(family, matrix) | {
        "metrics": by_family(study.connectivity.metrics)[family],
        "shared_grid": out.GRID.need(),
    }
    return [(recipe, pairs) for _, pairs in stretches]


def read_stretches(stretches: Stretches, row: int) -> np.ndarray:
    """Float32 (pair,) of the metric number `row` of its family."""
    opened = ((ComputedValues(**s) if isinstance(s, dict) else s, p) for s, p in stretches)
    return np.concatenate([values.read(row, pairs.start, pairs.stop) for values, pairs in opened])


def _tasks(study: Study, size: GridSize) -> Iterator[Task]:
    if not study.connectivity.keep_values:
        return
    for family, names in by_family(study.connectivity.metrics).items():
        parts = chunks(study, size, len(names))
        for matrix in matrices(study):
            arguments = {
                **inputs_of(family, matrix),
                "shared_grid": out.GRID.need(),
                "metrics": names,
            }
            memory = strip_memory(study, family, matrix, size.n_kept)
            for chunk in parts:
                values = 4 * chunk.n_rows * (chunk.stop - chunk.start)
                yield CONNECTIVITY.task(
                    (family.name, *matrix, chunk.index),
                    compute_chunk,
                    arguments,
                    chunk=chunk,
                    version=version_of(names),
                    disk=values,
                    memory=memory + 3 * values,
                )


def _axes(study: Study) -> JsonObject:
    return {"metrics": {name: vars(stored) for name, stored in stored_metrics(study).items()}}


PLANNER = Planner(metric_problems, grid_tasks=_tasks, axes=_axes, by_recording=True)
