"""Epochs as a reader gives them, with what the file says of each."""

from __future__ import annotations

from dataclasses import dataclass

import mne
import numpy as np

from hpcconn.recordings.trial_table import TrialTable

NO_EVENT = "unknown"  # as MNE calls the epochs of a file without events


@dataclass(frozen=True)
class EpochsFile:
    """
    names: for each epoch, those of the events at its time zero.
    samples: (epoch,), the sample of its time zero in the recording that it was cut from.
    used: the indices of the epochs that are not marked as rejected.
    listed_names: the events that the file lists, whether or not an epoch has them.
    table: what else the file says of each epoch.
    """

    epochs: mne.BaseEpochs
    names: list[list[str]]
    samples: np.ndarray
    used: np.ndarray
    listed_names: tuple[str, ...] = ()
    table: TrialTable | None = None


def row_an_epoch(names: list[list[str]], columns: dict[str, list[object]]) -> TrialTable | None:
    """The table of epochs that have one name each, if there are `columns`."""
    events = [name for (name,) in names]
    return TrialTable(events, list(range(len(names))), columns) if columns else None


def samples_or_apart(stated: np.ndarray | None, count: int, length: int) -> np.ndarray:
    """The `stated` samples (epoch,), if all are known. Otherwise, some that join no two epochs."""
    if stated is not None and np.isfinite(stated).all() and np.all(np.diff(stated) != 0):
        return stated.astype(np.int64)
    return 2 * length * np.arange(count)
