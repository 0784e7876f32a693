"""Draws the report, and writes it whole."""

import base64
import tempfile
import time
import traceback
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, NotRequired, TypedDict

from hpcconn.errors import IncompleteResults, RunStopped
from hpcconn.report import files
from hpcconn.report.drawing import Drawing, DrawingFile, Order, Problem, Workers, draw_all
from hpcconn.report.rendering import plain_matplotlib, template
from hpcconn.results.opening import Results
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults
from hpcconn.store.figures import figure_folder
from hpcconn.store.files import durable
from hpcconn.store.folder import FIGURES, ResultsFolder
from hpcconn.version import __version__

if TYPE_CHECKING:
    from hpcconn.report.page import Block, Page

_DRAWN_SUBJECTS = 16
_SUBJECT_DPI = 100  # these are most of the figures, and are for checking rather than for print


class _Part(TypedDict):
    """A section, or a subject's page."""

    title: str
    blocks: list["Block"]
    anchor: NotRequired[str]


class _Contents:
    """Runs the sections. One that fails says so on the page, and does not cost the others."""

    def __init__(self, page: "Page", finished: bool) -> None:
        self.page, self.finished = page, finished
        self.failures: list[str] = []

    def blocks(
        self, title: str, parts: Iterable[Callable[..., None]], *subject: str
    ) -> list["Block"]:
        page = self.page
        page.blocks = []
        for part in parts:
            page.check_stop()
            try:
                part(page, *subject)
            except (RunStopped, OSError):
                raise
            except Exception as error:
                is_incomplete = isinstance(error, IncompleteResults)
                problem = Problem(str(error), traceback.format_exc(), is_incomplete)
                page.warning(self.excuse(title, problem))
        return page.blocks

    def excuse(self, title: str, problem: Problem) -> str:
        """What the page says in the place of a part."""
        if problem.is_incomplete and not self.finished:
            return "This part needs work that is not finished."
        self.failures.append(f"{title}: {problem.cause}\n{problem.details}")
        return f"This part could not be drawn: {problem.cause}"

    def sections(self, cleaning_only: bool) -> list[_Part]:
        from hpcconn.report.sections import CLEANING_SECTIONS, SECTIONS

        chosen = CLEANING_SECTIONS if cleaning_only else SECTIONS
        written = [(title, self.blocks(title, parts)) for title, parts in chosen.items()]
        return [{"title": title, "blocks": blocks} for title, blocks in written if blocks]

    def subjects(self) -> list[_Part]:
        from hpcconn.report.sections import SUBJECT_PARTS

        page, pages = self.page, list[_Part]()
        subjects, page.dpi = page.results.subjects, _SUBJECT_DPI
        drawn = sorted(subjects, key=lambda name: name not in page.flagged)[:_DRAWN_SUBJECTS]
        for name in subjects:
            page.drawing = page.full or name in drawn
            blocks = self.blocks(name, SUBJECT_PARTS, name)
            if not page.drawing:
                page.text("`hpcconn report --full` adds this subject's figures.")
            pages.append({"title": name, "anchor": page.anchors[name], "blocks": blocks})
        return pages


class _Publisher:
    """Writes each figure's files, and gives what its block needs to show it."""

    def __init__(self, results: SharedResults) -> None:
        self._names, self._folder = reader(results).file_names(), figure_folder(results.path)
        self._stems: set[str] = set()

    def publish(self, order: Order, read: Callable[[], Drawing]) -> "Block":
        drawing = read()
        named = (key if value is True else value for key, value in order.named.items())
        stem = self._free_stem(self._names.stem([order.name, *order.names, *named]))
        for kind, content in (("png", drawing.png), ("svg", drawing.svg)):
            self._folder.write_bytes(f"{stem}.{kind}", content, call=order.call)
        return {
            "png": lambda: base64.b64encode(read().png).decode(),
            "size": [round(100 * inches) for inches in drawing.inches],
            "file": f"{FIGURES}/{stem}",
            "call": order.call,
        }

    def _free_stem(self, wanted: str) -> str:
        """A figure that the user has edited stays, and the new one gets a number."""
        stem, number = wanted, 1
        while stem.lower() in self._stems or any(
            self._folder.is_foreign(f"{stem}.{kind}") for kind in ("png", "svg")
        ):
            number += 1
            stem = f"{wanted}.{number}"
        self._stems.add(stem.lower())
        return stem


def _fill_figures(
    contents: _Contents, parts: list[_Part], workers: Workers, waiting: DrawingFile
) -> None:
    """The earlier report and its figures go only once all the new figures are drawn."""
    results = contents.page.results
    blocks = [(p["title"], block) for p in parts for block in p["blocks"] if "order" in block]
    orders = {block["order"].call: block["order"] for _, block in blocks}
    drawn = draw_all(reader(results).whole_journal, list(orders.values()), workers, waiting)
    files.require_free(results.path)
    files.remove(results.path)
    publisher = _Publisher(results)
    for title, block in blocks:
        contents.page.check_stop()
        order = block.pop("order")
        if isinstance(drawing := drawn[order.call], Problem):
            block.update(kind="warning", text=contents.excuse(title, drawing))
        else:
            block.update(publisher.publish(order, drawing))


def write_report(
    folder: ResultsFolder,
    check_stop: Callable[[], None],
    workers: Workers,
    *,
    finished: bool = False,
    full: bool = False,
    cleaning_only: bool = False,
) -> list[str]:
    """Replace the report and its figures; the caller holds the folder's claim.

    `finished` says that all tasks are done, though the journal has yet to. Returns the parts
    that failed, each as a line and then its traceback.
    """
    results = Results(folder.root)
    finished = finished or results.complete
    files.require_free(folder.root)
    with plain_matplotlib():
        from hpcconn.report.page import Page

        contents = _Contents(Page(results, full, check_stop), finished)
        sections, subjects = contents.sections(cleaning_only), contents.subjects()
    with tempfile.TemporaryFile(dir=folder.scratch) as figures:
        _fill_figures(contents, sections + subjects, workers, DrawingFile(figures))
        whole = finished and not contents.failures
        html = template("report.html.jinja").generate(
            mark=files.mark(reader(results).whole_journal) if whole else "incomplete",
            study=results.title,
            finished=finished,
            cleaning_only=cleaning_only,
            version=__version__,
            written=time.strftime("%Y-%m-%d %H:%M"),
            sections=sections,
            subjects=subjects,
        )
        with durable(folder.root / files.REPORT) as file:
            file.writelines(part.encode("utf-8", "replace") for part in html)
            check_stop()
    return contents.failures
