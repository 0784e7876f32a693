"""Linear algebra on one small block for each source."""

import numpy as np

_SILENT = 1e-12  # an eigenvalue this far below a source's largest is a direction without a field


def times_matrix(vectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """(..., channel) @ (channel, n) as one product, where numpy would make one for each source."""
    return (vectors.reshape(-1, len(matrix)) @ matrix).reshape(*vectors.shape[:-1], -1)


def matrix_power(blocks: np.ndarray, exponent: float) -> np.ndarray:
    """A power of Hermitian (source, k, k) blocks, with silent directions set to zero."""
    values, vectors = np.linalg.eigh(blocks)
    audible = values > _SILENT * np.abs(values[:, -1:])
    powered = np.where(audible, np.where(audible, values, 1) ** exponent, 0)
    return (vectors * powered[:, None, :]) @ vectors.conj().mT


def fix_sign(vectors: np.ndarray) -> np.ndarray:
    """Make each vector's (last axis) largest entry positive, so that LAPACK's choice is moot."""
    largest = np.take_along_axis(vectors, np.abs(vectors).argmax(axis=-1)[..., None], axis=-1)
    return np.where(largest < 0, -vectors, vectors)
