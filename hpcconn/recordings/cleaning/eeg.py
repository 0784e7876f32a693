"""Bad electrodes and flat stretches. Only a dead electrode is judged in the file's reference."""

from __future__ import annotations

from dataclasses import dataclass

import mne
import numpy as np
import scipy

from hpcconn.config.preprocessing import BadChannelSettings
from hpcconn.errors import note
from hpcconn.recordings.cleaning.artifacts import BAD_SHARE, sample_windows
from hpcconn.recordings.cleaning.bridges import bridged_groups
from hpcconn.recordings.cleaning.eyes import near_eyes
from hpcconn.recordings.events.events import Span
from hpcconn.recordings.sensors.caps import FEWEST
from hpcconn.recordings.sensors.electrodes import eeg_names, electrode_positions

_NEIGHBOURS = 4
_PREDICTORS = 8
_UNRELATED, _RELATED = 0.2, 0.8  # correlations with what the neighbours predict
_FLAT = 0.2  # of the usual amplitude
_LEAST_EEG = 2e-6  # V: a stretch that is larger is not flat, however noisy the rest is
_SHORTED = 5e-7  # V
_FLAT_STEP = 0.2  # s
_DEAD = 0.01  # of the median electrode's amplitude
_SOMETIMES = 0.1  # of the windows: a dead or bridged electrode could differ between conditions


@dataclass(frozen=True)
class ElectrodeFaults:
    bad: dict[str, str]  # name -> "flat", "noisy", "uncorrelated" or "not finite"
    bridges: list[list[str]]  # groups of the other electrodes


def find_electrode_faults(
    raw: mne.io.BaseRaw, settings: BadChannelSettings, skip: list[Span]
) -> ElectrodeFaults:
    """The bad and the bridged electrodes, among those that are not marked bad."""
    names = eeg_names(raw.info, good=True)
    windows = [
        (is_finite, np.cov(data), np.cov(data - np.median(data, axis=0)))
        for is_finite, data in (sample_windows(raw, names, skip) if len(names) >= FEWEST else ())
    ]
    if not windows:
        return ElectrodeFaults({}, [])
    is_finite, as_recorded, covariances = map(np.array, zip(*windows, strict=True))
    sizes = np.sqrt(as_recorded.diagonal(axis1=1, axis2=2))
    positions = electrode_positions(raw.info, names)
    groups = np.arange(len(names))
    if settings.bridges:
        groups = bridged_groups(_differences(covariances), positions, _SOMETIMES)
    causes = {
        "uncorrelated": uncorrelated_electrodes(as_recorded, positions),
        "noisy": _noisy_electrodes(covariances, positions, groups, settings.max_ratio),
        "flat": _ever_flat_electrodes(sizes, names, positions),
        "not finite": np.flatnonzero(~is_finite.all(axis=0)),
    }
    bad = {names[index]: cause for cause, found in causes.items() for index in found}
    is_good = ~np.isin(names, list(bad))
    members = [np.array(names)[is_good & (groups == group)].tolist() for group in np.unique(groups)]
    return ElectrodeFaults(bad, [group for group in members if len(group) > 1])


def _differences(covariances: np.ndarray) -> np.ndarray:
    """(window, electrode, electrode): the standard deviation of one signal less the other."""
    variances = covariances.diagonal(axis1=1, axis2=2)
    return np.sqrt(np.maximum(variances[:, :, None] + variances[:, None] - 2 * covariances, 0))


def _noisy_electrodes(
    covariances: np.ndarray, positions: np.ndarray, groups: np.ndarray, max_ratio: float
) -> np.ndarray:
    """The indices of electrodes that differ from their nearest neighbours far more than is usual.

    With few electrodes a regression would fail on good ones. It serves near the eyes, where a
    blink differs much between neighbours, and yet the other electrodes there predict it.
    """
    is_other = groups[:, None] != groups  # a bridged neighbour has the same noise
    gaps = np.linalg.norm(positions[:, None] - positions, axis=2)
    near = np.where(is_other, gaps, np.inf).argsort(axis=1)[:, :_NEIGHBOURS]
    # (window, electrode): the difference even from the neighbour that is most like it
    alone = np.take_along_axis(_differences(covariances), near[None], axis=2).min(axis=2)
    usual = np.median(alone, axis=1, keepdims=True)
    frontal = np.flatnonzero(near_eyes(positions))
    for index in frontal.tolist():
        predictors = np.union1d(near[index], frontal[is_other[index, frontal]])
        alone[:, index] = np.minimum(alone[:, index], _unpredicted(covariances, index, predictors))
    return np.flatnonzero(np.mean(alone > max_ratio * usual, axis=0) >= BAD_SHARE)


def _regression(covariances: np.ndarray, index: int, predictors: np.ndarray) -> np.ndarray:
    """(electrode,) weights that predict one electrode from the `predictors`, in all windows."""
    pooled = covariances.mean(axis=0)
    among, toward = pooled[np.ix_(predictors, predictors)], pooled[predictors, index]
    weights = np.zeros(len(pooled))
    weights[predictors] = np.linalg.lstsq(among, toward, rcond=1e-10)[0]
    return weights


def _unpredicted(covariances: np.ndarray, index: int, predictors: np.ndarray) -> np.ndarray:
    """(window,) standard deviation of what the regression leaves of a signal."""
    weights = _regression(covariances, index, predictors)
    weights[index] = -1
    return np.sqrt(np.maximum(covariances @ weights @ weights, 0))


def uncorrelated_electrodes(covariances: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The indices of electrodes that record only noise, among neighbours that record EEG.

    `covariances` (window, electrode, electrode) are in the file's reference. A flat electrode is
    not among them, since it may be that reference.
    """
    near = np.linalg.norm(positions[:, None] - positions, axis=2).argsort(axis=1)
    near = near[:, 1 : _PREDICTORS + 1]
    sizes = np.sqrt(covariances.diagonal(axis1=1, axis2=2))
    correlations = np.zeros(sizes.shape)
    for index, predictors in enumerate(near):
        weights = _regression(covariances, index, predictors)
        with_prediction = covariances @ weights
        scale = sizes[:, index] * np.sqrt(np.maximum(with_prediction @ weights, 0))
        np.divide(with_prediction[:, index], scale, correlations[:, index], where=scale > 0)
    is_alone = (correlations < _UNRELATED) & (np.median(correlations[:, near], axis=2) > _RELATED)
    has_signal = sizes >= _DEAD * np.median(sizes, axis=1, keepdims=True)
    return np.flatnonzero(np.mean(is_alone & has_signal, axis=0) >= BAD_SHARE)


def _ever_flat_electrodes(sizes: np.ndarray, names: list[str], positions: np.ndarray) -> np.ndarray:
    """The electrodes that are flat for all or part of the run. `sizes` is (window, electrode)."""
    is_dead = sizes < _DEAD * np.median(sizes, axis=1, keepdims=True)
    for_a_part = (is_dead.mean(axis=0) >= _SOMETIMES) & (is_dead.mean(axis=0) < 1 - _SOMETIMES)
    throughout = flat_electrodes(np.median(sizes, axis=0), names, positions)
    return np.union1d(throughout, np.flatnonzero(for_a_part))


def flat_electrodes(size: np.ndarray, names: list[str], positions: np.ndarray) -> np.ndarray:
    """The indices of electrodes with nearly no `size` (electrode,), except the reference."""
    if not size.any():
        return np.empty(0, int)
    flat = np.flatnonzero(size < _DEAD * np.median(size[size > 1e-6 * size.max()]))
    if len(flat) != 1:
        return flat
    if not _is_reference(size, np.linalg.norm(positions - positions[flat], axis=1)):
        return flat
    note(f"{names[flat[0]]} is flat and its neighbours are small, so it is kept as the reference")
    return flat[:0]


def _is_reference(size: np.ndarray, distance: np.ndarray) -> bool:
    """A reference electrode is zero by definition, and the signals grow with distance from it."""
    size = size[distance.argsort()[1:]]
    growth = scipy.stats.spearmanr(size, np.arange(len(size))).statistic
    return bool(size.argmin() < _NEIGHBOURS and growth > 0.2)


def find_flat_spans(raw: mne.io.BaseRaw) -> list[Span]:
    """Where most good electrodes hardly differ from one another, as in a file's padding."""
    names, sfreq = eeg_names(raw.info, good=True), raw.info["sfreq"]
    length = max(4, round(_FLAT_STEP * sfreq))
    sizes = []
    for start in range(0, raw.n_times, 500 * length):
        data = raw.get_data(names, start, min(start + 500 * length, raw.n_times))
        data -= data.mean(axis=0)
        pieces = np.split(data, range(length, data.shape[1], length), axis=1)
        sizes += [np.median(piece.std(axis=1)) for piece in pieces]
    usual = np.quantile(sizes, 0.75)
    if 0 < usual < _SHORTED:
        note(
            f"the electrodes differ by only {1e6 * usual:.1g} µV, which is too little for EEG. If "
            "they were shorted or not worn, leave the recording out"
        )
    flat = np.array(sizes) <= min(_FLAT * usual, _LEAST_EEG)
    if 0 < raw.n_times % length < 4:  # too short to tell
        flat[-1] = flat[-2:].all()
    edges = np.flatnonzero(np.diff(flat, prepend=False, append=False)).reshape(-1, 2)
    return [(first * length / sfreq, (last * length - 1) / sfreq) for first, last in edges.tolist()]
