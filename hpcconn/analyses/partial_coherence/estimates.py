"""Partial coherence from a regularised inverse CSD (Wodeyar and Srinivasan, 2022)."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hpcconn.analyses.partial_coherence.graphical_lasso import MAX_SWEEPS, GraphicalLasso
from hpcconn.analyses.partial_coherence.settings import PENALTIES
from hpcconn.errors import InputError
from hpcconn.outputs.items import NamedItems

# What the default search adds, a step at a time, while its best penalty is its smallest.
FURTHER_PENALTIES = ((0.001, 0.0025, 0.005), (0.0001, 0.00025, 0.0005))
RIDGES = tuple(np.logspace(-6, 2, 33))
# Violations of the optimality conditions, in units of coherency.
SEARCH_TOLERANCE = 1e-4
FINAL_TOLERANCE = 1e-8
# Deviances closer than this, for each node, differ by no more than the search's error.
_TIE = 1e-5
# A saving of deviance for each node, and a share of a node's power, too small for a second step,
# which takes four times as long as the first.
_NEGLIGIBLE = 0.01


@dataclass(frozen=True)
class PartialCoherence:
    """The result of `partial_coherence`.

    Attributes
    ----------
    precision : complex (node, node)
        The inverse CSD, in the inverse of the samples' squared unit. Exactly zero off the graph.
    values : (node, node)
        Squared partial coherence, `|P_ij|^2 / (P_ii P_jj)`, with ones on the diagonal.
    penalty_on, penalty_off : float
        The chosen penalties on and off the structure's edges, as fractions of the largest
        off-diagonal modulus of the CSD.
    penalties : (penalty,)
        The fractions that were searched, rising. The diagonal took the smallest.
    deviance : (penalty on, penalty off)
        Mean held-out `trace(S P) - log det P`. NaN for pairs that were not tried.
    gain : float
        How far the lowest deviance lies below the lowest with equal penalties: what the structure
        adds to the plain graphical lasso.
    converged : bool
        Whether every fit met the optimality conditions.
    """

    precision: np.ndarray
    values: np.ndarray
    penalty_on: float
    penalty_off: float
    penalties: np.ndarray
    deviance: np.ndarray
    gain: float
    converged: bool


@dataclass(frozen=True)
class RidgePartialCoherence:
    """`precision` is `inv(S + ridge * mean(diag(S)) * I)`; `values` are squared."""

    precision: np.ndarray
    values: np.ndarray
    ridge: float


def partial_coherence(
    samples: ArrayLike,
    structure: ArrayLike | None = None,
    *,
    penalties: Sequence[float] = PENALTIES,
    folds: int = 4,
    max_sweeps: int = MAX_SWEEPS,
) -> PartialCoherence:
    """Sparse partial coherence, by the adaptive graphical lasso with cross-validated penalties.

    Parameters
    ----------
    samples : complex or real (sample, node)
        Fourier coefficients in order of time. They are taken to have zero mean: the CSD is
        `S_ij = mean(x_i conj(x_j))`.
    structure : (node, node), optional
        The structural connectome. Two nodes share an edge if either of their two elements is not
        zero. Without it, all pairs take one penalty: the plain graphical lasso.
    penalties
        The fractions of the largest off-diagonal `|S_ij|` to try, on and off the edges, with
        on <= off. The diagonal always takes the smallest. Where the best of the default values is
        their smallest, the search goes on to 0.001, and then to 0.0001 unless the deviance has
        levelled off. Any other list is searched as it is.
    folds
        The number of contiguous parts. Each is fitted in turn, and scored on all the others.
    max_sweeps
        The limit for each fit. Reaching it gives a RuntimeWarning, and `converged` is False.
    """
    data = _checked_samples(samples, folds)
    edges = _checked_edges(structure, data.shape[1])
    grid = np.unique(np.asarray(penalties, float))
    if not len(grid) or not np.all(np.isfinite(grid) & (grid > 0)):
        raise InputError(f"penalties: expected positive fractions, got {list(penalties)}.")
    steps = FURTHER_PENALTIES if are_default(penalties) else ()

    csd = sample_csd(data)
    surface, violations = _search(data, edges, grid, folds, max_sweeps)
    on, off = _best_pair(surface, _TIE * len(edges))
    for taken, step in enumerate(steps):
        if on > 0 or (taken and _has_levelled_off(surface, grid[0], csd)):
            break
        # The diagonal's penalty falls too, so the earlier deviances cannot stand beside the new.
        grid = np.concatenate([step, grid])
        surface, violations = _search(data, edges, grid, folds, max_sweeps)
        on, off = _best_pair(surface, _TIE * len(edges))

    unit = _largest_off_diagonal(csd)
    fit = GraphicalLasso(csd, grid[0] * unit).fit(
        unit * np.where(edges, grid[on], grid[off]), FINAL_TOLERANCE, max_sweeps
    )
    if not fit.converged:
        violations.append(fit.violation)
    if violations:
        warnings.warn(
            f"{len(violations)} graphical lasso fits did not converge in {max_sweeps} sweeps: the "
            f"optimality conditions are missed by up to {max(violations):.1g}. Raise the smallest "
            "penalty or max_sweeps.",
            RuntimeWarning,
            stacklevel=2,
        )
    return PartialCoherence(
        fit.precision,
        squared_normalized(fit.precision),
        float(grid[on]),
        float(grid[off]),
        grid,
        surface,
        float(surface.diagonal().min() - surface[on, off]) if on < off else 0.0,
        not violations,
    )


def are_default(penalties: Sequence[float]) -> bool:
    """Whether a search of these may go on below them."""
    return np.array_equal(np.unique(penalties), PENALTIES)


def ridge_partial_coherence(samples: ArrayLike, *, folds: int = 4) -> RidgePartialCoherence:
    """L2-regularised partial coherence of (sample, node), cross-validated like the sparse one."""
    data = _checked_samples(samples, folds)
    deviance = np.zeros(len(RIDGES))
    for part, rest in split_csds(data, folds):
        powers, axes = np.linalg.eigh(part)
        held_out = np.einsum("ik,ik->k", axes.conj(), rest @ axes).real
        loaded = np.maximum(powers, 0) + np.array(RIDGES)[:, None] * powers.mean()
        deviance += (held_out / loaded + np.log(loaded)).sum(axis=1)
    ridge = float(RIDGES[deviance.argmin()])
    csd = sample_csd(data)
    precision = np.linalg.inv(csd + ridge * csd.diagonal().real.mean() * np.eye(len(csd)))
    precision = (precision + precision.conj().T) / 2
    return RidgePartialCoherence(precision, squared_normalized(precision), ridge)


def squared_normalized(matrix: np.ndarray) -> np.ndarray:
    """Squared coherence of a CSD, or squared partial coherence of its inverse."""
    deviation = np.sqrt(matrix.diagonal().real)
    values = np.abs(matrix / np.outer(deviation, deviation)) ** 2
    np.fill_diagonal(values, 1)
    return values


def sample_csd(samples: np.ndarray) -> np.ndarray:
    """(sample, node) -> (node, node), exactly Hermitian."""
    csd = samples.T @ samples.conj() / len(samples)
    return (csd + csd.conj().T) / 2


def split_csds(samples: np.ndarray, folds: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The CSD of each contiguous part of the samples, and that of all the others."""
    parts = np.array_split(samples, folds)
    sums = [len(part) * sample_csd(part) for part in parts]
    for fold, part in enumerate(parts):
        rest = np.sum(sums[:fold] + sums[fold + 1 :], axis=0)
        yield sums[fold] / len(part), rest / (len(samples) - len(part))


def shuffled(structure: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The same graph with its nodes renamed at random."""
    order = rng.permutation(len(structure))
    return structure[np.ix_(order, order)]


def _search(
    data: np.ndarray, edges: np.ndarray, grid: np.ndarray, folds: int, max_sweeps: int
) -> tuple[np.ndarray, list[float]]:
    """The mean held-out deviance (on, off), and the violations of fits that did not converge."""
    # With no edges, or nothing else, the two penalties cannot be told apart.
    adaptive = 0 < edges.sum() < len(edges) * (len(edges) - 1)
    deviance = np.full((folds, len(grid), len(grid)), np.nan)
    violations = []
    for fold, (part, rest) in enumerate(split_csds(data, folds)):
        unit = _largest_off_diagonal(part)
        solver = GraphicalLasso(part, grid[0] * unit)
        for on, off in _path(len(grid), adaptive):
            penalty = unit * np.where(edges, grid[on], grid[off])
            fit = solver.fit(penalty, SEARCH_TOLERANCE, max_sweeps)
            deviance[fold, on, off] = np.vdot(rest, fit.precision).real - fit.log_det
            if not fit.converged:
                violations.append(fit.violation)
    return deviance.mean(axis=0), violations


def _has_levelled_off(deviance: np.ndarray, smallest: float, csd: np.ndarray) -> bool:
    saved = (np.nanmin(deviance[1:]) - np.nanmin(deviance)) / len(csd)
    # The deviance is also flat where every penalty is far too large for the weaker nodes.
    share = smallest * _largest_off_diagonal(csd) / csd.diagonal().real.min()
    return bool(max(saved, share) < _NEGLIGIBLE)


def rank_among_shuffles(
    fits: Sequence[NamedItems], shuffled: Sequence[NamedItems]
) -> dict[str, float]:
    """The `p_value` of the subjects' mean `gain` among its means under each shuffle."""
    gain, null = (
        np.mean([each["gain"] for each in subjects], axis=0) for subjects in (fits, shuffled)
    )
    as_large = np.sum(null >= gain - 1e-6)  # closer gains differ only by the solver's error
    return {"p_value": (1 + as_large) / (1 + len(null))}


def _path(n: int, adaptive: bool) -> list[tuple[int, int]]:
    """Every (on, off) with on <= off, from the sparsest, each next to the one before."""
    if not adaptive:
        return [(i, i) for i in reversed(range(n))]
    # `off` moves most elements, so it changes least often.
    return [
        (on, off)
        for turn, off in enumerate(reversed(range(n)))
        for on in (range(off + 1) if turn % 2 else reversed(range(off + 1)))
    ]


def _best_pair(deviance: np.ndarray, tie: float) -> tuple[int, int]:
    """The lowest deviance. A tie is no evidence for the structure, nor for more edges."""
    tied = np.argwhere(deviance <= np.nanmin(deviance) + tie).tolist()
    on, off = max(tied, key=lambda pair: (pair[0] == pair[1], pair[0], pair[1]))
    return on, off


def _largest_off_diagonal(csd: np.ndarray) -> float:
    return float(np.abs(np.triu(csd, 1)).max())


def _checked_samples(samples: ArrayLike, folds: int) -> np.ndarray:
    data = np.asarray(samples, complex)
    if data.ndim != 2 or data.shape[1] < 2:
        raise InputError(
            f"samples: expected the shape (sample, node) with two nodes or more, got {data.shape}."
        )
    if folds < 2:
        raise InputError(f"folds: expected 2 or more, got {folds}.")
    if len(data) < 2 * folds:
        raise InputError(f"samples: {folds} folds need {2 * folds} samples, got {len(data)}.")
    if not np.isfinite(data).all():
        raise InputError("samples: some values are NaN or infinite. Leave those samples out.")
    silent = np.any([~part.any(axis=0) for part in np.array_split(data, folds)], axis=0)
    if silent.any():
        raise InputError(
            f"samples: the nodes {np.flatnonzero(silent).tolist()} are zero throughout a fold. "
            "Leave them out."
        )
    return data


def _checked_edges(structure: ArrayLike | None, n_nodes: int) -> np.ndarray:
    if structure is None:
        return np.zeros((n_nodes, n_nodes), bool)
    matrix = np.asarray(structure)
    if matrix.shape != (n_nodes, n_nodes):
        raise InputError(
            f"structure: expected the shape {(n_nodes, n_nodes)} for samples of {n_nodes} nodes, "
            f"got {matrix.shape}. The samples' shape is (sample, node)."
        )
    off_diagonal = ~np.eye(n_nodes, dtype=bool)
    if not np.isfinite(matrix[off_diagonal]).all():
        raise InputError("structure: some values are NaN or infinite. Write 0 for no edge.")
    return ((matrix != 0) | (matrix.T != 0)) & off_diagonal
