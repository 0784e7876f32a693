"""What ICA components look like, and how far those of EEG look like eyes or muscle."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import mne
import numpy as np
import scipy

from hpcconn.recordings.cleaning.artifacts import overlaps
from hpcconn.recordings.cleaning.eyes import eye_fields, near_eyes
from hpcconn.recordings.cleaning.filtering import decimated
from hpcconn.recordings.cleaning.runs import RunData, channel_matrix, used_columns
from hpcconn.recordings.raw import sensor_names
from hpcconn.recordings.sensors.electrodes import eeg_names, electrode_positions
from hpcconn.recordings.sensors.projectors import projector
from hpcconn.recordings.spool import Spool, row_groups, time_blocks

LOWEST_RATE = 120.0  # Hz
_WINDOW = 2.0  # s
_SHOWN_WINDOWS = 5
_WINDOWS_AT_ONCE = 64
_SLOW_SHARE = 0.6  # of an eye component's power up to 15 Hz, which lies below 5 Hz
_LEAST_EYE = 1e-5  # V, root mean square: under a degree of gaze
_MUSCLE_BANDS = ((20, 26), (26, 32), (32, 38))  # Hz
_FOCUS = 0.05  # of the electrodes, which hold half of a muscle's map
_HEAD_CENTRE = np.array([0.0, 0.015, 0.04])  # m
_CROWN = np.radians(55)  # no muscle lies nearer to the vertex


@dataclass(frozen=True)
class Description:
    """Time courses are scaled to unit variance. Scores are NaN where they cannot be had."""

    frequencies: np.ndarray  # (frequency,), Hz
    spectra: np.ndarray  # (component, frequency), 1/Hz
    excerpts: np.ndarray  # (component, time): a stretch in which each is fairly large
    sfreq: float  # of the excerpts
    eye_field: np.ndarray  # (component,) share of a slow component's map that the eyes explain
    muscle: np.ndarray  # (component,) power above 20 Hz over that at 5 to 15, if its map fits


def describe(
    runs: Sequence[Callable[[], RunData]], info: mne.Info, mixing: np.ndarray, unmixing: np.ndarray
) -> Description:
    """`runs` load one run each. `mixing` is (good sensor, component); `unmixing` undoes it."""
    names = sensor_names(info, good=True)
    factor = max(1, int(info["sfreq"] // LOWEST_RATE))
    sfreq, weights = info["sfreq"] / factor, unmixing @ projector(info, names)
    length = round(_WINDOW * sfreq)
    places = [at for load in runs for at in _windows(load(), names, weights, factor, length)]
    batches = [slice(at, at + _WINDOWS_AT_ONCE) for at in range(0, len(places), _WINDOWS_AT_ONCE)]

    def read(span: slice, rows: int | slice = slice(None)) -> np.ndarray:
        """(window, component, time)"""
        return np.array([sources[rows, start : start + length] for sources, start in places[span]])

    scales = np.sqrt(np.vstack([read(span).var(axis=2) for span in batches]).mean(axis=0))[:, None]
    total, variances = np.zeros(1, np.float32), []
    for span in batches:
        windows = read(span) / scales
        frequencies, each = scipy.signal.periodogram(windows, sfreq, "hann", detrend="linear")
        total = sum(each, total)
        variances.append(windows.var(axis=2))
    passed = (frequencies >= 1) & (frequencies <= min(info["lowpass"], 0.4 * sfreq))
    frequencies, spectra = frequencies[passed], (total / len(places))[:, passed]
    shown = [read(span, row) / scales[row] for row, span in enumerate(_shown(np.vstack(variances)))]
    excerpts = scipy.signal.detrend(np.reshape(shown, (len(shown), -1)))
    eye_field = muscle = np.full(len(unmixing), np.nan)
    if electrodes := eeg_names(info, good=True):
        maps = mixing[[names.index(name) for name in electrodes]]
        positions = electrode_positions(info, electrodes)
        eye_field = eye_field_scores(maps, positions, frequencies, spectra)
        muscle = muscle_scores(maps, positions, frequencies, spectra)
    return Description(frequencies, spectra, excerpts, sfreq, eye_field, muscle)


def _windows(
    run: RunData, names: list[str], weights: np.ndarray, factor: int, length: int
) -> list[tuple[Spool, int]]:
    """The run's components at a lower rate, with the start of each window outside bad segments."""
    matrix, used = used_columns(weights @ channel_matrix(run.info, run.mixing, names))
    matrix, n_times = matrix.astype(np.float32), run.data.shape[1]
    whole = Spool(len(matrix), n_times, np.float32)
    whole.fill(matrix @ block for block in time_blocks(run.data, used))
    sources = Spool(len(matrix), -(-n_times // factor), np.float32)
    for group in row_groups(range(len(matrix)), n_times):
        sources[group, :] = decimated(whole[group, :], factor)
    sfreq = run.info["sfreq"] / factor
    starts = np.arange(0, sources.shape[1] - length + 1, length)
    is_bad = overlaps(starts / sfreq, (starts + length) / sfreq, run.bad_segments)
    return [(sources, start) for start in (starts if is_bad.all() else starts[~is_bad]).tolist()]


def _shown(variances: np.ndarray) -> list[slice]:
    """The windows that each component shows, from their (window, component) `variances`.

    The largest stretch may be a one-off, so that at the upper quartile is taken.
    """
    count = min(_SHOWN_WINDOWS, len(variances))
    sizes = np.lib.stride_tricks.sliding_window_view(variances, count, axis=0).sum(axis=2)
    starts = sizes.argsort(axis=0, kind="stable")[3 * (len(sizes) - 1) // 4]
    return [slice(start, start + count) for start in starts]


def eye_field_scores(
    maps: np.ndarray, positions: np.ndarray, frequencies: np.ndarray, spectra: np.ndarray
) -> np.ndarray:
    """For `maps` (electrode, component) in V, of time courses with unit variance.

    The frontal lobes give such maps too, but small ones, or with rhythms.
    """
    if near_eyes(positions).sum() < 2 or not len(frequencies):
        return np.full(len(spectra), np.nan)
    maps = maps - maps.mean(axis=0)
    fields = np.linalg.qr(eye_fields(positions))[0]
    explained = np.sum((fields.T @ maps) ** 2, axis=0) / np.sum(maps**2, axis=0)
    is_large = np.abs(maps).max(axis=0) > _LEAST_EYE
    return np.where(is_large & is_slow(frequencies, spectra), explained, 0)


def is_slow(frequencies: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """Whether each of `spectra` (component, frequency) is as slow as the eyes' movements are."""
    slow, whole = (
        spectra[:, (frequencies >= 1) & (frequencies < top)].sum(axis=1) for top in (5, 15)
    )
    return slow > _SLOW_SHARE * whole


def muscle_scores(
    maps: np.ndarray, positions: np.ndarray, frequencies: np.ndarray, spectra: np.ndarray
) -> np.ndarray:
    """For `maps` (electrode, component). A rhythm fills one band, and a muscle all of them."""

    def power(low: float, high: float) -> np.ndarray:
        return spectra[:, (frequencies >= low) & (frequencies < high)].mean(axis=1)

    bands = [band for band in _MUSCLE_BANDS if frequencies.max(initial=0) > np.mean(band)]
    if len(bands) < 2:
        return np.full(len(spectra), np.nan)
    ratio = np.min([power(*band) for band in bands], axis=0) / power(5, 15)
    shares = maps**2 / np.sum(maps**2, axis=0)
    count = max(1, round(_FOCUS * len(maps)))
    is_focal = np.sort(shares, axis=0)[-count:].sum(axis=0) > 0.5
    peaks = positions[shares.argmax(axis=0)] - _HEAD_CENTRE
    is_at_rim = peaks[:, 2] < np.cos(_CROWN) * np.linalg.norm(peaks, axis=1)
    return np.where(is_focal & is_at_rim, ratio, 0)
