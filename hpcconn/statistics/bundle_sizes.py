"""Bundles among any pairs, with no test."""

import numpy as np

from hpcconn.errors import InputError
from hpcconn.numerics.pairs import checked_pairs
from hpcconn.statistics.linkage import Linkage


def find_bundles(
    pairs: np.ndarray, positions: np.ndarray, max_spread: float = 0.01, min_size: int = 1
) -> list[np.ndarray]:
    """Group pairs as `cluster_test` does: for each bundle, the largest first, its pairs' indices.

    Parameters
    ----------
    pairs : integer (2, pair), indices of `positions`; the order of a pair's ends does not matter
    positions : (source, 3), m
    max_spread : m; pairs are neighbours when their six end coordinates lie within this distance
    min_size : bundles of fewer pairs are left out
    """
    positions = np.asarray(positions, np.float64)
    if positions.ndim != 2 or positions.shape[1] != 3 or not np.isfinite(positions).all():
        raise InputError(f"positions must be finite (source, 3), got {positions.shape}")
    if not max_spread >= 0:
        raise InputError(f"max_spread must not be negative, got {max_spread}")
    ends = checked_pairs(pairs, len(positions)).astype(np.int32)
    try:
        label, sizes = Linkage.build(positions, max_spread).bundles(ends, np.ones(ends.shape[1]))
    except ValueError as error:
        raise InputError(str(error)) from None
    bundles = np.split(np.argsort(label, kind="stable"), np.cumsum(sizes).astype(int))[:-1]
    return [bundle for bundle in bundles if len(bundle) >= min_size]
