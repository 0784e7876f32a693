"""What small errors in the fields of the strongest sources add to a model of uncoupled ones.

No lead field is exact: a source lies off the grid, is a patch, or has another skull over it. The
rest of its field rises and falls with it, and so looks like a source coupled to it at zero lag.
"""

import numpy as np

from hpcconn.methods.inverse.orientations import orthonormal

N_STRONGEST = 128
REACH = 0.025  # m; an error is a mixture of the fields around, weighted by exp(-(d / REACH)²)
# More removes more false links, but four times this loses true ones that are 50 mm long.
LENIENCY = 75.0
_LEAST_POWER = 0.1  # of the model's, in any direction: the fit is linear, and can overshoot
_MOST_FREEDOM = 2000.0  # without a limit, data with almost no noise would take endless steps
_TOLERANCE = 1e-4  # with more, processors that round differently give visibly different values


def with_field_errors(
    model: np.ndarray,
    target: np.ndarray,
    sources: np.ndarray,
    leadfield: np.ndarray,
    positions: np.ndarray,
) -> np.ndarray:
    """`model` plus `sum(g d' + d g')`, over the strongest sources' fields `g` and their errors `d`.

    model, target: real (channel, channel). sources: (source, dipole, channel), the fields at the
    model's amplitudes. leadfield: the same at any amplitude. positions: (source, 3) in m.
    The errors are a ridge regression of `target - model`, where `model` is the identity.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    root = np.linalg.cholesky(model)
    whitener, size = np.linalg.inv(root), len(model)
    powers, directions = np.linalg.eigh(sources @ sources.mT)
    strongest = np.argsort(-powers[:, -1], kind="stable")[:N_STRONGEST]
    fields = np.einsum("sd,sdc->sc", directions[strongest, :, -1], sources[strongest])
    white_fields = (fields @ whitener.T).astype(np.float32)
    around = (orthonormal(leadfield).reshape(-1, size) @ whitener.T).astype(np.float32)
    distances = np.linalg.norm(positions[strongest, None] - positions, axis=2)
    nearness = np.where(distances < 5 * REACH, np.exp(-((distances / REACH) ** 2)), 0)
    prior = nearness.repeat(leadfield.shape[1], axis=1)
    prior *= (2 * LENIENCY * powers[strongest, -1] / prior.sum(axis=1))[:, None]
    freedom = np.vecdot(white_fields, white_fields) * (prior @ np.vecdot(around, around))
    prior = (prior / np.maximum(1, freedom / _MOST_FREEDOM)[:, None]).astype(np.float32)

    def explained(left: np.ndarray) -> np.ndarray:
        """At the best fit, the errors are proportional to what is `left` unexplained."""
        weights = prior * (white_fields @ left.reshape(size, size).astype(np.float32) @ around.T)
        half = white_fields.T @ (weights @ around)
        return (half + half.T).astype(np.float64)

    whole = LinearOperator((size**2,) * 2, lambda left: left + explained(left).ravel(), dtype=float)
    residual = whitener @ (target - model) @ whitener.T
    left = cg(whole, residual.ravel(), rtol=_TOLERANCE, maxiter=1000)[0].reshape(size, size)
    values, axes = np.linalg.eigh(np.eye(size) + residual - left)
    axes = root @ axes
    return (axes * np.maximum(values, _LEAST_POWER)) @ axes.T
