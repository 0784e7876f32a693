"""A subject's trials as a task's argument: epochs files, or preprocessed runs."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from hpcconn import outputs as out
from hpcconn.config.study import Study
from hpcconn.errors import InputError
from hpcconn.outputs.items import Arguments
from hpcconn.pipeline.recordings.stored_runs import TrialReader
from hpcconn.recordings.cleaning.continuous import is_compact
from hpcconn.recordings.cleaning.electrode_limits import with_repairs
from hpcconn.recordings.cleaning.epochs import first_sample
from hpcconn.recordings.datasets.runs import runs
from hpcconn.recordings.sensors.electrodes import Electrodes, electrodes_of
from hpcconn.recordings.signal_space import read_header_bytes
from hpcconn.recordings.trial_table import TrialTable
from hpcconn.recordings.trials import Trials, read_epochs, split_parts
from hpcconn.store.arrays import Arrays
from hpcconn.userfiles.textfiles import JsonObject, channels_among

_GAP_BETWEEN_RUNS = 10.0  # s, in the trials' onsets
_GAP_AT_A_CUT = 3  # samples, so that the pieces on its two sides are not joined


class EegEpochs(BaseModel, frozen=True):
    files: list[Path]
    electrodes: Electrodes
    reader_version: int = 1  # raised for a format that an earlier release misread


# What a task receives for `trial_source(study, subject)`: epochs files, or preprocessed runs
TrialSource = list[Path] | EegEpochs | Arguments


def trial_source(study: Study, subject: str) -> TrialSource:
    """The argument from which a task gets the subject's trials, with `open_trials`."""
    if study.input.csd:
        raise InputError(
            "input.csd has no trials, and the study asks for an analysis that needs them. Keep to "
            "power and the metrics that follow from a CSD, or start from input.epochs."
        )
    if study.input.epochs:
        files = split_parts(study.path(study.input.epochs, subject=subject))
        electrodes = electrodes_of(study, subject)
        if not electrodes:
            return files
        version = 2 if files[0].suffix.lower() == ".set" else 1
        return EegEpochs(files=files, electrodes=electrodes, reader_version=version)
    labels = [each.run for each in runs(study, subject)]
    source: Arguments = {
        "cleaning": out.CLEANING.need(subject),
        "runs": [out.EPOCHS.need(subject, label) for label in labels],
    }
    if is_compact(study.preprocessing):
        source["continuous"] = [out.CONTINUOUS.need(subject, label) for label in labels]
    return source


def open_trials(recording: TrialSource) -> Trials:
    if isinstance(recording, EegEpochs):
        return read_epochs(recording.files[0], recording.electrodes)
    return stored_trials(**recording) if isinstance(recording, dict) else read_epochs(recording[0])


def stored_trials(
    cleaning: Arrays, runs: list[Arrays], continuous: list[Arrays] | None = None
) -> Trials:
    """The kept trials of all runs: cut from `continuous`, or else the copies in `runs`."""
    info = read_header_bytes(cleaning["info"])
    first, count = runs[0]["samples"]
    kept = [[trial for trial in run["trials"] if trial["status"] == "kept"] for run in runs]
    names, onsets, offset = [], [], 0.0
    for run, trials in zip(runs, kept, strict=True):
        names += [trial["event"] for trial in trials]
        times = np.array([trial["onset"] for trial in trials])
        cuts_before = np.searchsorted(
            run.get("cuts", []), times + (first + count / 2) / info["sfreq"]
        )
        onsets += list(offset + times + cuts_before * _GAP_AT_A_CUT / info["sfreq"])
        offset += run["duration"] + _GAP_BETWEEN_RUNS
    read: Callable[[np.ndarray, np.ndarray], np.ndarray]
    if continuous:
        places = [
            (number, first_sample(trial["onset"], run["sfreq"], first))
            for number, run in enumerate(runs)
            for trial in kept[number]
        ]
        read = TrialReader(continuous, places, count, info, cleaning, _repairs(runs, kept))
    else:
        read = _reader_of_copies(runs, list(map(len, kept)), count)
    every_name = sorted({trial["event"] for run in runs for trial in run["trials"]})
    times = np.arange(count) * (1 / info["sfreq"]) + first / info["sfreq"]
    if faulty := runs[0].get("often_faulty"):
        info = info.copy()  # the reader cleans the electrodes that were good until now
        info["bads"] += channels_among(info["ch_names"], faulty)
    return Trials(info, times, names, every_name, np.array(onsets), read, tables=_tables(runs))


def _tables(runs: list[Arrays]) -> tuple[TrialTable, ...]:
    tables, first = [], 0
    for run in runs if "table" in runs[0] else ():
        kept = [at for at, trial in enumerate(run["trials"]) if trial["status"] == "kept"]
        tables.append(TrialTable(**run["table"]).keeping(kept, first))
        first += len(kept)
    return tuple(tables)


def _repairs(
    runs: list[Arrays], kept: list[list[JsonObject]]
) -> Callable[[int, np.ndarray], np.ndarray]:
    """A function that repeats the repairs that were decided when the trials were judged."""
    trials = [(run, trial) for run, in_run in zip(runs, kept, strict=True) for trial in in_run]

    def repair(index: int, rows: np.ndarray) -> np.ndarray:
        run, trial = trials[index]
        if "repaired" not in trial:
            return rows
        return with_repairs(rows, run["electrode_rows"], run["precision"], trial["repaired"])

    return repair


def _reader_of_copies(
    runs: list[Arrays], n_kept: list[int], length: int
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    places = [
        (number, *divmod(index, run["block_size"]))
        for number, run in enumerate(runs)
        for index in range(n_kept[number])
    ]

    @lru_cache(maxsize=1)
    def block(run: int, number: int) -> np.ndarray:
        return runs[run][f"data{number}"]

    def read(indices: np.ndarray, picks: np.ndarray) -> np.ndarray:
        data = np.empty((len(indices), len(picks), length))
        for row, index in enumerate(indices):
            run, number, position = places[index]
            data[row] = block(run, number)[position, picks]
        return data

    return read
