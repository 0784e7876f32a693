"""Taking a link out of one subject's cross-spectra, and leaving the power at its ends."""

import numpy as np

from hpcconn.methods.inverse.beamformer import loaded
from hpcconn.pipeline.sources.altered import CrossSpectra

_END_RADIUS = 0.015  # m
_FEWEST_SOURCES = 4  # around an end, however coarse the grid
_MEG_PATTERNS, _EEG_PATTERNS = 4, 6  # two for each direction that the sensors see
_LOADING = 0.05


def around(positions: np.ndarray, source: int) -> np.ndarray:
    """The indices of `positions` (source, 3) whose fields stand for a link's end at `source`."""
    distances = np.linalg.norm(positions - positions[source], axis=1)
    return np.argsort(distances)[: max(_FEWEST_SOURCES, np.sum(distances < _END_RADIUS))]


def end_patterns(fields: np.ndarray, has_electrodes: bool) -> np.ndarray:
    """Orthonormal (rank, pattern) that span most of the `fields` (source, 3, rank) of one end."""
    flat = fields.reshape(-1, fields.shape[2])
    count = min(_EEG_PATTERNS if has_electrodes else _MEG_PATTERNS, flat.shape[1] // 3)
    return np.linalg.svd(flat, full_matrices=False)[2][:count].T


def _without_cross_terms(
    matrices: np.ndarray, fitted_to: np.ndarray, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """`matrices` (..., rank, rank) less what a beamformer for both ends finds between them."""
    patterns, split = np.hstack([first, second]), first.shape[1]
    filtered = np.linalg.solve(fitted_to, patterns)
    weights = np.linalg.pinv(patterns.T @ filtered, 1e-9, hermitian=True) @ filtered.T
    cross = first @ (weights[:split] @ matrices @ weights[split:].T) @ second.T
    return matrices - cross - cross.conj().mT


def _clipped(matrices: np.ndarray) -> np.ndarray:
    values, axes = np.linalg.eigh(matrices)
    return (axes * np.maximum(values, 0)[..., None, :]) @ axes.conj().mT


def without_links(
    spectra: CrossSpectra, links: list[list[np.ndarray]], n_channels: int
) -> CrossSpectra:
    """`links` has the `end_patterns` of each link's two ends."""

    def cleaned(matrices: np.ndarray | None) -> np.ndarray | None:
        if matrices is None or not links:
            return matrices
        for first, second in links:
            mean = matrices.real.reshape(-1, *matrices.shape[-2:]).mean(axis=0)
            fitted_to = loaded(mean, _LOADING, n_channels)
            matrices = _clipped(_without_cross_terms(matrices, fitted_to, first, second))
        return matrices

    csd = cleaned(spectra.csd)
    assert csd is not None
    return CrossSpectra(csd, cleaned(spectra.bins), cleaned(spectra.covariance), spectra.model)
