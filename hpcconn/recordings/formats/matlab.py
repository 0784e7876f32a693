"""MATLAB's files, in the formats before 7.3 and in 7.3, which is HDF5."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from hpcconn.userfiles.reader_warnings import reading

Struct = dict[str, Any]  # whose fields hold whatever the user saved


def read_variables(path: Path, names: Sequence[str] | None = None) -> Struct:
    """A struct is a dict, and an array of structs a dict of lists. Axes of length 1 are gone."""
    from pymatreader import read_mat

    with reading(path):
        # FieldTrip's history can be larger than the data.
        return read_mat(path, names, ignore_fields=["previous"])


def is_hdf5(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(10) == b"MATLAB 7.3"


def as_list(value: Any) -> list[Any]:
    """The items of a cell or a vector, which has lost its axis if it had one item."""
    if isinstance(value, list):
        return value
    return [] if value is None else np.ravel(value).tolist()


def as_name(value: object) -> str:
    """An event's type or code. MATLAB's numbers are floats, so 5.0 is "5"."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)
