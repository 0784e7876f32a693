"""The sensors that a header describes, and whether two headers describe the same ones."""

from __future__ import annotations

from dataclasses import dataclass

import mne
import numpy as np

from hpcconn.anatomy.forward.coils import coil_type
from hpcconn.userfiles.textfiles import channel_key

# Fine calibration moves and turns a sensor by less than these.
_MOST_SHIFT = 0.002  # m
_MOST_TURN = 5.0  # degrees


@dataclass(frozen=True)
class Helmet:
    """Plain values, so that an inspection can return them.

    head_position: (4, 4), from device to head coordinates, or None.
    grade: the order of CTF's gradient compensation, or 0.
    frames: (channel, 12), each coil's place in m and its three axes, in device coordinates.
    """

    channels: list[str]
    head_position: list[list[float]] | None
    grade: int
    coil_types: list[int]
    frames: list[list[float]]


def helmet(info: mne.Info, channels: list[str]) -> Helmet:
    by_name = {channel["ch_name"]: channel for channel in info["chs"]}
    sensors, position = [by_name[name] for name in channels], info["dev_head_t"]
    return Helmet(
        channels,
        None if position is None else position["trans"].round(6).tolist(),
        max((int(sensor["coil_type"]) >> 16 for sensor in sensors), default=0),
        [coil_type(sensor) for sensor in sensors],
        np.nan_to_num([sensor["loc"] for sensor in sensors]).round(4).tolist(),
    )


def other_sensors(used: Helmet, other: Helmet) -> str | None:
    """How the channels that both have differ in place, direction or kind, if they do."""
    row_of = {channel_key(name): row for row, name in enumerate(other.channels)}
    found = []
    for name, kind, frame in zip(used.channels, used.coil_types, used.frames, strict=True):
        if (row := row_of.get(channel_key(name))) is None:
            continue
        shift, *chords = np.linalg.norm(np.subtract(frame, other.frames[row]).reshape(4, 3), axis=1)
        # Only a planar gradiometer is changed by a turn about its normal.
        chord = max(chords) if kind // 10 == 301 else chords[2]
        turn = np.degrees(2 * np.arcsin(min(1, chord / 2)))
        if shift > _MOST_SHIFT:
            found.append(f"{name}, which lies {1e3 * shift:.0f} mm away")
        elif turn > _MOST_TURN:
            found.append(f"{name}, which is turned by {turn:.0f} degrees")
        elif kind // 10 != other.coil_types[row] // 10:  # the last digit is a coil's revision
            found.append(f"{name}, which has coil type {other.coil_types[row]} for {kind}")
    if not found:
        return None
    return f"differs from the recording in {len(found)} of its sensors, such as {found[0]}"
