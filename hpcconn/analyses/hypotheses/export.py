"""What there is to export of the stated hypotheses."""

from collections.abc import Iterator
from functools import partial

from hpcconn.analyses.hypotheses.results import HypothesisResults
from hpcconn.analyses.hypotheses.stated import tested_values
from hpcconn.export.items import Item, Request, Table
from hpcconn.results.reader import reader


def contents(request: Request[HypothesisResults]) -> Iterator[Item]:
    results = request.results
    if tested_values(reader(results).study):
        if results.contrasts:
            yield Table(("hypotheses",), partial(request.chosen_rows, results.hypotheses))
        if request.subjects:
            yield Table(
                ("hypothesis-values",), partial(request.chosen_rows, results.hypothesis_values)
            )
