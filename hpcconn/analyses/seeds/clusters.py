"""The cluster test on the maps of each seed."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from hpcconn import outputs as out
from hpcconn.analyses.seeds.maps import seed_maps
from hpcconn.analyses.seeds.outputs import SEED_MAPS, SEED_TEST
from hpcconn.config.study import Study
from hpcconn.engine.task import Need, Task
from hpcconn.pipeline.contrasts import Model, models
from hpcconn.pipeline.planner import GridSize, Planner
from hpcconn.pipeline.statistics.families import Member
from hpcconn.pipeline.statistics.feature_tests import cell_matrices, compare_features, plan_tests
from hpcconn.store.arrays import Arrays, Items


def seed_values(maps: list[list[Arrays]], metric: str, row: int) -> np.ndarray:
    """(subject, cell, kept source), from `maps` by subject and condition."""
    return np.array([[each[metric][row] for each in conditions] for conditions in maps])


def compare_maps(
    maps: list[list[list[Arrays]]], metric: str, row: int, shared_grid: Arrays, **test: Any
) -> Items:
    """`maps` is by band and window, then subject, then cell."""

    def on_template(subjects: list[list[Arrays]]) -> np.ndarray:
        kept = seed_values(subjects, metric, row)
        values = np.full((*kept.shape[:2], len(test["template"]["hemi"])), np.nan, kept.dtype)
        values[..., shared_grid["kept"]] = kept
        return values

    return compare_features(map(on_template, maps), **test)


def seed_needs(study: Study, contrast: str, model: Model, family: str) -> list[list[list[Need]]]:
    """The `maps` of `compare_maps`."""
    return [
        [[SEED_MAPS.need(family, *cell) for cell in cells] for cells in cell_matrices(model, *span)]
        for span in SEED_TEST.parts_of(study, contrast)
    ]


def _tasks(study: Study, _: GridSize) -> Iterator[Task]:
    every = product(models(study).items(), seed_maps(study)) if study.connectivity_bands else ()
    tests = {
        Member(contrast, metric, (seed,)): {
            "maps": seed_needs(study, contrast, model, family),
            "metric": metric,
            "row": row,
            "shared_grid": out.GRID.need(),
            "model": model.for_metric(metric),
        }
        for (contrast, model), (seed, metric, family, row) in every
    }
    return plan_tests(study, SEED_TEST, compare_maps, tests)


PLANNER = Planner(grid_tasks=_tasks)
