"""The tables that every study has: sources, trials, quality, and the decisions of preprocessing."""

from collections.abc import Iterator
from functools import partial

import pandas as pd

from hpcconn.export.items import Item, Request, Table
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults


def tables(request: Request) -> Iterator[Item]:
    results, source = request.results, reader(request.results).study.input
    yield Table(("sources",), partial(_source_table, results))
    if results.bands:
        yield Table(("trials",), results.trial_counts)
    yield Table(("quality",), results.quality)
    for subject in request.subjects if source.is_continuous else ():
        yield Table(("decisions", subject), partial(results.decisions, subject))


def _source_table(results: SharedResults) -> pd.DataFrame:
    table = results.sources.drop_dims("xyz").to_dataframe().reset_index()
    table[["x", "y", "z"]] = results.sources["position"].values
    table[["mni_x", "mni_y", "mni_z"]] = results.sources["mni"].values
    return table
