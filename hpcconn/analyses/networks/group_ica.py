"""Networks as the temporally independent components of a group's band-limited power."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hpcconn.errors import InputError

_ROWS_AT_ONCE = 600
# The running reduction keeps more dimensions than asked for, so that the leading ones are accurate.
_LEAST_KEPT = 200
_KEPT_PER_NETWORK = 4


@dataclass(frozen=True)
class GroupNetworks:
    """The result of `group_networks`. Networks are in order of the variance that they explain.

    Attributes
    ----------
    maps : (network, source)
        The change of power for one standard deviation of the time course, in units of a subject's
        root-mean-square fluctuation. The sign makes each map's long tail positive.
    time_courses : a list of (time, network), one for each subject
        Zero mean in each subject, and unit variance over the group.
    stability : (network,)
        The mean absolute correlation of the time course with its match in the other repeats.
    explained : (network,)
        The share of the variance of the group's power.
    converged : bool
        Whether FastICA converged in the repeat that was kept.
    """

    maps: np.ndarray
    time_courses: list[np.ndarray]
    stability: np.ndarray
    explained: np.ndarray
    converged: bool


def group_networks(
    power: Sequence[np.ndarray],
    n_networks: int = 20,
    seed: int = 0,
    *,
    repeats: int = 10,
    standardize: bool = False,
) -> GroupNetworks:
    """Temporal ICA of the subjects' concatenated power.

    Parameters
    ----------
    power : a sequence of (time, source) arrays, one for each subject
        Lengths may differ. Each item is read twice, and only one is held at a time, so the
        sequence may load them on demand. Each source's mean is removed, and each subject is scaled
        to the same total variance.
    n_networks
        The number of principal components that are kept, and of networks.
    seed, repeats
        FastICA runs from `repeats` seeded starts. The run most like the others is returned.
    standardize
        Scale every source to unit variance too. Maps are then correlations.
    """
    if n_networks < 1 or repeats < 2:
        raise InputError(
            f"Expected n_networks >= 1 and repeats >= 2, got {n_networks} and {repeats}."
        )
    axes = _principal_axes(power, n_networks, standardize)
    scores, products, variance = [], np.zeros_like(axes), 0.0
    for subject in range(len(power)):
        parts = []
        for block in _normalized_blocks(power, subject, len(axes), standardize):
            parts.append(block @ axes)
            products += block.T @ parts[-1]
            variance += float(np.vdot(block, block))
        scores.append(np.concatenate(parts))
    joined = np.concatenate(scores)
    values, vectors = np.linalg.eigh(joined.T @ joined / len(joined))
    whitener = vectors / np.sqrt(values)
    rotation, stability, converged = _repeated_ica(joined @ whitener, seed, repeats)

    unmixing = whitener @ rotation.T
    maps = (products @ unmixing).T / len(joined)
    signs = np.where(np.sum(maps**3, axis=1) < 0, -1, 1)
    explained = np.sum(maps**2, axis=1) * len(joined) / variance
    order = np.argsort(-explained, kind="stable")
    if not converged:
        warnings.warn(
            "FastICA did not converge, which is usual when some components are noise. Trust the "
            "networks of high stability only, or ask for fewer.",
            RuntimeWarning,
            stacklevel=2,
        )
    return GroupNetworks(
        (maps * signs[:, None])[order],
        [each @ (unmixing * signs)[:, order] for each in scores],
        stability[order],
        explained[order],
        converged,
    )


def _normalized_blocks(
    power: Sequence[np.ndarray], subject: int, n_sources: int | None, standardize: bool
) -> Iterator[np.ndarray]:
    data = np.asarray(power[subject])
    if data.ndim != 2 or len(data) < 2 or n_sources not in (None, data.shape[1]):
        raise InputError(
            f"power[{subject}]: expected the shape (time, {n_sources or 'source'}) with two times "
            f"or more, got {data.shape}. Pass a list with one array for each subject."
        )
    if np.iscomplexobj(data) or not np.isfinite(data).all():
        raise InputError(f"power[{subject}]: expected finite real values. Leave bad times out.")
    blocks = np.array_split(data, -(-len(data) // _ROWS_AT_ONCE))
    varies = data.max(axis=0) > data.min(axis=0)
    if not varies.any():
        raise InputError(f"power[{subject}] is constant. Leave this subject out.")
    mean = data.mean(axis=0, dtype=np.float64)
    variance = np.sum([np.sum((block - mean) ** 2, axis=0) for block in blocks], axis=0) / len(data)
    scale = varies / np.sqrt(np.where(varies, variance, 1) if standardize else variance.mean())
    for block in blocks:
        yield (block - mean) * scale


def _principal_axes(power: Sequence[np.ndarray], count: int, standardize: bool) -> np.ndarray:
    """(source, count), by incremental group PCA (Smith et al., 2014)."""
    if not len(power):
        raise InputError("power: the list is empty. Pass one (time, source) array a subject.")
    kept = max(_LEAST_KEPT, _KEPT_PER_NETWORK * count)
    summary: list[np.ndarray] = []
    for subject in range(len(power)):
        n_sources = summary[0].shape[1] if summary else None
        for block in _normalized_blocks(power, subject, n_sources, standardize):
            summary = [_leading_rows(np.concatenate([*summary, block]), kept)]
    lengths = np.linalg.norm(summary[0], axis=1)
    rank = int(np.sum(lengths > 1e-6 * lengths[0]))
    if rank < count:
        raise InputError(
            f"n_networks is {count}, but the power has only {rank} independent dimensions. "
            f"Ask for {rank} networks or fewer."
        )
    return (summary[0][:count] / lengths[:count, None]).T


def _leading_rows(rows: np.ndarray, count: int) -> np.ndarray:
    """The first right singular vectors, times their singular values."""
    if rows.shape[1] <= len(rows):
        values, vectors = np.linalg.eigh(rows.T @ rows)
        return (vectors * np.sqrt(np.maximum(values, 0))).T[::-1][:count]
    return np.linalg.eigh(rows @ rows.T)[1].T[::-1][:count].copy() @ rows


def _repeated_ica(
    white: np.ndarray, seed: int, repeats: int
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The most typical rotation of white data, its rows' stability, and whether it converged."""
    from scipy.optimize import linear_sum_assignment
    from sklearn.decomposition import FastICA
    from sklearn.exceptions import ConvergenceWarning

    n, limit = white.shape[1], 500
    rng = np.random.default_rng(seed)
    runs = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        for _ in range(repeats):
            ica = FastICA(whiten=False, w_init=rng.normal(size=(n, n)), max_iter=limit, tol=1e-5)
            runs.append(ica.fit(white))
    agreement = np.zeros((repeats, n))
    for index, run in enumerate(runs):
        for other in runs[:index] + runs[index + 1 :]:
            # The data are white, so these products are correlations between time courses.
            similar = np.abs(run.components_ @ other.components_.T)
            agreement[index] += similar[linear_sum_assignment(similar, maximize=True)]
    agreement = np.minimum(agreement / (repeats - 1), 1)
    best = max(range(repeats), key=lambda i: (runs[i].n_iter_ < limit, agreement[i].mean()))
    return runs[best].components_, agreement[best], bool(runs[best].n_iter_ < limit)
