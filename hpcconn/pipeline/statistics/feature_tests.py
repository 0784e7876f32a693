"""The test of values by subject, condition and feature, under any design.

Maps on the sources are tested by their clusters, and all else against the largest t.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np

from hpcconn import outputs as out
from hpcconn.config.statistics import each_threshold
from hpcconn.config.study import Study
from hpcconn.engine.task import Need, Task
from hpcconn.outputs.items import Arguments
from hpcconn.outputs.output import Output, numbered
from hpcconn.pipeline.anatomy.template import template_size
from hpcconn.pipeline.contrasts import Model, models
from hpcconn.pipeline.dimensions import parcel_count
from hpcconn.pipeline.metrics import Matrix
from hpcconn.pipeline.planner import across_windows, as_list
from hpcconn.pipeline.statistics.families import (
    FamilyArgument,
    Member,
    corrected_together,
    joint_nulls,
)
from hpcconn.statistics.bundles import Search
from hpcconn.statistics.designs import Design, largest_t
from hpcconn.statistics.joint_null import JointNull
from hpcconn.statistics.linkage import Linkage
from hpcconn.store.arrays import Arrays, Items


class _Clusters:
    """The cluster test of a map (observation, source), along the edges of the template's grid."""

    def __init__(
        self, values: np.ndarray, design: Design, linkage: Linkage, thresholds: list[float]
    ) -> None:
        self._n_sources, self._thresholds = values.shape[1], thresholds
        self._known = known = np.flatnonzero(np.isfinite(values).all(axis=0))
        ends = np.array([known, known])
        self._search = Search(values[:, known], ends, linkage, design, thresholds)

    def maxima(self) -> np.ndarray:
        return self._search.maxima()

    def items(self, null: JointNull) -> dict[str, np.ndarray]:
        found = self._search.bundles(null)
        t, cluster = np.full(self._n_sources, np.nan), np.full(self._n_sources, -1, np.int32)
        t[self._known], cluster[self._known] = self._search.t(), found.label
        items = {"t": t, "cluster": cluster, "mass": found.mass, "p_value": found.p_value}
        if len(self._thresholds) > 1:
            items["threshold"] = np.array(self._thresholds)[found.level]
        return items


class _LargestT:
    """The test of values (observation, feature, ...) against the largest t."""

    def __init__(self, values: np.ndarray, design: Design) -> None:
        self._design, self._known = design, np.isfinite(values).all(axis=0)
        self._values = values[:, self._known]

    def maxima(self) -> np.ndarray:
        return np.array([largest_t(self._design, self._values)])

    def items(self, null: JointNull) -> dict[str, np.ndarray]:
        t, effect_size = np.full((2, *self._known.shape), np.nan)
        t[self._known] = self._design.t(self._values)[0]
        effect_size[self._known] = self._design.effect_size(self._values)
        p_value = np.where(np.isnan(t), np.nan, null.p_values(self._design.evidence(t)))
        return {"t": t, "effect_size": effect_size, "p_value": p_value}


def compare_features(
    parts: Iterable[np.ndarray],
    model: Model,
    correct_bands: bool,
    template: Arrays | None = None,
    power_threshold: float | tuple[float, ...] = (),
    family: FamilyArgument = None,
) -> Iterator[tuple[str, np.ndarray]]:
    """`parts` has (subject, cell, feature, ...) for each band and window.

    The other arguments are those that `plan_tests` adds to a task's.
    """
    design, contrasts = model.design(), map(model.combine, parts)
    tests: list[_Clusters | _LargestT]
    if template is None:
        tests = [_LargestT(values, design) for values in contrasts]
    else:
        linkage = Linkage.along_edges(len(template["hemi"]), template["edges"])
        thresholds = each_threshold(power_threshold)
        tests = [_Clusters(values, design, linkage, thresholds) for values in contrasts]
    if isinstance(family, dict):
        maxima = family["nulls"][0]["maxima"]
    else:
        maxima = np.array([test.maxima() for test in tests])
    if family == "null":
        yield "maxima", maxima
        return
    nulls = joint_nulls(maxima, correct_bands, family)
    for number, (test, null) in enumerate(zip(tests, nulls, strict=True)):
        yield from numbered(number, **test.items(null))


def cell_matrices(model: Model, band: str, window: str) -> list[list[Matrix]]:
    """The matrices that a test in this band and window reads: by subject, then cell."""
    return [[Matrix(s, c, band, w) for c, w in model.cells(window)] for s in model.subjects]


def summary_need(values: Output, model: Model, *labels: str) -> Need | list[Need]:
    """The `summary` of `subject_means`. `labels` name one of `values`, and end in a window."""
    return across_windows([values.need(*labels[:-1], w) for w in model.windows(labels[-1])])


def subject_means(
    summary: Arrays | list[Arrays], subjects: list[str], conditions: list[str], model: Model
) -> np.ndarray:
    """The model's (subject, cell, ...), from `subject_means` (subject, condition, ...)."""
    rows, columns = [*map(subjects.index, model.subjects)], [*map(conditions.index, model.weights)]
    return np.hstack([each.columns("subject_means", columns)[rows] for each in as_list(summary)])


def compare_parcels(
    summaries: list[Arrays | list[Arrays]],
    subjects: list[str],
    conditions: list[str],
    model: Model,
    **test: Any,
) -> Items:
    """`summaries` has the `summary` of `subject_means` for each band and window."""
    parts = (subject_means(summary, subjects, conditions, model) for summary in summaries)
    return compare_features(parts, model, **test)


def _cost(study: Study, output: Output, model: Model, n_parts: int) -> dict[str, float]:
    """A test holds every part's contrast, one part's conditions, and a batch of permutations."""
    n_features, batch = template_size(study), 512  # of a map, only the hits are kept
    if output.features != "sources":
        n_ends = 2 if output.features == "parcel pairs" else 1
        n_features, batch = parcel_count(study) ** n_ends, 2048
    n_values = len(model.subjects) * len(model.conditions)
    n_observations = n_values if model.keeps_conditions else len(model.subjects)
    memory = 1e8 + 8 * n_features * (n_parts * n_observations + 4 * n_values + batch)
    return {"disk": 20 * n_parts * n_features, "memory": memory}


def plan_tests(
    study: Study,
    output: Output,
    function: Callable[..., Items],
    tests: Mapping[Member, Arguments],
) -> Iterator[Task]:
    """The tasks of a `feature_test`. `tests` has each one's arguments, with its `model`.

    `function` gathers the values, and passes them and all further arguments to `compare_features`.
    """
    if study.statistics is None:
        return
    shared: Arguments = {"correct_bands": study.statistics.corrects("bands")}
    if output.features == "sources":
        threshold = study.statistics.power_threshold
        shared = {"template": out.TEMPLATE.need(), "power_threshold": threshold} | shared
    parts = {member: output.parts_of(study, member.contrast) for member in tests}
    tasks = {
        member: output.task(
            member.labels,
            function,
            arguments | shared,
            **_cost(study, output, arguments["model"], len(parts[member])),
        )
        for member, arguments in tests.items()
        if parts[member]
    }
    yield from corrected_together(study, tasks, parts)


def plan_parcel_tests(
    study: Study, output: Output, tested: Output, metrics: Iterable[str]
) -> Iterator[Task]:
    """A test for each contrast and metric. `tested` has `subject_means` by metric and span."""
    tests = {
        Member(contrast, metric): {
            "summaries": [
                summary_need(tested, model, metric, *span)
                for span in output.parts_of(study, contrast)
            ],
            "subjects": study.subjects,
            "conditions": list(study.conditions),
            "model": model.for_metric(metric),
        }
        for (contrast, model), metric in product(models(study).items(), metrics)
    }
    return plan_tests(study, output, compare_parcels, tests)
