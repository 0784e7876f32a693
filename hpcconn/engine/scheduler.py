"""Runs a graph of tasks on a pool, and records each as it finishes."""

import time
from collections.abc import Callable, Container, Iterable
from pathlib import Path

from hpcconn.engine import tally
from hpcconn.engine.fingerprints import Fingerprints
from hpcconn.engine.graph import Graph, Node, Reading
from hpcconn.engine.pool import Call, Pool
from hpcconn.engine.progress import Progress
from hpcconn.engine.task import Task, label, with_needs
from hpcconn.engine.worker import Outcome, produce
from hpcconn.errors import RunFailed
from hpcconn.store.journal import Journal, Record
from hpcconn.store.patience import patiently

_MAX_PASSES = 20
_TALLY_SECONDS = 10.0


def disk_full(root: Path) -> RunFailed:
    return RunFailed(
        f"The disk or quota of {root} is full. Free some space (`hpcconn clean` removes the "
        "outputs of earlier settings). Finished work is kept, and the same command resumes."
    )


def _name(token: Node | Reading) -> str:
    return f"reading {token.file}" if isinstance(token, Reading) else label(token.task.name)


def _key(token: Node | Reading) -> str:
    return token.file if isinstance(token, Reading) else token.path


class Scheduler:
    def __init__(
        self, journal: Journal, fingerprints: Fingerprints, pool: Pool, progress: Progress
    ) -> None:
        self.journal, self.fingerprints = journal, fingerprints
        self.pool, self.progress = pool, progress
        self.n_computed = 0
        self._described: set[str] = set()
        self._noted_by: dict[tuple[str | None, str], str] = {}

    def run(
        self,
        tasks: Callable[[], Iterable[Task]],
        approve: Callable[[Graph], None] = lambda _: None,
        hold: Container[str] = (),
    ) -> Graph:
        """Run all that can run. When a task finds an input damaged, plan again without it.

        `approve` may refuse the plan before anything changes. Stages in `hold` do not start.
        """
        for _ in range(_MAX_PASSES):
            self._damaged: set[str] = set()
            self._graph = Graph(self.journal, self.fingerprints, hold, defer=True)
            self._graph.add(tasks(), self.pool.raise_if_stopped)
            for reading, outcome in self.pool.outcomes(self._next_reading, _name, _key):
                self._receive_reading(reading, outcome)
            patiently(approve, self._graph)
            self.journal.rewrite()
            self._run_graph()
            if not self._damaged:
                break
            self.journal.condemn(self._damaged)
        else:
            raise RunFailed(
                f"Files in {self.journal.folder.data} keep failing their checksums. Check the "
                "file system, and that every node sees this folder."
            )
        waiting = [name for name, node in self._graph.nodes.items() if node.state == "waiting"]
        if waiting and not hold:
            raise RuntimeError(f"the task {waiting[0]} needs one that was never planned")
        for record in self.journal.current.values():
            self._describe(record)
        return self._graph

    def _next_reading(self) -> Call | None:
        if not self._graph.readings:
            return None
        reading = self._graph.readings.popleft()
        return reading, reading.function, (reading.argument,)

    def _receive_reading(self, reading: Reading, outcome: Outcome) -> None:
        if outcome.state != "done":
            raise RunFailed(
                f"{reading.file} could not be read: {outcome.cause}. Finished work is kept, and "
                "the same command resumes. If it is a stored output that stays unreadable, delete "
                "it, and it is recomputed."
            )
        self._graph.receive(reading, outcome.value)

    def _run_graph(self) -> None:
        graph = self._graph
        tally.write(graph)
        n_planned, n_failed, written = len(graph.nodes), 0, time.monotonic()
        try:
            for node, outcome in self.pool.outcomes(self._next_call, _name, _key):
                if isinstance(node, Reading):
                    self._receive_reading(node, outcome)
                    continue
                self._receive(node, outcome)
                is_due = time.monotonic() - written > _TALLY_SECONDS
                if len(graph.nodes) > n_planned or (is_due and len(self.journal.failed) > n_failed):
                    tally.write(graph)
                    n_planned, n_failed = len(graph.nodes), len(self.journal.failed)
                    written = time.monotonic()
        finally:
            tally.write(graph)

    def _next_call(self) -> Call | None:
        if call := self._next_reading():
            return call
        if (node := self._graph.pop_ready()) is None:
            return None
        task = node.task
        if node.reason:
            text = f"Recomputing {task.stage}: {node.reason} (first for {label(task.name)})"
            self.progress.say(text, kind=(task.stage, node.reason))
        inputs = {str(path): self.fingerprints.found[str(path)] for path in task.inputs}
        arguments = with_needs(task.arguments, self._graph.output)
        target = self.journal.folder.data / node.path
        return node, produce, (task.function, arguments, task.chunk, inputs, target)

    def _receive(self, node: Node, outcome: Outcome) -> None:
        task = node.task
        if outcome.details:
            self.progress.log(f"{label(task.name)}:\n{outcome.details}")
        if outcome.state == "disk full":
            raise disk_full(self.journal.folder.root)
        if outcome.state == "damaged":
            self._damaged.add(str(Path(outcome.cause).relative_to(self.journal.folder.data)))
            return
        if outcome.state == "failed":
            self.progress.say(f"Failed: {label(task.name)}: {outcome.cause}", "failure", at_most=10)
            self._graph.fail(node.path, outcome.cause)
            return
        for text in outcome.notes:
            # Every stage that opens a file repeats what the checks or an earlier stage said of it.
            first_stage = self._noted_by.setdefault((task.subject, text), task.stage)
            if first_stage == task.stage and f"Note: {text}" not in self.progress.said:
                self.progress.say(
                    f"Note: {label(task.name)}: {text}", (task.stage, "note"), at_most=20
                )
        digest, stamp = outcome.value
        record = Record(
            task.name,
            task.subject,
            node.path,
            task.chunk,
            node.summary or {},
            digest,
            stamp,
            len(self.journal.runs),
            round(outcome.seconds, 4),
            outcome.peak_bytes,
            outcome.notes,
        )
        self._graph.finish(record)
        self._describe(record)
        self.n_computed += 1
        self.progress.update(task.stage, self._graph.n_settled, len(self._graph.nodes))

    def _describe(self, record: Record) -> None:
        """The coordinator alone writes zarr's metadata, so that file too has one writer."""
        parent = record.path.rpartition("/")[0]
        if parent not in self._described:
            self._described.add(parent)
            self.journal.folder.write_metadata("")
            self.journal.folder.write_metadata(str(record.name[0]))
            if record.chunk:
                self.journal.folder.write_metadata(parent, record.chunk.metadata())
