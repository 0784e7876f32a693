"""Positions in a header that were never measured: of a sensor, or of the head."""

from __future__ import annotations

from typing import Any

import mne
import numpy as np

from hpcconn.errors import InputError
from hpcconn.methods.inverse.orientations import sphere_centre

USUAL_HELMET_CENTRE = np.array([0.0, 0.013, 0.055])  # in head coordinates, m
_OPM_COILS = range(8000, 9000)
NO_HEAD_POSITION = "has only a placeholder for its head position, which was not measured or read"
HEAD_POSITION_ADVICE = (
    "For KIT, put the marker (.mrk), .elp and .hsp files beside the recording, under its name; "
    "for 4D, its hs_file. Otherwise add the device-to-head transform with MNE."
)


def meg_rows(info: mne.Info) -> np.ndarray:
    """The indices of the MEG sensors, good or bad, without the reference sensors."""
    return mne.pick_types(info, meg=True, ref_meg=False, exclude=())


def _sensors(info: mne.Info) -> list[dict[str, Any]]:
    return [info["chs"][row] for row in meg_rows(info)]


def _is_located(sensor: dict[str, Any]) -> bool:
    return bool(np.isfinite(sensor["loc"]).all() and sensor["loc"][:3].any())


def unlocated_sensors(info: mne.Info) -> list[str]:
    """The MEG sensors whose position or orientation is NaN, or whose position is zero."""
    return [sensor["ch_name"] for sensor in _sensors(info) if not _is_located(sensor)]


def mark_unlocated(info: mne.Info) -> None:
    """Mark those sensors bad. A header with no positions at all is refused where they are used."""
    if len(names := unlocated_sensors(info)) < len(_sensors(info)):
        info["bads"] += [name for name in names if name not in info["bads"]]


def helmet_centre(info: mne.Info) -> np.ndarray:
    """In device coordinates, m."""
    return sphere_centre(
        np.array([each["loc"][:3] for each in _sensors(info) if _is_located(each)])
    )


def has_placeholder_position(info: mne.Info) -> bool:
    """Whether the device-to-head transform is what stands in for one that was not measured.

    That is the identity, unless the sensors are given in head coordinates, as OPMs are and as
    FieldTrip exports them; or what follows from the nominal coil positions of a CTF system.
    """
    sensors = [sensor for sensor in _sensors(info) if _is_located(sensor)]
    if info["dev_head_t"] is None or not sensors:
        return False
    trans = info["dev_head_t"]["trans"]
    if not np.allclose(trans[:3, :3], np.eye(3), atol=1e-5):
        return False
    if np.abs(trans[:3, 3]).max() > 1e-6:
        cardinal = mne.io.constants.FIFF.FIFFV_POINT_CARDINAL
        points = {
            each["ident"]: each["r"] for each in info["dig"] or [] if each["kind"] == cardinal
        }
        coils = np.array([points.get(ident, np.zeros(3)) for ident in (1, 2, 3)])
        nominal = coils[1, 1] * np.array([[-1, 0, 0], [0, 1, 0], [1, 0, 0]])
        return bool(info["ctf_head_t"] and coils.any()) and np.allclose(coils, nominal, atol=1e-6)
    if all(sensor["coil_type"] in _OPM_COILS for sensor in sensors):
        return False
    is_digitised = bool(info["dig"])
    return not (is_digitised and np.linalg.norm(helmet_centre(info) - USUAL_HELMET_CENTRE) < 0.025)


def require_head_position(info: mne.Info, where: object) -> None:
    if has_placeholder_position(info):
        raise InputError(f"{where} {NO_HEAD_POSITION}. {HEAD_POSITION_ADVICE}")
