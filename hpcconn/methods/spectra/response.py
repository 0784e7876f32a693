"""What an estimator takes in: from which frequencies, and how many independent samples."""

from collections import Counter
from dataclasses import dataclass
from itertools import product

import numpy as np

from hpcconn.methods.spectra.estimators import Basis

_COLUMNS = 64  # at a time
_PRODUCT_ROWS = 1024  # at a time, since many tapers give tens of thousands
_RESOLUTION = 0.1  # Hz
# Another rhythm is taken to lie this far beyond a band's edge: in Hz, or as a share of the edge.
_MARGIN, _RELATIVE_MARGIN = 2.0, 0.2
_NOTABLE_WEIGHT = 0.25


def overlap(first: Basis, second: Basis) -> float:
    """Half the covariance of the two bases' power in white noise of unit variance."""
    total = 0.0
    for (a, left), (b, right) in product(first.blocks, second.blocks):
        start, stop = max(a, b), min(a + len(left), b + len(right))
        if start < stop:
            real = left[start - a : stop - a].view(float), right[start - b : stop - b].view(float)
            for row in range(0, real[0].shape[1], _PRODUCT_ROWS):
                total += np.sum((real[0].T[row : row + _PRODUCT_ROWS] @ real[1]) ** 2)
    return total


def independent_samples(basis: Basis) -> float:
    """How many independent complex samples would estimate white noise as well as one trial does."""
    return basis.gain**2 / (2 * overlap(basis, basis))


def response(basis: Basis, n_points: int) -> np.ndarray:
    """(n_points,): the weight of each frequency of an FFT of that length. They sum to one."""
    # Blocks of one shape share their matrix.
    matrices = {id(matrix): matrix for _, matrix in basis.blocks}
    uses = Counter(id(matrix) for _, matrix in basis.blocks)
    total = np.zeros(n_points)
    for key, matrix in matrices.items():
        for columns in np.split(matrix, range(_COLUMNS, matrix.shape[1], _COLUMNS), axis=1):
            total += uses[key] * np.sum(np.abs(np.fft.fft(columns, n_points, axis=0)) ** 2, axis=1)
    return total / total.sum()


@dataclass(frozen=True)
class Weights:
    """The `weights` (frequency,) with which rhythms at `frequencies` (Hz) count; at most 1."""

    frequencies: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, basis: Basis, sfreq: float) -> "Weights":
        longest = max(len(matrix) for _, matrix in basis.blocks)
        n_points = max(2 * longest, round(sfreq / _RESOLUTION))
        two_sided, frequencies = response(basis, n_points), np.fft.rfftfreq(n_points, 1 / sfreq)
        places = np.arange(len(frequencies))
        weights = two_sided[places] + two_sided[-places]
        return cls(frequencies, weights / weights.max())

    @property
    def reach(self) -> tuple[float, float]:
        """The lowest and the highest frequency that have a quarter of the largest weight."""
        notable = self.frequencies[self.weights >= _NOTABLE_WEIGHT]
        return float(notable[0]), float(notable[-1])

    def takes_in_other_rhythms(self, band: tuple[float, float]) -> bool:
        below, above = (max(_MARGIN, _RELATIVE_MARGIN * edge) for edge in band)
        return self.reach[0] < band[0] - below or self.reach[1] > band[1] + above

    def weakest(self, band: tuple[float, float]) -> tuple[float, float]:
        """The frequency in `band` with the least weight, and that weight."""
        inside = np.linspace(*band, 1 + round((band[1] - band[0]) / _RESOLUTION))
        weights = np.interp(inside, self.frequencies, self.weights)
        return float(inside[weights.argmin()]), float(weights.min())
