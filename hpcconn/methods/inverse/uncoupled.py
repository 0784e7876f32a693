"""The sensors' covariance as independent sources alone would make it (Wipf et al., 2010)."""

from dataclasses import dataclass

import numpy as np
import scipy

from hpcconn.methods.inverse.field_errors import with_field_errors
from hpcconn.methods.inverse.orientations import along_principal_directions
from hpcconn.numerics.blocks import matrix_power, times_matrix

# Loading follows the total power, so with more of it, one strong source would change the sampling
# error of every pair. The model's sensor noise keeps it invertible.
MODEL_LOAD = 0.001
_ITERATIONS = 25
_MEDIAN_SQUARE = 0.4549  # of a standard normal
_MOST_SOURCES = 1500  # about 12 mm apart on a cortex; more cost time and fit no better


def modelled_sources(positions: np.ndarray) -> np.ndarray:
    """Rising indices of as many of `positions` (source, 3) as the model takes, spread evenly."""
    if len(positions) <= _MOST_SOURCES:
        return np.arange(len(positions))
    x, y, z = np.ascontiguousarray(positions.T)
    chosen, gaps = [0], np.full(len(positions), np.inf)
    while len(chosen) < _MOST_SOURCES:
        last = chosen[-1]
        np.minimum(gaps, (x - x[last]) ** 2 + (y - y[last]) ** 2 + (z - z[last]) ** 2, out=gaps)
        chosen.append(int(gaps.argmax()))
    return np.sort(chosen)


@dataclass(frozen=True)
class Uncoupled:
    """`matrix` is the model of `target`, both (channel, channel).

    `leadfield` and `sources` are (source, dipole, channel), the latter at the fitted amplitudes.
    """

    matrix: np.ndarray
    target: np.ndarray
    leadfield: np.ndarray
    sources: np.ndarray

    def adjusted(self, positions: np.ndarray) -> np.ndarray:
        """`matrix` with the errors of the strongest fields. `positions` is (source, 3), in m."""
        return with_field_errors(self.matrix, self.target, self.sources, self.leadfield, positions)


def uncoupled_model(
    leadfield: np.ndarray, target: np.ndarray, sees_radial: bool, sensors: np.ndarray | None = None
) -> Uncoupled:
    """The maximum-likelihood `sum(L' P L) + sum(n a a') + v I` for `target` (channel, channel).

    leadfield: (source, 3, channel) of the whole brain. sensors: (sensor, channel), the pattern `a`
    of each sensor's noise. Each source's power and orientation `P`, each `n`, and `v` are free.
    `target` is real and loaded.
    """
    fields = leadfield if sees_radial else along_principal_directions(leadfield)
    fields = fields * np.sqrt(np.trace(target) / 2 / np.sum(fields**2))
    # Where the target is the identity, a product is spared and single precision is enough.
    values, axes = np.linalg.eigh(target)
    whitener = axes / np.sqrt(values)
    white = times_matrix(fields, whitener).astype(np.float32)
    roots = np.tile(np.eye(fields.shape[1]), (len(fields), 1, 1))  # P = root' root
    noise = np.trace(target) / len(target) / 2
    if sensors is None:
        sensors = np.empty((0, len(target)))
    else:
        noise /= 2
        sensors = sensors * np.sqrt(noise * len(target) / np.sum(sensors**2))
    sensor_noise = sensors @ whitener

    def sources(fields: np.ndarray) -> np.ndarray:
        scaled = (roots.astype(fields.dtype) @ fields).reshape(-1, len(target))
        return scaled.T @ scaled

    for _ in range(_ITERATIONS):
        inverse = _inverse(sources(white) + sensor_noise.T @ sensor_noise + np.diag(noise / values))
        filtered = times_matrix(white, inverse.astype(np.float32))
        modelled, observed = (
            np.vecdot(filtered[:, :, None], other[:, None]).astype(np.float64)
            for other in (white, filtered)
        )
        powers = roots.mT @ roots
        roots = _root(_solve(modelled, powers @ observed @ powers))
        noise *= np.sqrt(np.sum(inverse**2 / values) / np.sum(inverse.diagonal() / values))
        seen = sensor_noise @ inverse
        sensor_noise *= (np.vecdot(seen, seen) / np.vecdot(seen, sensor_noise))[:, None] ** 0.25
    sensor_noise = sensor_noise @ (axes * np.sqrt(values)).T
    matrix = sources(fields) + sensor_noise.T @ sensor_noise + noise * np.eye(len(target))
    return Uncoupled(matrix, target, fields, roots @ fields)


def sampled_model(model: np.ndarray, csd: np.ndarray, seed: int) -> np.ndarray:
    """A CSD (channel, channel) of the `model`'s sources, with the sampling error that `csd` has.

    Sampling error gives all pairs some coherence, and how much depends on the powers and on the
    loading. `model` includes MODEL_LOAD; the result does not. One `seed` gives all conditions the
    same draws, which then cancel in their contrast.
    """
    values, axes = np.linalg.eigh(model)
    root = (axes * np.sqrt(np.maximum(values - MODEL_LOAD, 1e-6 * values[0]))) @ axes.T
    # Without coupling, an imaginary coherency has the variance 1 / (2 samples).
    power = np.maximum(np.sum(axes * (csd.real @ axes), axis=0), 1e-300)
    squares = (axes.T @ csd.imag @ axes) ** 2 / np.outer(power, power)
    error = 2 * np.median(squares[np.triu_indices(len(csd), 1)]) / _MEDIAN_SQUARE
    # More samples than these differ only in the size of their error.
    n_drawn = int(np.clip(1 / max(error, 1e-12), 1, 4 * len(csd)))
    samples = np.random.default_rng(seed).standard_normal((n_drawn, len(csd), 2)) @ [1, 1j]
    weight = min(1.0, np.sqrt(n_drawn * error))
    white = weight * (samples.T @ samples.conj()) / (2 * n_drawn) + (1 - weight) * np.eye(len(csd))
    return root @ white.real @ root + 1j * (root @ white.imag @ root)


def _inverse(positive: np.ndarray) -> np.ndarray:
    upper = scipy.linalg.lapack.dpotri(np.linalg.cholesky(positive).T)[0]
    return upper + np.triu(upper, 1).T


def _determinants(blocks: np.ndarray) -> np.ndarray:
    """(source, 1, 1) of positive semidefinite (source, 2, 2)."""
    return np.maximum(
        blocks[:, :1, :1] * blocks[:, 1:, 1:] - blocks[:, :1, 1:] * blocks[:, 1:, :1], 0
    )


def _root(blocks: np.ndarray) -> np.ndarray:
    """The square roots of positive semidefinite (source, k, k)."""
    if blocks.shape[1] != 2:
        return matrix_power(blocks, 0.5)
    size = np.sqrt(_determinants(blocks))
    length = np.sqrt(np.maximum(blocks[:, :1, :1] + blocks[:, 1:, 1:] + 2 * size, 1e-300))
    return (blocks + size * np.eye(2)) / length


def _solve(gain: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The positive semidefinite P (source, k, k) with P gain P = wanted."""
    gain = (gain + gain.mT) / 2
    if gain.shape[1] != 2:
        root, inverse_root = matrix_power(gain, 0.5), matrix_power(gain, -0.5)
        return inverse_root @ matrix_power(root @ wanted @ root, 0.5) @ inverse_root
    of_gain, of_wanted = _determinants(gain), _determinants(wanted)
    adjugate = gain[:, ::-1, ::-1] * [[1, -1], [-1, 1]]
    trace = np.sum(gain * wanted, axis=(1, 2), keepdims=True)
    length = np.sqrt(np.maximum(trace + 2 * np.sqrt(of_gain * of_wanted), 1e-300))
    return (
        wanted + np.sqrt(of_wanted / np.where(of_gain > 0, of_gain, np.inf)) * adjugate
    ) / length
