"""Everything that a study may have to export."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TypeVar

import pandas as pd

from hpcconn import analyses
from hpcconn.export.items import Item, Request, Table
from hpcconn.results.findings import findings_table
from hpcconn.results.opening import every_finding
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults


def _study_tables(request: Request) -> Iterator[Item]:
    """The sources, trials, quality, findings, and the decisions of preprocessing."""
    results, source = request.results, reader(request.results).study.input
    yield Table(("sources",), partial(_source_table, results))
    if results.bands:
        yield Table(("trials",), results.trial_counts)
    yield Table(("quality",), results.quality)
    if results.contrasts and results.complete:
        yield Table(("findings",), partial(request.chosen_rows, partial(_findings, results)))
    for subject in request.subjects if source.is_continuous else ():
        yield Table(("decisions", subject), partial(results.decisions, subject))


def _findings(results: SharedResults) -> pd.DataFrame:
    return findings_table(results, every_finding(results))


def _source_table(results: SharedResults) -> pd.DataFrame:
    table = results.sources.drop_dims("xyz").to_dataframe().reset_index()
    table[["x", "y", "z"]] = results.sources["position"].values
    table[["mni_x", "mni_y", "mni_z"]] = results.sources["mni"].values
    return table


# Each yields nothing for a study that lacks its analysis.
CONTENTS: list[Callable[[Request], Iterable[Item]]] = [
    _study_tables,
    *analyses.loaded(lambda analysis: analysis.exports),
]

_Kind = TypeVar("_Kind")


def contents(request: Request, kind: type[_Kind]) -> Iterator[_Kind]:
    return (item for listed in CONTENTS for item in listed(request) if isinstance(item, kind))
