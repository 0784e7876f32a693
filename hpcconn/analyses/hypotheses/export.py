"""What there is to export of the stated hypotheses."""

from collections.abc import Callable, Iterator
from functools import partial

import pandas as pd

from hpcconn.analyses.hypotheses.results import HypothesisResults
from hpcconn.analyses.hypotheses.stated import tested_values
from hpcconn.export.items import Item, Request, Table
from hpcconn.results.reader import reader


def _wanted(request: Request, read: Callable[[], pd.DataFrame]) -> pd.DataFrame:
    table = read()
    for kind in request.only.keys() & set(table):
        table = table[table[kind].isin(request.only[kind])] if request.only[kind] else table
    return table


def contents(request: Request[HypothesisResults]) -> Iterator[Item]:
    results = request.results
    if tested_values(reader(results).study):
        yield Table(("hypotheses",), partial(_wanted, request, results.hypotheses))
        if request.subjects:
            yield Table(
                ("hypothesis-values",), partial(_wanted, request, results.hypothesis_values)
            )
