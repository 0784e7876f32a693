"""The whole cross-validation at 114 nodes, beside gglasso on the doubled real problem.

Needs `pip install gglasso`: scikit-learn's solver takes only one penalty.
"""

import contextlib
import io
from collections.abc import Iterator
from importlib.util import find_spec

import numpy as np

from benchmarks.harness import Row, seconds
from hpcconn.analyses.partial_coherence.estimates import PENALTIES, partial_coherence, split_csds
from tests.simulated.graphical import draw_samples, random_precision

N_NODES, N_EDGES, N_SAMPLES = 114, 720, 2400


def gglasso_search(samples, edges, grid):
    """The same folds and pairs, with warm starts. A fixed step was its fastest setting."""
    from gglasso.solver.single_admm_solver import ADMM_SGL

    doubled = np.hstack([samples.real, samples.imag])
    edges, identity = np.tile(edges, (2, 2)), np.eye(doubled.shape[1])
    deviance = {}
    for part, rest in split_csds(doubled / doubled.std(), 4):
        unit, start = np.abs(np.triu(part, 1)).max(), (identity, identity, 0 * identity)
        for turn, off in enumerate(grid[::-1]):
            for on in sorted((each for each in grid if each <= off), reverse=turn % 2 == 0):
                loaded, mask = part + grid[0] * unit * identity, np.where(edges, on, off)
                with contextlib.redirect_stdout(io.StringIO()):
                    fit, _ = ADMM_SGL(loaded, unit, *start, update_rho=False, lambda1_mask=mask)
                start = fit["Omega"], fit["Theta"], fit["X"]
                score = np.vdot(rest, fit["Theta"]) - np.linalg.slogdet(fit["Theta"])[1]
                deviance[on, off] = deviance.get((on, off), 0) + score
    return min(deviance, key=deviance.get)


def rows() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    edges = np.zeros((N_NODES, N_NODES), bool)
    pairs = rng.permutation(np.transpose(np.triu_indices(N_NODES, 1)))[:N_EDGES]
    edges[*pairs.T] = edges[*pairs.T[::-1]] = True
    samples = draw_samples(random_precision(edges, rng), N_SAMPLES, rng, snr_db=25)
    work = "Partial coherence: 364 fits at 114 nodes, and the refit"
    # Not quite the default values, so that the search ends at their edge, as gglasso's does.
    grid = (0.0099, *PENALTIES[1:])
    ours = seconds(lambda: partial_coherence(samples, edges, penalties=grid))
    if find_spec("gglasso") is None:
        yield Row(f"{work} (install gglasso to compare)", ours)
        return
    gglasso_search(samples[:, :3], edges[:3, :3], PENALTIES[:1])  # compiles its kernels
    yield Row(
        work, ours, seconds(lambda: gglasso_search(samples, edges, grid), 1), "gglasso", at_least=5
    )
