"""The methods text, from the settings and from what the tasks stored."""

from collections.abc import Callable, Iterable

from hpcconn import analyses
from hpcconn.report import quality
from hpcconn.report.methods_text import main_methods, statistics_methods
from hpcconn.report.methods_text.references import Citations
from hpcconn.report.page import Page
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults

# Each gives the sentences of one paragraph, or none for a study that lacks its analysis.
PARAGRAPHS: list[Callable[[SharedResults, Citations], Iterable[str]]] = [
    main_methods.software,
    quality.methods,
    main_methods.chosen_trials,
    main_methods.anatomy,
    main_methods.spectra,
    main_methods.filters,
    statistics_methods.statistics,
    *analyses.loaded(lambda analysis: analysis.methods),
]


def write(page: Page) -> None:
    cite = Citations()
    if reader(page.results).corrections:
        page.warning("This text describes the corrected methods. Run the study again to use them.")
    for paragraph in PARAGRAPHS:
        if text := " ".join(paragraph(page.results, cite)):
            page.text(text)
    page.heading("References")
    page.items(cite.references())
