"""The folder in which users see the report's figures."""

import re
from pathlib import Path

from hpcconn.store.folder import DRAWINGS, FIGURES, files_under
from hpcconn.store.published import Published

_DRAWING = re.compile(r"[0-9a-f]{32}\.zip")


def figure_folder(root: Path) -> Published:
    # Were the only ledger purged, every figure would count as the user's for good.
    return Published(root / FIGURES, ledger_copy=root / "hpcconn-figures.jsonl")


def old_drawings(root: Path) -> list[Path]:
    """The copies of figures that release 1.1 kept, and that nothing reads."""
    names = sorted(filter(_DRAWING.fullmatch, files_under(root / DRAWINGS, 0)))
    return [root / DRAWINGS / name for name in names]
