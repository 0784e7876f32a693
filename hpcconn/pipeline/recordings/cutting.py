"""The task that cuts a run into trials and judges them."""

from collections.abc import Iterator
from dataclasses import fields
from itertools import islice

import numpy as np

from hpcconn.config.conditions import events_of, with_where
from hpcconn.config.preprocessing import EpochsSettings, RejectSettings
from hpcconn.config.study import Study
from hpcconn.pipeline.recordings.stored_runs import load_run
from hpcconn.recordings.cleaning import epochs
from hpcconn.recordings.cleaning.electrode_limits import Limits
from hpcconn.recordings.cleaning.runs import RunData, channel_matrix
from hpcconn.recordings.datasets.overrides import Override
from hpcconn.recordings.events.events import read_events
from hpcconn.recordings.formats import cuts
from hpcconn.recordings.raw import Run, open_raw
from hpcconn.recordings.signal_space import read_header_bytes
from hpcconn.recordings.trials import ANY_EVENT
from hpcconn.store.arrays import Arrays

_BLOCK_VALUES = 2**21


def wanted_events(study: Study) -> list[str]:
    """The events that the conditions name. Empty if a condition takes every trial.

    With `where`, ANY_EVENT stands for such a condition, since the others' names still decide how
    the table is read. Resting data that one condition takes whole have no blocks, though.
    """
    conditions = study.conditions
    listed = [events_of(each) or (ANY_EVENT,) for each in conditions.values()]
    names = sorted({name for names in listed for name in names})
    if None in conditions.values() and (study.epochs.length or not with_where(conditions)):
        return []
    return names


def timing_of(run: Run) -> Run:
    """The files that say when things happened in a run."""
    return Run(path=run.path, parts=run.parts, events=run.events, original=run.original)


def with_events(study: Study, run: Run) -> Run | None:
    """The run's `timing_of`, or None for resting data that are cut throughout."""
    is_timed = not study.epochs.length or epochs.cuts_blocks(study.epochs, wanted_events(study))
    return timing_of(run) if is_timed else None


def learns_limits(study: Study) -> bool:
    """Whether the limits of the electrodes are learned from each subject's data."""
    source, settings = study.input, study.preprocessing
    is_judged = source.is_continuous and source.has_eeg and "reject" in settings.steps
    return bool(is_judged and settings.reject.eeg_ratio)


def trials_of(
    run: RunData, recording: Run | None, settings: EpochsSettings, wanted: list[str]
) -> tuple[list[epochs.Trial], np.ndarray]:
    """The run's trials as their place in time judges them, and their samples around the event."""
    sfreq, n_times = run.info["sfreq"], run.data.shape[1]
    if recording:
        events = read_events(recording, open_raw(recording.path), settings, wanted)
        if settings.length:
            events = epochs.block_events(events, wanted, settings, sfreq, n_times)
    else:
        events = epochs.resting_events(settings, sfreq, n_times)
    samples = epochs.trial_samples(settings, sfreq)
    return epochs.list_trials(events, wanted, samples, sfreq, n_times, run.bad_segments), samples


def electrode_rows(run: RunData, electrodes: list[str]) -> list[int]:
    return channel_matrix(run.info, run.mixing, electrodes).argmax(axis=1).tolist()


def cut_epochs(
    continuous: Arrays,
    segments: Arrays,
    cleaning: Arrays,
    recording: Run | None,
    settings: EpochsSettings,
    wanted: list[str],
    reject: RejectSettings | None,
    overrides: list[Override],
    copies: bool = True,
    limits: Arrays | None = None,
    with_table: bool = False,
) -> Iterator[tuple[str, object]]:
    """Judges every trial, and with `copies`, stores the kept ones.

    `recording` has the events. With the subject's `limits`, faulty electrodes are repaired.
    `with_table` stores all columns of the events table, so that a new `where` cuts nothing anew.
    """
    run, info = load_run(continuous, segments), read_header_bytes(cleaning["info"])
    trials, samples = trials_of(run, recording, settings, wanted)
    sfreq = run.info["sfreq"]
    learned, rows = None, []
    if limits:
        learned = Limits(*(limits[field.name] for field in fields(Limits)))
        rows = electrode_rows(run, limits["electrodes"])
        yield "electrode_rows", rows
        yield from ((item, limits[item]) for item in ("electrodes", "precision", "often_faulty"))
    kept = epochs.cut_trials(
        run, trials, samples, info, cleaning["matrix"], reject, overrides, learned, rows
    )
    if copies:
        size = max(1, _BLOCK_VALUES // (info["nchan"] * len(samples)))
        for number, block in enumerate(iter(lambda: list(islice(kept, size)), [])):
            yield f"data{number}", np.array(block)
        yield "block_size", size
    else:
        for _ in kept:  # cutting them is what judges them
            pass
        yield "sfreq", sfreq
    yield "samples", [int(samples[0]), len(samples)]
    yield "duration", run.data.shape[1] / sfreq
    firsts = [epochs.first_sample(t.onset, sfreq, samples[0]) for t in trials if t.status == "kept"]
    if between := cuts.at_trial_starts(run.bad_segments, firsts, sfreq):
        yield "cuts", between
    yield "trials", [trial.record() for trial in trials]
    if with_table:
        yield "table", vars(epochs.table_of(trials))
