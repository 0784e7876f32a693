"""Tests between parcels, corrected by the largest t."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from hpcconn import outputs as out
from hpcconn.config.study import Study
from hpcconn.engine.task import Task
from hpcconn.outputs.output import numbered
from hpcconn.pipeline.connectivity.all_pairs import stored_metrics
from hpcconn.pipeline.contrasts import Model, models
from hpcconn.pipeline.planner import GridSize, Planner
from hpcconn.pipeline.statistics.families import Member, corrected_together, joint_nulls
from hpcconn.statistics.designs import largest_t
from hpcconn.store.arrays import Arrays


def compare_parcels(
    summaries: list[Arrays],
    subjects: list[str],
    conditions: list[str],
    model: Model,
    correct_bands: bool,
    family: Any = None,
) -> Iterator[tuple[str, Any]]:
    """Each of `summaries` has `subject_means` (subject, condition, parcel, parcel).

    Items are numbered by summary: `t`, `p_value` and `effect_size`, each (parcel, parcel).
    `family` is as `corrected_together` gives it.
    """
    design = model.design()
    chosen = np.ix_([*map(subjects.index, model.subjects)], [*map(conditions.index, model.weights)])
    statistics, maxima = [], []
    for summary in summaries:
        values = model.combine(summary["subject_means"][chosen])
        known = np.isfinite(values).all(axis=0)
        t, effect_size = np.full((2, *known.shape), np.nan)
        t[known], effect_size[known] = (
            design.t(values[:, known])[0],
            design.effect_size(values[:, known]),
        )
        statistics.append((t, effect_size))
        if not isinstance(family, dict):
            maxima.append([largest_t(design, values[:, known])])
    own = np.array(maxima) if maxima else family["nulls"][0]["maxima"]
    if family == "null":
        yield "maxima", own
        return
    nulls = joint_nulls(own, correct_bands, family)
    for index, ((t, effect_size), null) in enumerate(zip(statistics, nulls, strict=True)):
        p_value = np.where(np.isnan(t), np.nan, null.p_values(design.evidence(t)))
        yield from numbered(index, t=t, effect_size=effect_size, p_value=p_value)


def _tasks(study: Study, _: GridSize) -> Iterator[Task]:
    if study.statistics is None or not study.connectivity_bands:
        return
    for test, tested, metrics in (
        (out.PARCEL_TEST, out.SUMMARY, list(stored_metrics(study))),
        (out.COUPLING_TEST, out.PARCEL_COUPLING, study.connectivity.parcel_metrics),
    ):
        tests = {}
        for (contrast, model), metric in product(models(study).items(), metrics):
            arguments = {
                "summaries": [tested.need(metric, *span) for span in test.parts_of(study)],
                "subjects": study.subjects,
                "conditions": list(study.conditions),
                "model": model.for_metric(metric),
                "correct_bands": study.statistics.corrects("bands"),
            }
            tests[Member(contrast, metric)] = test.task(
                (contrast, metric), compare_parcels, arguments, memory=2e8
            )
        yield from corrected_together(study, tests)


PLANNER = Planner(grid_tasks=_tasks)
