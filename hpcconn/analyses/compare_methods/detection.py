"""How well a map finds known sources: patches on a mesh, ROC areas, and the L-curve."""

import numpy as np

_BALANCED_DRAWS = 100
_LEAST_BEND = 0.01


def roc_area(positives: np.ndarray, negatives: np.ndarray) -> float:
    """The chance that a positive's value exceeds a negative's, with ties counting half."""
    ordered = np.sort(negatives)
    beaten = ordered.searchsorted(positives, "right") + ordered.searchsorted(positives)
    return float(beaten.sum() / (2 * len(ordered) * len(positives)))


class Truth:
    """Scores maps against `active` sources, and against the wider `blurred` ones.

    `ignored` and `ignored_blurred` sources count on neither side.
    """

    def __init__(
        self,
        n_sources: int,
        active: np.ndarray,
        blurred: np.ndarray,
        ignored: np.ndarray,
        ignored_blurred: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        every = np.arange(n_sources)
        inactive = np.setdiff1d(every, np.union1d(active, ignored))
        # The mean area over balanced draws is the area against all the drawn sources together.
        draws = [rng.choice(inactive, len(active), replace=False) for _ in range(_BALANCED_DRAWS)]
        self.sides = [
            (active, inactive),
            (active, np.concatenate(draws)),
            (blurred, np.setdiff1d(every, np.union1d(blurred, ignored_blurred))),
        ]

    def areas(self, values: np.ndarray) -> list[float]:
        """Plain, balanced and blur-tolerant."""
        return [roc_area(values[positive], values[negative]) for positive, negative in self.sides]


class Mesh:
    """Patches grown along a surface. positions: (source, 3) in m; triangles index them."""

    def __init__(self, positions: np.ndarray, triangles: np.ndarray) -> None:
        from scipy.sparse import csr_array

        a, b, c = positions[triangles.T]
        thirds = np.linalg.norm(np.cross(b - a, c - a), axis=1) / 6
        self.areas = np.bincount(triangles.ravel(), np.repeat(thirds, 3), len(positions))
        edges = np.unique(np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)
        lengths = np.linalg.norm(np.subtract(*positions[edges.T]), axis=1)
        self._graph = csr_array((lengths, tuple(edges.T)), (len(positions),) * 2)

    def around(self, centre: int) -> np.ndarray:
        """All sources that can be reached from `centre`, the nearest first."""
        from scipy.sparse.csgraph import dijkstra

        distances = dijkstra(self._graph, directed=False, indices=centre)
        return np.argsort(distances, kind="stable")[: np.isfinite(distances).sum()]

    def count(self, around: np.ndarray, area: float) -> int:
        """How many of `around` come closest to `area` (m²); one at least."""
        return int(np.abs(np.cumsum(self.areas[around]) - area).argmin()) + 1


def l_curve_corner(gram_values: np.ndarray, data_power: np.ndarray) -> float:
    """The minimum norm's `reg` at which log solution norm against log residual bends most.

    gram_values: the eigenvalues of L L'. data_power: the data's variance along its eigenvectors.
    NaN where the curve has no corner, as when noise drowns the signal.
    """
    regs = np.logspace(-9, 4, 131)
    values = np.maximum(gram_values, 0) / gram_values.mean()
    passed = data_power / (values + regs[:, None]) ** 2
    x, y = np.log(regs**2 * passed.sum(axis=1)), np.log(passed @ values)
    dx, dy = np.gradient(x), np.gradient(y)
    curvature = (dx * np.gradient(dy) - dy * np.gradient(dx)) / np.maximum(
        dx**2 + dy**2, 1e-6
    ) ** 1.5
    corner = curvature.argmax()
    return float(regs[corner]) if curvature[corner] > _LEAST_BEND else np.nan
