"""Arrays as long as a recording, kept in temporary files and worked on in parts."""

from __future__ import annotations

import io
import os
import tempfile
import weakref
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import IO, Protocol, Self

import numpy as np
from numpy.typing import DTypeLike

from hpcconn.errors import note

_PART_VALUES = 2**21
# Samples. OpenBLAS cuts a matrix product into panels whose widths divide this, so that a block is
# rounded as it would be within the whole.
_TILE = 7680

RowIndex = int | slice | Sequence[int] | np.ndarray


class Rows(Protocol):
    """A (row, time) array, wherever it is kept. What is read from it may be read-only."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, key: tuple[RowIndex, slice], /) -> np.ndarray: ...


def spans(data: Rows) -> list[slice]:
    """Successive spans of time, each small enough for memory and none much smaller."""
    n_rows, n_times = data.shape
    step = max(1, _PART_VALUES // max(1, n_rows) // _TILE) * _TILE
    edges = [*range(0, max(1, n_times - step // 2), step), n_times]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def time_blocks(data: Rows, rows: RowIndex = slice(None)) -> Iterator[np.ndarray]:
    """Successive (row, time) blocks of these `rows`."""
    return (data[rows, span] for span in spans(data))


def row_groups(rows: Sequence[int] | np.ndarray, n_times: int) -> list[np.ndarray]:
    """`rows` in groups that are small enough for memory, or one by one."""
    size = max(1, _PART_VALUES // n_times)
    return [np.asarray(rows[first : first + size]) for first in range(0, len(rows), size)]


class Spool:
    """`Rows` in a file without a name, which goes when the object or the process does.

    It is read and written plainly, since the pages of a mapped file would count as memory.
    """

    def __init__(self, n_rows: int, n_times: int, dtype: DTypeLike = float) -> None:
        self.shape, self.dtype = (int(n_rows), int(n_times)), np.dtype(dtype)
        self._file = _reserved(self.shape[0] * self.shape[1] * self.dtype.itemsize)
        weakref.finalize(self, self._file.close)

    def __getitem__(self, key: tuple[RowIndex, slice], /) -> np.ndarray:
        offsets, width = self._locate(*key)
        data = np.empty((*offsets.shape, width), self.dtype)
        for offset, row in zip(offsets.flat, np.atleast_2d(data), strict=True):
            self._file.seek(offset)
            if self._file.readinto(row) != row.nbytes:  # type: ignore[attr-defined]
                raise OSError(f"a temporary file in {tempfile.gettempdir()} was cut short")
        return data

    def __setitem__(self, key: tuple[RowIndex, slice], data: np.ndarray | float, /) -> None:
        offsets, width = self._locate(*key)
        rows = np.broadcast_to(data, (offsets.size, width))
        for offset, row in zip(offsets.flat, rows, strict=True):
            self._file.seek(offset)
            self._file.write(np.ascontiguousarray(row, self.dtype).data)

    def fill(self, blocks: Iterable[np.ndarray], rows: RowIndex = slice(None)) -> Self:
        """Write the whole of these `rows` from successive (row, time) blocks."""
        start, stop, held = 0, 0, []
        for block in blocks:  # short ones are joined, since each row of a block is one write
            held.append(block)
            stop += block.shape[1]
            if 2 * (stop - start) * len(block) >= _PART_VALUES or stop >= self.shape[1]:
                self[rows, start:stop] = np.hstack(held) if len(held) > 1 else block
                start, held = stop, []
        if start != self.shape[1]:
            raise ValueError(f"the blocks hold {stop} samples, and not {self.shape[1]}")
        return self

    def _locate(self, rows: RowIndex, span: slice) -> tuple[np.ndarray, int]:
        """The byte at which the span starts in each row, and its length in samples."""
        start, stop, step = span.indices(self.shape[1])
        assert step == 1
        numbers = np.asarray(np.arange(self.shape[0])[rows])
        return np.asarray((numbers * self.shape[1] + start) * self.dtype.itemsize), stop - start


def _reserved(size: int) -> IO[bytes]:
    """A file of `size` bytes. Its room is taken at once, so that no other worker can take it."""
    file = tempfile.TemporaryFile()  # noqa: SIM115
    try:
        if size and hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)
    except OSError:
        file.close()
        note(
            "the temporary folder has no room for a recording's samples, so they are held in "
            "memory, which may exceed the estimate. Name a larger folder in TMPDIR"
        )
        return io.BytesIO()
    return file
