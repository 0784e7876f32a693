"""The power at a pair's two ends, and how much of a change of coupling that could explain."""

import numpy as np

from hpcconn.methods.inverse.beamformer import hermitian_inverse
from hpcconn.methods.inverse.orientations import orthonormal
from hpcconn.numerics.blocks import times_matrix

_BATCH = 4096
_MOST_ALIKE = 0.999  # keeps two sources apart whose fields are nearly the same


class PairPowers:
    """Beamformers along each source's direction of most power, which all conditions share.

    leadfield: (source, dipole, channel). fitted_to: the loaded (channel, channel) that they are
    made from. csds: (condition, channel, channel). Both are real.
    """

    def __init__(self, leadfield: np.ndarray, fitted_to: np.ndarray, csds: np.ndarray) -> None:
        fields = orthonormal(leadfield)
        filtered = times_matrix(fields, hermitian_inverse(fitted_to))
        # A beamformer's power is the inverse of its gain, so the least gain wins.
        gains, directions = np.linalg.eigh(filtered @ fields.mT)
        seen = np.argmax(gains > 1e-9 * gains[:, -1:], axis=1)
        strongest = np.take_along_axis(directions.mT, seen[:, None, None], axis=1)
        self._gain = np.take_along_axis(gains, seen[:, None], axis=1)[:, 0]
        scaled = strongest / np.sqrt(self._gain)[:, None, None]
        self._fields, self._weights = (scaled @ fields)[:, 0], (scaled @ filtered)[:, 0]
        self._passed = self._weights @ csds
        self._power = np.vecdot(self._passed, self._weights)

    def alone(self) -> np.ndarray:
        """(condition, source), for a field of unit size."""
        return self._power / self._gain

    def at_ends(self, pairs: np.ndarray) -> np.ndarray:
        """(condition, 2, pair) for `pairs` (2, pair), where neither filter passes the other's
        source. Each alone would cancel what the two share, so that coupling would move its power.
        """
        batches = np.split(pairs, range(_BATCH, pairs.shape[1], _BATCH), axis=1)
        return np.concatenate([self._at_ends(*batch) for batch in batches], axis=2)

    def _at_ends(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        alike = np.vecdot(self._weights[first], self._fields[second])
        alike = np.clip(alike, -_MOST_ALIKE, _MOST_ALIKE)
        cross = np.vecdot(self._passed[:, first], self._weights[second])
        ends = np.array([first, second])
        power = self._power[:, ends]
        unmixed = power - 2 * alike * cross[:, None] + alike**2 * power[:, ::-1]
        return unmixed / ((1 - alike**2) ** 2 * self._gain[ends])


def amplitude_share(higher: np.ndarray, lower: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """(n,): how much of a rise in coherency from `lower` to `higher` (n,) power could explain.

    ratios: (2, n), the power at each end on the higher side, over that on the lower.
    At best, the coupled sources are fully coherent and so make up `lower` of each end's power, a
    rise in power is all theirs, and a fall is all the background's.
    """
    start = np.clip(lower, 0, 1)
    coupled = (start + np.maximum(ratios - 1, 0)) / ratios
    rise = higher - lower
    return (np.sqrt(coupled.prod(axis=0)) - start) / np.where(rise > 0, rise, np.nan)
