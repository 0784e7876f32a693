"""The sweep's section, and the sentence of the methods that says what else was tried."""

from collections.abc import Iterator

from hpcconn import figures
from hpcconn.analyses.sweep.choices import parse_key, value_in, value_text
from hpcconn.analyses.sweep.results import SweepResults
from hpcconn.analyses.sweep.summary import by_finding, leading, variant_names
from hpcconn.report.methods_text.references import Citations
from hpcconn.report.page import Page, count
from hpcconn.report.words import listed
from hpcconn.results.reader import reader


def write(page: Page[SweepResults]) -> None:
    results = page.results
    if not reader(results).has_whole("sweep"):
        return
    names, rows = variant_names(results), by_finding(results.sweep())
    page.text(
        f"The study states {names[0]}. It was also run in {count(len(names) - 1, 'variant')}. The "
        "stated study is the result, and no p-value is corrected for the variants."
    )
    shown = rows if page.full else leading(rows)
    shown = shown.assign(
        share=shown["significant"].astype(str) + " of " + shown["tested"].astype(str)
    )
    columns = {name: name for name in ("test", "where", "direction")} | {"share": "significant in"}
    columns |= {name: f"{name} p" for name in ("stated", "lowest", "highest")}
    page.table(
        shown[list(columns)].rename(columns=columns),
        f"{len(shown):,} of the {len(rows):,} rows of results.sweep(). Marked ones are significant "
        'in every variant. "anywhere" is the smallest p of a test that never finds anything.',
        marked=list(shown["significant"] == len(names)),
    )
    caption = "Blue is significant. A p of 1 means that nothing there passes the threshold."
    page.figure(figures.sweep_matrix, caption=caption)


def methods(results: SweepResults, _: Citations) -> Iterator[str]:
    others = []
    for key, values in reader(results).journal.tried.items():
        stated = value_in(reader(results).study, parse_key(key))
        if texts := [value_text(value) for value in values if value != stated]:
            others.append(f"{key} = {listed(texts)} in place of {value_text(stated)}")
    if others:
        yield f"The analysis was also run with {'; '.join(others)}."
        yield "The reported p-values are not corrected for these variants."
