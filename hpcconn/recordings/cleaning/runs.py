"""Continuous data, as the subject-wide steps see them."""

from __future__ import annotations

from dataclasses import dataclass

import mne
import numpy as np

from hpcconn.recordings.events.events import Span
from hpcconn.recordings.raw import meg_names
from hpcconn.recordings.spool import Rows
from hpcconn.userfiles.textfiles import channel_key


@dataclass(frozen=True)
class RunData:
    """Without `mixing`, the rows of `data` are the channels. With it, they are the moments of
    the MEG sensors, and then the other channels."""

    info: mne.Info
    data: Rows  # (row, time), float32
    bad_segments: list[Span]
    mixing: np.ndarray | None = None  # (MEG sensor, moment)


def channel_matrix(info: mne.Info, mixing: np.ndarray | None, names: list[str]) -> np.ndarray:
    """(name, row): what makes the channels `names` from a run's rows, however it spells them."""
    matrix = np.eye(info["nchan"])
    if mixing is not None:
        is_meg = np.isin(info["ch_names"], meg_names(info))
        moments = np.zeros((info["nchan"], mixing.shape[1]))
        moments[is_meg] = mixing
        matrix = np.hstack([moments, matrix[:, ~is_meg]])
    index_of = {channel_key(name): index for index, name in enumerate(info["ch_names"])}
    return matrix[[index_of[channel_key(name)] for name in names]]


def trial_matrix(
    run_info: mne.Info, mixing: np.ndarray | None, info: mne.Info, cleaning: np.ndarray
) -> np.ndarray:
    """(channel of `info`, row): `channel_matrix`, with `cleaning` applied to the good sensors."""
    matrix = channel_matrix(run_info, mixing, info["ch_names"])
    good = mne.pick_types(info, meg=True, eeg=True, ref_meg=False)
    matrix[good] = cleaning @ matrix[good]
    return matrix


def used_columns(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrix without its columns of zeros, and the indices of the others."""
    used = np.flatnonzero(matrix.any(axis=0))
    return matrix[:, used], used


class Mixer:
    """Multiplies by a (channel, row) matrix, but copies the channels that are a row.

    That is exact, and keeps the NaN of an external channel out of the sensors.
    """

    def __init__(self, matrix: np.ndarray) -> None:
        is_copy = (np.count_nonzero(matrix, axis=1) == 1) & (matrix.max(axis=1) == 1)
        self._copies, self._originals = np.flatnonzero(is_copy), matrix[is_copy].argmax(axis=1)
        self._matrix, self._used = used_columns(np.where(is_copy[:, None], 0, matrix))

    def __call__(self, rows: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """(row, time) -> (channel, time), in the precision of the matrix."""
        used = rows[self._used].astype(self._matrix.dtype, copy=False)
        mixed = np.matmul(self._matrix, used, out=out)
        mixed[self._copies] = rows[self._originals]
        return mixed
