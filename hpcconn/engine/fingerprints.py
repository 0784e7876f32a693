"""Input files are known by their content, which is read again only when their stamp changes."""

import json
import os
import stat
from collections.abc import Callable
from pathlib import Path

from hpcconn.store.files import Fingerprint, digest_file, digest_text, stamp
from hpcconn.store.patience import if_present, patiently


def _mode(path: Path) -> int:
    # Path.is_file and Path.rglob would take some failures for an absent file.
    status = if_present(os.stat, path)
    return status.st_mode if status else 0


def _members(folder: Path) -> list[Path]:
    def fail(error: OSError) -> None:
        if not isinstance(error, PermissionError):
            raise error

    found = (Path(root, name) for root, _, names in os.walk(folder, onerror=fail) for name in names)
    return sorted(path for path in found if stat.S_ISREG(_mode(path)))


def _files(path: Path) -> list[Path]:
    mode = _mode(path)
    return patiently(_members, path) if stat.S_ISDIR(mode) else [path] if mode else []


def input_stamp(path: Path) -> list[list[int]]:
    """The stamp of a file, or those of a folder's files; empty if there is none."""
    try:
        return [list(stamp(file)) for file in _files(path)]
    except (FileNotFoundError, NotADirectoryError):
        return []


def fingerprint(path: Path) -> Fingerprint:
    """(stamp, digest). The stamp is taken first, so that a change in between shows."""
    before = input_stamp(path)
    if not before:
        return before, "absent"
    if not stat.S_ISDIR(_mode(path)):
        return before, digest_file(path)
    members = [(str(file.relative_to(path)), digest_file(file)) for file in _files(path)]
    return before, digest_text(json.dumps(members))


class Fingerprints:
    """The inputs as one run found them. `earlier` are the journal's, and `keep` its `learn`."""

    def __init__(
        self, earlier: dict[str, Fingerprint], keep: Callable[[str, object], None] = lambda *_: None
    ) -> None:
        self._earlier, self.keep = earlier, keep
        self.found: dict[str, Fingerprint] = {}

    def is_known(self, path: Path) -> bool:
        name = str(path)
        if name in self.found:
            return True
        if name in self._earlier and self._earlier[name][0] == input_stamp(path):
            self.found[name] = self._earlier[name]
        return name in self.found

    def add(self, path: Path, found: Fingerprint) -> None:
        self.found[str(path)] = found
        self.keep("input", [str(path), found])

    def digest(self, path: Path) -> str:
        if not self.is_known(path):
            self.add(path, fingerprint(path))
        return self.found[str(path)][1]
