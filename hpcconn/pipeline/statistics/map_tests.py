"""Cluster tests on maps of power, and of coupling with a seed."""

from collections.abc import Iterable, Iterator
from itertools import product
from typing import Any

import numpy as np

from hpcconn import outputs as out
from hpcconn.config.statistics import each_threshold
from hpcconn.config.study import Study
from hpcconn.engine.task import Need, Task
from hpcconn.outputs.output import numbered
from hpcconn.pipeline.connectivity.seeds import seed_maps
from hpcconn.pipeline.contrasts import Model, models
from hpcconn.pipeline.planner import GridSize, Planner, each_recording, recording_order
from hpcconn.pipeline.statistics.families import Member, corrected_together, joint_nulls
from hpcconn.statistics.bundles import Search
from hpcconn.statistics.linkage import Linkage
from hpcconn.store.arrays import Arrays


def power_values(power: list[Any], conditions: list[str], model: Model) -> np.ndarray:
    """(subject, source): the contrast of log power, over the baseline's where there is one.

    `power` has each subject's `each_recording`, and `conditions` is their `recording_order`.
    """

    def relative(maps: Arrays | list[Arrays]) -> np.ndarray:
        recordings = maps if isinstance(maps, list) else [maps]
        return np.vstack([each["power"] / each.get("baseline", 1) for each in recordings])

    columns = [conditions.index(condition) for condition in model.weights]
    return model.combine(np.log([relative(maps)[columns] for maps in power]))


def cluster_power(
    power: list[list[Arrays]], conditions: list[str], model: Model, **clustering: Any
) -> Iterator[tuple[str, Any]]:
    """`power` is by band and window, then subject."""
    maps = (power_values(subjects, conditions, model) for subjects in power)
    return cluster_maps(maps, model, **clustering)


def cluster_maps(
    maps: Iterable[np.ndarray],
    model: Model,
    template: Arrays,
    power_threshold: float | tuple[float, ...],
    correct_bands: bool,
    family: Any = None,
) -> Iterator[tuple[str, Any]]:
    """`maps` has a contrast (observation, source) for each band and window, which number the items.

    Clusters follow the edges of the template's grid. `cluster` (source,) is -1 outside them.
    `family` is as `corrected_together` gives it.
    """
    design, n_sources = model.design(), len(template["hemi"])
    linkage = Linkage.along_edges(n_sources, template["edges"])
    thresholds, searches = each_threshold(power_threshold), []
    for values in maps:
        known = np.flatnonzero(np.isfinite(values).all(axis=0))
        searches.append(
            Search(values[:, known], np.array([known, known]), linkage, design, thresholds)
        )
    is_known = isinstance(family, dict)
    maxima = family["nulls"][0]["maxima"] if is_known else np.array([s.maxima() for s in searches])
    if family == "null":
        yield "maxima", maxima
        return
    nulls = joint_nulls(maxima, correct_bands, family)
    for index, (search, null) in enumerate(zip(searches, nulls, strict=True)):
        found, known = search.bundles(null), search.ends[0]
        t, cluster = np.full(n_sources, np.nan), np.full(n_sources, -1, np.int32)
        t[known], cluster[known] = search.t(), found.label
        yield from numbered(index, t=t, cluster=cluster, mass=found.mass, p_value=found.p_value)
        if len(thresholds) > 1:
            yield from numbered(index, threshold=np.array(thresholds)[found.level])


def compare_maps(
    maps: list[list[list[Arrays]]],
    metric: str,
    row: int,
    shared_grid: Arrays,
    model: Model,
    **clustering: Any,
) -> Iterator[tuple[str, Any]]:
    """`maps` is by band and window, then subject, then weighted condition."""

    def on_template(subjects: list[list[Arrays]]) -> np.ndarray:
        combined = model.combine(np.array([[one[metric][row] for one in own] for own in subjects]))
        values = np.full((len(combined), len(clustering["template"]["hemi"])), np.nan)
        values[:, shared_grid["kept"]] = combined
        return values

    return cluster_maps(map(on_template, maps), model, **clustering)


def _clustering(study: Study, model: Model) -> dict[str, Any]:
    assert study.statistics
    return {
        "template": out.TEMPLATE.need(),
        "model": model,
        "power_threshold": study.statistics.power_threshold,
        "correct_bands": study.statistics.corrects("bands"),
    }


def power_needs(study: Study, model: Model) -> dict[str, Any]:
    """The `power` and `conditions` of `cluster_power`."""
    power = [
        [each_recording(study, out.POWER, subject, *span) for subject in model.subjects]
        for span in out.POWER_TEST.parts_of(study)
    ]
    return {"power": power, "conditions": recording_order(study)}


def seed_needs(study: Study, model: Model, family: str) -> list[list[list[Need]]]:
    """The `maps` of `compare_maps`."""
    return [
        [[out.SEED_MAPS.need(family, s, c, *span) for c in model.weights] for s in model.subjects]
        for span in out.SEED_TEST.parts_of(study)
    ]


def _power_tasks(study: Study) -> Iterator[Task]:
    tests = {}
    for contrast, model in models(study).items() if study.bands else ():
        arguments = power_needs(study, model) | _clustering(study, model)
        tests[Member(contrast)] = out.POWER_TEST.task(
            contrast, cluster_power, arguments, memory=4e8
        )
    return corrected_together(study, tests)


def _seed_tasks(study: Study, _: GridSize) -> Iterator[Task]:
    tests = {}
    every = product(models(study).items(), seed_maps(study)) if study.connectivity_bands else ()
    for (contrast, model), (seed, metric, family, row) in every:
        arguments: dict[str, Any] = {"maps": seed_needs(study, model, family)}
        arguments |= {"metric": metric, "row": row, "shared_grid": out.GRID.need()}
        arguments |= _clustering(study, model.for_metric(metric))
        tests[Member(contrast, metric, (seed,))] = out.SEED_TEST.task(
            (contrast, seed, metric), compare_maps, arguments, memory=4e8
        )
    return corrected_together(study, tests)


PLANNER = Planner(tasks=_power_tasks, grid_tasks=_seed_tasks)
