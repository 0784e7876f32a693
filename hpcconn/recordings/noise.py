"""Noise covariances, and whitening with them."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np

from hpcconn.config.base import Interval
from hpcconn.errors import InputError, note
from hpcconn.recordings.sensors.projectors import add_projectors, projector
from hpcconn.recordings.signal_space import good_channels
from hpcconn.recordings.trials import Trials
from hpcconn.userfiles.damage import opening
from hpcconn.userfiles.reader_warnings import reading
from hpcconn.userfiles.textfiles import channel_key, channels_among, channels_not_among

MOST_MAXWELL_RANK = 99  # of an expansion of order 9; 8 is usual
_FLOOR = 1e-3  # of the median eigenvalue
_EMPTY = 1e-10  # of the largest eigenvalue of the correlations


@dataclass(frozen=True)
class NoiseCovariance:
    """`matrix` is (channel, channel), with the `projectors` applied. `what` names it to users."""

    what: str
    matrix: np.ndarray
    channels: list[str]
    bad_channels: list[str]
    projectors: list[mne.Projection]

    def on(self, channels: list[str]) -> np.ndarray:
        row_of = {channel_key(name): row for row, name in enumerate(self.channels)}
        if absent := channels_not_among(channels, self.channels):
            raise InputError(
                f"{self.what} lacks {len(absent)} of the recording's good channels, such as "
                f"{absent[0]}. Mark them bad, or name another covariance."
            )
        rows = [row_of[channel_key(name)] for name in channels]
        return self.matrix[np.ix_(rows, rows)]


def filled_dimensions(covariance: np.ndarray) -> int:
    """The rank of a (channel, channel) matrix, whatever its channels' units."""
    size = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
    power = np.linalg.eigvalsh(covariance / size / size[:, None])
    return int(np.sum(power > _EMPTY * power[-1]))


def adapted_header(
    info: mne.Info, kind: str, what: str, bad_channels: list[str], projectors: list[mne.Projection]
) -> mne.Info:
    """`info` without what the noise says nothing of: its bad channels and projected fields.

    Whitening would take those for nearly free of noise, and weigh them most.
    """
    info, good = info.copy(), good_channels(info, kind)
    names = channels_not_among(good, bad_channels)
    if lost := channels_among(good, bad_channels):
        if len(names) < max(4, len(lost)):
            raise InputError(f"{what} has {len(lost)} bad channels, which is most. Name another.")
        note(f"{what} has bad channels, which are left out of the analysis: {', '.join(lost)}")
        info["bads"] += lost
    if not projectors:
        return info
    joint = info.copy()
    add_projectors(joint, projectors)
    if more := round(np.trace(projector(info, names) - projector(joint, names))):
        note(
            f"{what} has projectors that the data lack. They are applied, and lower the "
            f"rank by {more}"
        )
        return joint
    return info


def check_covariance(noise: NoiseCovariance, channels: list[str], rank: int, maxwell: bool) -> None:
    """Compare a covariance file with data of this `rank`, which may be `maxwell` filtered."""
    matrix = noise.on(channels)
    filled = filled_dimensions(matrix)
    if 2 * filled < rank:
        raise InputError(
            f"{noise.what} fills {filled} of the data's {rank} dimensions, as when it alone is "
            "Maxwell filtered. Take it from more data, processed like the recording, or lower "
            "input.rank."
        )
    if maxwell and filled > MOST_MAXWELL_RANK and np.count_nonzero(matrix) > len(matrix):
        note(
            f"the data are Maxwell filtered, but {noise.what} has a rank of {filled}. Unless that "
            "comes from regularisation, compute it anew from Maxwell filtered data"
        )


def read_covariance(path: Path) -> NoiseCovariance:
    with opening(path, "is not a whole covariance file ({error}). Save it anew."), reading(path):
        covariance = mne.read_cov(path)
    data = np.diag(covariance.data) if covariance["diag"] else covariance.data
    names, bads = covariance.ch_names, list(covariance["bads"])
    good = ~np.isin(names, bads)
    if not np.isfinite(data[np.ix_(good, good)]).all():
        raise InputError(f"{path} has NaN or infinite values. Compute it anew.")
    data = np.nan_to_num(data, posinf=0, neginf=0)
    applied = [
        each
        for each in covariance["projs"]
        if each["active"] or _is_removed(each, data, names, good)
    ]
    return NoiseCovariance(str(path), data, names, bads, applied)


def _is_removed(
    projection: mne.Projection, matrix: np.ndarray, channels: list[str], good: np.ndarray
) -> bool:
    """MNE's estimators may project a field out of a covariance and leave its projector inactive."""
    row_of = {name: row for row, name in enumerate(channels) if good[row]}
    names, vectors = projection["data"]["col_names"], projection["data"]["data"]
    rows = [row_of[name] for name in names if name in row_of]
    vectors, matrix = vectors[:, np.isin(names, list(row_of))], matrix[np.ix_(rows, rows)]
    return bool(
        np.trace(vectors @ matrix @ vectors.T) < 1e-6 * np.sum(vectors**2 * matrix.diagonal())
    )


def baseline_samples(times: np.ndarray, window: Interval | None) -> np.ndarray:
    start, end = window or (times[0], 0.0)
    step = times[1] - times[0]
    inside = np.flatnonzero((times > start - step / 2) & (times < end + step / 2))
    if len(inside) < 3 or start < times[0] - step or end > times[-1] + step:
        raise InputError(
            f"input.noise_cov: the trials run from {times[0]:.3f} to {times[-1]:.3f} s, and have "
            f"no baseline from {start:g} to {end:g} s. Set input.noise_window."
        )
    return inside


def baseline_covariance(
    trials: Trials, channels: list[str], window: Interval | None, indices: np.ndarray | None = None
) -> np.ndarray:
    """(channel, channel) of the trials at `indices`, or of all."""
    count = len(trials.events if indices is None else indices)
    inside = baseline_samples(trials.times, window)
    total = np.zeros((len(channels),) * 2)
    for _, batch in trials.batches(channels, indices):
        batch = batch[:, :, inside]
        flat = np.hstack(list(batch - batch.mean(axis=2, keepdims=True)))
        total += flat @ flat.T
    return total / (count * (len(inside) - 1))


def whitened(transform: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """(rank, channel) over the same space as `transform`, under which `noise` is the identity."""
    power, axes = np.linalg.eigh(transform @ noise @ transform.T)
    if not np.median(power) > 1e-12 * power[-1]:
        raise InputError(
            f"the noise covariance fills under half of the data's {len(power)} dimensions. Take "
            "it from more data, processed like the recording, or lower input.rank."
        )
    floor = _FLOOR * np.median(power)
    if empty := int(np.sum(power < floor)):
        note(
            f"the noise covariance is nearly empty in {empty} of the data's {len(power)} "
            "dimensions, which get a typical noise level instead"
        )
    return (axes / np.sqrt(np.where(power < floor, np.median(power), power))).T @ transform
