"""Weighted minimum norm of independent sensor components, each with its own regularisation."""

import warnings

import numpy as np

from hpcconn.analyses.networks.leakage import covariance_rank
from hpcconn.methods.inverse.weights import depth_prior

# However clean a component is, the head model is not exact.
_LEAST_REG = 1e-3


def sensor_components(
    data: np.ndarray, n_components: int, seed: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """FastICA of (time, channel) data, into at most `n_components` and fewer than their rank.

    Returns the mixing matrix (channel, component), the unmixing matrix (component, channel) that
    gives components of unit variance, and the noise: the mean variance along the principal axes
    that were left out.
    """
    from sklearn.decomposition import FastICA
    from sklearn.exceptions import ConvergenceWarning

    data = data - data.mean(axis=0)
    covariance = data.T @ data / len(data)
    rank = covariance_rank(covariance)
    count = max(1, min(n_components, rank - 1))
    values, vectors = np.linalg.eigh(covariance)
    values, vectors = values[::-1], vectors[:, ::-1]
    whitener = (vectors[:, :count] / np.sqrt(values[:count])).T
    with warnings.catch_warnings():
        # Gaussian components have no best rotation, and any one of theirs spans the same data.
        warnings.simplefilter("ignore", ConvergenceWarning)
        rotation = FastICA(whiten=False, random_state=seed).fit(data @ whitener.T).components_
    mixing = vectors[:, :count] * np.sqrt(values[:count]) @ rotation.T
    return mixing, rotation @ whitener, float(values[count:rank].mean()) if rank > count else 0.0


def component_maps(
    leadfield: np.ndarray, mixing: np.ndarray, noise: float, depth: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each component's currents (source, orientation, component), and its `reg` (component,).

    leadfield: (source, orientation, channel). `reg`, as in `minimum_norm_weights`, is the noise
    variance over the component's mean variance at the sensors: a stronger one gets a sharper map.
    """
    fields = leadfield.reshape(-1, leadfield.shape[2]).T
    weighted = fields * np.repeat(depth_prior(leadfield, depth), leadfield.shape[1])
    values, vectors = np.linalg.eigh(weighted @ fields.T)
    reg = np.maximum(noise / np.mean(mixing**2, axis=0), _LEAST_REG)
    solved = vectors @ (vectors.T @ mixing / (values[:, None] + reg * values.mean()))
    return (weighted.T @ solved).reshape(*leadfield.shape[:2], -1), reg
