"""Views of `Results` that read a part of their values, so that a large study fits in memory."""

import copy
from collections.abc import Iterable
from typing import TypeVar

import xarray as xr

from hpcconn.results.reader import HasReader, reader

_Results = TypeVar("_Results", bound=HasReader)


def _view(results: _Results, **axes: list[str]) -> _Results:
    view = copy.copy(results)
    view._reader = copy.copy(reader(results))
    vars(view._reader).update(axes)
    return view


def narrowed(results: _Results, band: str, window: str, subject: str | None = None) -> _Results:
    """It reads one band and window alone, and perhaps one subject's power."""
    subjects = [subject] if subject else reader(results).subjects
    return _view(
        results, bands=[band], connectivity_bands=[band], windows=[window], subjects=subjects
    )


def of_conditions(results: _Results, conditions: Iterable[str]) -> _Results:
    """It reads the power, seed maps or parcels' means of these conditions."""
    return _view(results, conditions=list(conditions))


def of_windows(results: _Results, windows: Iterable[str]) -> _Results:
    return _view(results, windows=list(windows))


def one_matrix(values: xr.DataArray, band: str, window: str) -> xr.DataArray:
    """One band and window of a labelled array."""
    return values.sel({"band": band} | ({"window": window} if window else {}))
