"""One source's values with the others, without reading the matrix that holds them."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from hpcconn import outputs as out
from hpcconn.analyses.connectivity.pair_values import PairReader
from hpcconn.errors import IncompleteResults
from hpcconn.methods.metrics.table import METRICS
from hpcconn.numerics.pairs import PairGrid
from hpcconn.outputs.values import inputs_of, of_sources, strip_values
from hpcconn.results.reader import Reader, unfinished
from hpcconn.store.chunks import PIECE

# (subject, condition, band, window)
Matrix = tuple[str, ...]
_CACHED_ROWS = 4096  # 54 MB at the paper's size


class Rows:
    """Sources are numbered among the kept ones. A directed value is positive where `source` leads.

    Pairs are stored by their first source, so one source's pairs lie all over a matrix. Its
    filters are several times smaller, and give the same values.
    """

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
        is_kept, values = self._reader.study.connectivity.keep_values, None
        # Single trials are larger than the values that come from them.
        if not is_kept or METRICS[metric].family.reads in ("csd", "model"):
            try:
                values = self._computed(metric, matrix, source)[others]
            except IncompleteResults:
                if not is_kept:
                    raise
        row[others] = self._stored(metric, matrix, indices) if values is None else values
        if self._reader.has_direction(metric):
            row[:source] *= -1
        return row

    def pair(self, metric: str, matrix: Matrix, source: int, other: int) -> float:
        """NaN if the two form no pair."""
        indices, others = self._pairs_of(source)
        if other not in others:
            return np.nan
        if self._reader.study.connectivity.keep_values:
            value = self._stored(metric, matrix, indices[others == other])[0]
        else:
            value = self._computed(metric, matrix, 0, sorted([source, other]))[1]
        return float(-value if other < source and self._reader.has_direction(metric) else value)

    def _computed(
        self, metric: str, matrix: Matrix, source: int, among: Sequence[int] | None = None
    ) -> np.ndarray:
        """With every source, or with those `among` which it is numbered; the lower one first."""
        journal, inputs = self._reader.journal, dict[str, Any]()
        for name, need in inputs_of(METRICS[metric].family, matrix).items():
            if need and need.name not in journal.current:
                raise unfinished(need.name, self._reader.path)
            inputs[name] = need and journal.open(journal.current[need.name])
        filters = of_sources(inputs["filters"], np.array(among)) if among else inputs["filters"]
        values = strip_values([metric], filters, inputs["coefficients"])
        n_sources, itself = len(among) if among else self._n_kept, slice(source, source + 1)
        row = np.zeros(n_sources, np.float32)
        if source > 0:
            row[:source] = values(slice(0, source), itself).ravel()
        if source + 1 < n_sources:
            row[source + 1 :] = values(itself, slice(source + 1, n_sources)).ravel()
        return row

    def _stored(self, metric: str, matrix: Matrix, indices: np.ndarray) -> np.ndarray:
        """Reads only the pieces that hold these pairs."""
        values, length = np.empty(len(indices), np.float32), self._pair_reader.chunks[0].length
        pieces = indices // PIECE
        breaks = np.flatnonzero((np.diff(pieces) > 1) | (np.diff(indices // length) > 0)) + 1
        for run in np.split(np.arange(len(indices)), breaks) if len(indices) else ():
            first, last = int(indices[run[0]]), int(indices[run[-1]])
            stretch = self._pair_reader.values(metric, matrix, first // length).read(
                first, last + 1
            )
            values[run] = stretch[indices[run] - first]
        return values
