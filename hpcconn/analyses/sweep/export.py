"""The sweep as a table."""

from collections.abc import Iterator

from hpcconn.analyses.sweep.results import SweepResults
from hpcconn.export.items import Item, Request, Table
from hpcconn.results.reader import reader


def tables(request: Request[SweepResults]) -> Iterator[Item]:
    if reader(request.results).has_whole("sweep"):
        yield Table(("sweep",), request.results.sweep)
