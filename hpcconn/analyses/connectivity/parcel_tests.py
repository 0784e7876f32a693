"""The test on each subject's mean over the pairs between two parcels."""

from collections.abc import Iterator

from hpcconn.analyses.connectivity.all_pairs import stored_metrics
from hpcconn.analyses.connectivity.outputs import PARCEL_TEST, SUMMARY
from hpcconn.config.study import Study
from hpcconn.engine.task import Task
from hpcconn.pipeline.planner import GridSize, Planner
from hpcconn.pipeline.statistics.feature_tests import plan_parcel_tests


def _tasks(study: Study, _: GridSize) -> Iterator[Task]:
    return plan_parcel_tests(study, PARCEL_TEST, SUMMARY, stored_metrics(study))


PLANNER = Planner(grid_tasks=_tasks)
