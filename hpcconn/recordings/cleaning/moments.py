"""Maxwell filtered sensors as the 70 or 80 signals, or moments, of which they are mixtures.

Filtering in time treats all channels alike, so it gives the same when done on the moments.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import mne
import numpy as np

from hpcconn.anatomy.heads.placeholders import meg_rows
from hpcconn.recordings.cleaning.signals import Signals
from hpcconn.recordings.raw import meg_names
from hpcconn.recordings.samples import sample_blocks
from hpcconn.recordings.signal_space import MAGNETOMETER_SCALE
from hpcconn.recordings.spool import Spool, time_blocks

MOST_MOMENTS = 80  # of an expansion of order 8
# Of the largest direction's power. Rounding to single precision leaves a hundredth of it at most.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Moments:
    """`rows` has the moments under the names of the first MEG sensors, and the other channels."""

    rows: Signals
    mixing: np.ndarray  # (MEG sensor, moment)
    info: mne.Info  # of the sensors; `rows` has the present rate and pass band

    def header(self) -> mne.Info:
        rates = {key: self.rows.info[key] for key in ("sfreq", "highpass", "lowpass")}
        return mne.Info(**{**self.info, **rates})

    def sensors(self) -> Signals:
        is_meg = np.isin(self.info["ch_names"], meg_names(self.info))
        moments, data = self.rows.data, Spool(len(is_meg), self.rows.data.shape[1])
        count = self.mixing.shape[1]
        data.fill((self.mixing @ block for block in time_blocks(moments, slice(count))), is_meg)
        data.fill(time_blocks(moments, slice(count, None)), ~is_meg)
        return replace(self.rows, info=self.header(), data=data)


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

    def blocks() -> Iterator[np.ndarray]:
        for _, data in sample_blocks(raw):
            block = np.empty((len(matrix) + len(others), data.shape[1]))
            block[len(matrix) :] = data[others]
            data[unused] = 0  # bad and external channels may hold NaN
            np.matmul(matrix, data, out=block[: len(matrix)])
            yield block

    header = mne.pick_info(info, [*meg[: len(matrix)], *others], verbose="error")
    rows = Spool(header["nchan"], raw.n_times).fill(blocks())
    signals = Signals(header, rows, raw.first_samp, raw.annotations, [raw.n_times])
    return Moments(signals, mixing, info)
