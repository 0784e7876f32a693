"""The items of any `Labelled`: its group means, and each subject's values."""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import TypeVar

import xarray as xr

from hpcconn.export.items import Name, Request
from hpcconn.results.labelled import Labelled
from hpcconn.results.reader import reader

_Values = TypeVar("_Values")


def wanted_spans(request: Request, metric: str) -> Iterator[tuple[str, str]]:
    for band, window in reader(request.results).spans:
        if request.wants(metric=metric, band=band, window=window):
            yield band, window


@lru_cache(maxsize=1)
def _latest(read: Callable[[], Labelled]) -> Labelled:
    """The files of one `Labelled` follow one another."""
    return read()


def means_and_subjects(
    request: Request,
    kind: str,
    read: Callable[[], Labelled],
    convert: Callable[[xr.DataArray], _Values],
) -> Iterator[tuple[Name, Callable[[], _Values]]]:
    """The start of each item's name, and its `read`, which gives the values after `convert`."""

    def one(condition: str, subject: str | None) -> _Values:
        return convert(_latest(read).of(condition, subject))

    for condition in request.conditions:
        if request.wants_means:
            yield (f"{kind}-mean", condition), partial(one, condition, None)
        for subject in request.subjects:
            yield (kind, subject, condition), partial(one, condition, subject)
