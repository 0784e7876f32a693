"""Bringing a subject's runs to one head position and header, so that trials can be pooled."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import mne
import numpy as np

from hpcconn.anatomy.heads import placeholders
from hpcconn.config.preprocessing import PreprocessingSettings
from hpcconn.errors import InputError, note
from hpcconn.recordings.cleaning.head import head_distance, mean_position
from hpcconn.recordings.cleaning.maxwell import expansion_origin, sss_rank, why_no_maxwell
from hpcconn.recordings.formats import ctf
from hpcconn.recordings.raw import kept_channels, meg_names, sensor_names
from hpcconn.recordings.sensors.projectors import add_projectors
from hpcconn.userfiles.textfiles import channel_key, channels_among

_THIRD_ORDER = 0x47334252  # CTF's name for the compensation, "G3BR"


@dataclass(frozen=True)
class Alignment:
    """What every run of a subject is brought to."""

    position: np.ndarray  # (4, 4) device to head
    origin: np.ndarray  # of the Maxwell expansion, in head coordinates
    maxwell: bool  # whether the runs get Maxwell filtered
    compensation: int | None  # CTF grade
    regression: bool  # whether reference sensors are regressed out
    distance: float  # m, of the run that is furthest from `position`


def align_runs(
    subject: str, infos: Mapping[str, mne.Info], settings: PreprocessingSettings
) -> Alignment:
    """Choose a common head position and compensation for run -> header, or refuse the runs."""
    first = next(iter(infos.values()))
    unlocated_in_first = set(placeholders.unlocated_sensors(first))
    for run, info in infos.items():
        _check_run(f"{subject}, run {run}", info, settings)
        # A transform may be made for a placeholder, but not for its mean with measured positions.
        if not all(map(placeholders.has_placeholder_position, infos.values())):
            placeholders.require_head_position(info, f"{subject}, run {run}")
        unlocated = set(placeholders.unlocated_sensors(info)) - unlocated_in_first
        if names := ", ".join(sorted(unlocated)):
            note(f"without a position in {subject}, run {run}, and so left out: {names}")
    if has_meg := bool(meg_names(first)):
        _require_same(
            subject,
            {run: "Maxwell filtered" if sss_rank(info) else "not" for run, info in infos.items()},
            "Use the same kind of file for all runs.",
        )
    if "maxwell" in settings.steps and has_meg:
        _require_same(
            subject,
            {run: why_no_maxwell(info) or "can be Maxwell filtered" for run, info in infos.items()},
            'Use the same kind of file for all runs, or take "maxwell" out of the steps.',
        )
    if "resample" not in settings.steps:
        _require_same(
            subject,
            {run: f"{info['sfreq']:g} Hz" for run, info in infos.items()},
            'Add "resample" to preprocessing.steps, and set sfreq.',
        )
    keys = [set(map(channel_key, sensor_names(info))) for info in infos.values()]
    if len(set.intersection(*keys)) < 0.5 * max(map(len, keys)):
        raise InputError(f"The runs of {subject} share few sensors. Are they from one system?")

    transforms = np.array([info["dev_head_t"]["trans"] for info in infos.values()])
    position = mean_position(list(transforms))
    distances = head_distance(transforms, position)
    can_realign = not any(map(why_no_maxwell, infos.values()))
    realigned = "maxwell" in settings.steps and can_realign
    if not realigned and distances.max() > settings.max_head_distance:
        listed = ", ".join(
            f"run {run}: {1e3 * distance:.1f} mm"
            for run, distance in zip(infos, distances, strict=True)
        )
        raise InputError(
            f"The head position of {subject} differs between runs (from their mean, {listed}), so "
            "one forward model does not fit them. "
            + ('Add "maxwell" to preprocessing.steps, leave' if can_realign else "Leave")
            + " out a run, or accept the blur with a larger preprocessing.max_head_distance "
            f"than {settings.max_head_distance:g} m."
        )
    compensation, is_spoilt = None, False
    if first["comps"]:
        compensation = max(info.compensation_grade for info in infos.values())
        grades = {each["ctfkind"] for each in first["comps"]}
        if "references" in settings.steps and not grades.isdisjoint({3, _THIRD_ORDER}):
            compensation = 3
        usable = ctf.usable_compensation(subject, list(infos.values()), compensation)
        compensation, is_spoilt = usable, usable != compensation
    regression = "references" in settings.steps and "ref_meg" in first.get_channel_types()
    return Alignment(
        position=position,
        origin=expansion_origin(first),
        maxwell=realigned,
        compensation=compensation,
        regression=regression and (compensation is None or is_spoilt),
        distance=float(distances.max()),
    )


def _check_run(where: str, info: mne.Info, settings: PreprocessingSettings) -> None:
    if info["dev_head_t"] is None:
        raise InputError(f"{where} has no head position. {placeholders.HEAD_POSITION_ADVICE}")
    filtered = sss_rank(info) or ("maxwell" in settings.steps and not why_no_maxwell(info))
    if info.get("maxshield") and meg_names(info) and not filtered:
        raise InputError(
            f"{where} was recorded with active shielding, which distorts the fields until they "
            'are Maxwell filtered. Add "maxwell" to preprocessing.steps.'
        )
    if "filter" in settings.steps and settings.band[1] >= info["sfreq"] / 2:
        raise InputError(
            f"preprocessing.band ends at {settings.band[1]:g} Hz, but {where} holds frequencies "
            f"below {info['sfreq'] / 2:g} Hz only. Lower it."
        )
    if "notch" in settings.steps and not settings.notch and not info["line_freq"]:
        raise InputError(
            f"{where} does not say its mains frequency. Set preprocessing.notch, as in [50, 100]."
        )


def _require_same(subject: str, values: Mapping[str, str], fix: str) -> None:
    if len(set(values.values())) > 1:
        listed = ", ".join(f"run {run}: {value}" for run, value in values.items())
        raise InputError(f"The runs of {subject} differ ({listed}) and cannot be pooled. {fix}")


def pooled_info(infos: Sequence[mne.Info], position: np.ndarray) -> mne.Info:
    """A header for all runs: the channels that all have, and the bad ones and projectors of any.

    Sensors keep the first run's spelling. Removing every run's projectors from every run makes
    one lead field right for all.
    """
    first = infos[0]
    shared = set.intersection(*(set(map(channel_key, info["ch_names"])) for info in infos))
    names = [first["ch_names"][index] for index in kept_channels(first)]
    names = [name for name in names if channel_key(name) in shared]
    pooled = mne.pick_info(first, mne.pick_channels(first["ch_names"], names), verbose="error")
    pooled["bads"] = channels_among(names, [name for info in infos for name in info["bads"]])
    pooled["dev_head_t"] = mne.Transform("meg", "head", position)
    add_projectors(pooled, [projector for info in infos[1:] for projector in info["projs"]])
    return pooled
