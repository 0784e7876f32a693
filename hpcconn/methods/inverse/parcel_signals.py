"""One signal a parcel: its strongest source's, or its sources' first principal component."""

from collections.abc import Sequence

import numpy as np

from hpcconn.methods.inverse.weights import source_power
from hpcconn.numerics.blocks import fix_sign


def strongest_sources(
    weights: Sequence[np.ndarray],
    matrices: Sequence[np.ndarray],
    parcel_of_source: np.ndarray,
    n_parcels: int,
) -> np.ndarray:
    """Each parcel's source (parcel,) of most power over projected noise; -1 if it has none.

    `weights` (source, channel) and `matrices` (channel, channel) are by condition, and averaged.
    For beamformers this beats a principal component, which follows the noise that the filters of
    a parcel's many silent sources share.
    """
    strength = np.zeros(len(parcel_of_source))
    for filters, matrix in zip(weights, matrices, strict=True):
        gain = np.einsum("sc,sc->s", filters, filters)
        strength += source_power(filters, matrix) / np.where(gain > 0, gain, np.inf)
    strongest = np.full(n_parcels, -1)
    for parcel in np.unique(parcel_of_source[parcel_of_source >= 0]):
        members = np.flatnonzero(parcel_of_source == parcel)
        strongest[parcel] = members[strength[members].argmax()]
    return strongest


def parcel_weights(
    weights: np.ndarray, matrix: np.ndarray, parcel_of_source: np.ndarray, n_parcels: int
) -> np.ndarray:
    """Real weights (parcel, channel) that give each parcel's signal from sensor data.

    weights: real (source, channel), as from `scalar_weights`, or (source, orientation, channel).
    matrix: the CSD or covariance (channel, channel) of the data; only its real part counts.
    parcel_of_source: (source,) indices below `n_parcels`; negative for a source in no parcel.

    A plain mean would cancel the opposite banks of a sulcus, and would depend on each source's
    arbitrary sign. The component is scaled so that sources that all carry one signal give that
    signal. Its sign means nothing. A parcel without sources gets zeros.
    """
    if np.iscomplexobj(weights):
        raise ValueError("Parcel signals need real weights: build them from the CSD's real part.")
    n_channels = weights.shape[-1]
    values, vectors = np.linalg.eigh(np.real(matrix).astype(np.float64))
    root = vectors * np.sqrt(np.maximum(values, 0))
    result = np.zeros((n_parcels, n_channels))
    for parcel in np.unique(parcel_of_source[parcel_of_source >= 0]):
        members = weights[parcel_of_source == parcel]
        rows = members.reshape(-1, n_channels)
        loadings = np.linalg.svd(rows @ root, full_matrices=False)[0][:, 0]
        result[parcel] = fix_sign(loadings) @ rows / np.sqrt(len(members))
    return result
