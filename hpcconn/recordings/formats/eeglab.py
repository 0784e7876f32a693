"""EEGLAB's datasets (.set), continuous or in epochs, with their samples inside or in a .fdt."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import mne
import numpy as np

from hpcconn.errors import InputError, note
from hpcconn.recordings.formats import cuts, matlab, renamed
from hpcconn.recordings.formats.epoched import NO_EVENT, EpochsFile, samples_or_apart
from hpcconn.recordings.formats.matlab import Struct
from hpcconn.recordings.trial_table import TrialTable
from hpcconn.userfiles.damage import file_problem, truncated
from hpcconn.userfiles.reader_warnings import reading

_FIELDS = (
    *("nbchan", "pnts", "trials", "srate", "chaninfo"),
    *("event", "urevent", "epoch", "reject"),
)
# The lists in EEG.reject that mark whole epochs, by hand or by one of EEGLAB's methods
_MARKS = re.compile(r"(ica)?rej(manual|thresh|const|jp|kurt|freq|global)")


def _read_dataset(path: Path) -> Struct:
    """The fields of the struct EEG. Since 2021, EEGLAB saves them as separate variables."""
    from pymatreader import whosmat

    has_file_name = any(name == "data" and kind == "char" for name, _, kind in whosmat(path))
    fields = [*_FIELDS, "data"] if has_file_name else _FIELDS
    content = matlab.read_variables(path, ["EEG", *fields])
    while "EEG" in content:
        content = content["EEG"]
    if "srate" not in content:
        raise InputError(f"{path} holds no EEGLAB dataset. Save one dataset with pop_saveset.")
    if not isinstance(content.get("data"), str):
        content["data"] = None
    return content


def _column(dataset: Struct, structs: str, field: str) -> list[Any]:
    """One field of an array of structs, such as EEG.event."""
    array = dataset.get(structs)
    if isinstance(array, list):
        return [each.get(field) for each in array if isinstance(each, dict)]
    return matlab.as_list(array.get(field)) if isinstance(array, dict) else []


def _number(value: Any) -> float:
    """NaN for MATLAB's empty array."""
    return float(np.ravel(value)[0]) if value is not None and np.size(value) else np.nan


def parts(path: Path) -> tuple[Path, ...]:
    """The files that may hold the samples. The dataset is opened only where it may name another."""
    namesake = path.with_suffix(".fdt")
    if not namesake.exists() and path.is_file() and any(path.parent.glob("*.fdt")):
        with suppress(Exception):  # opening the recording says why it cannot be read
            if (stated := _read_dataset(path)["data"]) and path.parent / stated != namesake:
                return namesake, path.parent / stated
    return (namesake,)


@contextmanager
def _with_its_samples(path: Path, dataset: Struct) -> Iterator[tuple[Path, Path]]:
    """A path of the dataset from which MNE reads the right samples, and the file that has them."""
    if not (stated := dataset["data"]) or stated.lower().endswith(".set"):
        yield path, path
        return
    data = renamed.companion(path, stated)
    if problem := file_problem(data):
        raise InputError(f"{problem} It holds the samples of {path.name}.")
    expected = 4 * np.prod([int(dataset.get(key, 1)) for key in ("nbchan", "pnts", "trials")])
    if (size := data.stat().st_size) < expected and data.name == stated:
        raise InputError(truncated(data))
    if size != expected:
        raise InputError(
            f"{data} has {size} bytes where {path.name} describes {expected}, so it is truncated "
            "or of another dataset. Copy both again, or save the dataset anew in EEGLAB."
        )
    renamed.note_other_name(path, stated)
    with renamed.as_stated(path, {stated: data}) as readable:
        yield readable, data


def read(path: Path) -> mne.io.BaseRaw:
    dataset = _read_dataset(path)
    if (count := int(dataset.get("trials", 1))) > 1:
        raise InputError(
            f"{path} holds {count} epochs, not a continuous recording. Name it in input.epochs."
        )
    # MNE also counts the boundaries that EEGLAB puts half a sample outside the data.
    with _with_its_samples(path, dataset) as (readable, data), reading(path, r"Omitted \d+ annot"):
        raw = mne.io.read_raw_eeglab(readable)
    raw.filenames = [data]
    latencies = np.array([_number(each) for each in _column(dataset, "event", "latency")])
    if late := np.sum(latencies > raw.n_times + 1):
        note(f"{late} of the {len(latencies)} events of {path} lie after its end")
    if matlab.is_hdf5(path):  # where the event 5 is read as "5.0"
        names = set(raw.annotations.description)
        raw.annotations.rename({name: re.sub(r"^(-?\d+)\.0$", r"\1", name) for name in names})
    _drop_turned_positions(raw, path, dataset)
    return raw


def _drop_turned_positions(
    recording: mne.io.BaseRaw | mne.BaseEpochs, path: Path, dataset: Struct
) -> None:
    """MNE takes the nose to point along x, whatever the file says."""
    about = dataset.get("chaninfo")
    nose = str(about.get("nosedir", "")).upper() if isinstance(about, dict) else ""
    if nose in ("-X", "+Y", "-Y"):
        note(f"the nose points along {nose} in {path.name}, so its own positions are not used")
        recording.set_montage(None)


def read_epochs(path: Path) -> EpochsFile:
    """MNE would name an epoch after all the events within it, and use those marked as rejected."""
    dataset = _read_dataset(path)
    count, length = int(dataset.get("trials", 1)), int(dataset["pnts"])
    if count < 2:
        raise InputError(f"{path} is a continuous recording, not epochs. Name it in input.raw.")
    numbered = np.column_stack([np.arange(count), np.zeros(count, int), np.ones(count, int)])
    with _with_its_samples(path, dataset) as (readable, _), reading(path):
        epochs = mne.read_epochs_eeglab(readable, numbered, {NO_EVENT: 1})
    _drop_turned_positions(epochs, path, dataset)

    types, times = _events_of_epochs(dataset, count, matlab.is_hdf5(path))
    locked = _locking_events(times, 1000 / epochs.info["sfreq"])
    names = [
        list(dict.fromkeys(types[epoch][at] for at in locked[epoch])) for epoch in range(count)
    ]
    if any(types) and (unlocked := names.count([])):
        note(
            f"{unlocked} of the {count} epochs of {path} have no event at their time zero, and "
            f"their event is called {NO_EVENT!r}"
        )
    is_marked = _marked_epochs(dataset, count)
    if is_marked.all():
        raise InputError(
            f"{path}: every epoch is marked in EEG.reject. Clear the marks in EEGLAB, or name "
            "the subject in study.exclude."
        )
    if is_marked.any():
        note(
            f"{is_marked.sum()} of the {count} epochs of {path} are marked in EEG.reject, and "
            "are left out"
        )
    first, last = 1000 * epochs.times[[0, -1]]
    is_cut = np.zeros(count, bool)
    for epoch in range(count):
        events = zip(types[epoch], times[epoch], strict=True)
        is_cut[epoch] = any(cuts.names_a_cut(name) and first < ms < last for name, ms in events)
    if is_cut.any():
        note(f"{is_cut.sum()} of the {count} epochs of {path} span a boundary, and are left out")
    return EpochsFile(
        epochs,
        [each or [NO_EVENT] for each in names],
        samples_or_apart(_original_samples(dataset, locked), count, length),
        np.flatnonzero(~is_marked & ~is_cut),
        table=_table(dataset, types, locked),
    )


def _table(dataset: Struct, types: list[list[str]], locked: list[np.ndarray]) -> TrialTable | None:
    """The fields of the events at time zero. EEG.epoch has their `rt` as `eventrt`."""
    structs = dataset.get("epoch")
    fields = structs[0] if isinstance(structs, list) and structs else structs
    rows = [(epoch, at) for epoch, events in enumerate(locked) for at in events.tolist() or [None]]

    def cell(of_epoch: Any, epoch: int, at: int | None) -> object:
        values = matlab.as_list(of_epoch)
        if at is None or len(values) != len(types[epoch]):
            return None
        value = matlab.as_list(values[at])
        return value[0] if len(value) == 1 else None

    columns = {
        field.removeprefix("event"): [cell(cells[epoch], epoch, at) for epoch, at in rows]
        for field in (fields if isinstance(fields, dict) else ())
        if re.fullmatch("event.+", field)
        and len(cells := _column(dataset, "epoch", field)) == len(types)
    }
    events = [NO_EVENT if at is None else types[epoch][at] for epoch, at in rows]
    return TrialTable(events, [epoch for epoch, _ in rows], columns) if columns else None


def _events_of_epochs(
    dataset: Struct, count: int, is_hdf5: bool
) -> tuple[list[list[str]], list[np.ndarray]]:
    """For each epoch, the types of the events within it, and their times (event,) in ms."""
    types, times = (_column(dataset, "epoch", field) for field in ("eventtype", "eventlatency"))
    if len(types) != count:
        return [[]] * count, [np.empty(0)] * count
    spell = matlab.as_name if is_hdf5 else str
    names = [[spell(name) for name in matlab.as_list(of_epoch)] for of_epoch in types]
    if len(times) != count:
        return names, [np.full(len(of_epoch), np.nan) for of_epoch in names]
    return names, [np.array([_number(ms) for ms in matlab.as_list(of_epoch)]) for of_epoch in times]


def _locking_events(times: list[np.ndarray], step: float) -> list[np.ndarray]:
    """For each epoch, the indices of its events at time zero. `step` is a sample in ms."""
    locked = []
    for events in map(np.abs, times):
        # Latencies are not whole samples, least of all after resampling.
        is_near = events < 1.001 * step
        nearest = events[is_near].min(initial=np.inf)
        locked.append(np.flatnonzero(is_near & (events < nearest + step / 2)))
    # After a shift of the time axis or a careless export, an epoch's only event still names it.
    is_untimed = 2 * sum(len(events) > 0 for events in locked) <= len(times)
    if is_untimed and all(len(events) == 1 for events in times):
        return [np.array([0])] * len(times)
    return locked


def _marked_epochs(dataset: Struct, count: int) -> np.ndarray:
    """(epoch,), whether it is marked for rejection. ERPLAB marks epochs and keeps them."""
    lists = dataset.get("reject")
    is_marked = np.zeros(count, bool)
    for name, marks in lists.items() if isinstance(lists, dict) else ():
        if _MARKS.fullmatch(name) and np.size(marks) == count:
            is_marked |= np.ravel(marks).astype(bool)
    return is_marked


def _original_samples(dataset: Struct, locked: list[np.ndarray]) -> np.ndarray | None:
    """(epoch,), from EEG.urevent. By EEG.event, each epoch would follow on from the last."""
    numbers = _column(dataset, "epoch", "event")
    originals = _column(dataset, "event", "urevent")
    latencies = _column(dataset, "urevent", "latency")
    try:
        events = [int(matlab.as_list(row)[at[0]]) for row, at in zip(numbers, locked, strict=True)]
        found = [_number(latencies[int(_number(originals[event - 1])) - 1]) for event in events]
    except (IndexError, ValueError, TypeError):  # the links are missing, as in exported datasets
        return None
    return np.floor(np.array(found) + 1e-6) - 1
