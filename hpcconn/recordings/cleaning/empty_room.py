"""Checking an empty-room recording, and cleaning it as a subject's runs were cleaned."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import mne
import numpy as np

from hpcconn.anatomy.heads.placeholders import meg_rows
from hpcconn.config.base import Interval
from hpcconn.config.preprocessing import PreprocessingSettings
from hpcconn.errors import InputError, note
from hpcconn.recordings.cleaning.continuous import check_samples, clean_run
from hpcconn.recordings.cleaning.filtering import band_pass
from hpcconn.recordings.cleaning.maxwell import check_machine_files, sss_rank, why_no_maxwell
from hpcconn.recordings.cleaning.pooling import Alignment
from hpcconn.recordings.cleaning.signals import Signals
from hpcconn.recordings.noise import adapted_header
from hpcconn.recordings.raw import Run, find_channel, meg_names, open_run
from hpcconn.recordings.sensors.helmets import helmet, other_sensors
from hpcconn.recordings.signal_space import good_channels
from hpcconn.userfiles.textfiles import channels_among

_DRIFT = 0.5  # Hz; high-pass filters below this are all alike


def clean_empty_room(
    raw: mne.io.BaseRaw,
    recording: Run,
    settings: PreprocessingSettings,
    alignment: Alignment,
    like: mne.Info,
    bad_in_runs: Iterable[str] = (),
) -> Signals:
    """Treat an empty room as the runs that `like` describes were, whoever filtered them."""
    maxwell = bool(sss_rank(like)) and not why_no_maxwell(raw.info)
    origin = alignment.origin if alignment.maxwell else _earlier_origin(like, alignment.origin)
    grade = like.compensation_grade if raw.info["comps"] else None
    alignment = replace(alignment, maxwell=maxwell, origin=origin, compensation=grade)
    raw.info["dev_head_t"] = mne.Transform("meg", "head", alignment.position)
    raw.info["line_freq"] = raw.info["line_freq"] or like["line_freq"]
    if maxwell:  # which would spread a faulty channel over all the others
        raw.info["bads"] += channels_among(meg_names(raw.info, good=True), bad_in_runs)
    run = clean_run(raw, recording, settings, alignment)
    room = run.sensors()
    # With no brain under it, a sound sensor need not resemble its neighbours.
    room.info["bads"] = [n for n in room.info["bads"] if run.bad_channels.get(n) != "uncorrelated"]
    if any(edges := _narrower(_passband(like), _passband(room.info))):
        band_pass(room, meg_rows(room.info), *edges, fast=False)
        room.info = room.stub().filter(*edges, meg_names(room.info), verbose="error").info
    return room


def _earlier_origin(info: mne.Info, otherwise: np.ndarray) -> np.ndarray:
    """The origin of the Maxwell filtering that the runs came with, in head coordinates."""
    for record in info["proc_history"]:
        sss = record.get("max_info", {}).get("sss_info", {})
        if "origin" in sss and sss.get("frame") == mne.io.constants.FIFF.FIFFV_COORD_HEAD:
            return np.array(sss["origin"], float)
    return otherwise


def _passband(info: mne.Info) -> Interval:
    return info["highpass"], info["lowpass"]


def _narrower(band: Interval, other: Interval) -> tuple[float | None, float | None]:
    """The edges of `band` (Hz) that lie well within `other`."""
    low = band[0] if band[0] >= max(_DRIFT, 1.5 * other[0]) else None
    return low, band[1] if band[1] < 0.8 * other[1] else None


def check_empty_room(
    room: Run,
    info: mne.Info,
    kind: str,
    settings: PreprocessingSettings,
    alignment: Alignment,
    passband: Interval,
    bands: list[Interval],
) -> tuple[mne.Info, int]:
    """Refuse a room that cannot be made like the runs, which will keep `passband`.

    Returns their header `info` with the room's bad channels and projectors, and the number of its
    usable samples. `bands` are those of the analysis, in Hz.
    """
    raw, what = open_run(room), f"The empty room {room.path}"
    room_info, names = raw.info, good_channels(info, kind)
    for name in names:
        find_channel(name, meg_names(room_info), what)
    if difference := other_sensors(helmet(info, names), helmet(room_info, meg_names(room_info))):
        note(f"{what} {difference}. Check that it is from the same system")
    maxwell = bool(alignment.maxwell or sss_rank(info))
    grade = info.compensation_grade if alignment.compensation is None else alignment.compensation
    if problem := (
        _cleaning_problem(room_info, maxwell, grade, alignment.regression)
        or _band_problem(room_info, settings, passband, bands)
    ):
        raise InputError(f"{what} {problem}. Name its original, or another, in input.empty_room.")
    if any(_narrower(_passband(room_info), passband)):
        low, high = _passband(room_info)
        note(
            f"{what} holds {low:g} to {high:g} Hz only, and the runs "
            f"{passband[0]:g} to {passband[1]:g} Hz"
        )
    check_samples(raw, room, settings)
    n_samples = raw.get_data(0, reject_by_annotation="omit", verbose="error").shape[1]
    if maxwell and not sss_rank(room_info):
        check_machine_files(room)
        return info, n_samples  # its bad channels are rebuilt
    applied = [each for each in room_info["projs"] if each["active"]]
    return adapted_header(info, kind, what, room_info["bads"], applied), n_samples


def _cleaning_problem(
    room_info: mne.Info, maxwell: bool, grade: int | None, regression: bool
) -> str | None:
    if sss_rank(room_info) and not maxwell:
        return "is Maxwell filtered and the runs are not"
    if maxwell and not sss_rank(room_info) and (reason := why_no_maxwell(room_info)):
        return f"cannot be Maxwell filtered as the runs are: {reason}"
    if room_info.get("maxshield") and not maxwell:
        return "was recorded with active shielding, and the runs are not Maxwell filtered"
    if (room_info.compensation_grade or 0) != (grade or 0) and not room_info["comps"]:
        return (
            f"lacks the reference channels that would take its CTF gradient compensation from "
            f"order {room_info.compensation_grade or 0} to the runs' {grade or 0}"
        )
    if regression and "ref_meg" not in room_info.get_channel_types():
        return "lacks the reference channels that are regressed out of the runs"
    return None


def _band_problem(
    room_info: mne.Info, settings: PreprocessingSettings, passband: Interval, bands: list[Interval]
) -> str | None:
    if "filter" in settings.steps and settings.band[1] >= room_info["sfreq"] / 2:
        return f"is sampled at {room_info['sfreq']:g} Hz, too slowly for preprocessing.band"
    low, high = _passband(room_info)
    for band in [passband, *bands]:
        if band[1] <= low or band[0] >= high:
            return f"holds {low:g} to {high:g} Hz, and nothing of {band[0]:g} to {band[1]:g} Hz"
    return None
