"""EGI's recordings: .mff folders."""

from __future__ import annotations

from pathlib import Path

import mne
import numpy as np

from hpcconn.errors import InputError
from hpcconn.inputs import cuts
from hpcconn.inputs.reader_warnings import reading


def read(path: Path) -> mne.io.BaseRaw:
    import mffpy

    # It prints a line about categories.xml for every block that is read, and has no switch.
    mffpy.reader.print = lambda *_: None
    if not path.is_dir():
        raise InputError(f"{path} is a file, but an EGI recording is a folder. Unpack it.")
    categories = path / "categories.xml"
    if categories.is_file() and b"<name>Average</name>" in categories.read_bytes():
        raise InputError(
            f"{path} is an average of trials, not a continuous recording. Name the recording that "
            "it was made from."
        )
    with reading(path):
        raw = mne.io.read_raw_egi(path)
        lengths = [round(each.dt * raw.info["sfreq"]) for each in mffpy.Reader(str(path)).epochs]
    # MNE adds a trigger channel for each kind of event, which repeats the annotations.
    raw.drop_channels([raw.ch_names[at] for at in mne.pick_types(raw.info, stim=True, exclude=())])
    _mark_pauses(raw, lengths)
    return raw


def _mark_pauses(raw: mne.io.BaseRaw, lengths: list[int]) -> None:
    """`lengths` are the samples of each stretch that was recorded. MNE fills pauses with zeros."""
    marks, sfreq = raw.annotations, raw.info["sfreq"]
    # MNE starts a pause half a sample early, so rounding may leave a zero among the filtered data.
    is_skip = marks.description == cuts.SKIP
    marks.onset[is_skip] = np.ceil(marks.onset[is_skip] * sfreq) / sfreq
    resumed, ends = dict(cuts.skips(raw)), [0]
    for length in lengths:
        ends.append(resumed.get(ends[-1], ends[-1]) + length)
    cuts.mark(raw, ends)  # segments may follow each other with no pause
