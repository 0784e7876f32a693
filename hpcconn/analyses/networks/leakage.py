"""Symmetric leakage correction (Colclough et al., 2015), from a covariance alone."""

import numpy as np

from hpcconn.errors import InputError

# Recordings are stored in single precision, whose rounding fills the removed dimensions.
_RANK_TOLERANCE = 1e-11
_MAX_ITERATIONS = 5000


def covariance_rank(covariance: np.ndarray) -> int:
    """The number of independent signals, whatever their units."""
    live = covariance.diagonal() > 0
    deviation = np.sqrt(covariance.diagonal()[live])
    values = np.linalg.eigvalsh(covariance[np.ix_(live, live)] / np.outer(deviation, deviation))
    return int((values > _RANK_TOLERANCE * values.max(initial=0)).sum())


def symmetric_orthogonalization(covariance: np.ndarray) -> np.ndarray:
    """The matrix (parcel, parcel) that turns signals into the nearest uncorrelated ones.

    With signals `Z` and amplitudes `D`, the nearest orthonormal set to `D Z` is
    `inv(sqrt(D C D)) D Z`. That is linear in `Z`, so a stream can be corrected piece by piece.
    """
    rank = covariance_rank(covariance)
    if rank < len(covariance):
        raise InputError(
            f"Leakage correction needs independent parcel signals, but the {len(covariance)} "
            f"parcels have rank {rank}. Use an atlas with at most {rank} parcels, or turn "
            "networks.leakage_correction off."
        )
    values, vectors = np.linalg.eigh(covariance / covariance.diagonal().mean())
    # Working on a square root of the covariance keeps the digits that squaring would lose.
    root = vectors * np.sqrt(np.maximum(values, 0))
    amplitudes = np.ones(len(root))
    for _ in range(_MAX_ITERATIONS):
        left, _, right = np.linalg.svd(amplitudes[:, None] * root)
        orthonormal = left @ right
        previous, amplitudes = amplitudes, np.einsum("ij,ij->i", root, orthonormal)
        if np.abs(amplitudes - previous).max() <= 1e-9 * amplitudes.max():
            break
    return np.linalg.solve(root.T, (amplitudes[:, None] * orthonormal).T).T
