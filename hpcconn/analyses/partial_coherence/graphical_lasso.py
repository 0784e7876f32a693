"""The graphical lasso for a Hermitian matrix, with a penalty for each element.

Minimises `trace(S P) - log det P + sum(penalty_ij |P_ij|)` over Hermitian positive definite `P`
by block coordinate ascent on the dual (Friedman, Hastie and Tibshirani, 2008): each column of
`W = inv(P)` is the fit of a lasso regression of one node on the others. The complex soft threshold
shrinks an element's modulus and keeps its phase.
"""

from dataclasses import dataclass

import numpy as np

from hpcconn.numerics.jit import kernel

MAX_SWEEPS = 2000
_MAX_LASSO_PASSES = 1000


@dataclass(frozen=True)
class Fit:
    """A solution, and the largest violation of its optimality conditions (see `violation`)."""

    precision: np.ndarray
    log_det: float
    violation: float
    converged: bool


class GraphicalLasso:
    """Solves for one (node, node) CSD. Each call of `fit` starts from the last solution."""

    def __init__(self, csd: np.ndarray, diagonal_penalty: float = 0.0) -> None:
        # On a unit diagonal, one tolerance suits data in any unit and nodes of any power.
        deviation = np.sqrt(csd.diagonal().real + diagonal_penalty)
        self._scale = np.outer(deviation, deviation)
        self._log_scale = 2 * float(np.log(deviation).sum())
        self._csd = np.asarray(csd / self._scale, complex)
        np.fill_diagonal(self._csd, 1)
        self._precision = np.eye(len(csd), dtype=complex)
        self._inverse = np.eye(len(csd), dtype=complex)
        self._log_det = 0.0

    def fit(self, penalty: np.ndarray, tolerance: float, max_sweeps: int = MAX_SWEEPS) -> Fit:
        """Solve for a symmetric (node, node) `penalty`, whose diagonal is ignored."""
        penalty = penalty / self._scale
        np.fill_diagonal(penalty, 0)
        error = violation(self._csd, penalty, self._precision, self._inverse)
        if error > tolerance:
            error = self._solve(penalty, tolerance, max_sweeps, error)
        return Fit(
            self._precision / self._scale,
            self._log_det - self._log_scale,
            error,
            error <= tolerance,
        )

    def _solve(self, penalty: np.ndarray, tolerance: float, sweeps: int, error: float) -> float:
        from scipy.linalg import lapack

        csd = _split(self._csd)
        dual = _split(self._feasible_start(penalty))
        slopes = _split(-(self._precision / self._precision.diagonal().real))
        slopes[np.arange(len(csd)), :, np.arange(len(csd))] = 0
        goal = tolerance
        while sweeps > 0:
            sweeps -= _ascend(csd, penalty, dual, slopes, goal, min(error, 0.1), sweeps)
            precision = _precision_from(dual, slopes)
            factor, failed = lapack.zpotrf(precision, lower=True)
            if failed or not np.isfinite(factor).all():
                goal /= 10
                continue
            lower = lapack.zpotri(factor, lower=True)[0]
            self._precision, self._inverse = precision, lower + np.tril(lower, -1).conj().T
            self._log_det = 2 * float(np.log(factor.diagonal().real).sum())
            error = violation(self._csd, penalty, precision, self._inverse)
            if error <= tolerance:
                break
            # Inverting magnifies what is left of the error, the more so the worse the condition.
            goal *= max(0.5 * tolerance / error, 0.01)
        return error

    def _feasible_start(self, penalty: np.ndarray) -> np.ndarray:
        """A positive definite matrix within `penalty` of the CSD, near the last solution."""
        from scipy.linalg import lapack

        gap = self._inverse - self._csd
        np.fill_diagonal(gap, 0)
        size = np.abs(gap)
        room = np.divide(penalty, size, out=np.ones_like(size), where=size > penalty)
        clipped = self._csd + room * gap
        if not lapack.zpotrf(clipped, lower=True)[1]:
            return clipped
        # A mixture of two positive definite matrices is one too.
        return self._csd + room.min() * gap


@kernel()
def violation(
    csd: np.ndarray, penalty: np.ndarray, precision: np.ndarray, inverse: np.ndarray
) -> float:
    """How far `inverse - csd` is from `penalty` times a subgradient of `|precision|`, at worst."""
    worst = 0.0
    for i in range(len(csd)):
        for j in range(i + 1):
            gap, value = inverse[i, j] - csd[i, j], precision[i, j]
            if value == 0:
                worst = max(worst, np.sqrt(gap.real**2 + gap.imag**2) - penalty[i, j])
            else:
                gap -= value * (penalty[i, j] / np.sqrt(value.real**2 + value.imag**2))
                worst = max(worst, np.sqrt(gap.real**2 + gap.imag**2))
    return worst


def _split(matrix: np.ndarray) -> np.ndarray:
    """(column, real or imaginary, row): the layout in which column updates vectorise."""
    return np.ascontiguousarray(np.stack([matrix.real.T, matrix.imag.T], axis=1))


def _precision_from(dual: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    diagonal = 1 / (1 - np.einsum("jpi,jpi->j", dual, slopes))
    columns = -(slopes[:, 0] + 1j * slopes[:, 1]).T * diagonal
    # An element belongs to the graph if the regressions of both its nodes keep it.
    kept = columns != 0
    precision = np.where(kept & kept.T, (columns + columns.conj().T) / 2, 0)
    np.fill_diagonal(precision, diagonal)
    return precision


@kernel(fastmath=True, inline=True)
def _add_column(
    fit_re: np.ndarray, fit_im: np.ndarray, dual: np.ndarray, k: int, re: float, im: float
) -> None:
    for i in range(len(fit_re)):
        a, b = dual[k, 0, i], dual[k, 1, i]
        fit_re[i] += a * re - b * im
        fit_im[i] += a * im + b * re


@kernel(fastmath=True)
def _ascend(
    csd: np.ndarray,
    penalty: np.ndarray,
    dual: np.ndarray,
    slopes: np.ndarray,
    goal: float,
    change: float,
    max_sweeps: int,
) -> int:
    """Update `dual` and `slopes` until no element moves by `goal`; return the number of sweeps.

    `change` is the expected size of the first sweep's moves.
    """
    n = len(csd)
    fit_re, fit_im = np.empty(n), np.empty(n)
    for sweep in range(max_sweeps):
        # Early regressions need not be exact, since their design matrix is still moving.
        enough = 0.1 * change
        change = 0.0
        for j in range(n):
            fit_re[:] = 0
            fit_im[:] = 0
            for k in range(n):
                if slopes[j, 0, k] != 0 or slopes[j, 1, k] != 0:
                    _add_column(fit_re, fit_im, dual, k, slopes[j, 0, k], slopes[j, 1, k])
            for _ in range(_MAX_LASSO_PASSES):
                largest = 0.0
                for k in range(n):
                    if k == j:
                        continue
                    old_re, old_im = slopes[j, 0, k], slopes[j, 1, k]
                    re = csd[j, 0, k] - fit_re[k] + old_re
                    im = csd[j, 1, k] - fit_im[k] + old_im
                    square = re * re + im * im
                    if square > penalty[j, k] ** 2:
                        shrink = 1 - penalty[j, k] / np.sqrt(square)
                    elif old_re == 0 and old_im == 0:
                        continue
                    else:
                        shrink = 0.0
                    re, im = re * shrink, im * shrink
                    slopes[j, 0, k], slopes[j, 1, k] = re, im
                    re, im = re - old_re, im - old_im
                    largest = max(largest, re * re + im * im)
                    _add_column(fit_re, fit_im, dual, k, re, im)
                if largest > enough**2:
                    continue
                # The node's residual variance must stay clear of zero, or W turns indefinite.
                residual = 1.0
                for k in range(n):
                    residual -= fit_re[k] * slopes[j, 0, k] + fit_im[k] * slopes[j, 1, k]
                if largest <= (0.05 * residual) ** 2 and residual > 0:
                    break
            for k in range(n):
                if k != j:
                    moved = (fit_re[k] - dual[j, 0, k]) ** 2 + (fit_im[k] - dual[j, 1, k]) ** 2
                    change = max(change, moved)
                    dual[j, 0, k] = dual[k, 0, j] = fit_re[k]
                    dual[j, 1, k], dual[k, 1, j] = fit_im[k], -fit_im[k]
        change = np.sqrt(change)
        if not change > goal:
            return sweep + 1
    return max_sweeps
