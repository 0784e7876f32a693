"""What `check` asks of the subjects, their epochs files, events, channels and noise."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np

from hpcconn.config.conditions import Conditions, events_of
from hpcconn.config.study import Study
from hpcconn.config.windows import noise_window, noise_window_problems
from hpcconn.engine.inspection import Facts, PartlyUsable
from hpcconn.engine.task import Task
from hpcconn.errors import InputError, note, suggest
from hpcconn.pipeline.facts import Choice, Known, RecordingFacts, TrialFacts, as_facts, merged
from hpcconn.pipeline.planner import Planner
from hpcconn.pipeline.recordings import chosen_trials
from hpcconn.pipeline.recordings.sensors import (
    covariance_file,
    readable_covariance,
    rehearsed_rank,
    with_noise,
)
from hpcconn.pipeline.recordings.subjects import input_patterns
from hpcconn.pipeline.recordings.trial_source import (
    EegEpochs,
    open_trials,
    trial_source,
)
from hpcconn.recordings import noise as noise_in
from hpcconn.recordings import signal_space as channels_in
from hpcconn.recordings.cleaning.eeg import flat_electrodes, uncorrelated_electrodes
from hpcconn.recordings.copies import trials_signature
from hpcconn.recordings.formats.table import FIF, format_of
from hpcconn.recordings.raw import sensor_names
from hpcconn.recordings.sensors.electrodes import (
    blur_caution,
    check_voltages,
    eeg_names,
    electrode_positions,
)
from hpcconn.recordings.signal_space import ChannelFacts
from hpcconn.recordings.trials import matching
from hpcconn.userfiles.textfiles import missing_file_problem, subject_key


def _setting_problems(study: Study) -> Iterator[str]:
    source = study.input
    for key, pattern in input_patterns(study):
        if len(study.subjects) > 1 and "{subject}" not in pattern:
            yield f"{key} has no {{subject}}, so all subjects would be one recording. Add it."
    spellings: dict[str, str] = {}
    for subject in study.subjects:
        if (first := spellings.setdefault(subject_key(subject), subject)) != subject:
            yield f"study.subjects: {first!r} and {subject!r} are one subject. Remove one."
    for name, condition in study.whole.study.conditions.items():
        if condition.events == ():
            yield f"study.conditions.{name} is empty. List its event names."
    yield from chosen_trials.setting_problems(study)
    if source.noise_cov == "empty_room" and not source.is_continuous:
        yield 'input.noise_cov = "empty_room" needs raw or BIDS input. Name a covariance file.'
    if source.noise_cov == "empty_room" and source.has_eeg:
        yield 'input.noise_cov: an empty room has no EEG. Use "baseline", or a covariance file.'
    if source.empty_room and source.noise_cov != "empty_room":
        yield 'input.empty_room is used only with noise_cov = "empty_room". Add that.'
    if source.noise_window and source.noise_cov != "baseline":
        yield 'input.noise_window is used only with noise_cov = "baseline". Add that.'
    yield from noise_window_problems(study)


def inspect_epochs(
    recording: list[Path] | EegEpochs,
    channels: str,
    rank: int | None,
    noise: Path | None,
    conditions: Conditions | None = None,
) -> Facts:
    trials = open_trials(recording)
    info, times = trials.info, trials.times
    file = (recording.files if isinstance(recording, EegEpochs) else recording)[0]
    used = channels_in.channel_facts(info, channels, file)
    if opened := readable_covariance(noise):
        info = with_noise(info, channels, opened)
        used = channels_in.channel_facts(info, channels, file)
    events = dict.fromkeys(trials.event_names, 0) | Counter(trials.events)
    passband, names = [info["highpass"], info["lowpass"]], used.channels
    choices: dict[str, Choice] = {}
    chosen_trials.count_choices(choices, conditions or {}, trials.events, trials.tables, file)
    timing = info["sfreq"], float(times[0]), len(times)
    facts = as_facts(used, TrialFacts(*timing, events, passband, choices=choices))
    distinct = set()
    for indices, batch in trials.batches(names):
        distinct |= {hash(trial.tobytes()) for trial in batch}
        if not np.isfinite(batch).all():
            trial, channel = np.argwhere(~np.isfinite(batch).all(axis=2))[0]
            raise PartlyUsable(
                facts,
                f"{file} has NaN or infinite values, first in trial {indices[trial]}, "
                f"channel {names[channel]}. Drop those trials, or mark the channel bad.",
            )
    if copies := len(trials.events) - len(distinct):
        note(f"{copies} epochs of {file} are copies of others, and each counts as a trial")
    if not trials.events:  # `_event_problems` says so
        return facts
    try:
        if electrodes := eeg_names(info, good=True):
            check_voltages(next(trials.batches(electrodes))[1][0], file)
        sampled = channels_in.sampled_covariance(trials, names)
        _check_flat(info, names, sampled[0], file)
        found = rehearsed_rank(file, info, names, *sampled, rank, opened)
    except InputError as error:
        raise PartlyUsable(facts, *error.problems) from None
    seconds = len(trials.events) * len(times) / info["sfreq"]
    signature = trials_signature(trials, sensor_names(info))
    n_values = info["nchan"] * len(trials.events) * len(times)
    loaded = 0 if format_of(file, FIF) is FIF else 8 * n_values
    recorded = RecordingFacts([str(file)], [signature], info["sfreq"], seconds, loaded_bytes=loaded)
    return facts | as_facts(replace(used, rank=found), recorded)


def _check_flat(info: mne.Info, names: list[str], covariance: np.ndarray, file: Path) -> None:
    """Epochs are not cleaned, and a filter would take a flat channel for one free of noise."""
    electrodes, size = eeg_names(info, good=True), np.sqrt(covariance.diagonal())
    n_coils = len(names) - len(electrodes)
    if flat := [
        name for name, deviation in zip(names[:n_coils], size, strict=False) if not deviation
    ]:
        note(f"flat in {file}, which misplaces sources: {', '.join(flat)}. Mark them as bad")
    if not electrodes:
        return
    positions = electrode_positions(info, electrodes)
    for index in uncorrelated_electrodes(covariance[None, n_coils:, n_coils:], positions):
        note(
            f"{file}: {electrodes[index]} follows none of its neighbours, as a dead electrode "
            "does, which misplaces sources. Mark it as bad"
        )
    dead = flat_electrodes(size[n_coils:], electrodes, positions)
    if len(dead):
        raise InputError(
            f"{file}: {', '.join(electrodes[index] for index in dead)} is flat, which misplaces "
            "sources. Mark it as bad; or if it is the reference, save the epochs "
            "average-referenced."
        )


def inspect_covariance(file: Path) -> Facts:
    if problem := missing_file_problem(file):
        raise InputError(f'input.noise_cov is not "baseline" or "empty_room", and {problem}')
    noise_in.read_covariance(file)
    return {}


def _inspections(study: Study) -> Iterator[Task]:
    for subject in study.subjects:
        if study.input.epochs:
            arguments = {
                "recording": trial_source(study, subject),
                "channels": study.input.channels,
                "rank": study.input.rank,
                "noise": covariance_file(study, subject),
                **chosen_trials.where_arguments(study),
            }
            yield Task(("recording", subject), inspect_epochs, arguments, subject)
        if file := covariance_file(study, subject):
            yield Task(("covariance", subject), inspect_covariance, {"file": file}, subject)


def _event_problems(study: Study, facts: TrialFacts) -> Iterator[str]:
    names = facts.names
    source = f" in the {facts.events_from}" if facts.events_from else ""
    for condition, selection in study.conditions.items():
        selectors = events_of(selection)
        unknown = [s for s in selectors or () if not len(matching(names, [s]))]
        for selector in unknown:
            yield (
                f"study.conditions.{condition}: no event is named {selector!r}{source}. "
                + suggest(selector, names)
            )
        if not unknown and not facts.count(selectors):
            key = "length" if study.epochs.length else "window"
            fix = f"Shorten epochs.{key}" if source else "Remove it, or use study.exclude"
            yield f"study.conditions.{condition} has no trials. {fix}."


def _baseline_problems(study: Study, facts: TrialFacts, used: ChannelFacts | None) -> Iterator[str]:
    try:
        inside = noise_in.baseline_samples(facts.times, noise_window(study))
    except InputError as error:
        yield str(error)
        return
    samples = sum(facts.events.values()) * (len(inside) - 1)
    if used and 0 < 2 * samples < (rank := study.input.rank or used.rank):
        yield (
            f"input.noise_cov: the baselines have {samples} independent samples at most, too few "
            f"for data of rank {rank}. Widen input.noise_window, or lower input.rank."
        )


def _channel_problems(study: Study, facts: ChannelFacts) -> Iterator[str]:
    # For epochs and CSD files, the inspection has compared it with the data themselves.
    if study.input.is_continuous and (rank := study.input.rank or 0) > facts.rank:
        yield channels_in.rank_too_high(rank, facts.rank)
    if facts.mixed_units and not study.input.noise_cov:
        yield (
            f'input.channels = "{study.input.channels}" joins kinds of sensor, which needs '
            'whitening. Set input.noise_cov to "baseline", "empty_room" or a covariance file.'
        )
    if study.input.channels == "eeg" and (
        caution := blur_caution(np.array(facts.positions), study.metrics_in_use)
    ):
        note(caution)


def _filter_problems(study: Study, known: Known) -> Iterator[str]:
    """Bands that the files' earlier filters removed. `raw_files` checks the study's filter."""
    settings = study.preprocessing
    is_filtered = study.input.is_continuous and "filter" in settings.steps
    lowest, highest = settings.band if is_filtered else (0, np.inf)

    def bands(facts: TrialFacts) -> dict[str, tuple[float, float]]:
        top = min(highest, facts.sfreq / 2)
        cut = {
            name: (max(low, lowest), min(high, top)) for name, (low, high) in study.bands.items()
        }
        return {name: (low, high) for name, (low, high) in cut.items() if low <= high}

    key = "spectra.bands"
    yield from known.check(TrialFacts, lambda facts: facts.filter_problems(key, bands(facts)))
    for message in known.check(TrialFacts, lambda facts: facts.filter_cautions(key, bands(facts))):
        note(message)


def _input_problems(study: Study, known: Known) -> Iterator[str]:
    yield from _filter_problems(study, known)
    yield from known.check(TrialFacts, lambda facts: _event_problems(study, facts))
    yield from chosen_trials.input_problems(study, known)
    yield from known.check(ChannelFacts, lambda facts: _channel_problems(study, facts))
    if study.input.noise_cov == "baseline":
        yield from merged(
            {
                s: _baseline_problems(study, facts, known.get(ChannelFacts, s))
                for s, facts in known.all(TrialFacts).items()
            }
        )


PLANNER = Planner(_setting_problems, _inspections, _input_problems, by_recording=True)
