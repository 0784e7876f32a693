"""The cluster test on log power."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcconn.analyses.power.outputs import POWER, POWER_TEST
from hpcconn.config.study import Study
from hpcconn.engine.task import Task
from hpcconn.outputs.items import Arguments
from hpcconn.pipeline.contrasts import Model, models
from hpcconn.pipeline.planner import ByRecording, Planner, as_list, each_recording, recording_order
from hpcconn.pipeline.statistics.families import Member
from hpcconn.pipeline.statistics.feature_tests import compare_features, plan_tests
from hpcconn.store.arrays import Items


def _log_power(power: list[ByRecording], conditions: list[str], model: Model) -> np.ndarray:
    """(subject, weighted condition, source), over the baseline's where there is one.

    `power` has each subject's `each_recording`, and `conditions` is their `recording_order`.
    """

    def relative(maps: ByRecording) -> np.ndarray:
        return np.vstack([each["power"] / each.get("baseline", 1) for each in as_list(maps)])

    columns = [conditions.index(condition) for condition in model.weights]
    return np.log([relative(maps)[columns] for maps in power])


def power_values(power: list[ByRecording], conditions: list[str], model: Model) -> np.ndarray:
    """(observation, source): the contrast of log power, from the arguments of `_log_power`."""
    return model.combine(_log_power(power, conditions, model))


def cluster_power(
    power: list[list[ByRecording]], conditions: list[str], model: Model, **test: Any
) -> Items:
    """`power` is by band and window, then subject."""
    parts = (_log_power(subjects, conditions, model) for subjects in power)
    return compare_features(parts, model, **test)


def power_needs(study: Study, model: Model) -> Arguments:
    """The `power` and `conditions` of `cluster_power`."""
    power = [
        [each_recording(study, POWER, subject, *span) for subject in model.subjects]
        for span in POWER_TEST.parts_of(study)
    ]
    return {"power": power, "conditions": recording_order(study)}


def _tasks(study: Study) -> Iterator[Task]:
    tests = {
        Member(contrast): power_needs(study, model) | {"model": model}
        for contrast, model in (models(study).items() if study.bands else ())
    }
    return plan_tests(study, POWER_TEST, cluster_power, tests)


PLANNER = Planner(tasks=_tasks)
