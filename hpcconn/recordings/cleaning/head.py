"""Where the head was: in each run, and from moment to moment."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np
import scipy

from hpcconn.errors import InputError
from hpcconn.userfiles.textfiles import parse_numbers, read_text

HEAD_CENTRE = np.array([0.0, 0.0, 0.04])
# Distances are measured at six points of the cortex, so that a rotation counts too.
_PROBES = HEAD_CENTRE + 0.07 * np.vstack([np.eye(3), -np.eye(3)])
_FIT_STEP = 0.25  # s


def mean_position(transforms: Sequence[np.ndarray]) -> np.ndarray:
    """The mean of (4, 4) device-to-head transforms."""
    stack = np.array(transforms)
    if (stack == stack[0]).all():
        return stack[0]
    to_device = np.linalg.inv(stack)
    mean = np.eye(4)
    mean[:3, :3] = (
        scipy.spatial.transform.Rotation.from_matrix(to_device[:, :3, :3]).mean().as_matrix()
    )
    centres = to_device[:, :3, :3] @ HEAD_CENTRE + to_device[:, :3, 3]
    mean[:3, 3] = centres.mean(axis=0) - mean[:3, :3] @ HEAD_CENTRE
    return np.linalg.inv(mean)


def probes_in_device(transforms: np.ndarray) -> np.ndarray:
    """(..., 3, 6) places of the cortex among the sensors, for (..., 4, 4) transforms."""
    return np.linalg.inv(transforms)[..., :3, :] @ np.c_[_PROBES, np.ones(len(_PROBES))].T


def head_distance(transforms: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """RMS distance (m) that the cortex lies from `reference`, for (..., 4, 4) transforms."""
    shifts = probes_in_device(transforms) - probes_in_device(reference)
    return np.sqrt(np.sum(shifts**2, axis=-2).mean(axis=-1))


def read_head_positions(path: Path, raw: mne.io.BaseRaw) -> np.ndarray:
    """A MaxFilter `.pos` file as (time, 10), in the layout of `mne.chpi.read_head_pos`."""
    lines = [line.replace(";", " ").split() for line in read_text(path).split("\n")]
    lines = [line for line in lines if line and not line[0][0].isalpha()]
    if not lines or any(len(line) != 10 for line in lines):
        raise InputError(f"{path} is not a MaxFilter head-position file, with 10 numbers a row.")
    cells = parse_numbers([cell for line in lines for cell in line], str(path))
    positions = np.reshape(cells, (-1, 10))
    times, end = positions[:, 0], raw.first_time + raw.times[-1]
    if times[0] < raw.first_time - 1e-3 or times[-1] > end + 1 or (np.diff(times) <= 0).any():
        raise InputError(
            f"{path} covers {times[0]:g} to {times[-1]:g} s, but its recording {raw.first_time:g} "
            f"to {end:g} s. Check that it belongs to this run and that its times rise."
        )
    return positions[times <= end]


def fit_head_positions(raw: mne.io.BaseRaw) -> np.ndarray | None:
    """(time, 10) positions from a Neuromag system's head coils, or None if they were off."""
    info = raw.info
    frequencies, status_channel, _ = mne.chpi.get_chpi_info(info, "ignore", verbose="error")
    if not len(frequencies) or max(frequencies) > info["lowpass"] or not info["hpi_results"]:
        return None
    if status_channel is not None and mne.chpi.get_active_chpi(raw).max() < 3:
        return None
    amplitudes = mne.chpi.compute_chpi_amplitudes(raw, t_step_min=_FIT_STEP, verbose="error")
    coils = mne.chpi.compute_chpi_locs(info, amplitudes, verbose="error")
    positions = mne.chpi.compute_head_pos(info, coils, verbose="error")
    return positions if len(positions) else None


def movement(raw: mne.io.BaseRaw, positions: np.ndarray | None) -> float | None:
    """The furthest (m) that the head went from where it began. None if it was not tracked.

    Without `positions`, the channels that MaxFilter or a CTF system wrote are used.
    """
    step = max(1, round(_FIT_STEP * raw.info["sfreq"]))
    name_of_kind = {channel["kind"]: channel["ch_name"] for channel in raw.info["chs"]}
    quaternion_names = [
        name_of_kind.get(mne.io.constants.FIFF[f"FIFFV_QUAT_{number}"]) for number in range(1, 7)
    ]
    coil_names = [
        name
        for name in sorted(raw.ch_names)
        if name[:5] == "HLC00" and name[5:6] in "123" and name[6:7] in "123"
    ]
    if positions is not None:
        quaternions = positions[:, 1:7]
    elif all(quaternion_names):
        quaternions = raw.get_data(quaternion_names).T[::step]
        quaternions = quaternions[quaternions.any(axis=1)]
    elif len(coil_names) == 9:
        coils = raw.get_data(coil_names).T[::step]
        coils = coils[coils.all(axis=1)].reshape(-1, 3, 3)
        if not len(coils):
            return None
        return float(np.linalg.norm(coils - coils[0], axis=2).mean(axis=1).max())
    else:
        return None
    if not len(quaternions):
        return None
    transforms = np.tile(np.eye(4), (len(quaternions), 1, 1))
    transforms[:, :3, :3] = mne.transforms.quat_to_rot(quaternions[:, :3])
    transforms[:, :3, 3] = quaternions[:, 3:]
    return float(head_distance(transforms, transforms[0]).max())
