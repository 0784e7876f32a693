"""Cross-spectral metrics that field spread cannot cause: they need a lag between the sources."""

from collections.abc import Mapping, Sequence

import numpy as np

from hpcconn.methods.metrics.coherence import SPECTRAL
from hpcconn.methods.metrics.metric import Family, Metric
from hpcconn.numerics.jit import kernel
from hpcconn.numerics.pairs import StripValues


@kernel(fastmath=True)
def imaginary(products: np.ndarray, values: np.ndarray, offset: int) -> None:
    """The `TileMetric` of the largest (u' Im(K) v)²: Im(K)'s largest singular value, squared."""
    for row in range(products.shape[2]):
        k11, k12 = products[1, 0, row, 0], products[1, 0, row, 1]
        k21, k22 = products[1, 1, row, 0], products[1, 1, row, 1]
        into = values[row, offset : offset + len(k11)]
        for k in range(len(into)):
            p1, p2, q1, q2 = k11[k] + k22[k], k21[k] - k12[k], k11[k] - k22[k], k21[k] + k12[k]
            twice = np.sqrt(p1 * p1 + p2 * p2) + np.sqrt(q1 * q1 + q2 * q2)
            into[k] = np.float32(0.25) * twice * twice


@kernel(fastmath=True)
def mim(products: np.ndarray, values: np.ndarray, offset: int) -> None:
    """The `TileMetric` of the multivariate interaction measure: Im(K)'s sum of squares."""
    for row in range(products.shape[2]):
        k11, k12 = products[1, 0, row, 0], products[1, 0, row, 1]
        k21, k22 = products[1, 1, row, 0], products[1, 1, row, 1]
        into = values[row, offset : offset + len(k11)]
        for k in range(len(into)):
            into[k] = k11[k] * k11[k] + k12[k] * k12[k] + k21[k] * k21[k] + k22[k] * k22[k]


class PhaseSlope:
    """The phase slope index between signals; positive where the row's leads the column's.

    weights: real (signal, channel). csds: (frequency, channel, channel), frequencies ascending.
    fitted_to: for beamformer weights, the loaded real matrix (channel, channel) that they were
        made from. A beamformer subtracts from each source what correlates with it, which mirrors
        a coupled pair's phase and can reverse its slope. Given this matrix, each pair gets the
        two-source beamformer instead, in which neither filter passes the other's source.
    """

    def __init__(
        self, weights: np.ndarray, csds: np.ndarray, fitted_to: np.ndarray | None = None
    ) -> None:
        metric = csds.real.mean(axis=0) if fitted_to is None else fitted_to
        size = np.sqrt(np.einsum("sc,sc->s", weights @ metric, weights))[:, None]
        self._weights = weights / np.where(size > 0, size, np.inf)
        self._real, self._imag = np.ascontiguousarray(csds.real), np.ascontiguousarray(csds.imag)
        self._power = [np.einsum("sc,sc->s", self._weights @ c, self._weights) for c in self._real]
        self._fitted_to = fitted_to

    def strip(self, rows: slice, columns: slice) -> np.ndarray:
        """Float32 (row, column)."""
        left, right = self._weights[rows], self._weights[columns].T
        slope = np.zeros((len(left), right.shape[1]))
        shared = np.zeros_like(slope) if self._fitted_to is None else left @ self._fitted_to @ right
        previous = np.zeros((2, *slope.shape))
        for real, imag, power in zip(self._real, self._imag, self._power, strict=True):
            cross = left @ real @ right, left @ imag @ right
            _add_slope(*cross, shared, power[rows], power[columns], previous, slope)
        return slope.astype(np.float32)


@kernel(fastmath=True)
def _add_slope(
    real: np.ndarray,
    imag: np.ndarray,
    shared: np.ndarray,
    row_power: np.ndarray,
    column_power: np.ndarray,
    previous: np.ndarray,
    slope: np.ndarray,
) -> None:
    """Add Im(conj(previous) * coherency) for the signals a - shared * b and b - shared * a."""
    for i in range(len(row_power)):
        for j in range(len(column_power)):
            r, a, b = shared[i, j], row_power[i], column_power[j]
            overlap = 2 * r * real[i, j]
            power = (a + r * r * b - overlap) * (b + r * r * a - overlap)
            # Two filters that are the same leave nothing but rounding error.
            scale = 1 / np.sqrt(power) if power > 1e-20 * a * b else 0.0
            x = (real[i, j] * (1 + r * r) - r * (a + b)) * scale
            y = imag[i, j] * (1 - r * r) * scale
            slope[i, j] += previous[0, i, j] * y - previous[1, i, j] * x
            previous[0, i, j], previous[1, i, j] = x, y


def _slope_strips(
    _: Sequence[Metric], filters: Mapping[str, np.ndarray], bins: Mapping[str, np.ndarray]
) -> StripValues:
    slope = PhaseSlope(filters["weights"], bins["csd"], filters.get("fitted_to"))
    return lambda rows, columns: slope.strip(rows, columns)[None]


IMAGINARY_COHERENCE = Metric(
    "imaginary_coherence",
    SPECTRAL,
    (0, 1),
    "squared imaginary coherence",
    "Nolte et al., 2004",
    kernel=imaginary,
    symmetric_exponent=1 / 4,
    sentence="Imaginary coherence was maximised exactly over the sources' orientations.",
)
MIM = Metric(
    "mim",
    SPECTRAL,
    (0, 2),
    "the multivariate interaction measure",
    "Ewald et al., 2012",
    kernel=mim,
    symmetric_exponent=1 / 4,
)
_SLOPE, _ANY = Family("slope", "bins", _slope_strips), (-np.inf, np.inf)
PSI = Metric("psi", _SLOPE, _ANY, "the phase slope index", "Nolte et al., 2008", "antisymmetric")
