"""Where the eyes are, and the potentials that they cause."""

import numpy as np

_EYES = np.array([[-0.032, 0.080, -0.005], [0.032, 0.080, -0.005]])  # m, in head coordinates
_NEAR = 0.08  # m: the rows Fp and AF, and F7 to F8


def near_eyes(positions: np.ndarray) -> np.ndarray:
    """Whether each electrode at `positions` (electrode, 3) has large blinks or eye movements."""
    return np.linalg.norm(positions[:, None] - _EYES, axis=2).min(axis=1) < _NEAR


def eye_fields(positions: np.ndarray) -> np.ndarray:
    """(electrode, 3) potentials of one dipole in both eyes, along each axis, less their mean.

    Blinks and looking up, down or sideways give sums of these. The eyes lie outside the skull, so
    a uniform conductor is model enough.
    """
    offsets = positions[:, None] - _EYES
    fields = np.sum(offsets / np.linalg.norm(offsets, axis=2, keepdims=True) ** 3, axis=1)
    return fields - fields.mean(axis=0)
