"""`hpcconn check`: a study's mistakes and needs, without computing or writing anything."""

import math
import shutil
import sys
import tempfile
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from hpcconn import outputs as out
from hpcconn.analyses.connectivity.outputs import CONNECTIVITY
from hpcconn.commands.event_list import ConditionCount, EventUse, condition_counts, listed_events
from hpcconn.commands.memory import Memory, worker_memory
from hpcconn.commands.preflight import check_inputs, settings_problems
from hpcconn.commands.subject_list import subject_lines
from hpcconn.config.study import Study
from hpcconn.engine.allocation import default_workers
from hpcconn.engine.fingerprints import Fingerprints
from hpcconn.engine.graph import Graph
from hpcconn.engine.pool import local_pool
from hpcconn.engine.signals import Flags, catching_signals
from hpcconn.errors import InputError
from hpcconn.pipeline.anatomy.grid import estimated_size
from hpcconn.pipeline.facts import Known
from hpcconn.pipeline.plan import grid_tasks, study_tasks
from hpcconn.pipeline.planner import GridSize
from hpcconn.store.folder import ResultsFolder
from hpcconn.store.journal import Journal

_BYTES_A_FILE = 6000  # its metadata, its last block, and its record in the journal and the copy
_BYTES_A_FIGURE = 7e5  # as PNG, as SVG, and inside the page


def in_bytes(size: float) -> str:
    power = min(4, int(math.log10(max(size, 1)) // 3))
    return f"{size / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"


def _report_bytes(study: Study) -> float:
    """Roughly. Only the first 16 subjects have figures."""
    a_subject = 1 + study.has_evoked + study.input.is_continuous
    n_figures = 12 + a_subject * min(16, len(study.subjects))
    return _BYTES_A_FIGURE * n_figures if study.report.enabled else 0


@dataclass(frozen=True)
class Needs:
    """Estimates for a whole study. `size` is exact once the shared grid has been computed."""

    size: GridSize
    exact: bool
    tasks: dict[str, int]
    files: int
    memory: Memory
    disk: float
    disk_to_go: float
    disk_free: float
    events: list[EventUse]
    disk_of_values: float
    subjects: list[str]  # lines of text
    conditions: list[ConditionCount]

    @classmethod
    def of(cls, study: Study, graph: Graph, known: Known) -> "Needs":
        tasks = [node.task for node in graph.nodes.values()]
        to_do = [node.task for node in graph.nodes.values() if node.state != "done"]
        if record := graph.journal.current.get(out.GRID.name()):
            grid = graph.journal.open(record)
            size = GridSize(grid["n_kept"], grid["n_pairs"])
        else:
            size = estimated_size(study, known)
            later = list(grid_tasks(study, size))
            tasks += later
            to_do += later
        to_go = sum(task.disk + _BYTES_A_FILE for task in to_do)
        # A task that waits for its inputs may yet find its earlier output good.
        unclaimed = graph.journal.stored.keys() - graph.journal.in_use()
        ready = {node.task.name for node in graph.nodes.values() if node.state == "ready"}
        earlier = [graph.journal.stored[path] for path in unclaimed]
        to_go -= sum({r.name: r.stamp[0] for r in earlier if r.name not in ready}.values())
        arrays = sum(task.chunk.index == 0 for task in tasks if task.chunk)
        existing = next(path for path in (study.output, *study.output.parents) if path.exists())
        return cls(
            size,
            record is not None,
            Counter(task.stage for task in tasks),
            len(tasks) + 2 * arrays + 50,
            Memory.of(study, tasks, len(unclaimed)),
            sum(task.disk + _BYTES_A_FILE for task in tasks) + _report_bytes(study),
            max(0, to_go),
            shutil.disk_usage(existing).free,
            listed_events(study, known),
            sum(task.disk for task in tasks if task.stage == CONNECTIVITY.stage),
            subject_lines(study, known),
            condition_counts(study, known),
        )

    def require_disk(self, study: Study) -> None:
        # The estimate is rough: only what cannot fit is refused.
        if 0.75 * self.disk_to_go > self.disk_free:
            raise InputError(
                f"study.output: the results need about {in_bytes(self.disk_to_go)} more, but the "
                f"disk of {study.output} has {in_bytes(self.disk_free)} free. Choose another "
                f"disk, fewer bands, or a coarser grid.{self.disk_advice}"
            )

    @property
    def disk_advice(self) -> str:
        """A sentence, where the pairs' values take most of a disk that is short."""
        if self.disk_to_go < 0.8 * self.disk_free or self.disk_of_values < 0.3 * self.disk:
            return ""
        return (
            f" Set connectivity.keep_values = false to save {in_bytes(self.disk_of_values)}: the "
            "results are the same, and values are computed when they are read."
        )


def planned_graph(study: Study, journal: Journal, fingerprints: Fingerprints) -> Graph:
    graph = Graph(journal, fingerprints)
    graph.add(study_tasks(study))
    return graph


def check_study(study: Study, problems: list[str]) -> Needs:
    """Raises InputError with `problems`, and all others that the settings and inputs have."""
    problems = [*problems, *settings_problems(study)]
    folder = ResultsFolder(study.output)
    journal = Journal(folder) if folder.problems() else Journal.read(folder)
    fingerprints = Fingerprints(journal.known_inputs())
    workers = min(default_workers(worker_memory([]))[0], 8, len(study.subjects) // 4)
    with (
        catching_signals(),
        tempfile.TemporaryDirectory() as scratch,
        local_pool(workers if workers > 1 else 0, Flags.create(Path(scratch)), lambda: "") as pool,
    ):
        known = check_inputs(
            study,
            problems,
            pool,
            fingerprints,
            journal.inspected,
            lambda text: print(text, file=sys.stderr),
        )
    needs = Needs.of(study, planned_graph(study, journal, fingerprints), known)
    needs.require_disk(study)
    return needs
