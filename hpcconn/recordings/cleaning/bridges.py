"""Electrodes that gel or sweat has joined, so that they record one signal.

That signal is about the mean of what each would record alone. A projector of their difference
gives the lead fields the same mean, so nothing is made up and one dimension is lost.
"""

from __future__ import annotations

import mne
import numpy as np
import scipy

from hpcconn.recordings.sensors.projectors import BRIDGE, make_projector

_CANDIDATES = 8  # the nearest electrodes
_NEIGHBOURS = 4
_ALIKE = 0.15  # of the usual difference between neighbours
_SUDDEN = 1 / 3  # of a pair's larger differences: a bridge that formed or dried during the run
_INSIDE = 0.85  # of a difference's power; an interpolated electrode's reaches about 0.75


def bridged_groups(differences: np.ndarray, positions: np.ndarray, share: float) -> np.ndarray:
    """A label for each electrode, which bridged ones share.

    `differences` (window, electrode, electrode) has the size of the difference of their signals.
    A bridge that comes or goes counts if it lasts for this `share` of the windows.
    """
    order = np.linalg.norm(positions[:, None] - positions, axis=2).argsort(axis=1)
    near = order[:, 1 : _CANDIDATES + 1]
    sizes = np.take_along_axis(differences, near[None], axis=2)
    usual = np.median(sizes[:, :, :_NEIGHBOURS], axis=(1, 2))
    # Windows of padding say nothing.
    has_signal = usual > 0.1 * np.median(usual)
    if not has_signal.any():
        return np.arange(len(positions))
    relative = sizes[has_signal] / usual[has_signal, None, None]
    low, middle, high = np.quantile(relative, [share, 0.5, 1 - share], axis=0)
    for_a_part = (low < _ALIKE / 2) & (low < _SUDDEN * high)
    joined = np.zeros(differences.shape[1:], bool)
    np.put_along_axis(joined, near, (middle < _ALIKE) | for_a_part, axis=1)
    return scipy.sparse.csgraph.connected_components(joined, directed=False)[1]


def bridge_projector(group: list[str], names: list[str]) -> mne.Projection:
    """Removes the differences within a `group` of the electrodes `names`."""
    first, *others = (np.equal(names, name).astype(float) for name in group)
    vectors = np.array([first - other for other in others]) / np.sqrt(2)
    return make_projector(vectors, names, BRIDGE)


def count_bridges(empty: np.ndarray, projection: np.ndarray) -> int:
    """How many `empty` dimensions are the difference of two electrodes, as a weak bridge leaves.

    Both are (electrode, electrode) projections: on what the data lack, and on what they may have.
    """
    first, second = np.triu_indices(len(empty), 1)
    differences = projection[first] - projection[second]
    sizes = np.linalg.norm(differences, axis=1, keepdims=True)
    units = (differences / np.maximum(sizes, 1e-9))[sizes[:, 0] > 1]
    inside = units[np.sum((units @ empty) ** 2, axis=1) > _INSIDE]
    return int(np.linalg.matrix_rank(inside, tol=0.1)) if len(inside) else 0
