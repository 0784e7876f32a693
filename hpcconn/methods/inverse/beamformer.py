"""Beamformer weights. DICS and LCMV are one formula, given a band's CSD or a covariance."""

import numpy as np

from hpcconn.numerics.blocks import fix_sign, matrix_power, times_matrix


def loaded(matrix: np.ndarray, reg: float, n_channels: int | None = None) -> np.ndarray:
    """C + reg * trace(C) / n * I, in units of the mean channel power trace(C) / n.

    matrix: Hermitian (rank, rank). `n_channels` is n where C has been reduced to its rank, so
    that `reg` means the same before and after Maxwell filtering, as in MNE.
    """
    scale = np.trace(matrix).real / (n_channels or len(matrix))
    if not scale > 0:
        raise ValueError("the cross-spectral density is zero or not finite")
    result = matrix / scale + reg * np.eye(len(matrix))
    if reg < 1e-8 and np.linalg.cond(result) > 1e12:
        raise ValueError("the cross-spectral density is singular: use a larger reg, such as 0.05")
    return result


def hermitian_inverse(matrix: np.ndarray) -> np.ndarray:
    inverse = np.linalg.inv(matrix)
    return (inverse + inverse.conj().T) / 2


def regularized_inverse(
    matrix: np.ndarray, reg: float, n_channels: int | None = None
) -> np.ndarray:
    return hermitian_inverse(loaded(matrix, reg, n_channels))


def beamformer_weights(
    leadfield: np.ndarray, fitted_to: np.ndarray, *, scalar: bool, unit_noise_gain: bool
) -> np.ndarray:
    """Weights (source, dipole, channel) for the lead field (source, dipole, channel).

    fitted_to: the `loaded` matrix (channel, channel) whose power the weights minimise.
    scalar: keep one dipole, in the direction of most power. At unit gain that is the weakest
        direction of the lead field, so leave out those that the sensors hardly see.
    unit_noise_gain: make each source's weights orthonormal, in place of unit gain.
    """
    filtered = times_matrix(leadfield, hermitian_inverse(fitted_to))
    gain = np.vecdot(leadfield[:, None], filtered[:, :, None])  # quicker than many tiny products
    if unit_noise_gain:
        mixing = matrix_power(filtered @ filtered.conj().mT, -0.5)
        power = mixing @ gain @ mixing
    else:
        mixing = power = matrix_power(gain, -1)
    if scalar:
        mixing = fix_sign(np.linalg.eigh(power)[1][..., -1:].mT @ mixing)
    return mixing @ filtered
