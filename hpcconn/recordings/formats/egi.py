"""EGI's recordings: .mff folders."""

from __future__ import annotations

from pathlib import Path

import mne
import numpy as np

from hpcconn.errors import InputError
from hpcconn.recordings.formats import cuts
from hpcconn.userfiles.reader_warnings import reading

_LONGEST_PADDING = 1.0  # s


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
        durations = np.array([each.dt for each in mffpy.Reader(str(path)).epochs])
    # MNE adds a trigger channel for each kind of event, which repeats the annotations.
    raw.drop_channels([raw.ch_names[at] for at in mne.pick_types(raw.info, stim=True, exclude=())])
    _align_pauses(raw)
    # Versions of the format differ in their unit of time, so only the shares count.
    n_recorded = raw.n_times - sum(stop - start for start, stop in cuts.skips(raw))
    lengths = np.rint(n_recorded * durations / durations.sum()).astype(int).tolist()
    ends = _stretch_ends(raw, lengths)
    cuts.mark(raw, ends)  # segments may follow each other with no pause
    if not categories.is_file():  # segments are cut from what was recorded
        with reading(path):
            _mark_padding(raw, ends, lengths)
    return raw


def _align_pauses(raw: mne.io.BaseRaw) -> None:
    """MNE fills pauses with zeros, and marks them half a sample early, which may leave one out."""
    marks, sfreq = raw.annotations, raw.info["sfreq"]
    is_skip = marks.description == cuts.SKIP
    marks.onset[is_skip] = np.ceil(marks.onset[is_skip] * sfreq) / sfreq


def _stretch_ends(raw: mne.io.BaseRaw, lengths: list[int]) -> list[int]:
    """The sample after each recorded stretch, of which `lengths` has the samples."""
    resumed, ends = dict(cuts.skips(raw)), [0]
    for length in lengths:
        ends.append(resumed.get(ends[-1], ends[-1]) + length)
    return ends[1:]


def _mark_padding(raw: mne.io.BaseRaw, ends: list[int], lengths: list[int]) -> None:
    """Net Station may end a stretch with zeros, which lie far from the electrodes' offsets."""
    sfreq = raw.info["sfreq"]
    for end, length in zip(ends, lengths, strict=True):
        last = raw.get_data("eeg", end - min(length, round(_LONGEST_PADDING * sfreq)), end)
        if count := int(np.argmax(last[:, ::-1].any(axis=0))):
            raw.annotations.append((end - count) / sfreq, count / sfreq, cuts.SKIP)
