"""Where a recording was paused, cut or joined, so that a sample does not follow the one before.

Every format's cuts become the two annotations by which MNE marks joined recordings. Filters stop
at the EDGE, and a trial that spans the BAD one is dropped.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import mne

from hpcconn.userfiles.textfiles import parse_numbers, read_table

BAD, EDGE, SKIP = "BAD boundary", "EDGE boundary", "BAD_ACQ_SKIP"
# EEGLAB's name for a cut, and its number in ERPLAB. Experiments may use these for events too.
AMBIGUOUS_NAMES = ("boundary", "-99")
# Converted files keep these names. A BrainVision marker has its type before a slash.
_NAME = re.compile(
    r"(?i)((comment|stimulus)?/)?((bad |edge )?boundary|-99(\.0)?)(/|/boundary)?"
    r"|(comment/)?(new segment|dc correction)(/.*)?"
)
_TABLE_COLUMNS = ("trial_type", "value", "type")


def names_a_cut(name: str, events: Iterable[str] = ()) -> bool:
    """`events` are names that the study's conditions use, and which therefore mark no cut."""
    return bool(_NAME.fullmatch(name.strip())) and set(events).isdisjoint(name.split("/"))


def is_eeg_only(raw: mne.io.BaseRaw) -> bool:
    """Only there do the names of EEG software mean a cut."""
    return not len(mne.pick_types(raw.info, meg=True, exclude=()))


def sample_after(onset: float, sfreq: float) -> int:
    """The first sample after a cut, which formats put on that sample or half a sample before."""
    return math.floor(onset * sfreq + 0.75)


def _samples_named(raw: mne.io.BaseRaw, names: set[str]) -> list[int]:
    marks = raw.annotations
    samples = {
        sample_after(onset - raw.first_time, raw.info["sfreq"])
        for onset, name in zip(marks.onset, marks.description, strict=True)
        if name in names
    }
    return sorted(sample for sample in samples if 0 < sample < raw.n_times)


def marked(raw: mne.io.BaseRaw) -> list[int]:
    """The first sample after each cut that is marked as MNE does it."""
    return _samples_named(raw, {EDGE})


def named(raw: mne.io.BaseRaw, events: Iterable[str] = ()) -> list[int]:
    """The first sample after each cut that an annotation names, in any software's words."""
    if not is_eeg_only(raw):
        return _samples_named(raw, {BAD})
    return _samples_named(raw, {n for n in raw.annotations.description if names_a_cut(n, events)})


def spans_named(raw: mne.io.BaseRaw, prefix: str) -> list[tuple[float, float]]:
    """(start, end) in s of the annotations whose name starts with `prefix`, in any case."""
    marks = raw.annotations
    onsets = marks.onset - raw.first_time
    return [
        (float(onset), float(onset + duration))
        for onset, duration, name in zip(onsets, marks.duration, marks.description, strict=True)
        if name.lower().startswith(prefix.lower())
    ]


def skips(raw: mne.io.BaseRaw) -> list[tuple[int, int]]:
    """(start, stop) of the samples that stand in for time in which nothing was recorded."""
    sfreq = raw.info["sfreq"]
    return [(round(start * sfreq), round(end * sfreq)) for start, end in spans_named(raw, SKIP)]


def count_stretches(raw: mne.io.BaseRaw) -> int:
    """The number of parts into which the marked cuts and skips divide the recording."""
    gaps = skips(raw)
    starts = {0, *marked(raw), *(stop for _, stop in gaps)} - {raw.n_times}
    return sum(not any(first <= start < stop for first, stop in gaps) for start in starts)


def mark(raw: mne.io.BaseRaw, samples: Iterable[int]) -> None:
    """Mark a cut before each of these samples, unless it is marked already."""
    # MNE fails on the empty stretch between two marks of one cut.
    skipped = skips(raw)
    inside = {
        int(sample)
        for sample in samples
        if 0 < sample < raw.n_times and not any(start <= sample <= stop for start, stop in skipped)
    }
    for name in (BAD, EDGE):
        if new := sorted(inside.difference(_samples_named(raw, {name}))):
            onsets = [raw.first_time + sample / raw.info["sfreq"] for sample in new]
            raw.annotations.append(onsets, [0] * len(new), [name] * len(new))


def at_trial_starts(
    spans: Iterable[tuple[float, float]], first_samples: Sequence[int], sfreq: float
) -> list[float]:
    """The times (s) of the cuts at which a trial starts, so that it seems to follow on from the
    last. Among a run's bad `spans`, cuts are those without a duration."""
    times = {start for start, end in spans if start == end}
    return sorted(t for t in times if any(abs(first - t * sfreq) < 2 for first in first_samples))


def tabled(table: Path, events: Iterable[str] = ()) -> tuple[float, ...]:
    """The times (s) of the cuts in an events table. Conversion to BIDS may leave them only there.

    The planner asks for every run, so a table is parsed only if it has one of the words.
    """
    words = rb"(?i)boundary|new segment|dc correction|acq_skip|-99"
    if not table.is_file() or not re.search(words, table.read_bytes().replace(b"\0", b"")):
        return ()
    rows = read_table(table, ["onset"], lone_quotes=True, may_lack=["onset", "duration"])
    rows = [row for row in rows if row["onset"]]
    onsets = parse_numbers([row["onset"] for row in rows], f"{table}, column onset")
    times = set()
    for onset, row in zip(onsets, rows, strict=True):
        # In a column of numbers, -99 is as often a missing value.
        names = [row[key] for key in _TABLE_COLUMNS if row.get(key) and row[key][0] != "-"]
        if any(names_a_cut(name, events) for name in names):
            times.add(onset)
        elif SKIP in map(str.upper, names):
            (duration,) = parse_numbers([row.get("duration") or "0"], f"{table}, column duration")
            times |= {onset, onset + duration}
    return tuple(sorted(times))
