"""The record of finished tasks: one file, one writer, a checksummed JSON line an entry.

A record is appended only after its task's file is on the disk. A torn or damaged line is
skipped, which costs that task and nothing else. Each run starts the file afresh, carrying over
the records of earlier settings, so that the `current` ones never mix two analyses. Every line
also goes to a copy, which is read only where the journal itself is lost or cut short.
"""

import errno
import json
import os
import time
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from hpcconn.store.arrays import Arrays
from hpcconn.store.chunks import Chunk, ChunkValues
from hpcconn.store.claim import latest_token
from hpcconn.store.files import Damaged, Fingerprint, Stamp, StoredFile, write_whole
from hpcconn.store.folder import FORMAT_VERSION, ResultsFolder
from hpcconn.store.patience import if_present, is_passing, patiently, remove
from hpcconn.store.sharing import share
from hpcconn.userfiles.textfiles import JsonObject

# A task's stage, then what tells it from the stage's other tasks.
Name = tuple[str | int, ...]

_SYNC_SECONDS = 2.0
_WHOLE_ENTRIES = ("study", "runs", "inputs", "inspected", "extras", "tried")
_SCOPE = "\0"  # starts the last part of a name that has a scope; no user's text has it


def scoped(name: Name, scope: str) -> Name:
    """The name of a task beside the study's own. A `scope` starts with one of `Journal.extras`."""
    return *name, _SCOPE + scope


def scope_of(name: Name) -> str:
    """As in "sweep 3"; "" for a task of the study itself."""
    last = name[-1]
    return last[1:] if isinstance(last, str) and last.startswith(_SCOPE) else ""


@dataclass(frozen=True, slots=True)
class Record:
    """A finished task. `path` lies under data.zarr, and is a hash of the task's arguments."""

    name: Name
    subject: str | None
    path: str
    chunk: Chunk | None
    arguments: dict[str, str]
    digest: str
    stamp: Stamp
    run: int
    seconds: float
    peak_bytes: int
    notes: list[str]

    def to_json(self) -> JsonObject:
        entry = {key: getattr(self, key) for key in self.__slots__}
        if chunk := self.chunk:
            entry["chunk"] = [chunk.index, chunk.length, chunk.total, chunk.n_rows]
        return entry

    @classmethod
    def from_json(cls, entry: JsonObject) -> "Record":
        entry["name"], entry["stamp"] = tuple(entry["name"]), tuple(entry["stamp"])
        entry["chunk"] = entry["chunk"] and Chunk(*entry["chunk"])
        return cls(**entry)


@dataclass
class Journal:
    """
    study: the settings and axes of the latest run.
    runs: the provenance of every run, oldest first.
    stored: every record by path, those of earlier settings too.
    current: the latest run's records by name.
    failed: the latest run's failures by name, as (path, cause).
    obsolete: paths of stored outputs that the latest run's settings are known not to need.
    inputs: (stamp, digest) by input file of the latest run.
    hashed: the same for files that an unfinished run may yet need, or read before it stopped.
    inspected: keys of the input inspections that have passed.
    outcome: how the latest run ended; None while it runs, or if it was killed.
    n_torn: lines that failed their checksum.
    extras: by kind, what was run beside the finished study, such as a sweep. Its tasks' names have
        a scope, and they stay `current` until the study's results change from its "basis".
    tried: by key, every value that a sweep has tried in this folder.
    """

    folder: ResultsFolder
    study: JsonObject = field(default_factory=dict)
    runs: list[JsonObject] = field(default_factory=list)
    stored: dict[str, Record] = field(default_factory=dict)
    current: dict[Name, Record] = field(default_factory=dict)
    failed: dict[Name, tuple[str, str]] = field(default_factory=dict)
    obsolete: set[str] = field(default_factory=set)
    inputs: dict[str, Fingerprint] = field(default_factory=dict)
    hashed: dict[str, Fingerprint] = field(default_factory=dict)
    inspected: dict[str, JsonObject] = field(default_factory=dict)
    outcome: str | None = None
    n_torn: int = 0
    extras: dict[str, JsonObject] = field(default_factory=dict)
    tried: dict[str, list[object]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._descriptors: list[int] = []
        self._claim, self._n_inputs = "", 0
        self._synced = 0.0
        self._data = str(self.folder.data)

    @classmethod
    def read(cls, folder: ResultsFolder) -> "Journal":
        return patiently(cls._read, folder)

    @classmethod
    def _read(cls, folder: ResultsFolder) -> "Journal":
        journal = cls(folder)
        if not folder.exists():
            return journal
        if path := folder.surviving_journal():
            journal.n_torn = journal._replay(path)
        if journal.outcome == "done" and journal.n_torn:
            journal.outcome = "damaged"
        elif journal.outcome == "done":
            journal.obsolete, journal.hashed = journal.stored.keys() - journal.in_use(), {}
        with suppress(PermissionError):
            if_present(journal._replay, folder.hashes)
        return journal

    def write_copy(self, path: Path) -> None:
        write_whole(path, lambda: (_line(*entry) for entry in self._entries()))

    @classmethod
    def read_copy(cls, folder: ResultsFolder, path: Path) -> "Journal":
        journal = cls(folder)
        if patiently(journal._replay, path):
            raise Damaged(str(path))
        return journal

    def _replay(self, path: Path) -> int:
        """Apply a file's lines, and count the torn ones."""
        n_torn = 0
        with open(path, "rb") as file:
            for line in file:
                check, _, text = line.rstrip(b"\n").partition(b" ")
                if check == b"%08x" % zlib.crc32(text):
                    self._apply(*json.loads(text))
                else:
                    n_torn += 1
        return n_torn

    def copy_is_damaged(self) -> bool:
        return bool(if_present(Journal(self.folder)._replay, self.folder.journal_copy))

    def _apply(self, kind: str, entry: Any) -> None:
        if kind == "format":
            self.folder.check_format(entry)
        elif kind in ("earlier", "current"):
            record = Record.from_json(entry)
            self.stored[record.path] = record
            if kind == "current":
                self.current[record.name] = record
                self.obsolete.discard(record.path)
        elif kind == "failed":
            self.failed[tuple(entry[0])] = (entry[1], entry[2])
        elif kind == "obsolete":
            self.obsolete.update(entry)
        elif kind == "input":
            self.inputs[entry[0]] = entry[1]
            self.hashed.pop(entry[0], None)
        elif kind == "hash":
            self.hashed[entry[0]] = entry[1]
        elif kind == "passed":
            self.inspected[entry[0]] = entry[1]
        elif kind == "restamped":
            path, digest, stamp = entry
            if path in self.stored and self.stored[path].digest == digest:
                self.stored[path] = replace(self.stored[path], stamp=tuple(stamp))
        elif kind in (*_WHOLE_ENTRIES, "hashed", "outcome"):
            setattr(self, kind, entry)

    def in_use(self) -> set[str]:
        """The paths of the latest run's outputs."""
        return {record.path for record in self.current.values()}

    def view(self, scope: str = "") -> "Journal":
        """A copy to read from, with the tasks of one scope alone, under their plain names."""
        if not self.extras:
            return self

        def plain(name: Name) -> Name:
            return name[:-1] if scope else name

        current = {plain(n): r for n, r in self.current.items() if scope_of(n) == scope}
        if scope:
            current = {name: replace(record, name=name) for name, record in current.items()}
        failed = {plain(n): why for n, why in self.failed.items() if scope_of(n) == scope}
        return replace(self, current=current, failed=failed, extras={})

    def names_of(self, kind: str) -> list[Name]:
        """The finished tasks of one of the `extras`."""
        return [name for name in self.current if scope_of(name).partition(" ")[0] == kind]

    def has_whole(self, kind: str) -> bool:
        """Whether one of the `extras` is there with every one of its tasks."""
        return self.extras.get(kind, {}).get("n_tasks") == len(self.names_of(kind))

    def drop_extra(self, kind: str) -> None:
        """Its outputs stay stored. Only a `rewrite` makes the change last."""
        self.extras.pop(kind, None)
        for name in self.names_of(kind):
            del self.current[name]

    def _entries(self) -> Iterator[tuple[str, object]]:
        yield "format", FORMAT_VERSION
        for kind in _WHOLE_ENTRIES:
            yield kind, getattr(self, kind)
        yield "hashed", {k: v for k, v in self.hashed.items() if self.inputs.get(k) != v}
        in_use = self.in_use()
        yield from (("earlier", r.to_json()) for r in self.stored.values() if r.path not in in_use)
        yield "obsolete", sorted(self.obsolete & self.stored.keys())
        yield from (("current", record.to_json()) for record in self.current.values())
        yield from (("failed", [name, *failure]) for name, failure in self.failed.items())
        yield "outcome", self.outcome

    def rewrite(self) -> None:
        """Replace the file with what is in memory. Later changes are appended."""
        self._release()
        self._claim, self._n_inputs = latest_token(self.folder), len(self.inputs)
        # The copy goes first, here and in `_append`, so that it is never behind.
        paths = self.folder.journal_copy, self.folder.journal
        for path in paths:
            self.write_copy(path)
        for path in paths:
            self._descriptors.append(patiently(os.open, path, os.O_WRONLY | os.O_APPEND))
        remove(self.folder.hashes)

    def close(self) -> None:
        try:
            self._write(b"", sync=True)
        finally:
            self._release()

    def _release(self) -> None:
        while self._descriptors:
            with suppress(OSError):
                os.close(self._descriptors.pop())

    def _append(self, kind: str, entry: object) -> None:
        if self._descriptors:
            # A record lost to a power cut only repeats its task, so not each one is synced.
            self._write(_line(kind, entry), time.monotonic() - self._synced > _SYNC_SECONDS)

    def _write(self, line: bytes, sync: bool) -> None:
        try:
            for descriptor in self._descriptors:
                _write_all(descriptor, line)
                if sync:
                    os.fsync(descriptor)
                    self._synced = time.monotonic()
            return
        except OSError as error:
            # A run that has taken over has replaced the file, which NFS reports as stale.
            if not is_passing(error) or latest_token(self.folder) != self._claim:
                raise
        # A stale handle never recovers, and a failed write may have lost earlier lines too.
        self.rewrite()

    def finish(self, record: Record) -> None:
        self.stored[record.path] = self.current[record.name] = record
        self.obsolete.discard(record.path)
        if self._descriptors:
            self._append("current", record.to_json())

    def fail(self, name: Name, path: str, cause: str) -> None:
        self.failed[name] = (path, cause)
        self._append("failed", [name, path, cause])

    def give_up(self, paths: set[str]) -> None:
        """Leave these outputs to `clean`."""
        if new := paths - self.obsolete:
            self.obsolete |= new
            self._append("obsolete", sorted(new))

    def learn(self, kind: str, entry: object) -> None:
        """Keep what reading a file has shown, even if the run ends before it rewrites the journal.

        `kind` is "input", "restamped" or "passed".
        """
        if self._descriptors:
            self._apply(kind, entry)
            self._append(kind, entry)
            return
        # The journal on the disk is still the last run's, and a new input is none of its inputs.
        kind = "hash" if kind == "input" else kind
        self._apply(kind, entry)
        with suppress(OSError):
            patiently(_add_line, self.folder.hashes, _line(kind, entry))

    def known_inputs(self) -> dict[str, Fingerprint]:
        return self.inputs | self.hashed

    def end(self, outcome: str) -> None:
        if len(self.inputs) != self._n_inputs:  # those of tasks that were planned later
            self._append("inputs", self.inputs)
        self.outcome = outcome
        self._append("outcome", outcome)

    def condemn(self, paths: set[str]) -> None:
        """Mark records so that no file can match them. The next run says why it recomputes."""
        for path in paths:
            self.stored[path] = replace(self.stored[path], digest="", stamp=(-1, 0, 0))
        self.current = {n: record for n, record in self.current.items() if record.path not in paths}

    def file(self, record: Record) -> StoredFile:
        return StoredFile(f"{self._data}/{record.path}", record.digest, record.stamp)

    def open(self, record: Record) -> Any:
        """The task's output: `ChunkValues` for a chunk, else `Arrays`."""
        file = self.file(record)
        return ChunkValues(file, record.chunk) if record.chunk else Arrays(file)


def _line(kind: str, entry: object) -> bytes:
    text = json.dumps([kind, entry], separators=(",", ":")).encode()
    return b"%08x %s\n" % (zlib.crc32(text), text)


def _write_all(descriptor: int, line: bytes) -> None:
    """Append all of the line, or if possible none of it."""
    written = 0
    try:
        while written < len(line):
            if not (count := os.write(descriptor, line[written:])):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            written += count
    except OSError:
        if written:
            with suppress(OSError):
                os.ftruncate(descriptor, os.fstat(descriptor).st_size - written)
        raise


def _add_line(path: Path, line: bytes) -> None:
    with open(path, "ab") as file:
        file.write(b"\n" + line)  # the line before may be torn
    share(path)
