"""Metrics that need single trials: PLV, wPLI and the orthogonalised envelope correlation.

A sample is one complex coefficient: a trial's time point (Morlet), taper, or Fourier bin. Each
metric is taken over all samples at one frequency, then averaged over the frequencies. Source
signals exist only a block at a time, so memory grows with neither the pairs nor the sources.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import scipy

from hpcconn.methods.metrics.metric import Family, Metric, pooled_samples
from hpcconn.numerics.jit import kernel
from hpcconn.numerics.pairs import StripValues

# Sums run in single precision within a block of samples, and in double precision across blocks.
SAMPLE_BLOCK = 256
COLUMN_BLOCK = 256
UNROLL = 4
# The planes of a block of signals.
REAL, IMAG, INVERSE_AMPLITUDE = range(3)


def single_trial_tile(
    metrics: Sequence[str],
    coefficients: Iterable[np.ndarray],
    rows: np.ndarray,
    columns: np.ndarray,
) -> np.ndarray:
    """Values (metric, row, column) between two sets of signals, in single precision.

    coefficients: for each frequency, complex (sample, channel).
    rows, columns: real weights (signal, channel) that form the signals from the channels.
    """
    values = np.zeros((len(metrics), len(rows), len(columns)), np.float32)
    rows, columns = _unit_length(rows), _unit_length(columns)
    n_frequencies = 0
    for samples in coefficients:
        n_frequencies += 1
        scale = np.abs(samples).max() or 1.0  # squares of teslas would underflow
        blocks = [
            _planes(samples[start : start + SAMPLE_BLOCK] / scale)
            for start in range(0, len(samples), SAMPLE_BLOCK)
        ]
        row_signals = [_signals(block, rows) for block in blocks]
        for start in range(0, len(columns), COLUMN_BLOCK):
            part = slice(start, start + COLUMN_BLOCK)
            sums = _Sums(metrics, len(rows), len(columns[part]), len(samples))
            for block, signals in zip(blocks, row_signals, strict=True):
                sums.add(signals, _signals(block, columns[part]))
            for index, metric in enumerate(metrics):
                values[index, :, part] += getattr(sums, metric)()
    values /= n_frequencies
    return values


def _strips(
    metrics: Sequence[Metric], filters: Mapping[str, np.ndarray], samples: Mapping[str, np.ndarray]
) -> StripValues:
    names, weights = [metric.name for metric in metrics], filters["weights"]
    return lambda rows, cols: single_trial_tile(
        names, pooled_samples(samples), weights[rows], weights[cols]
    )


def _gaussian_plv(coherence: np.ndarray) -> np.ndarray:
    """Aydore et al. (2013), for a squared `coherence`."""
    return np.pi / 4 * np.sqrt(coherence) * scipy.special.hyp2f1(0.5, 0.5, 2, coherence)


_FAMILY = Family("trials", "samples", _strips)
PLV = Metric(
    "plv",
    _FAMILY,
    (0, 1),
    "the phase-locking value",
    "Lachaux et al., 1999",
    sees_zero_lag=True,
    from_coherence=_gaussian_plv,
    as_coherency=np.asarray,
    symmetric_exponent=1 / 2,
)
WPLI = Metric(
    "wpli",
    _FAMILY,
    (0, 1),
    "the weighted phase lag index",
    "Vinck et al., 2011",
    as_coherency=np.asarray,
    symmetric_exponent=1 / 2,
)
ENVELOPE_CORRELATION = Metric(
    "envelope_correlation",
    _FAMILY,
    (-1, 1),
    "orthogonalised envelope correlation",
    "Hipp et al., 2012",
    is_of_envelopes=True,
    caution="one source that comes in bursts can give envelope_correlation between its "
    "neighbours, with no coupling. Confirm it with unmixed_power_correlation",
)


def _unit_length(weights: np.ndarray) -> np.ndarray:
    return _ratio(weights, np.linalg.norm(weights, axis=1, keepdims=True)).astype(np.float32)


def _ratio(numerator: np.ndarray | float, denominator: np.ndarray) -> np.ndarray:
    """The quotient, and zero where a signal is flat."""
    return numerator / np.where(denominator > 0, denominator, np.inf)


def _planes(samples: np.ndarray) -> np.ndarray:
    """Complex (sample, channel) -> (2, sample, channel), padded with samples that add nothing."""
    planes = np.zeros((2, len(samples) + -len(samples) % UNROLL, samples.shape[1]), np.float32)
    planes[REAL, : len(samples)], planes[IMAG, : len(samples)] = samples.real, samples.imag
    return planes


def _signals(planes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(3, sample, signal): real part, imaginary part, and one over the amplitude."""
    signals = np.empty((3, planes.shape[1], len(weights)), np.float32)
    np.matmul(planes, weights.T, out=signals[:2])
    _invert_amplitudes(signals)
    return signals


class _Sums:
    """What the metrics add up over samples, for one block of pairs."""

    def __init__(self, metrics: Sequence[str], n_rows: int, n_columns: int, n_samples: int) -> None:
        self.metrics, self.n_samples = metrics, n_samples
        self.phase = np.zeros((2, n_rows, n_columns))
        self.lag = np.zeros((6 if "envelope_correlation" in metrics else 2, n_rows, n_columns))
        self.row_moments, self.column_moments = np.zeros((2, n_rows)), np.zeros((2, n_columns))

    def add(self, a: np.ndarray, b: np.ndarray) -> None:
        if "plv" in self.metrics:
            unit_a, unit_b = a[:2] * a[INVERSE_AMPLITUDE], b[:2] * b[INVERSE_AMPLITUDE]
            stacked_b = np.concatenate(unit_b)
            self.phase[0] += np.concatenate(unit_a).T @ stacked_b
            self.phase[1] += np.concatenate([unit_a[IMAG], -unit_a[REAL]]).T @ stacked_b
        if "envelope_correlation" in self.metrics:
            _add_envelope_sums(a, b, self.lag)
            for moments, signals in (self.row_moments, a), (self.column_moments, b):
                power = signals[REAL] ** 2 + signals[IMAG] ** 2
                moments[0] += np.sqrt(power).sum(axis=0, dtype=np.float64)
                moments[1] += power.sum(axis=0, dtype=np.float64)
        elif "wpli" in self.metrics:
            _add_lag_sums(a, b, self.lag)

    def plv(self) -> np.ndarray:
        return np.minimum(np.sqrt(self.phase[0] ** 2 + self.phase[1] ** 2) / self.n_samples, 1)

    def wpli(self) -> np.ndarray:
        return np.minimum(_ratio(np.abs(self.lag[0]), self.lag[1]), 1)

    def envelope_correlation(self) -> np.ndarray:
        return _correlate_envelopes(self.lag, self.row_moments, self.column_moments, self.n_samples)


@kernel(fastmath=True)
def _invert_amplitudes(signals: np.ndarray) -> None:
    for sample in range(signals.shape[1]):
        real, imag, inverse = signals[0, sample], signals[1, sample], signals[2, sample]
        for index in range(len(real)):
            power = real[index] * real[index] + imag[index] * imag[index]
            inverse[index] = np.float32(1) / np.sqrt(power) if power > 1e-30 else np.float32(0)


@kernel(fastmath=True)
def _add_lag_sums(a: np.ndarray, b: np.ndarray, sums: np.ndarray) -> None:
    """Add up Im(a conj(b)) and its size. Columns are the inner loop, so that it vectorises."""
    n_columns = b.shape[2]
    signed, size = np.empty(n_columns, np.float32), np.empty(n_columns, np.float32)
    for row in range(a.shape[2]):
        signed[:], size[:] = 0, 0
        for first in range(0, a.shape[1], UNROLL):
            r0, r1, r2, r3 = _four(a[REAL], first, row)
            i0, i1, i2, i3 = _four(a[IMAG], first, row)
            real, imag = b[REAL, first : first + UNROLL], b[IMAG, first : first + UNROLL]
            for column in range(n_columns):
                x0 = i0 * real[0, column] - r0 * imag[0, column]
                x1 = i1 * real[1, column] - r1 * imag[1, column]
                x2 = i2 * real[2, column] - r2 * imag[2, column]
                x3 = i3 * real[3, column] - r3 * imag[3, column]
                signed[column] += x0 + x1 + x2 + x3
                size[column] += abs(x0) + abs(x1) + abs(x2) + abs(x3)
        for column in range(n_columns):
            sums[0, row, column] += signed[column]
            sums[1, row, column] += size[column]


@kernel(inline=True)
def _four(plane: np.ndarray, first: int, index: int) -> tuple[float, float, float, float]:
    return (
        plane[first, index],
        plane[first + 1, index],
        plane[first + 2, index],
        plane[first + 3, index],
    )


@kernel(fastmath=True)
def _add_envelope_sums(a: np.ndarray, b: np.ndarray, sums: np.ndarray) -> None:
    """As `_add_lag_sums`, and the sum and sum of squares of both orthogonalised envelopes.

    The part of b that is orthogonal to a has the envelope |Im(a conj(b))| / |a|. Its product
    with a's envelope is thus wPLI's denominator, which the two metrics share.
    """
    n_columns = b.shape[2]
    # Rows of a fixed length let the compiler see that they do not overlap.
    partial = np.empty(6 * COLUMN_BLOCK, np.float32)
    for row in range(a.shape[2]):
        partial[:] = 0
        for first in range(0, a.shape[1], UNROLL):
            r0, r1, r2, r3 = _four(a[REAL], first, row)
            i0, i1, i2, i3 = _four(a[IMAG], first, row)
            w0, w1, w2, w3 = _four(a[INVERSE_AMPLITUDE], first, row)
            real, imag = b[REAL, first : first + UNROLL], b[IMAG, first : first + UNROLL]
            inverse = b[INVERSE_AMPLITUDE, first : first + UNROLL]
            for column in range(n_columns):
                x0 = i0 * real[0, column] - r0 * imag[0, column]
                x1 = i1 * real[1, column] - r1 * imag[1, column]
                x2 = i2 * real[2, column] - r2 * imag[2, column]
                x3 = i3 * real[3, column] - r3 * imag[3, column]
                partial[column] += x0 + x1 + x2 + x3
                x0, x1, x2, x3 = abs(x0), abs(x1), abs(x2), abs(x3)
                partial[COLUMN_BLOCK + column] += x0 + x1 + x2 + x3
                e0, e1, e2, e3 = x0 * w0, x1 * w1, x2 * w2, x3 * w3
                partial[2 * COLUMN_BLOCK + column] += e0 + e1 + e2 + e3
                partial[3 * COLUMN_BLOCK + column] += e0 * e0 + e1 * e1 + e2 * e2 + e3 * e3
                e0, e1 = x0 * inverse[0, column], x1 * inverse[1, column]
                e2, e3 = x2 * inverse[2, column], x3 * inverse[3, column]
                partial[4 * COLUMN_BLOCK + column] += e0 + e1 + e2 + e3
                partial[5 * COLUMN_BLOCK + column] += e0 * e0 + e1 * e1 + e2 * e2 + e3 * e3
        for index in range(6):
            total, part = sums[index, row], partial[index * COLUMN_BLOCK :]
            for column in range(n_columns):
                total[column] += part[column]


@kernel(fastmath=True)
def _correlate_envelopes(sums: np.ndarray, a: np.ndarray, b: np.ndarray, n: int) -> np.ndarray:
    """The mean of both directions' correlations; `a` and `b` hold the plain envelopes' sums."""
    values = np.empty_like(sums[0])
    for i in range(values.shape[0]):
        for j in range(values.shape[1]):
            product = sums[1, i, j]
            with_a = _pearson(product, a[0, i], a[1, i], sums[2, i, j], sums[3, i, j], n)
            with_b = _pearson(product, b[0, j], b[1, j], sums[4, i, j], sums[5, i, j], n)
            values[i, j] = (with_a + with_b) / 2
    return values


@kernel(inline=True)
def _pearson(xy: float, x: float, xx: float, y: float, yy: float, n: int) -> float:
    spread_x, spread_y = n * xx - x * x, n * yy - y * y
    # Less variation than this is the rounding error of a constant envelope.
    varies = (spread_x > 1e-5 * n * xx) & (spread_y > 1e-5 * n * yy)
    return min(max((n * xy - x * y) / np.sqrt(spread_x * spread_y), -1.0), 1.0) if varies else 0.0
