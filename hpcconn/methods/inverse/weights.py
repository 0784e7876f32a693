"""Minimum norm, the choice between it and a beamformer, and the power that weights pass.

Lead fields are (source, dipole, channel). Channels must share one scale: one sensor type, or the
lead field and data whitened alike.
"""

from typing import Literal

import numpy as np

from hpcconn.methods.inverse.beamformer import beamformer_weights, loaded, regularized_inverse
from hpcconn.methods.inverse.orientations import along_principal_directions, orthonormal
from hpcconn.numerics.blocks import fix_sign, times_matrix

PowerOrientation = Literal["max-power", "trace", "normal"]
PowerNormalization = Literal["leadfield", "unit-noise-gain"]

# Depth weighting boosts no source's amplitude by more than this factor, as in MNE.
DEPTH_LIMIT = 10.0


def depth_prior(leadfield: np.ndarray, depth: float) -> np.ndarray:
    """Each source's prior variance (source,): its largest gain to the power `-2 * depth`."""
    gain = np.linalg.eigvalsh(leadfield @ leadfield.mT)[:, -1]
    too_weak = (gain < gain.max() / DEPTH_LIMIT**2) & (gain > 0)
    floor = gain[too_weak].max() if too_weak.any() else gain[gain > 0].min()
    return (floor / np.maximum(gain, floor)) ** depth


def minimum_norm_weights(leadfield: np.ndarray, reg: float, depth: float = 0.0) -> np.ndarray:
    """Weights (source, dipole, channel) that give dipole moments from sensor data.

    reg: MNE-Python's `lambda2` under white noise.
    depth: the exponent of the depth weighting; 0 is none, and MNE-Python uses 0.8.
    """
    weighted = leadfield * depth_prior(leadfield, depth)[:, None, None] if depth else leadfield
    n_channels = leadfield.shape[-1]
    gram = weighted.reshape(-1, n_channels).T @ leadfield.reshape(-1, n_channels)
    return times_matrix(weighted, regularized_inverse(gram, reg) / gram.diagonal().mean())


def scalar_weights(
    method: str,
    leadfield: np.ndarray,
    matrix: np.ndarray,
    reg: float,
    *,
    n_channels: int,
    depth: float = 0.0,
) -> np.ndarray:
    """Real weights (source, channel) for each source's orientation of largest power.

    method: "dics", "lcmv" or "mne". Only the real part of `matrix` (channel, channel) counts.
    Beamformer weights have unit noise gain, since otherwise deep sources, where they amplify
    noise, would seem the strongest. `n_channels` is as in `loaded`.
    """
    if method == "mne":
        return strongest_direction(minimum_norm_weights(leadfield, reg, depth), matrix)
    fitted_to = loaded(matrix.real, reg, n_channels)
    return beamformer_weights(leadfield, fitted_to, scalar=True, unit_noise_gain=True)[:, 0]


def power_weights(
    leadfield: np.ndarray,
    normals: np.ndarray,
    fitted_to: np.ndarray,
    orientation: PowerOrientation = "max-power",
    normalization: PowerNormalization = "leadfield",
    sees_radial: bool = False,
) -> np.ndarray:
    """Beamformer weights (source, 1 to 3, channel) for a power map.

    MEG hardly sees a radial current, and a filter that is to pass one amplifies only noise. So a
    source keeps its two strongest directions, as with `reduce_rank` in MNE. A dipole along its
    normal (source, 3) is scaled by its field, however radial it is. EEG `sees_radial` currents,
    and keeps all three directions, each scaled to the same field size.
    """
    if orientation == "normal":
        leadfield = normals[:, None, :] @ leadfield
    elif sees_radial:
        leadfield = orthonormal(leadfield)
    size = np.linalg.norm(leadfield, axis=(1, 2), keepdims=True)
    if orientation != "normal" and not sees_radial:
        leadfield = along_principal_directions(leadfield)
    return beamformer_weights(
        leadfield / np.where(size > 0, size, 1),
        fitted_to,
        scalar=orientation == "max-power",
        unit_noise_gain=normalization == "unit-noise-gain",
    )


def strongest_direction(weights: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Real weights (source, dipole, channel) -> (source, channel), along the most power."""
    power = times_matrix(weights, np.ascontiguousarray(matrix.real)) @ weights.mT
    return np.einsum("so,soc->sc", fix_sign(np.linalg.eigh(power)[1][..., -1]), weights)


def source_power(weights: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Power (source,), summed over dipoles, for weights (source, [dipole,] channel)."""
    matrix = matrix if np.iscomplexobj(weights) else np.ascontiguousarray(matrix.real)
    passed = times_matrix(weights, matrix).reshape(len(weights), -1)
    return np.vecdot(weights.reshape(passed.shape), passed).real
