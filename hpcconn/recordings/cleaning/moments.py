"""Maxwell filtered sensors as the 70 or 80 signals, or moments, of which they are mixtures.

Filtering in time treats all channels alike, so it gives the same when done on the moments.
"""

from __future__ import annotations

from dataclasses import dataclass

import mne
import numpy as np

from hpcconn.anatomy.heads.placeholders import meg_rows
from hpcconn.recordings.raw import meg_names
from hpcconn.recordings.samples import sample_blocks
from hpcconn.recordings.signal_space import MAGNETOMETER_SCALE

MOST_MOMENTS = 80  # of an expansion of order 8
# Of the largest direction's power. Rounding to single precision leaves a hundredth of it at most.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Moments:
    """`raw` has the moments under the names of the first MEG sensors, and the other channels."""

    raw: mne.io.BaseRaw
    mixing: np.ndarray  # (MEG sensor, moment)
    info: mne.Info  # of the sensors; `raw` has the present rate and pass band

    def header(self) -> mne.Info:
        rates = {key: self.raw.info[key] for key in ("sfreq", "highpass", "lowpass")}
        return mne.Info(**{**self.info, **rates})

    def sensors(self) -> mne.io.BaseRaw:
        is_meg = np.isin(self.info["ch_names"], meg_names(self.info))
        is_moment = np.isin(self.raw.ch_names, meg_names(self.info))
        rows, data = self.raw.get_data(), np.empty((len(is_meg), self.raw.n_times))
        data[is_meg], data[~is_meg] = self.mixing @ rows[is_moment], rows[~is_moment]
        return _timed_like(self.raw, data, self.header())


def through_operator(raw: mne.io.BaseRaw, operator: np.ndarray, info: mne.Info) -> Moments:
    """The moments of `operator` (MEG sensor, MEG sensor) times `raw`, whose header is `info`."""
    scales = _scales(info)
    directions, sizes, _ = np.linalg.svd(scales * operator / scales.T)
    basis = _canonical(directions[:, sizes > 1e-10 * sizes[0]])
    return _project(raw, basis.T @ (scales * operator), basis / scales, info)


def from_sensors(raw: mne.io.BaseRaw, rank: int) -> Moments | None:
    """The moments of data that were Maxwell filtered to `rank`. None if more than rounding would
    be lost, as with 16-bit files, or stretches that the filter skipped."""
    if raw.orig_format in ("short", "int") and not raw.preload:
        return None
    scales, meg = _scales(raw.info), meg_rows(raw.info)
    products = np.zeros((len(meg), len(meg)))
    for _, data in sample_blocks(raw):
        sensors = data.T[:, meg]
        products += sensors.T @ sensors
    if not np.isfinite(products).all():
        return None
    power, directions = np.linalg.eigh(scales * products * scales.T)
    kept = power > _ROUNDING * power[-1]
    if not rank <= kept.sum() <= MOST_MOMENTS:
        return None
    basis = _canonical(directions[:, kept])
    return _project(raw, basis.T * scales.T, basis / scales, raw.info)


def _scales(info: mne.Info) -> np.ndarray:
    """(MEG sensor, 1) factors that give both kinds of sensor one size, and so one precision."""
    types = np.array(info.get_channel_types(meg_rows(info)))
    return np.where(types == "mag", MAGNETOMETER_SCALE, 1.0)[:, None]


def _canonical(basis: np.ndarray) -> np.ndarray:
    """An orthonormal basis of the same space, whichever signs and rotation LAPACK chose."""
    probes = np.random.RandomState(0).standard_normal(basis.shape)
    left, _, right = np.linalg.svd(basis.T @ probes)
    return basis @ left @ right


def _project(
    raw: mne.io.BaseRaw, unmixing: np.ndarray, mixing: np.ndarray, info: mne.Info
) -> Moments:
    meg = meg_rows(info)
    others = np.setdiff1d(np.arange(info["nchan"]), meg)
    matrix = np.zeros((len(unmixing), info["nchan"]))
    matrix[:, meg] = unmixing
    unused = np.flatnonzero(~matrix.any(axis=0))
    rows = np.empty((len(matrix) + len(others), raw.n_times))
    for block, data in sample_blocks(raw):
        rows[len(matrix) :, block] = data[others]
        data[unused] = 0  # bad and external channels may hold NaN
        np.matmul(matrix, data, out=rows[: len(matrix), block])
    header = mne.pick_info(info, [*meg[: len(matrix)], *others], verbose="error")
    return Moments(_timed_like(raw, rows, header), mixing, info)


def _timed_like(raw: mne.io.BaseRaw, data: np.ndarray, info: mne.Info) -> mne.io.BaseRaw:
    timed = mne.io.RawArray(data, info, raw.first_samp, verbose="error")
    marks = raw.annotations
    timed.annotations.append(marks.onset, marks.duration, marks.description)
    return timed
