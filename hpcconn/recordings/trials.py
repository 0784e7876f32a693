"""A subject's trials, streamed in batches, whatever they are stored in."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import mne
import numpy as np

from hpcconn.anatomy.heads.placeholders import mark_unlocated
from hpcconn.config.conditions import Condition, Conditions, Selection, events_of
from hpcconn.config.where import parse_where
from hpcconn.errors import InputError
from hpcconn.recordings.formats.epoched import EpochsFile
from hpcconn.recordings.formats.table import BTI, FIF, format_of
from hpcconn.recordings.sensors.electrodes import Electrodes, use_electrodes, wanted_channels
from hpcconn.recordings.trial_table import DROPPED, FALSE, TRUE, UNKNOWN, TrialTable, as_frame
from hpcconn.userfiles.damage import opening

if TYPE_CHECKING:
    import pandas as pd

BATCH_VALUES = 2**22
# Joins the names of events at one onset into that of their trial. Nobody types it.
ALSO = "\x1f"
# A selector that names every event
ANY_EVENT = "\x1e"
_ADVICE = "Copy it again, or save it anew with MNE's Epochs.save."


@runtime_checkable
class Unmixing(Protocol):
    """A `Trials.read` that makes the channels by mixing stored signals."""

    def unmixed(
        self, indices: np.ndarray, picks: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray | None, np.ndarray]]:
        """(trial indices, mixing (channel, signal), (trial, signal, time))"""


@dataclass(frozen=True)
class Trials:
    """
    times: (time,), s from the event.
    events: the event name of each trial. `event_names` also has those with no trial left.
        Several names at one onset are joined by `ALSO`.
    onsets: (trial,), s from the start of the recording.
    read: (trial indices, channel indices) -> float64 (trial, channel, time), in SI units.
        Projectors may not be applied yet.
    onset_sfreq: Hz, at which an epochs file counted its events. `onsets` assume that of `info`.
    dealt: (trial,), where each trial is one of several pieces of a window: the piece's number.
    tables: what each file says of its trials, for `chosen` and `metadata`.
    """

    info: mne.Info
    times: np.ndarray
    events: list[str]
    event_names: list[str]
    onsets: np.ndarray
    read: Callable[[np.ndarray, np.ndarray], np.ndarray]
    onset_sfreq: float | None = None
    tables: tuple[TrialTable, ...] = ()
    dealt: np.ndarray | None = None

    @property
    def latencies(self) -> np.ndarray:
        """(trial,): equal for the trials whose samples lie equally long after their events."""
        return np.zeros(len(self.events), int) if self.dealt is None else self.dealt

    def chosen(self, selection: Selection) -> np.ndarray:
        """The indices of a condition's trials."""
        return chosen_among(self.events, self.tables, selection)

    def pooled(self, conditions: Conditions) -> np.ndarray:
        """The indices of the trials that are in any of the conditions."""
        return np.unique(np.concatenate([*map(self.chosen, conditions.values())]))

    def not_refused(self, conditions: Conditions) -> np.ndarray:
        """The indices of all trials, less those that `where` leaves in no condition."""
        by_events = self.pooled({name: events_of(each) for name, each in conditions.items()})
        refused = np.setdiff1d(by_events, self.pooled(conditions))
        return np.setdiff1d(np.arange(len(self.events)), refused)

    @property
    def metadata(self) -> pd.DataFrame | None:
        """A row for each of `events`, as in `mne.Epochs.metadata`.

        Continuous recordings have it only in a study in which some condition has a `where`.
        """
        return as_frame(self.tables, len(self.events)) if self.tables else None

    def batches(
        self, channels: Sequence[str], indices: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """(trial indices, (trial, channel, time)), some 30 MB at a time."""
        for some, picks in self._batched(channels, indices):
            yield some, self.read(some, picks)

    def unmixed_batches(
        self, channels: Sequence[str], indices: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray | None, np.ndarray]]:
        """(trial indices, mixing (channel, signal), (trial, signal, time)), of any precision.

        Work that is linear in time costs less on these. Without a mixing, they are the channels.
        """
        for some, picks in self._batched(channels, indices):
            if isinstance(self.read, Unmixing):
                yield from self.read.unmixed(some, picks)
            else:
                yield some, None, self.read(some, picks)

    def _batched(
        self, channels: Sequence[str], indices: np.ndarray | None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        picks = np.array([self.info["ch_names"].index(name) for name in channels])
        indices = np.arange(len(self.events)) if indices is None else indices
        size = max(1, BATCH_VALUES // (len(self.info["ch_names"]) * len(self.times)))
        for start in range(0, len(indices), size):
            yield indices[start : start + size], picks


def _tags(name: str) -> set[str]:
    """MATLAB's numbers are floats, so EEGLAB's event 11 may be read as "11.0"."""
    return {re.sub(r"^(-?\d+)\.0$", r"\1", tag) for tag in name.split("/")}


def matching(events: Sequence[str], selectors: Sequence[str] | None) -> np.ndarray:
    """Indices of the events that any selector names, in whole or by its `/` tags, as in MNE."""
    if selectors is None or ANY_EVENT in selectors:
        return np.arange(len(events))
    wanted = [_tags(selector) for selector in selectors]
    chosen = {
        event
        for event in set(events)
        if any(tags <= _tags(name) for name in event.split(ALSO) for tags in wanted)
    }
    return np.flatnonzero([event in chosen for event in events])


def judge_trials(
    events: Sequence[str], tables: Sequence[TrialTable], condition: Condition
) -> np.ndarray:
    """(trial,) TRUE for those of the condition, and UNKNOWN where a missing value leaves it open.

    Only the rows of the condition's events count.
    """
    if not tables:
        raise InputError(
            "the trials have no table to choose by. Give epochs their metadata, and continuous "
            "recordings an events table (input.events) from which the trials are cut."
        )
    rule, verdicts = parse_where(condition.where or ""), np.full(len(events), FALSE)
    for table in tables:
        if not (rows := matching(table.events, condition.events).tolist()):
            continue
        decided: dict[int, int] = {}
        for row, verdict in zip(rows, table.verdicts(rule, rows), strict=True):
            if (trial := table.trials[row]) == DROPPED:
                continue
            if verdict != UNKNOWN and decided.setdefault(trial, verdict) != verdict:
                names = " and ".join(map(repr, events[trial].split(ALSO)))
                raise InputError(
                    f"a trial of {names} has several rows, and `where` holds for only some of "
                    "them. Name the event whose row counts in `events`, or remove the other rows."
                )
            verdicts[trial] = decided.get(trial, UNKNOWN)
    return verdicts


def chosen_among(
    events: Sequence[str], tables: Sequence[TrialTable], selection: Selection
) -> np.ndarray:
    """The indices of a condition's trials. `events` and `tables` are as in `Trials`."""
    if isinstance(selection, Condition):
        return np.flatnonzero(judge_trials(events, tables, selection) == TRUE)
    return matching(events, selection)


def fates(runs: Iterable[Mapping[str, Any]], selection: Selection) -> Counter[str]:
    """How many of a condition's trials have each status. `runs` are outputs of the cutting."""
    counts: Counter[str] = Counter()
    for run in runs:
        trials, tables = run["trials"], [TrialTable(**run["table"])] if "table" in run else []
        chosen = chosen_among([trial["event"] for trial in trials], tables, selection)
        counts.update(trials[index]["status"] for index in chosen)
    return counts


def split_parts(path: Path) -> list[Path]:
    """An epochs file, and the further files that opening it reads."""
    return [path, *format_of(path, otherwise=FIF).companions(path)]


def _open_epochs(path: Path) -> EpochsFile:
    formats = "MNE's epochs (.fif), EEGLAB's (.set) and FieldTrip's (.mat)"
    complaint = {
        FIF: f"is not a whole epochs file ({{error}}). {_ADVICE}",
        BTI: f"is in no format that input.epochs takes: {formats}. Convert it.",
    }.get(format_of(path), "cannot be read as epochs ({error}). If it is truncated, copy it again.")
    with opening(path, complaint, "epochs"):
        if not (read := format_of(path, otherwise=FIF).read_epochs):
            raise InputError(f"{path} belongs in input.raw. input.epochs takes {formats}.")
        return read(path)


def read_epochs(path: Path, electrodes: Electrodes | None = None) -> Trials:
    file = _open_epochs(path)
    epochs, used = file.epochs, file.used
    info, rows = epochs.info, np.arange(epochs.info["nchan"])
    if electrodes:
        rows = wanted_channels(info, electrodes, path)
        info = mne.pick_info(info, rows, verbose="error")
        use_electrodes(info, electrodes, path)

    def read(indices: np.ndarray, picks: np.ndarray) -> np.ndarray:
        try:
            data = epochs.get_data(picks=rows[picks], item=used[indices], verbose="error")
        except (ValueError, RuntimeError) as error:
            raise InputError(f"{path} is cut short or damaged ({error}). {_ADVICE}") from None
        if len(data) != len(indices):
            raise InputError(f"{path} drops trials when it is read. {_ADVICE}")
        return data

    mark_unlocated(epochs.info)
    events = [ALSO.join(file.names[index]) for index in used]
    every_name = [*file.listed_names, *(name for names in file.names for name in names)]
    sfreq = epochs.info["sfreq"]
    return Trials(
        info,
        # As MNE's CSD functions count them, so that a window's edge falls on the same sample.
        np.arange(len(epochs.times)) * (1 / sfreq) + epochs.tmin,
        events,
        list(dict.fromkeys([*every_name, *events])),
        file.samples[used] / sfreq,
        read,
        float(np.squeeze(getattr(epochs, "_raw_sfreq", sfreq))),
        (file.table.keeping(used.tolist()),) if file.table else (),
    )
