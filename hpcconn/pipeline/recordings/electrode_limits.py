"""One set of limits for the EEG trials of all of a subject's runs, recordings and conditions."""

from collections.abc import Iterator
from typing import TypedDict

import numpy as np

from hpcconn import outputs as out
from hpcconn.config.conditions import events_of
from hpcconn.config.preprocessing import EpochsSettings, RejectSettings
from hpcconn.config.study import Study
from hpcconn.engine.task import Task
from hpcconn.errors import note
from hpcconn.outputs.items import Arguments
from hpcconn.pipeline.dimensions import dimensions
from hpcconn.pipeline.planner import Planner
from hpcconn.pipeline.recordings.cutting import (
    electrode_rows,
    learns_limits,
    trials_of,
    wanted_events,
    with_events,
)
from hpcconn.pipeline.recordings.matching import (
    in_matched_order,
    projector_patterns,
    shared_channels,
    with_all_projectors,
)
from hpcconn.pipeline.recordings.stored_runs import load_run
from hpcconn.recordings.cleaning import epochs
from hpcconn.recordings.cleaning.electrode_limits import (
    FEWEST_TRIALS,
    learn_limits,
    most_repairs,
    often_faulty,
)
from hpcconn.recordings.datasets.overrides import select
from hpcconn.recordings.datasets.runs import runs_and_overrides
from hpcconn.recordings.raw import Run
from hpcconn.recordings.sensors.caps import FEWEST
from hpcconn.recordings.sensors.electrodes import eeg_names
from hpcconn.recordings.sensors.projectors import projector
from hpcconn.recordings.signal_space import read_header_bytes
from hpcconn.recordings.trials import matching
from hpcconn.store.arrays import Arrays, Items
from hpcconn.userfiles.textfiles import channel_key

_MOST_VALUES = 2**25  # in the trials that are learned from


class _Run(TypedDict):
    continuous: Arrays
    segments: Arrays
    recording: Run | None


class _Recording(TypedDict):
    cleaning: Arrays
    wanted: list[str]
    conditions: list[list[str] | None]
    runs: list[_Run]


def find_limits(
    recordings: list[_Recording],
    cutting: EpochsSettings,
    settings: RejectSettings,
    vouched_for: list[str],
) -> Items:
    """Stores nothing where the trials are too few.

    The electrodes and projectors are those that all recordings will share in the end, less the
    often faulty electrodes. One that the user has `vouched_for` is never left out.
    """
    infos = [read_header_bytes(each["cleaning"]["info"]) for each in recordings]
    keys = shared_channels([eeg_names(info, good=True) for info in infos])
    names, sfreq = in_matched_order(infos[0]["ch_names"], keys), infos[0]["sfreq"]
    patterns = np.vstack([projector_patterns(info, keys) for info in infos])
    header = with_all_projectors(infos[0], names, patterns)
    trials, conditions = _sampled_trials(recordings, names, cutting, settings)
    if len(trials) < FEWEST_TRIALS:
        return {}
    trusted, most = set(map(channel_key, vouched_for)), most_repairs(settings, len(names))
    lost: list[str] = []
    while True:
        limits = learn_limits(trials, conditions, projector(header, names), sfreq, settings)
        faulty = often_faulty([limits.judge(each, sfreq, settings) for each in trials], conditions)
        suspects = [at for at in faulty if channel_key(names[at]) not in trusted]
        if not suspects or len(lost) == most or len(names) == FEWEST:
            break
        lost.append(names.pop(suspects[0]))
        trials = [np.delete(trial, suspects[0], axis=0) for trial in trials]
    if lost:
        note(f"faulty in too many trials to repair, and so left out: {', '.join(lost)}")
    limits.usual_error[faulty] = np.inf  # what stays is not repaired, and may cost trials
    return vars(limits) | {"electrodes": names, "often_faulty": lost}


def _sampled_trials(
    recordings: list[_Recording],
    names: list[str],
    cutting: EpochsSettings,
    settings: RejectSettings,
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Trials of (electrode, time), spread over all runs, and the indices of each condition's."""
    trials: list[np.ndarray] = []
    conditions = []
    budget = _MOST_VALUES // sum(len(each["runs"]) for each in recordings)
    for each in recordings:
        sampled = [
            pair
            for run in each["runs"]
            for pair in _of_run(run, each["wanted"], names, cutting, settings, budget)
        ]
        events = [event for event, _ in sampled]
        conditions += [
            len(trials) + matching(events, selectors) for selectors in each["conditions"]
        ]
        trials += [data for _, data in sampled]
    return trials, conditions


def _of_run(
    stored: _Run,
    wanted: list[str],
    names: list[str],
    cutting: EpochsSettings,
    settings: RejectSettings,
    budget: int,
) -> Iterator[tuple[str, np.ndarray]]:
    """The events and judged data of a run's trials, up to about `budget` values."""
    run = load_run(stored["continuous"], stored["segments"])
    listed, samples = trials_of(run, stored["recording"], cutting, wanted)
    usable, sfreq = [trial for trial in listed if trial.status == "kept"], run.info["sfreq"]
    rows, judged = electrode_rows(run, names), epochs.judged_samples(settings, samples, sfreq)
    most = max(FEWEST_TRIALS, budget // (len(rows) * len(samples)))
    # Every second trial could be all of one condition.
    for index in np.sort(np.random.default_rng(0).permutation(len(usable))[:most]):
        start = epochs.first_sample(usable[index].onset, sfreq, samples[0])
        yield usable[index].event, run.data[rows, start : start + len(samples)][:, judged]


def _recording(part: Study, subject: str) -> Arguments:
    label = part.label(subject, part.recording)
    return {
        "cleaning": out.CLEANING.need(label),
        "wanted": wanted_events(part),
        # Without `where`, so that choosing among trials does not change how they are cleaned
        "conditions": list(map(events_of, part.conditions.values())),
        "runs": [
            {
                "continuous": out.CONTINUOUS.need(label, run.run),
                "segments": out.SEGMENTS.need(label, run.run),
                "recording": with_events(part, run),
            }
            for run in runs_and_overrides(part, subject)[0]
        ],
    }


def _tasks(study: Study) -> Iterator[Task]:
    for subject in study.subjects if learns_limits(study.parts[0]) else ():
        overrides = [row for part in study.parts for row in runs_and_overrides(part, subject)[1]]
        arguments = {
            "recordings": [_recording(part, subject) for part in study.parts],
            "cutting": study.epochs,
            "settings": study.preprocessing.reject,
            "vouched_for": sorted({o.name for o in select(overrides, "channel") if not o.bad}),
        }
        dims = dimensions(study.parts[0], subject)
        n_values = len(study.parts) * dims.n_trials * dims.channels * dims.n_times
        cost = {"disk": dims.sensor_bytes, "memory": 3e7 + 9 * min(n_values, _MOST_VALUES)}
        yield out.ELECTRODE_LIMITS.task(subject, find_limits, arguments, **cost)


PLANNER = Planner(tasks=_tasks)
