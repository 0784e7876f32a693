"""The report's figures, each drawn on a worker."""

import errno
import gc
import os
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from io import BytesIO
from pathlib import Path
from typing import IO, NamedTuple

from hpcconn import figures
from hpcconn.engine.pool import Pool
from hpcconn.errors import IncompleteResults
from hpcconn.report.rendering import plain_matplotlib
from hpcconn.results.opening import Results
from hpcconn.store.files import Damaged
from hpcconn.store.folder import ResultsFolder
from hpcconn.store.journal import Journal
from hpcconn.store.patience import remove

# Gives the workers for this many figures
Workers = Callable[[int], AbstractContextManager[Pool]]


@dataclass(frozen=True)
class Order:
    """`hpcconn.figures.<name>(results, *names, **named)`, saved at `dpi`."""

    name: str
    names: tuple[object, ...]
    named: dict[str, object]
    dpi: int

    @cached_property
    def call(self) -> str:
        arguments = [*map(repr, self.names), *(f"{k}={v!r}" for k, v in self.named.items())]
        return f"hpcconn.figures.{self.name}({', '.join(['results', *arguments])})"


class Drawing(NamedTuple):
    png: bytes
    svg: bytes
    inches: list[float]  # width and height


class DrawingFile:
    """Keeps drawings in a temporary `file`, since those of a whole cohort can take gigabytes."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def keep(self, drawing: Drawing) -> Callable[[], Drawing]:
        """The function that reads it back."""
        start = self._file.seek(0, os.SEEK_END)
        self._file.writelines([drawing.png, drawing.svg])
        return partial(self._read, start, len(drawing.png), len(drawing.svg), drawing.inches)

    def _read(self, start: int, n_png: int, n_svg: int, inches: list[float]) -> Drawing:
        self._file.seek(start)
        return Drawing(self._file.read(n_png), self._file.read(n_svg), inches)


class Problem(NamedTuple):
    cause: str
    details: str = ""
    is_incomplete: bool = False


@contextmanager
def _journal_for_workers(journal: Journal) -> Iterator[Path]:
    """A copy under a new name, since another host may have cached an older journal.

    With this ending, the next claim removes a copy that a kill leaves.
    """
    copy = journal.folder.scratch / f"{uuid.uuid4().hex}.part"
    journal.write_copy(copy)
    try:
        yield copy
    finally:
        _open_results.cache_clear()
        with suppress(OSError):
            remove(copy)


@lru_cache(maxsize=1)
def _open_results(root: Path, journal_copy: Path) -> Results:
    return Results._from_journal(Journal.read_copy(ResultsFolder(root), journal_copy))


def _free_earlier_figures() -> None:
    """They are full of cycles. In the main thread, a finalizer could swallow a stop's exception."""
    collector = threading.Thread(target=gc.collect)
    collector.start()
    collector.join()


def _draw(root: Path, journal_copy: Path, order: Order) -> Drawing | Problem:
    _free_earlier_figures()
    results = _open_results(root, journal_copy)
    with plain_matplotlib():
        try:
            figure = getattr(figures, order.name)(results, *order.names, **order.named)
        except IncompleteResults as error:
            return Problem(str(error), is_incomplete=True)
        figure.set_dpi(order.dpi)
        if layout := figure.get_layout_engine():  # once, rather than for each file
            layout.execute(figure)
            figure.set_layout_engine(None)
        png, svg = BytesIO(), BytesIO()
        figure.savefig(png, format="png", dpi=order.dpi, pil_kwargs={"compress_level": 2})
        figure.savefig(svg, format="svg", dpi=order.dpi, metadata={"Date": None})
        return Drawing(png.getvalue(), svg.getvalue(), figure.get_size_inches().tolist())


def draw_all(
    journal: Journal, orders: Sequence[Order], workers: Workers, waiting: DrawingFile
) -> dict[str, Callable[[], Drawing] | Problem]:
    """Each figure, or why it could not be drawn, by its `call`."""
    drawn: dict[str, Callable[[], Drawing] | Problem] = {}
    if not orders:
        return drawn
    with _journal_for_workers(journal) as copy, workers(len(orders)) as pool:
        calls = ((order, _draw, (journal.folder.root, copy, order)) for order in orders)
        for order, outcome in pool.outcomes(lambda: next(calls, None), _name):
            if outcome.state == "disk full":
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            if outcome.state == "done":
                found = outcome.value
                drawn[order.call] = found if isinstance(found, Problem) else waiting.keep(found)
            elif outcome.state == "damaged":
                drawn[order.call] = Problem(str(Damaged(outcome.cause)))
            else:
                drawn[order.call] = Problem(outcome.cause, outcome.details)
    return drawn


def _name(order: Order) -> str:
    return " ".join(["figure", order.name, *map(str, [*order.names, *order.named.values()])])
