"""The pair grid: the upper triangle in row order, less the short pairs.

It is never listed whole. Row offsets locate any pair, and the distance test is repeated where
it is needed, in plain IEEE arithmetic so that every machine draws the same line.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcconn.errors import InputError
from hpcconn.numerics.jit import kernel

STRIP_ROWS = 128

# (rows, columns), both slices of the sources -> float32 (metric, row, column)
StripValues = Callable[[slice, slice], np.ndarray]


@dataclass(frozen=True)
class PairGrid:
    """Pairs of sources at least `min_distance` (m) apart.

    positions: (source, 3), m.
    offsets: (source + 1,), the index of the first pair of each row.
    """

    positions: np.ndarray
    min_distance: float
    offsets: np.ndarray

    @classmethod
    def build(cls, positions: np.ndarray, min_distance: float) -> "PairGrid":
        positions = np.ascontiguousarray(positions, np.float64)
        counts = _count_rows(np.ascontiguousarray(positions.T), min_distance**2)
        return cls(positions, min_distance, np.concatenate([[0], np.cumsum(counts)]))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "PairGrid":
        return cls(arrays["position"], arrays["min_distance"], arrays["offsets"])

    @property
    def n_pairs(self) -> int:
        return int(self.offsets[-1])

    def pairs(self, start: int, stop: int) -> np.ndarray:
        """The ends (2, pair) of pairs `start` to `stop`, as indices of `positions`."""
        n_sources = len(self.positions)

        def ends(rows: slice, columns: slice) -> np.ndarray:
            # Exact in float32, which spares a second compiled form of the compaction.
            return np.mgrid[rows, columns].astype(np.float32)

        assert n_sources < 2**24
        return self.collect(ends, 2, start, stop).astype(np.int32)

    def collect(self, values: StripValues, n_metrics: int, start: int, stop: int) -> np.ndarray:
        """Float32 (metric, pair) for pairs `start` to `stop`, computed a strip at a time."""
        collected = np.empty((n_metrics, stop - start), np.float32)
        coordinates = np.ascontiguousarray(self.positions.T)
        for rows in self._strips(start, stop):
            dense = np.ascontiguousarray(values(rows, slice(rows.start + 1, len(self.positions))))
            _compact(
                dense, coordinates, self.min_distance**2, self.offsets, rows.start, start, collected
            )
        return collected

    def tile(self, rows: range, columns: range) -> tuple[np.ndarray, np.ndarray]:
        """The indices (pair,) and ends (2, pair) of the pairs from these rows to these columns."""
        coordinates, bounds = np.ascontiguousarray(self.positions.T), (columns.start, columns.stop)
        return _list_tile(
            coordinates, self.min_distance**2, self.offsets, rows.start, rows.stop, *bounds
        )

    def _strips(self, start: int, stop: int) -> Iterator[slice]:
        if start >= stop:
            return
        first, last = np.searchsorted(self.offsets, [start, stop - 1], side="right") - 1
        for row in range(first, last + 1, STRIP_ROWS):
            yield slice(row, min(row + STRIP_ROWS, int(last) + 1))


def _as_pairs(pairs: np.ndarray) -> np.ndarray:
    pairs = np.asarray(pairs)
    if pairs.ndim != 2 or len(pairs) != 2 or (pairs.size and pairs.dtype.kind not in "iu"):
        raise InputError(f"pairs must be integer (2, pair), got {pairs.dtype} {pairs.shape}")
    return np.ascontiguousarray(pairs, np.int64)


def _check_range(low: int, high: int, n_sources: int) -> None:
    if low < 0 or high >= n_sources:
        raise InputError(f"pairs must index the {n_sources} sources, got {low} to {high}")


def checked_pairs(pairs: np.ndarray, n_sources: int) -> np.ndarray:
    """A user's `pairs` as int64 (2, pair), refused unless they index the sources."""
    pairs = _as_pairs(pairs)
    _check_range(pairs.min(initial=0), pairs.max(initial=0), n_sources)
    return pairs


def at_pairs(values: StripValues, pairs: np.ndarray, n_sources: int) -> np.ndarray:
    """Float32 (pair,) of one symmetric metric, for a user's `pairs` (2, pair) in any order."""
    pairs = _as_pairs(pairs)
    first, second = pairs
    picked = np.empty(len(first), np.float32)
    start = 0
    while start < len(first):
        row = int(first[start])
        _check_range(row, row, n_sources)
        stop = start + max(1, int(np.searchsorted(first[start:], row + STRIP_ROWS)))
        rows, columns = first[start:stop], second[start:stop]
        in_order, low, high = _survey(rows, columns)
        if not in_order or rows[-1] >= row + STRIP_ROWS:
            rows, columns = pairs[:, start:].min(axis=0), pairs[:, start:].max(axis=0)
            order = np.argsort(rows, kind="stable")
            ordered = np.array([rows[order], columns[order]])
            picked[start:][order] = at_pairs(values, ordered, n_sources)
            break
        _check_range(row, high, n_sources)
        dense = values(slice(row, rows[-1] + 1), slice(low, high + 1))[0]
        _pick(np.ascontiguousarray(dense), rows, columns, low, picked[start:stop])
        start = stop
    return picked


@kernel(inline=True)
def _mark_far(coordinates: np.ndarray, row: int, limit: float, far: np.ndarray) -> None:
    x, y, z = coordinates[0, row:], coordinates[1, row:], coordinates[2, row:]
    x0, y0, z0 = x[0], y[0], z[0]
    x, y, z = x[1:], y[1:], z[1:]
    for k in range(len(x)):
        far[k] = (x[k] - x0) ** 2 + (y[k] - y0) ** 2 + (z[k] - z0) ** 2 >= limit


@kernel()
def _count_rows(coordinates: np.ndarray, limit: float) -> np.ndarray:
    n_sources = coordinates.shape[1]
    counts = np.zeros(n_sources, np.int64)
    far = np.empty(n_sources, np.uint8)
    for row in range(n_sources):
        _mark_far(coordinates, row, limit, far)
        for k in range(n_sources - row - 1):
            counts[row] += far[k]
    return counts


@kernel()
def _list_tile(
    coordinates: np.ndarray,
    limit: float,
    offsets: np.ndarray,
    first_row: int,
    stop_row: int,
    first_column: int,
    stop_column: int,
) -> tuple[np.ndarray, np.ndarray]:
    size, count = (stop_row - first_row) * (stop_column - first_column), 0
    index, ends = np.empty(size, np.int64), np.empty((2, size), np.int32)
    far = np.empty(coordinates.shape[1], np.uint8)
    for row in range(first_row, stop_row):
        _mark_far(coordinates, row, limit, far)
        skipped = max(0, first_column - row - 1)
        at = offsets[row] + np.int64(far[:skipped].sum())
        for column in range(row + 1 + skipped, stop_column):
            if far[column - row - 1]:
                index[count], ends[0, count], ends[1, count] = at, row, column
                at, count = at + 1, count + 1
    return index[:count], ends[:, :count]


@kernel()
def _compact(
    dense: np.ndarray,
    coordinates: np.ndarray,
    limit: float,
    offsets: np.ndarray,
    first_row: int,
    start: int,
    collected: np.ndarray,
) -> None:
    far = np.empty(coordinates.shape[1], np.uint8)
    kept = np.empty(coordinates.shape[1], np.float32)
    for i in range(dense.shape[1]):
        row = first_row + i
        _mark_far(coordinates, row, limit, far)
        at = offsets[row] - start
        low, high = max(0, -at), min(offsets[row + 1] - start, collected.shape[1]) - at
        for metric in range(dense.shape[0]):
            later = dense[metric, i, i:]
            count = np.uint64(0)
            for k in range(len(later)):
                kept[count] = later[k]
                count += np.uint64(far[k])
            source, target = kept[low:high], collected[metric, at + low : at + high]
            for k in range(len(source)):
                target[k] = source[k]


@kernel()
def _survey(rows: np.ndarray, columns: np.ndarray) -> tuple[bool, int, int]:
    """Whether the pairs are in the upper triangle by rising row; the least and greatest column."""
    low = high = columns[-1]
    faults = rows[-1] > columns[-1]
    for pair in range(len(rows) - 1):
        faults |= (rows[pair] > columns[pair]) | (rows[pair] > rows[pair + 1])
        low, high = min(low, columns[pair]), max(high, columns[pair])
    return not faults, low, high


@kernel()
def _pick(
    dense: np.ndarray, rows: np.ndarray, columns: np.ndarray, first_column: int, picked: np.ndarray
) -> None:
    start = 0
    for row in range(len(dense)):
        # Bisect for the row's end, which spares reading `rows` from memory again.
        stop, beyond = start, len(rows)
        while stop < beyond:
            middle = (stop + beyond) // 2
            stop, beyond = (middle + 1, beyond) if rows[middle] <= rows[0] + row else (stop, middle)
        source, of_row, into = dense[row], columns[start:stop], picked[start:stop]
        for pair in range(len(of_row)):
            into[pair] = source[np.uint64(of_row[pair] - first_column)]
        start = stop
