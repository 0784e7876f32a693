"""Where things lie in a results folder, and whether a folder is one."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hpcconn.errors import InputError
from hpcconn.store import encoding
from hpcconn.store.files import PART, make_folder, write_whole
from hpcconn.store.patience import if_present, patiently
from hpcconn.store.sharing import locked_out, share

FORMAT_VERSION = 3

FIGURES = "figures"
DRAWINGS = "hpcconn-drawings"  # of release 1.1
STAGING = ".hpcconn-"  # how the name of a temporary folder starts

_STAGING_FOLDER = re.compile(rf"{re.escape(STAGING)}[a-z0-9_]{{8}}")
_MARKER = "hpcconn.json"
_LEDGERS = "hpcconn-*.jsonl"  # of the files for people; a run adds lines to them
_HARMLESS = {_MARKER, ".DS_Store", "lost+found"}
_SUBFOLDERS = {"data.zarr", "logs", "running", FIGURES, DRAWINGS}
_JOURNAL_HEAD = re.compile(rb'[0-9a-f]{8} \["format",(\d+)\]\n')
# A task's file, under data.zarr
OUTPUT = re.compile(r"[^/]+/[0-9a-f]{32}(\.zip|/c\.0\.\d+)")


def files_under(folder: Path, depth: int) -> Iterator[str]:
    """Relative paths of the files up to `depth` folders down. Links are left out."""
    for name, is_folder in if_present(_entries, folder) or ():
        if not is_folder:
            yield name
        elif depth:
            with suppress(PermissionError):  # then it is not ours
                yield from (f"{name}/{below}" for below in files_under(folder / name, depth - 1))


def _entries(folder: Path) -> list[tuple[str, bool]]:
    with os.scandir(folder) as entries:
        return [(entry.name, entry.is_dir()) for entry in entries if not entry.is_symlink()]


def _locked_folders(folder: Path, depth: int) -> Iterator[Path]:
    if not os.path.isdir(folder):
        return
    if not os.access(folder, os.R_OK | os.W_OK | os.X_OK):
        yield folder
    elif depth:
        for name, is_folder in if_present(_entries, folder) or ():
            if is_folder:
                yield from _locked_folders(folder / name, depth - 1)


def _head(path: Path) -> bytes:
    with open(path, "rb") as file:
        return file.readline(64)


def _is_cut_from(path: Path, whole: Path) -> bool:
    if os.stat(path).st_size >= os.stat(whole).st_size:
        return False
    return whole.read_bytes().startswith(path.read_bytes())


def _format_of(journal: Path) -> int | None:
    found = _JOURNAL_HEAD.fullmatch(if_present(_head, journal) or b"")
    return int(found[1]) if found else None


@dataclass(frozen=True)
class ResultsFolder:
    root: Path

    @property
    def data(self) -> Path:
        return self.root / "data.zarr"

    @property
    def journal(self) -> Path:
        return self.root / "journal.log"

    @property
    def journal_copy(self) -> Path:
        return self.root / "journal.copy"

    @property
    def hashes(self) -> Path:
        """What a run has learned by reading files, until its journal starts."""
        return self.scratch / "hashes.log"

    def log(self, run: int) -> Path:
        return self.root / "logs" / f"run-{run:03}.log"

    @property
    def scratch(self) -> Path:
        """The running job's claim and flags."""
        return self.root / "running"

    @property
    def stop_file(self) -> Path:
        return self.root / "STOP"

    def exists(self) -> bool:
        """Whether hpcconn made this folder, whatever a purge took. A newer format is refused."""
        marker = if_present((self.root / _MARKER).read_bytes)
        version = None
        with suppress(ValueError, KeyError, TypeError):  # cut short by a kill
            version = int(json.loads(marker or b"")["format_version"])
        version = version or _format_of(self.journal) or _format_of(self.journal_copy)
        self.check_format(version or 0)
        return marker is not None or version is not None or self.has_outputs()

    def has_outputs(self) -> bool:
        return any(OUTPUT.fullmatch(path) for path in files_under(self.data, 2))

    def surviving_journal(self) -> Path | None:
        """The journal, or its copy where it is gone, empty or cut short."""
        both = self.journal, self.journal_copy
        if if_present(_is_cut_from, *both):
            return self.journal_copy
        return next((path for path in both if if_present(_head, path)), None)

    def losses(self) -> list[str]:
        """A sentence on each marker or journal file that is gone, and on what that costs."""
        if not self.exists():
            return []
        gone, journal = [], self.surviving_journal()
        if not if_present(_head, self.root / _MARKER):
            gone.append(self.root / _MARKER)
        if journal == self.journal_copy:
            gone.append(self.journal)
        elif (_format_of(self.journal) or 0) > 1 and not if_present(_head, self.journal_copy):
            gone.append(self.journal_copy)
        said = [
            f"{path} is {'cut short' if os.path.lexists(path) else 'missing, perhaps purged'}. "
            "Nothing is lost, and a run writes it again."
            for path in gone
        ]
        if journal is None and self.has_outputs():
            said.append(
                f"{self.journal} and its copy are missing, perhaps purged. They recorded what was "
                "finished: unless one is restored, a run computes everything again."
            )
        return said

    def unfinished_files(self) -> list[Path]:
        """Those being written, or left by a kill. Release 1.0 wrote them in `scratch`."""
        depths = {self.root: 0, self.scratch: 0, self.data: 2}
        depths |= {self.root / name: 0 for name in (FIGURES, DRAWINGS)}
        return [
            folder / path
            for folder, depth in depths.items()
            for path in files_under(folder, depth)
            if PART.fullmatch(path.rpartition("/")[2])
        ]

    def staging_folders(self) -> list[Path]:
        """Temporary folders of files for people. Unless a run is writing, a kill left them."""
        return [
            folder / name
            for folder in (self.root, self.root / FIGURES)
            for name, is_folder in if_present(_entries, folder) or ()
            if is_folder and _STAGING_FOLDER.fullmatch(name)
        ]

    def check_format(self, version: int) -> None:
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.root} has format version {version}, and this hpcconn reads up to "
                f"{FORMAT_VERSION}. Upgrade hpcconn."
            )

    def problems(self, key: str = "study.output") -> list[str]:
        """Why results could not be written here. `key` is where the user named the folder."""
        return patiently(self._problems, key)

    def _problems(self, key: str) -> list[str]:
        nearest = next(path for path in (self.root, *self.root.parents) if os.path.lexists(path))
        if not nearest.is_dir():
            return [f"{key}: {nearest} is not a folder. Name a new or empty folder."]
        if not os.access(nearest, os.W_OK | os.X_OK):
            if nearest == self.root and not os.statvfs(nearest).f_flag & os.ST_RDONLY:
                return [f"{nearest} cannot be written. {locked_out(nearest, self.root)}"]
            return [f"{key}: {nearest} cannot be written. Name a folder that can."]
        if nearest == self.root and (locked := next(self._locked(), None)):
            return [locked_out(locked, self.root)]
        # Listed first: another run that is making the folder writes the marker before the rest.
        others = sorted(set(os.listdir(nearest)) - _HARMLESS) if nearest == self.root else []
        if not self.exists() and (others := [name for name in others if not self._is_bare(name)]):
            return [
                f"{key}: {self.root} holds files that hpcconn did not write, such as "
                f"{others[0]!r}. Name a new or empty folder."
            ]
        return []

    def _locked(self) -> Iterator[Path]:
        """What a run would have to read or write in, and may not, such as a colleague's."""
        for file in (self.root / _MARKER, self.journal, self.journal_copy):
            if os.path.exists(file) and not os.access(file, os.R_OK):
                yield file
        for name in sorted(_SUBFOLDERS - {DRAWINGS}):
            yield from _locked_folders(self.root / name, 2 if name == self.data.name else 0)
        ledgers = (*self.root.glob(_LEDGERS), *(self.root / FIGURES).glob(_LEDGERS))
        yield from (file for file in ledgers if not os.access(file, os.R_OK | os.W_OK))

    def _is_bare(self, name: str) -> bool:
        """A purge takes files, and leaves their folders."""
        path = self.root / name
        return name in _SUBFOLDERS and path.is_dir() and not any(f for *_, f in os.walk(path))

    def create(self) -> None:
        if problems := self.problems():
            raise InputError(*problems)
        patiently(self._create)

    def _create(self) -> None:
        make_folder(self.root)
        marker, text = self.root / _MARKER, json.dumps({"format_version": FORMAT_VERSION}).encode()
        if if_present(marker.read_bytes) != text:
            marker.write_bytes(text)
            share(marker)
        make_folder(self.scratch)

    def remove_if_unused(self) -> None:
        """Undo `create`, where nothing was computed."""
        if set(os.listdir(self.root)) == {_MARKER, self.scratch.name}:
            if set(os.listdir(self.scratch)) - {self.hashes.name}:
                return
            self.hashes.unlink(missing_ok=True)
            self.scratch.rmdir()
            (self.root / _MARKER).unlink()

    def write_metadata(self, node: str, metadata: bytes | None = None) -> None:
        """Give `node` under data.zarr its zarr.json (a group's by default), for other readers."""
        path, metadata = self.data / node / "zarr.json", metadata or encoding.group_metadata({})
        if if_present(path.read_bytes) != metadata:
            write_whole(path, lambda: [metadata])
