"""Reads a metric's values for all pairs, whether they are stored or computed from the filters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hpcconn import outputs as out
from hpcconn.analyses.connectivity.outputs import CONNECTIVITY
from hpcconn.errors import IncompleteResults
from hpcconn.methods.metrics.table import METRICS
from hpcconn.outputs.values import ComputedValues, inputs_of, pair_chunks
from hpcconn.results.reader import Reader, unfinished
from hpcconn.store.chunks import Chunk, ChunkValues


@dataclass(frozen=True)
class PairValues:
    """One metric's values in one chunk. Those that are `missing` raise only when they are read."""

    source: ChunkValues | ComputedValues | None
    row: int
    digests: list[str]
    missing: IncompleteResults | None = None

    def read(self, start: int, stop: int) -> np.ndarray:
        """Float32 (pair,). `start` and `stop` count among all pairs."""
        if self.missing:
            raise self.missing
        assert self.source
        return self.source.read(self.row, start, stop)


class PairReader:
    def __init__(self, reader: Reader) -> None:
        self._reader, self._journal = reader, reader.journal

    @cached_property
    def chunks(self) -> list[Chunk]:
        """How the pairs are cut. Stored values say so themselves."""
        stored = (r.chunk.length for r in self._journal.current.values() if r.chunk)
        length = next(stored, self._reader.study.connectivity.chunk_pairs)
        return pair_chunks(self._reader.read(out.GRID)["n_pairs"], length)

    def values(self, metric: str, matrix: Sequence[str], chunk: int) -> PairValues:
        """Of a (subject, condition, band, window)."""
        stored, is_kept = self._reader.metrics[metric], self._reader.study.connectivity.keep_values
        if is_kept:
            needs = [CONNECTIVITY.need(stored["family"], *matrix, chunk)]
        else:
            inputs = inputs_of(METRICS[metric].family, tuple(matrix)).values()
            needs = [out.GRID.need(), *filter(None, inputs)]
        if absent := [need.name for need in needs if need.name not in self._journal.current]:
            return PairValues(None, 0, [], unfinished(absent[0], self._reader.path))
        records = [self._journal.current[need.name] for need in needs]
        opened: list[Any] = [*map(self._journal.open, records), None]
        digests = [record.digest for record in records]
        if is_kept:
            return PairValues(opened[0], stored["row"], digests)
        grid, filters, coefficients = opened[:3]
        return PairValues(ComputedValues([metric], filters, coefficients, grid), 0, digests)
