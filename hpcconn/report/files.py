"""The report's files in a results folder, and whether they show its present results."""

import os
import re
from pathlib import Path

from hpcconn.errors import InputError
from hpcconn.store.figures import figure_folder
from hpcconn.store.folder import FIGURES
from hpcconn.store.journal import Journal
from hpcconn.store.published import results_digest
from hpcconn.version import __version__

REPORT = "report.html"
_MARK = re.compile(rb'<meta name="hpcconn-results" content="([^"]*)">')


def mark(journal: Journal) -> str:
    """What a whole report of these results carries in its head."""
    return f"{__version__} {results_digest(journal)}"


def _found_mark(root: Path) -> str | None:
    """None where there is no report, or the file is somebody else's."""
    if (root / REPORT).is_symlink() or not (root / REPORT).is_file():
        return None
    with open(root / REPORT, "rb") as file:
        found = _MARK.search(file.read(1024))
    return found[1].decode(errors="replace") if found else None


def is_current(journal: Journal) -> bool:
    found = _found_mark(journal.folder.root)
    return found is not None and found == mark(journal)


def require_free(root: Path) -> None:
    if os.path.lexists(root / REPORT) and _found_mark(root) is None:
        raise InputError(f"{root / REPORT} was not written by hpcconn. Move it away.")
    if os.path.lexists(root / FIGURES) and not (root / FIGURES).is_dir():
        raise InputError(f"{root / FIGURES} is not a folder. Move it away.")


def remove(root: Path) -> bool:
    """Delete the report and its figures, but no file of the user's. Whether there was one."""
    if existed := _found_mark(root) is not None:
        (root / REPORT).unlink()
    if (root / FIGURES).is_dir():
        figure_folder(root).clear()
    return existed
