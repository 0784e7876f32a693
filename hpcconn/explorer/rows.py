"""One source's values with the others, without reading the matrix that holds them."""

from functools import lru_cache

import numpy as np

from hpcconn import outputs as out
from hpcconn.analyses.connectivity.pair_values import PairReader
from hpcconn.numerics.pairs import PairGrid
from hpcconn.results.reader import Reader

# (subject, condition, band, window)
Matrix = tuple[str, ...]
_CACHED_ROWS = 4096  # 54 MB at the paper's size


class Rows:
    """Sources count among the kept ones. A directed value is positive where `source` leads."""

    def __init__(self, reader: Reader) -> None:
        self._reader, self._grid = reader, PairGrid.from_arrays(reader.read(out.GRID))
        self._pair_reader = PairReader(reader)
        self._n_kept = len(self._grid.positions)
        self._pairs_of = lru_cache(8)(self._list_pairs)
        self.row = lru_cache(_CACHED_ROWS)(self._row)

    def _list_pairs(self, source: int) -> tuple[np.ndarray, np.ndarray]:
        """The rising indices of the source's pairs, and their other ends."""
        itself = range(source, source + 1)
        earlier = self._grid.tile(range(source), itself)
        later = self._grid.tile(itself, range(source + 1, self._n_kept))
        return np.hstack([earlier[0], later[0]]), np.hstack([earlier[1][0], later[1][1]])

    def _row(self, metric: str, matrix: Matrix, source: int) -> np.ndarray:
        """Float32 (kept source,), NaN where there is no pair."""
        indices, others = self._pairs_of(source)
        row = np.full(self._n_kept, np.nan, np.float32)
        row[others] = self._pair_reader.of_source(metric, matrix, source, indices, others)
        if self._reader.has_direction(metric):
            row[:source] *= -1
        return row

    def pair(self, metric: str, matrix: Matrix, source: int, other: int) -> float:
        """NaN if the two form no pair."""
        indices, others = self._pairs_of(source)
        if other not in others:
            return np.nan
        [index] = indices[others == other]
        value = self._pair_reader.of_pair(metric, matrix, index, (source, other))
        return -value if other < source and self._reader.has_direction(metric) else value
