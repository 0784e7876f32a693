"""Which tasks are done, which can start, and which cannot: the schedule, with no execution."""

import heapq
from collections import defaultdict, deque
from collections.abc import Callable, Container, Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from hpcconn.engine.fingerprints import Fingerprints, fingerprint
from hpcconn.engine.obsolete import Obsolescence
from hpcconn.engine.task import (
    Need,
    StoredItem,
    Task,
    difference,
    output_path,
    references,
    summarize,
)
from hpcconn.store.files import Damaged, Fingerprint, Stamp, StoredFile
from hpcconn.store.journal import Journal, Name, Record, scope_of


@dataclass(slots=True)
class Node:
    """A task and its state: waiting, ready, done, failed, or blocked by a failure."""

    task: Task
    order: int
    state: str = "waiting"
    unsettled: int = 0
    path: str = ""
    summary: dict[str, str] | None = None
    reason: str = ""  # why it is recomputed; empty for new work
    cause: str = ""  # why it failed
    inputs: tuple[Path, ...] = ()


@dataclass(frozen=True, slots=True)
class Reading:
    """A file that has to be read before the plan can go on. `receive` takes the call's value."""

    file: str
    function: Callable[[Any], Any]
    argument: Any
    receive: Callable[[Any], None]


def _stamp_if_intact(file: StoredFile) -> Stamp | None:
    try:
        return file.check()
    except Damaged:
        return None


class Graph:
    """Settles tasks against the journal as their inputs finish, and fills `journal.current`.

    Files that are new, copied or gone are read on the spot, or with `defer` left in `readings`.
    """

    def __init__(
        self,
        journal: Journal,
        fingerprints: Fingerprints,
        hold: Container[str] = (),
        defer: bool = False,
    ) -> None:
        self.journal, self.fingerprints, self._hold = journal, fingerprints, hold
        self.nodes: dict[Name, Node] = {}
        self.n_settled = 0
        self.readings: deque[Reading] = deque()
        self._defer = defer
        self._awaiting_hash: dict[Path, list[Node]] = {}
        self._obsolescence = Obsolescence(journal)
        self._before = {record.name: record for record in journal.stored.values()}
        self._before |= journal.current
        journal.current = {n: record for n, record in journal.current.items() if scope_of(n)}
        journal.failed = {}
        self._dependents: dict[Name, list[tuple[Node, bool]]] = defaultdict(list)
        self._unblocked: deque[Node] = deque()
        self._ready: list[tuple[int, Name]] = []
        # Tasks with equal arguments share one output, and only the first of them runs.
        self._sharing: dict[str, list[Node]] = {}
        self._by_arguments: dict[Hashable, dict[Hashable, list[Record]]] = {}

    def add(self, tasks: Iterable[Task], check_stop: Callable[[], None] = lambda: None) -> None:
        self._insert(tasks)
        self._advance(check_stop)

    def pop_ready(self) -> Node | None:
        return self.nodes[heapq.heappop(self._ready)[1]] if self._ready else None

    def finish(self, record: Record) -> None:
        for node in self._sharing.pop(record.path):
            self._done(node, record)
        self._advance()

    def fail(self, path: str, cause: str) -> None:
        self._obsolescence.failed()
        for node in self._sharing.pop(path):
            node.cause = cause
            self.journal.fail(node.task.name, path, cause)
            self._settle(node, "failed")
        self._advance()

    def output(self, need: Need) -> object:
        record = self.journal.current.get(need.name)
        if record and need.item:
            return StoredItem(self.journal.open(record), need.item)
        return record and self.journal.open(record)

    def _insert(self, tasks: Iterable[Task]) -> None:
        for task in tasks:
            if task.name in self.nodes:
                raise ValueError(f"two tasks are named {task.name}")
            node = self.nodes[task.name] = Node(task, len(self.nodes))
            self._obsolescence.listed(task)
            blocked = False
            for need in references(task.arguments):
                if isinstance(need, Need):
                    state = self.nodes[need.name].state if need.name in self.nodes else "waiting"
                    if state in ("waiting", "ready"):
                        node.unsettled += 1
                        self._dependents[need.name].append((node, need.optional))
                    blocked |= state in ("failed", "blocked") and not need.optional
                else:
                    node.inputs += (need,)
            if blocked:
                self._settle(node, "blocked")
            elif not node.unsettled:
                self._unblocked.append(node)

    def _digest(self, reference: Need | Path) -> str:
        if isinstance(reference, Path):
            return self.fingerprints.digest(reference)
        record = self.journal.current.get(reference.name)
        return record.digest if record else "failed"

    def _advance(self, check_stop: Callable[[], None] = lambda: None) -> None:
        while self._unblocked or (self.readings and not self._defer):
            if not self._unblocked:
                reading = self.readings.popleft()
                reading.receive(reading.function(reading.argument))
                continue
            node = self._unblocked.popleft()
            if node.order % 256 == 0:
                check_stop()
            if not self._awaits_hashes(node):
                self._place(node)
        if not self._hold:  # a trial of other settings gives up nothing
            self._obsolescence.mark()

    def receive(self, reading: Reading, value: object) -> None:
        reading.receive(value)
        self._advance()

    def _awaits_hashes(self, node: Node) -> bool:
        for path in dict.fromkeys(node.inputs):
            if path not in self._awaiting_hash:
                if self.fingerprints.is_known(path):
                    continue
                self._awaiting_hash[path] = []
                receive = partial(self._hashed, path)
                self.readings.append(Reading(str(path), fingerprint, path, receive))
            self._awaiting_hash[path].append(node)
            node.unsettled += 1
        return node.unsettled > 0

    def _hashed(self, path: Path, found: Fingerprint) -> None:
        self.fingerprints.add(path, found)
        for node in self._awaiting_hash.pop(path):
            node.unsettled -= 1
            if not node.unsettled:
                self._unblocked.append(node)

    def _place(self, node: Node) -> None:
        """All inputs are known: find the task's file, and whether it is there."""
        node.summary = summarize(node.task.arguments, self._digest)
        node.path, node.state = self._path(node.task, node.summary), "ready"
        self._obsolescence.placed(node.task, node.path)
        if node.path in self._sharing:
            self._sharing[node.path].append(node)
            return
        self._sharing[node.path] = [node]
        if (record := self.journal.stored.get(node.path)) is None:
            before = self._before.get(node.task.name)
            self._queue(node, difference(before.arguments, node.summary) if before else "")
        elif (file := self.journal.file(record)).is_untouched():
            self._reuse(record, record.stamp)
        else:
            receive = partial(self._reuse, record)
            self.readings.append(Reading(file.path, _stamp_if_intact, file, receive))

    def _queue(self, node: Node, reason: str) -> None:
        node.reason = reason
        if node.task.stage not in self._hold:
            heapq.heappush(self._ready, (node.order, node.task.name))

    def _path(self, task: Task, summary: dict[str, str]) -> str:
        """That of a stored output of the same call, whatever the order of its arguments was."""
        if (path := output_path(task, summary)) in self.journal.stored:
            return path
        if (kind := (task.stage, task.retired)) not in self._by_arguments:
            self._by_arguments[kind] = defaultdict(list)
            for record in self.journal.stored.values():
                if record.name[0] == task.stage:
                    used = (
                        item for item in record.arguments.items() if item[0] not in task.retired
                    )
                    self._by_arguments[kind][frozenset(used), record.chunk].append(record)
        for record in self._by_arguments[kind].get((frozenset(summary.items()), task.chunk), ()):
            # Its path also stands for the function and its version, which no record names.
            if record.path == output_path(task, record.arguments):
                return record.path
        return path

    def _reuse(self, record: Record, stamp: Stamp | None) -> None:
        """`stamp` is the file's present one, or None if it is not intact."""
        if stamp and stamp != record.stamp:
            record = self.journal.stored[record.path] = replace(record, stamp=stamp)
            self.fingerprints.keep("restamped", [record.path, record.digest, stamp])
        nodes = self._sharing.pop(record.path)
        with suppress(Damaged):
            while stamp and nodes:
                self._done(nodes[0], record)
                del nodes[0]
        if nodes:
            self._sharing[record.path] = nodes
            self._queue(nodes[0], "its stored output is missing or damaged")

    def _done(self, node: Node, record: Record) -> None:
        task = node.task
        later = list(task.then(self.journal.open(record))) if task.then else []
        if record.name != task.name:
            record = replace(record, name=task.name, subject=task.subject)
        self.journal.finish(record)
        self._settle(node, "done")
        self._insert(later)
        self._obsolescence.done(task)

    def _settle(self, node: Node, state: str) -> None:
        node.state, node.summary = state, None
        self.n_settled += 1
        for dependent, optional in self._dependents.pop(node.task.name, ()):
            if dependent.state != "waiting":
                continue
            dependent.unsettled -= 1
            if state != "done" and not optional:
                self._settle(dependent, "blocked")
            elif not dependent.unsettled:
                self._unblocked.append(dependent)
