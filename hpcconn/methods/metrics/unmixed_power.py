"""The correlation of two signals' powers, in a form that mixing at zero lag cannot cause.

Let `x = Im(a conj(b))`, and let `D` be the determinant of the real covariance of `a` and `b`. For
any real mixtures of independent sources, bursting or not, `2 var(x) = D`. For two unmixed sources
without coherence, `2 var(x) - D` is the covariance of their powers.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from hpcconn.methods.metrics.metric import Family, Metric, pooled_samples
from hpcconn.numerics.pairs import StripValues

_SAMPLE_BLOCK, _COLUMN_BLOCK = 512, 512


def _products(samples: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The signals' parts (2, sample, signal), and their squares and product (3, sample, signal)."""
    real, imag = samples.real @ weights.T, samples.imag @ weights.T
    return np.array([real, imag]), np.array([real * real, imag * imag, real * imag])


def _at_one_frequency(samples: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    real, imag, square = np.zeros((3, len(rows), len(columns)))
    moments = [np.zeros((2, len(each))) for each in (rows, columns)]
    for start in range(0, len(samples), _SAMPLE_BLOCK):
        block = samples[start : start + _SAMPLE_BLOCK]
        (a, of_a), (b, of_b) = _products(block, rows), _products(block, columns)
        real += a[0].T @ b[0] + a[1].T @ b[1]
        imag += a[1].T @ b[0] - a[0].T @ b[1]
        square += of_a[1].T @ of_b[0] + of_a[0].T @ of_b[1] - 2 * (of_a[2].T @ of_b[2])
        for sums, products in zip(moments, (of_a, of_b), strict=True):
            power = np.add(products[0], products[1], dtype=np.float64)
            sums += power.sum(axis=0), np.sum(power**2, axis=0)
    n = len(samples)
    (mean_a, square_a), (mean_b, square_b) = (sums / n for sums in moments)
    excess = 2 * (square / n - (imag / n) ** 2) - (np.outer(mean_a, mean_b) - (real / n) ** 2)
    variances = np.outer(square_a - mean_a**2, square_b - mean_b**2)
    # Less variation than this is the rounding error of a constant power.
    varies = np.outer(mean_a**2 < (1 - 1e-5) * square_a, mean_b**2 < (1 - 1e-5) * square_b)
    return excess / np.sqrt(np.where(varies, variances, np.inf))


def unmixed_power_correlation(
    coefficients: Iterable[np.ndarray], rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Float32 (row, column), averaged over the frequencies.

    coefficients: for each frequency, complex (sample, channel).
    rows, columns: real weights (signal, channel) that form the signals from the channels.
    """
    rows, columns = ((each / np.abs(each).max()).astype(np.float32) for each in (rows, columns))
    total, n_frequencies = np.zeros((len(rows), len(columns))), 0
    for samples in coefficients:
        scaled = samples / (np.abs(samples).max() or 1.0)  # powers of teslas would underflow
        for start in range(0, len(columns), _COLUMN_BLOCK):
            part = slice(start, start + _COLUMN_BLOCK)
            total[:, part] += _at_one_frequency(scaled, rows, columns[part])
        n_frequencies += 1
    return (total / n_frequencies).astype(np.float32)


def _strips(
    _: Sequence[Metric], filters: Mapping[str, np.ndarray], samples: Mapping[str, np.ndarray]
) -> StripValues:
    weights = filters["weights"]

    def strip(rows: slice, columns: slice) -> np.ndarray:
        each = pooled_samples(samples)
        return unmixed_power_correlation(each, weights[rows], weights[columns])[None]

    return strip


UNMIXED_POWER_CORRELATION = Metric(
    "unmixed_power_correlation",
    Family("powers", "samples", _strips),
    (-np.inf, np.inf),
    "unmixed power correlation",
    "",
    is_of_envelopes=True,
    sentence="Unmixed power correlation is hpcconn's own, and is unpublished. It is twice the "
    "variance of the imaginary part of two signals' cross-product, less the determinant of their "
    "real covariance, over the product of their powers' standard deviations.",
)
