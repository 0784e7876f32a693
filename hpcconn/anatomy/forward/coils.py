"""The sensors' coils as integration points, from the definitions that MNE ships."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from importlib import resources
from typing import Any

import mne
import numpy as np

from hpcconn.anatomy.forward.bem import Coils
from hpcconn.errors import InputError

_ACCURATE = 2


@cache
def _definitions() -> dict[int, np.ndarray]:
    """By coil type, (point, 7): weight, position and normal in the coil's frame."""
    text = resources.files("mne").joinpath("data", "coil_def.dat").read_text("utf-8")
    lines = (line.split() for line in text.splitlines() if line.strip() and line[0] != "#")
    definitions = {}
    for _, kind, accuracy, n_points, *_ in lines:
        points = np.array([next(lines) for _ in range(int(n_points))], float)
        if int(accuracy) == _ACCURATE:
            points[:, 4:] /= np.linalg.norm(points[:, 4:], axis=1, keepdims=True)
            definitions[int(kind)] = points
    return definitions


def coil_problem(info: mne.Info, channels: list[str]) -> str | None:
    """Why no lead field can be computed for `channels`."""
    if grade := info.compensation_grade:
        if not (info["comps"] and len(mne.pick_types(info, ref_meg=True, exclude=()))):
            return (
                f"the data have CTF gradient compensation of order {grade}, but have lost the "
                "reference channels that their lead field needs. Save them with those, as in "
                'pick(["meg", "ref_meg"]), or name ready-made models in anatomy.forward.'
            )
        channels = compensation(info, channels)[0]
    return _undefined_coil(info, channels)


def _undefined_coil(info: mne.Info, channels: list[str]) -> str | None:
    types = {channel["ch_name"]: coil_type(channel) for channel in info["chs"]}
    for name in channels:
        if types[name] not in _definitions():
            return (
                f"channel {name} has coil type {types[name]}, which MNE does not define. Make the "
                "forward models yourself, and name them in anatomy.forward."
            )
    return None


def coil_type(channel: Mapping[str, Any]) -> int:
    return int(channel["coil_type"]) & 0xFFFF  # the rest is CTF's compensation grade


def modelled_sensors(info: mne.Info) -> list[str]:
    """The MEG sensors, good or bad, whose coils have a definition and a place."""
    sensors = (info["chs"][i] for i in mne.pick_types(info, meg=True, ref_meg=False, exclude=()))
    return [
        sensor["ch_name"]
        for sensor in sensors
        if coil_type(sensor) in _definitions() and np.isfinite(sensor["loc"]).all()
    ]


def coils_in_head(info: mne.Info, channels: list[str]) -> Coils:
    if problem := _undefined_coil(info, channels):
        raise InputError(problem)
    by_name = {channel["ch_name"]: channel for channel in info["chs"]}
    points, directions = [], []
    for name in channels:
        definition = _definitions()[coil_type(by_name[name])]
        frame = by_name[name]["loc"].reshape(4, 3)
        points.append(frame[0] + definition[:, 1:4] @ frame[1:])
        directions.append(definition[:, :1] * definition[:, 4:] @ frame[1:])
    to_head = info["dev_head_t"]
    return Coils(
        mne.transforms.apply_trans(to_head, np.vstack(points)),
        mne.transforms.apply_trans(to_head, np.vstack(directions), move=False),
        np.cumsum([0, *map(len, points)]),
    )


def compensation(info: mne.Info, channels: list[str]) -> tuple[list[str], np.ndarray | None]:
    """The coils that `channels` read, and the (channel, coil) matrix of CTF's gradient, if any."""
    if not info.compensation_grade:
        return channels, None
    info = mne.pick_info(info, mne.pick_types(info, meg=True, ref_meg=True, exclude=()))
    identity = mne.io.RawArray(np.eye(info["nchan"]), info, verbose="error")
    undo = identity.apply_gradient_compensation(0, verbose="error").get_data()
    rows = [info["ch_names"].index(name) for name in channels]
    return info["ch_names"], np.linalg.inv(undo)[rows]
