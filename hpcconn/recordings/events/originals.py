"""A BIDS derivative that inherits the events of its original, and may lack the start of it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np

from hpcconn.config.files import bids_recordings, entities
from hpcconn.errors import InputError, note
from hpcconn.recordings.events.triggers import read_steps, trigger_channel
from hpcconn.recordings.formats import cuts
from hpcconn.recordings.raw import open_raw

_DERIVED_BY = ("proc", "desc")
_LONGEST_DELAY = 0.1  # s from a trigger to the onset that a table gives it
_TABLE_ADVICE = "Put an events.tsv with its own onsets beside it"


def find_original(path: Path, events: Path | None, roots: Sequence[Path]) -> Path | None:
    """The recording that `events` was written for, if it is not `path`. It may be absent.

    roots: the raw dataset, and then the derivative one if `path` lies in that.
    """
    if events is None or (len(roots) > 1 and events.is_relative_to(roots[-1])):
        return None
    added = [key for key in _DERIVED_BY if key in entities(path) and key not in entities(events)]
    name = path.name
    for key in added:
        name = re.sub(rf"_{key}-[^_]+", "", name)
    expected = roots[0] / path.parent.relative_to(roots[-1]) / name
    if expected == path:
        return None
    if expected.exists():
        return expected

    def labels(file: Path) -> dict[str, str]:
        return {key: label for key, label in entities(file).items() if key != "split"}

    # The original may be split, or in its vendor's format.
    others = bids_recordings([roots[0]], f"sub-{entities(path).get('sub')}", path.parent.name)
    return next((each for each in others if labels(each) == labels(expected)), expected)


def time_skipped(original: Path, raw: mne.io.BaseRaw) -> float:
    """How much of the original's start is missing from `raw`, as after MaxFilter's `-skip`.

    It is 0 if the original cannot be opened, and `check_start` then judges that.
    """
    try:
        whole = open_raw(original)
    except InputError:
        return 0.0
    skipped = raw.first_time - whole.first_time
    shorter_by = whole.times[-1] - raw.times[-1]
    slack = 2 / min(raw.info["sfreq"], whole.info["sfreq"])
    if abs(shorter_by) < slack:
        return 0.0
    has_new_cuts = len(cuts.named(raw)) > len(cuts.named(whole))
    if not -slack < skipped < max(shorter_by, 0) + slack or has_new_cuts:
        raise InputError(
            f"{raw.filenames[0]} is not a stretch of {original}, so the latter's events do not fit "
            f"it. {_TABLE_ADVICE}."
        )
    return skipped


def check_start(
    path: Path, raw: mne.io.BaseRaw, original: Path, duration: float | None, onsets: Sequence[float]
) -> None:
    """Judge the table's `onsets` (s) where the two files cannot show how they line up.

    duration: s, of the original by its sidecar.
    """
    try:
        duration = open_raw(original).times[-1]
    except InputError:
        cause = f"{original} is not there to compare with"
        advice = f"{_TABLE_ADVICE}, or download the original"
    else:
        if raw.first_samp:
            return
        cause, advice = f"it does not say where in {original} it starts", _TABLE_ADVICE
    # Sidecars often round to whole seconds.
    slack = 1 if duration is not None and duration % 1 == 0 else _LONGEST_DELAY
    shorter_by = None if duration is None else duration - raw.times[-1]
    if shorter_by is not None and abs(shorter_by) < _LONGEST_DELAY:
        return
    skipped = _skipped_by_triggers(path, raw, np.unique(onsets))
    inherits = f"{path} inherits the events of its original"
    if skipped:
        raise InputError(
            f"{inherits}, but its triggers come {abs(skipped):.2f} s "
            f"{'before' if skipped > 0 else 'after'} those onsets, and {cause}. {advice}."
        )
    if skipped is None and shorter_by is not None and shorter_by > slack and raw.first_samp:
        raise InputError(f"{inherits}, but is {shorter_by:.1f} s shorter, and {cause}. {advice}.")
    if skipped is None or (shorter_by or 0) > slack:
        note(f"{inherits}, and {cause}. Their onsets are right only if its start was not cropped")


def _skipped_by_triggers(path: Path, raw: mne.io.BaseRaw, onsets: np.ndarray) -> float | None:
    """The shift (s) that puts `onsets` on the triggers: 0 if they fit, None if it is unclear."""
    try:
        channel = trigger_channel(path, raw, None)
    except InputError:
        return None
    pulses = read_steps(raw, channel, None).rising[:, 0] / raw.info["sfreq"]
    if not len(pulses):
        return None

    def hits(shift: float, tolerance: float) -> int:
        edges = np.searchsorted(pulses, [onsets - shift - tolerance, onsets - shift + tolerance])
        return int(np.sum(edges[1] > edges[0]))

    # A true shift lines up to a sample or two, whatever the stimulus's delay.
    exact = 0.002 + 2 / raw.info["sfreq"]
    shifts = sorted(np.subtract.outer(onsets[:200], pulses[:10]).ravel().tolist(), key=abs)
    others = [shift for shift in shifts if abs(shift) > _LONGEST_DELAY]
    best = max(others, key=lambda shift: hits(shift, exact), default=None)
    shifted, unshifted = 0 if best is None else hits(best, exact), hits(0, _LONGEST_DELAY)
    # Evenly spaced events fit just as well when a whole number of them is cropped.
    if shifted == unshifted or max(shifted, unshifted) < max(2, min(len(onsets), len(pulses)) / 2):
        return None
    return best if shifted > unshifted else 0.0
