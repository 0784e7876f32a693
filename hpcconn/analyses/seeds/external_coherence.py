"""Coherence of every source with a channel from outside the head, such as EMG."""

import numpy as np

from hpcconn.numerics.blocks import matrix_power, times_matrix


def external_coherence(
    weights: np.ndarray, csd: np.ndarray, cross: np.ndarray, power: np.ndarray
) -> np.ndarray:
    """Squared coherence (external, source), each source at its best real orientation.

    weights: (source, orientation, channel). csd: (channel, channel).
    cross: (channel, external), the mean of `sensor * conj(external)`. power: (external,).
    """
    whitener = matrix_power((times_matrix(weights, csd) @ weights.conj().mT).real, -0.5)
    coherency = np.moveaxis(whitener @ times_matrix(weights, cross / np.sqrt(power)), -1, 0)
    # For a real unit vector u, |u'c|^2 = u' Re(c c*) u, which an eigenvector maximises.
    outer = (coherency[..., :, None] * coherency[..., None, :].conj()).real
    return np.clip(np.linalg.eigvalsh(outer)[..., -1], 0, 1)
