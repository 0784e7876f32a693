"""FIF files, continuous or in epochs, which may be split into several parts."""

from __future__ import annotations

import re
from pathlib import Path

import mne
import numpy as np

from hpcconn.recordings.formats.epoched import EpochsFile, row_an_epoch
from hpcconn.recordings.trial_table import columns_of
from hpcconn.userfiles.reader_warnings import reading


def read(path: Path) -> mne.io.BaseRaw:
    with reading(path):
        return mne.io.read_raw_fif(path, allow_maxshield="yes")


def read_epochs(path: Path) -> EpochsFile:
    with reading(path):
        epochs = mne.read_epochs(path, proj=False, preload=False)
    name_of = {code: name for name, code in epochs.event_id.items()}
    names = [[name_of[code]] for code in epochs.events[:, 2]]
    table = row_an_epoch(names, {} if epochs.metadata is None else columns_of(epochs.metadata))
    return EpochsFile(
        epochs, names, epochs.events[:, 0], np.arange(len(names)), (*epochs.event_id,), table
    )


def parts(path: Path) -> tuple[Path, ...]:
    """The second and later parts of a split file, named as MNE or as BIDS does."""
    found = [path]
    while True:
        name = re.sub(
            r"(?<=split-)0*1(?!\d)", lambda m: f"{len(found) + 1:0{len(m[0])}}", path.name
        )
        if name == path.name:
            name = name.replace(".fif", f"-{len(found)}.fif")
        if name == path.name or not path.with_name(name).exists():
            return tuple(found[1:])
        found.append(path.with_name(name))
