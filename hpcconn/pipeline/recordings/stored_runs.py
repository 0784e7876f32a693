"""A cleaned run in the store, and the trials that are cut from it as they are read."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import groupby

import mne
import numpy as np

from hpcconn.recordings.cleaning.runs import Mixer, RunData, trial_matrix, used_columns
from hpcconn.recordings.signal_space import read_header_bytes
from hpcconn.recordings.spool import RowIndex
from hpcconn.store.arrays import Arrays


class StoredRows:
    """The `Rows` of a stored run. Its blocks are spans of time, so they are best read in order."""

    def __init__(self, continuous: Arrays) -> None:
        # A trial may start in the block before that in which the last ended.
        self._block = lru_cache(maxsize=3)(lambda number: continuous[f"data{number}"])
        n_rows, self._width = self._block(0).shape
        self.shape = (n_rows, continuous["n_times"])

    def __getitem__(self, key: tuple[RowIndex, slice], /) -> np.ndarray:
        rows, (start, stop, _) = key[0], key[1].indices(self.shape[1])
        pieces = [
            self._block(edge // self._width)[rows, max(0, start - edge) : stop - edge]
            for edge in range(start - start % self._width, stop, self._width)
        ]
        return pieces[0] if len(pieces) == 1 else np.hstack(pieces)


def load_run(continuous: Arrays, segments: Arrays) -> RunData:
    info, data = read_header_bytes(continuous["info"]), StoredRows(continuous)
    spans = [span for of_cause in segments["spans"].values() for span in of_cause]
    return RunData(info, data, spans, continuous.get("mixing"))


class TrialReader:
    """A `Trials.read` that cuts and cleans the trials, which start at `places` (run, sample).

    `repair` is given a trial's index and its rows.
    """

    def __init__(
        self,
        runs: list[Arrays],
        places: list[tuple[int, int]],
        length: int,
        info: mne.Info,
        cleaning: Arrays,
        repair: Callable[[int, np.ndarray], np.ndarray],
    ) -> None:
        self._places, self._length = np.reshape(places, (-1, 2)), length

        @lru_cache(maxsize=1)
        def layout(run: int) -> tuple[np.ndarray, StoredRows]:
            run_info = read_header_bytes(runs[run]["info"])
            matrix = trial_matrix(run_info, runs[run].get("mixing"), info, cleaning["matrix"])
            return matrix, StoredRows(runs[run])

        self._layout, self._repair = layout, repair

    def __call__(self, indices: np.ndarray, picks: np.ndarray) -> np.ndarray:
        data = np.empty((len(indices), len(picks), self._length))
        for matrix, positions in self._by_run(indices):
            mixer = Mixer(matrix[picks])
            for position in positions:
                mixer(self._rows(indices[position]), out=data[position])
        return data

    def unmixed(
        self, indices: np.ndarray, picks: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        for matrix, positions in self._by_run(indices):
            mixing, used = used_columns(matrix[picks])
            in_run = indices[positions]
            yield in_run, mixing, np.array([self._rows(index)[used] for index in in_run])

    def _by_run(self, indices: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each stretch of `indices` in one run: its (channel, row) matrix, and their places."""
        for run, positions in groupby(
            range(len(indices)), lambda at: int(self._places[indices[at], 0])
        ):
            yield self._layout(run)[0], np.array(list(positions))

    def _rows(self, index: int) -> np.ndarray:
        run, start = self._places[index].tolist()
        return self._repair(index, self._layout(run)[1][:, start : start + self._length])
