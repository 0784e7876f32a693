"""Limits for a subject's EEG trials that follow from those trials, and the repair of a few
electrodes in a trial.

The electrodes predict one another, through the covariance of the subject's trials. What the head
sends to the scalp is mostly predicted, however large, and a fault in one electrode is not. Such
an electrode is replaced by its prediction. A trial that is still far larger than usual is lost.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from hpcconn.config.preprocessing import RejectSettings

MOST_REPAIRED_TRIALS = 0.25  # of a condition, in one electrode
FEWEST_TRIALS = 5  # to tell what is usual
_ALPHA = (7.0, 14.0)  # Hz
_LOADING = 1e-3
_LEAST_FAULT = 2.0  # times the usual size of an electrode
_MOST_SPREAD = 1.5  # of the median size over the lower quartile; 1.15 in steady EEG
_VISIBLE = 0.1  # of an electrode's signal, after the projectors


@dataclass(frozen=True)
class Verdict:
    is_kept: bool
    repaired: list[int]


@dataclass(frozen=True)
class Limits:
    """What is usual in a subject. Sizes are peak to peak, and leave out the alpha band."""

    projection: np.ndarray  # (electrode, electrode): removes the reference, bridges and components
    precision: np.ndarray  # (electrode, electrode): the inverse covariance after that
    usual_size: np.ndarray  # (electrode,), V
    usual_error: np.ndarray  # (electrode,) of `precision @ trial`, the scaled error of prediction

    def judge(self, trial: np.ndarray, sfreq: float, settings: RejectSettings) -> Verdict:
        """Keep, repair or reject a trial, which is (electrode, time) in V, in any reference."""
        judged = without_alpha(trial, sfreq)
        faulty: list[int] = []
        most = most_repairs(settings, len(trial))
        while most and (worst := self._worst(judged, faulty, settings.eeg_ratio)) is not None:
            if len(faulty) == most:
                return Verdict(False, [])
            faulty.append(worst)

        def sizes(data: np.ndarray) -> np.ndarray:
            return np.ptp(self.projection @ repaired(data, self.precision, faulty), axis=1)

        is_usual = (sizes(judged) <= settings.eeg_ratio * self.usual_size).all()
        return Verdict(bool(is_usual and sizes(trial).max() <= settings.eeg), sorted(faulty))

    def _worst(self, judged: np.ndarray, faulty: list[int], ratio: float) -> int | None:
        """The electrode that best explains what the others, but the `faulty`, fail to predict."""
        errors = np.ptp(self.precision @ repaired(judged, self.precision, faulty), axis=1)
        visible = self.projection.diagonal()
        weights = np.where(visible > _VISIBLE, self.precision.diagonal(), np.inf)
        # A well-predicted electrode has unusual errors that are too small to matter.
        matters = visible * errors / weights > _LEAST_FAULT * np.median(self.usual_size)
        is_faulty = matters & (errors > ratio * self.usual_error)
        return int(np.argmax(is_faulty * errors / np.sqrt(weights))) if is_faulty.any() else None


def most_repairs(settings: RejectSettings, n_electrodes: int) -> int:
    return int(np.ceil(round(settings.repair * n_electrodes, 6)))


def repaired(data: np.ndarray, precision: np.ndarray, faulty: Sequence[int]) -> np.ndarray:
    """(electrode, time) `data`, with the `faulty` electrodes as all others predict them."""
    if not len(faulty):
        return data
    mended, rows = data.copy(), precision[list(faulty)]
    mended[list(faulty)] -= np.linalg.pinv(rows[:, faulty], hermitian=True) @ rows @ data
    return mended


def with_repairs(
    rows: np.ndarray, electrode_rows: Sequence[int], precision: np.ndarray, faulty: Sequence[int]
) -> np.ndarray:
    """`repaired` for a run's (row, time) data, of which `electrode_rows` are the electrodes."""
    if not len(faulty):
        return rows
    mended = rows.copy()
    mended[list(electrode_rows)] = repaired(rows[list(electrode_rows)], precision, faulty)
    return mended


def without_alpha(data: np.ndarray, sfreq: float) -> np.ndarray:
    """(..., time). Alpha comes and goes by a factor of ten, and no artefact keeps to its band."""
    cosines = scipy.fft.dct(data.astype(float))
    frequencies = np.arange(data.shape[-1]) * sfreq / (2 * data.shape[-1])
    cosines[..., (frequencies > _ALPHA[0]) & (frequencies < _ALPHA[1])] = 0
    return scipy.fft.idct(cosines)


def learn_limits(
    trials: Sequence[np.ndarray],
    conditions: Sequence[np.ndarray],
    projection: np.ndarray,
    sfreq: float,
    settings: RejectSettings,
) -> Limits:
    """From `trials` of (electrode, time). `conditions` have the indices of their trials.

    Faults distort the covariance, so it is taken again from the trials that it repairs and keeps.
    """
    first = _limits(trials, conditions, projection, _precision(trials, projection), sfreq)
    verdicts = [first.judge(trial, sfreq, settings) for trial in trials]
    mended = [
        repaired(trial, first.precision, verdict.repaired)
        for trial, verdict in zip(trials, verdicts, strict=True)
    ]
    kept = [trial for trial, verdict in zip(mended, verdicts, strict=True) if verdict.is_kept]
    if len(kept) < FEWEST_TRIALS:
        return first
    precision = _precision(kept, projection)
    second = _limits(trials, conditions, projection, precision, sfreq)
    return replace(second, usual_size=_usual_size(mended, conditions, projection, sfreq))


def _precision(trials: Sequence[np.ndarray], projection: np.ndarray) -> np.ndarray:
    """The inverse covariance, in which no trial weighs more than the median trial."""
    powers = np.array([np.var(projection @ trial, axis=1).sum() for trial in trials])
    weights = 1 / np.maximum(powers, max(np.median(powers), 1e-30))
    covariance = np.zeros(projection.shape)
    for weight, trial in zip(weights, trials, strict=True):
        covariance += weight * np.cov(projection @ trial) / len(trials)
    loading = _LOADING / len(covariance) * np.eye(len(covariance))
    return projection @ np.linalg.inv(covariance + loading) @ projection


def _sizes(trials: Sequence[np.ndarray], matrix: np.ndarray, sfreq: float) -> np.ndarray:
    """(trial, row of `matrix`)."""
    return np.array([np.ptp(without_alpha(matrix @ trial, sfreq), axis=1) for trial in trials])


def _usual(sizes: np.ndarray) -> np.ndarray:
    """The median of (trial, electrode) `sizes`, unless most trials are far larger than the rest."""
    lower_quartile, median = np.quantile(sizes, [0.25, 0.5], axis=0)
    return np.minimum(median, _MOST_SPREAD * lower_quartile)


def _usual_size(
    trials: Sequence[np.ndarray],
    conditions: Sequence[np.ndarray],
    projection: np.ndarray,
    sfreq: float,
) -> np.ndarray:
    """Each electrode's usual size in its largest condition, so that no effect counts as a fault."""
    sizes = _sizes(trials, projection, sfreq)
    groups = [sizes, *(sizes[rows] for rows in conditions if len(rows) >= FEWEST_TRIALS)]
    usual = np.max([_usual(group) for group in groups], axis=0)
    return np.maximum(usual, np.median(usual))


def _limits(
    trials: Sequence[np.ndarray],
    conditions: Sequence[np.ndarray],
    projection: np.ndarray,
    precision: np.ndarray,
    sfreq: float,
) -> Limits:
    usual_error = _usual(_sizes(trials, precision, sfreq))
    usual_size = _usual_size(trials, conditions, projection, sfreq)
    return Limits(projection, precision, usual_size, usual_error)


def often_faulty(verdicts: Sequence[Verdict], conditions: Sequence[np.ndarray]) -> list[int]:
    """The electrodes whose repair in so many trials of a condition could pass for an effect.

    The worst comes first.
    """
    shares: dict[int, float] = {}
    for trials in conditions:
        for at, count in Counter(at for index in trials for at in verdicts[index].repaired).items():
            if count > max(2, MOST_REPAIRED_TRIALS * len(trials)):
                shares[at] = max(shares.get(at, 0), count / len(trials))
    return sorted(shares, key=lambda at: (-shares[at], at))
