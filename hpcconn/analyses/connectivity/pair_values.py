"""Reads a metric's values for all pairs, whether they are stored or computed from the filters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcconn import outputs as out
from hpcconn.analyses.connectivity.outputs import CONNECTIVITY
from hpcconn.engine.task import Need, with_needs
from hpcconn.errors import IncompleteResults
from hpcconn.methods.metrics.table import METRICS
from hpcconn.outputs.values import ComputedValues, inputs_of, pair_chunks, strip_values
from hpcconn.results.reader import Reader, unfinished
from hpcconn.store.chunks import PIECE, Chunk, ChunkValues
from hpcconn.store.journal import Record


@dataclass(frozen=True)
class PairValues:
    """One metric's values in one chunk. Those that are `missing` raise only when they are read."""

    source: ChunkValues | ComputedValues | None
    digests: list[str]
    row: int = 0
    missing: IncompleteResults | None = None

    def read(self, start: int, stop: int) -> np.ndarray:
        """Float32 (pair,). `start` and `stop` count among all pairs."""
        if self.missing:
            raise self.missing
        assert self.source
        return self.source.read(self.row, start, stop)


class PairReader:
    """A `matrix` is a (subject, condition, band, window)."""

    def __init__(self, reader: Reader) -> None:
        self._reader, self._journal = reader, reader.journal
        self._are_stored = reader.study.connectivity.keep_values
        self._n_kept = reader.read(out.GRID)["n_kept"]

    @cached_property
    def chunks(self) -> list[Chunk]:
        """How the pairs are cut. Stored values say so themselves."""
        stored = (r.chunk.length for r in self._journal.current.values() if r.chunk)
        length = next(stored, self._reader.study.connectivity.chunk_pairs)
        return pair_chunks(self._reader.read(out.GRID)["n_pairs"], length)

    def values(self, metric: str, matrix: Sequence[str], chunk: int) -> PairValues:
        try:
            if not self._are_stored:
                return PairValues(*self._computed(metric, matrix))
            stored = self._reader.metrics[metric]
            record = self._record(CONNECTIVITY.need(stored["family"], *matrix, chunk))
            return PairValues(self._journal.open(record), [record.digest], stored["row"])
        except IncompleteResults as error:
            return PairValues(None, [], missing=error.with_traceback(None))

    def of_source(
        self, metric: str, matrix: Sequence[str], source: int, pairs: np.ndarray, others: np.ndarray
    ) -> np.ndarray:
        """Float32 (pair,) of the rising `pairs` that join a kept source to these `others`.

        One source's pairs lie all over a stored matrix. Its filters are several times smaller and
        give the same values, but single trials are larger than the values that come from them.
        """
        if not self._are_stored or METRICS[metric].family.reads in ("csd", "model"):
            try:
                return self._computed_row(metric, matrix, source)[others]
            except IncompleteResults:
                if not self._are_stored:
                    raise
        return self._stored(metric, matrix, pairs)

    def of_pair(self, metric: str, matrix: Sequence[str], pair: int, ends: Sequence[int]) -> float:
        """The value of the pair with this index, between these two kept sources."""
        if self._are_stored:
            return float(self._stored(metric, matrix, np.array([pair]))[0])
        return float(self._computed_row(metric, matrix, 0, np.sort(ends))[1])

    def _record(self, need: Need) -> Record:
        if need.name not in self._journal.current:
            raise unfinished(need.name, self._reader.path)
        return self._journal.current[need.name]

    def _computed(self, metric: str, matrix: Sequence[str]) -> tuple[ComputedValues, list[str]]:
        """With the digests of the files that the values come from."""
        needs = {"shared_grid": out.GRID.need(), **inputs_of(METRICS[metric].family, tuple(matrix))}
        digests = [self._record(need).digest for need in needs.values() if need]
        opened = with_needs(needs, lambda need: self._journal.open(self._record(need)))
        return ComputedValues([metric], **opened), digests

    def _computed_row(
        self, metric: str, matrix: Sequence[str], source: int, among: np.ndarray | None = None
    ) -> np.ndarray:
        """With every kept source, or with those `among` which `source` counts. The lower leads."""
        inputs, _ = self._computed(metric, matrix)
        values = strip_values([metric], inputs.filters, inputs.coefficients, among)
        n_sources = self._n_kept if among is None else len(among)
        row, itself = np.zeros(n_sources, np.float32), slice(source, source + 1)
        if source > 0:
            row[:source] = values(slice(0, source), itself).ravel()
        if source + 1 < n_sources:
            row[source + 1 :] = values(itself, slice(source + 1, n_sources)).ravel()
        return row

    def _stored(self, metric: str, matrix: Sequence[str], pairs: np.ndarray) -> np.ndarray:
        """Reads only the pieces that hold these rising `pairs`."""
        values, length = np.empty(len(pairs), np.float32), self.chunks[0].length
        breaks = np.flatnonzero((np.diff(pairs // PIECE) > 1) | (np.diff(pairs // length) > 0)) + 1
        for run in np.split(np.arange(len(pairs)), breaks) if len(pairs) else ():
            first, last = int(pairs[run[0]]), int(pairs[run[-1]])
            stretch = self.values(metric, matrix, first // length).read(first, last + 1)
            values[run] = stretch[pairs[run] - first]
        return values
