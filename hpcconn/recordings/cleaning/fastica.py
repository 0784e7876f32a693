"""The decomposition of `mne.preprocessing.ICA`, with the same components in the same order.

It is faster by taking the principal components from the covariance. The iterations need double
precision: in single, they often split the heartbeat over several components.
"""

import warnings

import numpy as np

_EMPTY = 1e-9  # of the largest principal component's power
_MOST_ITERATIONS = 200


def fit(
    data: np.ndarray, types: list[str], components: int, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mixing (channel, component), unmixing (component, channel) and mean (channel, 1) of
    (channel, time) `data`, which are overwritten. The components are at most the data's rank."""
    from sklearn.decomposition import FastICA

    mean, n_times = data.mean(axis=1, keepdims=True), data.shape[1]
    data -= mean
    covariance = data @ data.T / (n_times - 1)
    scales = np.empty_like(mean)
    for kind in set(types):
        of_kind = np.array(types) == kind
        within = covariance.diagonal()[of_kind].mean() * (1 - 1 / n_times)
        scales[of_kind] = np.sqrt(within + mean[of_kind].var())
    power, directions = np.linalg.eigh(covariance / scales / scales.T)
    count = min(components, max(2, int(np.sum(power > _EMPTY * power[-1]))))
    power, directions = power[::-1][:count], directions[:, ::-1][:, :count]
    whitening = (directions / np.sqrt(np.maximum(power, 1e-16 * power[0])) / scales).T
    white = whitening @ data
    # MNE's signs, so that a seed starts from the same place.
    signs = np.sign(np.take_along_axis(white, np.abs(white).argmax(axis=1)[:, None], axis=1))
    with warnings.catch_warnings():
        # Nearly Gaussian components never settle, and need not: artifacts are far from Gaussian.
        warnings.filterwarnings("ignore", "FastICA did not converge")
        ica = FastICA(whiten=False, max_iter=_MOST_ITERATIONS, random_state=seed)
        rotation = ica.fit((signs * white).T).components_ * signs.T
    patterns = directions * np.sqrt(np.abs(power)) @ np.linalg.inv(rotation)
    order = np.argsort(-np.sum(patterns**2, axis=0), kind="stable")
    return scales * patterns[:, order], rotation[order] @ whitening, mean
