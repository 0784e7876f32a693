"""How to pool CSDs so that a filter fitted to the pool favours none of them.

A beamformer suppresses the noise of the samples that it was fitted to, in proportion to their
weight. Let `shared[i, j]` be the weight that estimate i's samples have in estimate j, on average.
A pool with the weights `a` then suppresses estimate i by `shared @ a`, which must be level.
"""

from collections.abc import Sequence
from functools import cache
from itertools import product

import numpy as np
import scipy

from hpcconn.methods.spectra.estimators import Basis
from hpcconn.methods.spectra.response import overlap


def _level_weights(shared: np.ndarray) -> np.ndarray:
    weights = scipy.optimize.nnls(shared / shared.max(), np.ones(len(shared)))[0]
    return weights / weights.sum()


def condition_weights(trials: Sequence[np.ndarray], subtract_evoked: bool) -> np.ndarray:
    """(condition,), from each one's trial indices. Without shared trials, these are its count."""
    counts = np.array([len(indices) for indices in trials])
    overlap = np.array([[len(np.intersect1d(a, b)) for b in trials] for a in trials])
    # Subtracting the average uses up one trial.
    size = np.sqrt(counts * np.maximum(counts - subtract_evoked, 1))
    return _level_weights(overlap / np.outer(size, size))


def _mean_overlap(first: list[Basis], second: list[Basis]) -> float:
    return float(np.mean([overlap(*pair) for pair in product(first, second)]))


def span_weights(window: list[Basis], baseline: list[Basis]) -> np.ndarray:
    """(2,), of the CSDs of these two, where each is the mean over its bases."""
    both = (window, baseline)
    return _level_weights(np.array([[_mean_overlap(a, b) for b in both] for a in both]))


def piece_weights(basis: Basis, starts: np.ndarray, baseline: list[Basis]) -> np.ndarray:
    """(window,), followed by the baseline's if it has any bases.

    starts: (window, piece), the samples by which `basis` is delayed in each piece.
    """
    at_lag = np.vectorize(cache(lambda lag: overlap(basis, basis.delayed(lag))), [float])
    shared = at_lag(np.abs(starts[:, None] - starts)).mean(axis=2)
    if baseline:
        edge = [_mean_overlap([*map(basis.delayed, each)], baseline) for each in starts]
        shared = np.column_stack([shared, edge])
        shared = np.vstack([shared, [*edge, _mean_overlap(baseline, baseline)]])
    return _level_weights(shared)
