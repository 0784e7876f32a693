"""Everything that a study may have to export."""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from hpcconn import analyses
from hpcconn.export import study
from hpcconn.export.items import Item, Request

# Each yields nothing for a study that lacks its analysis.
CONTENTS: list[Callable[[Request], Iterable[Item]]] = [
    study.tables,
    *analyses.loaded(lambda analysis: analysis.exports),
]

_Kind = TypeVar("_Kind")


def contents(request: Request, kind: type[_Kind]) -> Iterator[_Kind]:
    return (item for listed in CONTENTS for item in listed(request) if isinstance(item, kind))
