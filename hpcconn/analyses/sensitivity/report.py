"""The section on sensitivity, and its paragraph of the methods."""

from collections.abc import Iterator

from hpcconn import figures
from hpcconn.analyses.sensitivity import summary
from hpcconn.analyses.sensitivity.request import SCOPE
from hpcconn.analyses.sensitivity.results import SensitivityResults, has_maps
from hpcconn.figures.canvas import joined
from hpcconn.report.methods_text.references import Citations
from hpcconn.report.page import Page
from hpcconn.results.reader import Measure, reader

_DRAWN_TESTS = 4


def write(page: Page[SensitivityResults]) -> None:
    results = page.results
    if not reader(results).has_whole(SCOPE):
        return
    page.text(f"{summary.what_was_added(results)} The study's own effect was removed.")
    for text in summary.limits(results):
        page.text(text)
    for test, rows in page.some(summary.by_test(results), _DRAWN_TESTS, "tests"):
        page.heading(joined(*test))
        page.text(summary.verdict(results, test, rows))
        table = summary.chances(rows).round(2).rename(columns=lambda size: f"{size} subjects")
        page.table(
            table.rename_axis("coherence").reset_index(),
            "The chance that the test finds anything. Without a link, that is a false alarm.",
        )
        keywords = Measure(*test[1:]).keywords
        caption = "Bands are 95% intervals. Dashed lines go beyond the subjects at hand."
        page.figure(figures.sensitivity_curves, test[0], caption=caption, **keywords)
        if has_maps(results):
            caption = (
                "For a link from each place to a random other. The study is blind where the chance "
                "of finding it is low, and where the map is grey, since those form no pairs."
            )
            page.figure(figures.sensitivity_map, test[0], caption=caption, **keywords)


def methods(results: SensitivityResults, _: Citations) -> Iterator[str]:
    if not reader(results).has_whole(SCOPE):
        return
    yield (
        "The bundle test's sensitivity was estimated with hpcconn's own and unpublished method: "
        "two simulated sources were added to every subject's cross-spectra, coupled on one side of "
        "the contrast, and the test was repeated with the data's own effect removed."
    )
    yield summary.what_was_added(results)
    tests = reader(results).extra(SCOPE)["tests"]
    if any(max(test["sizes"]) > reader(results).n_subjects(test["name"][0]) for test in tests):
        yield "For larger groups, subjects were used again with new sources."
