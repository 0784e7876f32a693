"""How to pool CSDs so that a filter fitted to the pool favours none of them.

A beamformer suppresses the noise of the samples that it was fitted to, in proportion to their
weight. Let `shared[i, j]` be the weight that estimate i's samples have in estimate j, on average.
A pool with the weights `a` then suppresses estimate i by `shared @ a`, which must be level.
"""

from collections.abc import Sequence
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


def span_weights(window: list[Basis], baseline: list[Basis]) -> np.ndarray:
    """(2,), of the CSDs of these two, where each is the mean over its bases."""

    def shared(first: list[Basis], second: list[Basis]) -> float:
        return float(np.mean([overlap(*pair) for pair in product(first, second)]))

    both = (window, baseline)
    return _level_weights(np.array([[shared(a, b) for b in both] for a in both]))
