"""The memory that a study's processes take. `python -m benchmarks estimates` measures it."""

import math
import tempfile
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import product

from hpcconn.config.study import Study
from hpcconn.engine.allocation import is_in_memory
from hpcconn.engine.task import Task, references
from hpcconn.pipeline.anatomy.grid import estimated_size
from hpcconn.pipeline.dimensions import Dimensions, dimensions, inspected
from hpcconn.pipeline.extra import Extra
from hpcconn.pipeline.plan import grid_tasks, study_tasks
from hpcconn.pipeline.spectra.frequencies import basis_bytes

# Bytes. A worker keeps the libraries and the compiled kernels of all its earlier tasks.
_IDLE_WORKER = 4.2e8
_IDLE_COORDINATOR = 3e8
# Under MPI, a worker's rank is a small process that runs its tasks in a child.
_WAITING_RANK = 1.5e8
_A_FIGURE = 1.5e8
_A_TASK, _A_REFERENCE = 1500, 250  # in the plan; a reference is to a file or another task
_A_RECORD, _A_CHARACTER_OF_FACTS = 2500, 8  # in the journal
_A_SUBJECT_IN_THE_REPORT = 1e5


def worker_memory(tasks: Iterable[Task]) -> float:
    return _IDLE_WORKER + max((task.memory for task in tasks), default=0)


def _largest_basis(study: Study, kinds: set[Dimensions]) -> int:
    """The coordinator builds each band and window's estimator, to check the settings."""
    spans = product(kinds, study.bands.values(), study.windows.values())
    return max((basis_bytes(study, *each) for each in spans), default=0)


@dataclass(frozen=True)
class Memory:
    """The most bytes that one worker holds at a time, and that the coordinator does.

    A worker also has `temporary` files. They count for `worker` where they are kept in memory.
    """

    worker: float
    coordinator: float
    temporary: float

    @classmethod
    def of(cls, study: Study, tasks: Collection[Task], n_earlier: int = 0) -> "Memory":
        """`n_earlier` counts the journal's records of outputs that `tasks` do not use."""
        facts = sum(len(repr(each)) for each in inspected(study).facts.values())
        journal = _A_RECORD * (len(tasks) + n_earlier) + _A_CHARACTER_OF_FACTS * facts
        n_references = sum(1 for task in tasks for _ in references(task.arguments))
        plan = _A_TASK * len(tasks) + _A_REFERENCE * n_references
        kinds = {dimensions(part, subject) for part in study.parts for subject in study.subjects}
        temporary = max((kind.temporary_bytes for kind in kinds), default=0)
        worker = worker_memory(tasks) + temporary * is_in_memory(tempfile.gettempdir())
        coordinator = _IDLE_COORDINATOR + journal + plan + 2 * _largest_basis(study, kinds)
        if study.report.enabled:
            # Its text and each of its workers read the journal anew.
            coordinator += journal + _A_SUBJECT_IN_THE_REPORT * len(study.labels(*study.subjects))
            worker = max(worker, _IDLE_WORKER + _A_FIGURE + journal)
        return cls(worker, coordinator, temporary)

    @classmethod
    def before_the_grid(cls, study: Study, extra: Extra | None = None) -> "Memory":
        size = estimated_size(study, inspected(study))
        tasks = [*study_tasks(study), *grid_tasks(study, size)]
        tasks += extra.tasks(size) if extra else []
        for other in extra.studies if extra else ():
            tasks += grid_tasks(other, estimated_size(other, inspected(other)))
        return cls.of(study, tasks)

    def of_a_rank(self, n_ranks: int) -> float:
        """Slurm gives all ranks the same. A single rank coordinates a local worker."""
        if n_ranks == 1:
            return self.worker + self.coordinator
        return max(self.worker + _WAITING_RANK, self.coordinator)

    def to_request(self, n_ranks: int) -> str:
        """For `--mem-per-cpu`: a quarter more, in steps of 512 MiB."""
        return f"{math.ceil(1.25 * self.of_a_rank(n_ranks) / 2**29) * 512}M"
