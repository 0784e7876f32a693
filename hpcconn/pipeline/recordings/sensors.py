"""Each subject's channels, projectors, rank and whitening."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import mne
import numpy as np

from hpcconn import outputs as out
from hpcconn.config import windows
from hpcconn.config.base import Interval
from hpcconn.config.conditions import Conditions, with_where
from hpcconn.config.study import Study
from hpcconn.engine.task import Need, Task
from hpcconn.errors import InputError, note
from hpcconn.outputs.items import Arguments, NamedItems
from hpcconn.pipeline.dimensions import dimensions
from hpcconn.pipeline.planner import Planner
from hpcconn.pipeline.recordings.matching import in_matched_order, with_all_projectors
from hpcconn.pipeline.recordings.trial_source import (
    TrialSource,
    open_trials,
    trial_source,
)
from hpcconn.recordings import noise as noise_in
from hpcconn.recordings import signal_space as channels_in
from hpcconn.recordings.noise import NoiseCovariance
from hpcconn.recordings.sensors.electrodes import eeg_names
from hpcconn.recordings.sensors.projectors import projector
from hpcconn.recordings.trials import fates
from hpcconn.store.arrays import Arrays, Items
from hpcconn.userfiles.textfiles import channels_not_among

# A covariance file, or the empty room's task
Noise = Path | Arrays | None


def reduced(sensors: NamedItems, csd: np.ndarray) -> np.ndarray:
    """A (channel, channel) matrix in the subject's signal space, (rank, rank)."""
    transform = sensors["transform"]
    return transform @ csd.real @ transform.T + 1j * (transform @ csd.imag @ transform.T)


def open_noise(noise: Noise | str) -> NoiseCovariance | None:
    """None for the trials' baseline too."""
    if isinstance(noise, Path):
        return noise_in.read_covariance(noise)
    if not isinstance(noise, Arrays):
        return None
    bad, applied = [], []
    if "info" in noise:
        room = channels_in.read_header_bytes(noise["info"])
        bad, applied = room["bads"], [each for each in room["projs"] if each["active"]]
    return NoiseCovariance("The empty room", noise["covariance"], noise["channels"], bad, applied)


def channels_in_use(info: mne.Info, kind: str, noise: NoiseCovariance | None) -> list[str]:
    """The channels of this `kind` that are good in both the recording and the noise."""
    good = channels_in.good_channels(info, kind)
    return channels_not_among(good, noise.bad_channels) if noise else good


def with_noise(info: mne.Info, kind: str, noise: NoiseCovariance | None) -> mne.Info:
    """The header with the noise's bad channels and projectors too."""
    if noise is None:
        return info
    return noise_in.adapted_header(info, kind, noise.what, noise.bad_channels, noise.projectors)


def sensor_items(
    info: mne.Info,
    names: list[str],
    covariance: np.ndarray,
    n_samples: int,
    rank: int | None,
    noise: np.ndarray | None,
    may_lower: bool = False,
) -> Items:
    """`covariance` is the data's, and `noise` is the one to whiten with. Both are over `names`."""
    projection = projector(info, names)
    transform = channels_in.signal_space(
        info, names, projection, covariance, n_samples, rank, may_lower
    )
    electrodes = [name for name in names if name in eeg_names(info)]
    return {
        "channels": names,
        "bad_channels": list(info["bads"]),
        "rank": len(transform),
        "projector": projection,
        "transform": transform if noise is None else noise_in.whitened(transform, noise),
        "position": channels_in.sensor_positions(info, names),
        "info": channels_in.header_bytes(info),
    } | ({"electrodes": electrodes} if electrodes else {})


def describe_sensors(
    recording: TrialSource,
    channels: str,
    rank: int | None,
    noise: Noise | str = None,
    noise_window: Interval | None = None,
    conditions: Conditions | None = None,
    matched: Arrays | None = None,
) -> Items:
    """`conditions` are given where cleaning may have left one without trials, or for `where`."""
    trials = open_trials(recording)
    if conditions and isinstance(recording, dict):
        _require_trials(recording["runs"], conditions)
    opened = open_noise(noise)
    names = channels_in_use(trials.info, channels, opened)
    info = with_noise(trials.info, channels, opened)
    if matched is not None:
        names, rank = in_matched_order(names, matched["channels"]), matched["rank"]
        info = with_all_projectors(info, names, matched["patterns"])
    matrix = opened.on(names) if opened else None
    if isinstance(noise, str):
        used = trials.not_refused(conditions) if conditions else None
        matrix = noise_in.baseline_covariance(trials, names, noise_window, used)
    covariance, n_samples = channels_in.sampled_covariance(trials, names)
    # `check` cannot know how many channels and components the cleaning will remove.
    may_lower = isinstance(recording, dict) or matched is not None
    return sensor_items(info, names, covariance, n_samples, rank, matrix, may_lower)


def rehearsed_rank(
    where: object,
    info: mne.Info,
    names: list[str],
    covariance: np.ndarray,
    n_samples: int,
    rank: int | None,
    noise: NoiseCovariance | None,
) -> int:
    """The rank that `sensor_items` will find, or the error that it would raise."""
    projection = projector(info, names)
    try:
        transform = channels_in.signal_space(info, names, projection, covariance, n_samples, rank)
        if noise:
            maxwell = channels_in.is_maxwell_filtered(info) and not eeg_names(info)
            noise_in.check_covariance(noise, names, len(transform), maxwell)
            noise_in.whitened(transform, noise.on(names))
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    return len(transform)


def _require_trials(runs: list[Arrays], conditions: Conditions) -> None:
    for condition, selection in conditions.items():
        lost = fates(runs, selection)
        kept = lost.pop("kept", 0)
        causes = ", ".join(f"{cause}: {count}" for cause, count in lost.most_common())
        if not kept:
            raise InputError(
                f"no trial of {condition} is left ({causes}). Raise the limits under "
                "[preprocessing.reject], mark a noisy channel in preprocessing.overrides, or "
                "name the subject in study.exclude."
            )
        if kept < lost.total():
            note(f"only {kept} of {kept + lost.total()} trials of {condition} are left ({causes})")


def noise_source(study: Study, subject: str) -> Path | Need | str | None:
    """The argument that stands for `input.noise_cov`."""
    choice = study.input.noise_cov
    if choice in (None, "baseline"):
        return choice
    if choice == "empty_room":
        return out.NOISE.need(subject)
    return study.path(choice or "", subject=subject)


def covariance_file(study: Study, subject: str) -> Path | None:
    source = noise_source(study, subject)
    return source if isinstance(source, Path) else None


def readable_covariance(file: Path | None) -> NoiseCovariance | None:
    try:
        return open_noise(file)
    except InputError:  # `inspect_covariance` says why
        return None


def _tasks(study: Study) -> Iterator[Task]:
    chooses_noise = study.input.noise_cov == "baseline" and with_where(study.conditions)
    for subject in study.subjects if not study.input.csd else ():
        arguments = {
            "recording": trial_source(study, subject),
            "channels": study.input.channels,
            "rank": study.input.rank,
            "noise": noise_source(study, subject),
            "noise_window": windows.noise_window(study),
            "conditions": study.conditions if study.input.is_continuous or chooses_noise else None,
        }
        dims = dimensions(study, subject)
        costs: Arguments = {"disk": dims.sensor_bytes, "memory": dims.trial_memory, "version": 2}
        if study.recording:
            yield out.OWN_SENSORS.task(subject, describe_sensors, arguments, **costs)
            arguments = arguments | {"matched": out.MATCHING.need(subject)}
        yield out.SENSORS.task(subject, describe_sensors, arguments, **costs)


PLANNER = Planner(tasks=_tasks, by_recording=True)
