"""Bundles, and the permutation test on them, for a user's arrays."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from hpcconn.errors import InputError
from hpcconn.numerics.pairs import checked_pairs
from hpcconn.statistics.bundles import Search
from hpcconn.statistics.designs import Design, Permutations, Tail
from hpcconn.statistics.joint_null import JointNull
from hpcconn.statistics.linkage import Linkage
from hpcconn.statistics.ratio_designs import (
    AcrossConditions,
    UnequalSlope,
    Variance,
    between_groups,
)
from hpcconn.statistics.spreads import pooling_caution, slope_caution

_SAMPLED_PAIRS = 2**14
_MISSING = ("", "nan", "<NA>")


@dataclass(frozen=True)
class ClusterTest:
    """What `cluster_test` found. Bundles come in order of rising p, then of falling mass.

    bundles: for each bundle, the indices of its pairs.
    mass: (bundle,), the sum of t over its pairs, signed.
    p_values: (bundle,), corrected for the search over all pairs and thresholds.
    null: (permutation,), the largest absolute mass of each; (threshold, permutation) for several
        thresholds. An exhaustive null starts with the observed arrangement; a random one leaves it
        out.
    t: (pair,), the observed statistic. For an F test, it is the root of F.
    thresholds: (bundle,), the threshold at which each was formed.
    """

    bundles: list[np.ndarray]
    mass: np.ndarray
    p_values: np.ndarray
    null: np.ndarray
    t: np.ndarray
    thresholds: np.ndarray = field(default_factory=lambda: np.empty(0))


def cluster_test(
    differences: np.ndarray,
    pairs: np.ndarray,
    positions: np.ndarray,
    threshold: float | Sequence[float] = 5.0,
    max_spread: float = 0.01,
    permutations: Permutations = 1000,
    seed: int = 0,
    *,
    tail: Tail = "both",
    predictor: np.ndarray | None = None,
    covariates: np.ndarray | None = None,
    groups: Sequence[str | float] | None = None,
    variance: Variance = "pooled",
) -> ClusterTest:
    """Find bundles of pairs whose values differ from zero, or follow a predictor.

    Parameters
    ----------
    differences : (subject, pair), such as one condition's coherence less another's; or
        (subject, condition, pair), for an F test over the conditions
    pairs : integer (2, pair), indices of `positions`; the order of a pair's ends does not matter
    positions : (source, 3), m
    threshold : pairs join a bundle when |t| exceeds this; several are corrected together
    max_spread : m; pairs are neighbours when their six end coordinates lie within this distance
    permutations : how many to draw; all are enumerated when there are no more, or with "all"
    seed : of the draws
    tail : "both", "greater" or "less"
    predictor : (subject,), to test a slope instead of the mean; 1 and 0 compare two groups
    covariates : (subject, k), nuisance terms
    groups : (subject,) labels of three or more groups, for an F test between them
    variance : "unequal" gives one to each group, or for a slope to each subject. It needs values
        that are symmetric about their mean, so pass the cube root of coherence
    """
    values, positions = np.asarray(differences), _checked_positions(positions)
    pairs = checked_pairs(pairs, len(positions))
    if values.ndim not in (2, 3) or values.shape[-1] != pairs.shape[1]:
        raise InputError(f"differences must be (subject, {pairs.shape[1]}), got {values.shape}")
    thresholds = np.unique(np.asarray(threshold, float))
    if not (len(thresholds) and (thresholds > 0).all() and max_spread >= 0):
        raise InputError(f"threshold and max_spread must be positive: {threshold}, {max_spread}")
    if permutations != "all" and (isinstance(permutations, str) or permutations < 1):
        raise InputError(f'permutations must be 1 or more, or "all", got {permutations!r}')
    if tail not in ("both", "greater", "less"):
        raise InputError(f'tail must be "both", "greater" or "less", got {tail!r}')
    if variance not in ("pooled", "unequal"):
        raise InputError(f'variance must be "pooled" or "unequal", got {variance!r}')
    try:
        members = _members(len(values), predictor, groups)
        if (values.ndim == 3 or groups is not None) and tail != "both":
            raise ValueError("an F test has no direction: leave out tail")
        if members is None and predictor is None and variance == "unequal":
            raise ValueError('variance = "unequal" needs groups or a predictor')
        design: Design
        if values.ndim == 3:
            if any(each is not None for each in (predictor, covariates, groups)):
                raise ValueError(
                    "an F test over conditions takes no predictor, groups or covariates"
                )
            design = AcrossConditions.of(len(values), values.shape[1], permutations, seed)
            values = values.reshape(len(design.effect), -1)
        elif members is not None:
            design = between_groups(members, covariates, variance, tail, permutations, seed)
        elif predictor is not None and variance == "unequal":
            design = UnequalSlope.of(predictor, covariates, tail, permutations, seed)
        else:
            design = Design.build(len(values), predictor, covariates, tail, permutations, seed)
        linkage = Linkage.build(positions, max_spread)
        result = _result(Search(values, pairs, linkage, design, thresholds.tolist()))
    except ValueError as error:
        raise InputError(str(error)) from None
    if (groups is not None or predictor is not None) and variance == "pooled":
        sample = values[:, :: max(1, values.shape[1] // _SAMPLED_PAIRS)]
        caution = (
            slope_caution(sample, design) if members is None else pooling_caution(sample, members)
        )
        if caution:
            warnings.warn(caution, stacklevel=2)
    return result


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
    positions = _checked_positions(positions)
    if not max_spread >= 0:
        raise InputError(f"max_spread must not be negative, got {max_spread}")
    ends = checked_pairs(pairs, len(positions)).astype(np.int32)
    try:
        label, sizes = Linkage.build(positions, max_spread).bundles(ends, np.ones(ends.shape[1]))
    except ValueError as error:
        raise InputError(str(error)) from None
    bundles = np.split(np.argsort(label, kind="stable"), np.cumsum(sizes).astype(int))[:-1]
    return [bundle for bundle in bundles if len(bundle) >= min_size]


def _checked_positions(positions: np.ndarray) -> np.ndarray:
    positions = np.asarray(positions, np.float64)
    if positions.ndim != 2 or positions.shape[1] != 3 or not np.isfinite(positions).all():
        raise InputError(f"positions must be finite (source, 3), got {positions.shape}")
    return positions


def _members(
    n_subjects: int, predictor: np.ndarray | None, groups: Sequence[str | float] | None
) -> np.ndarray | None:
    """Each subject's group, numbered from 0; None where the test is not between groups."""
    if groups is not None and predictor is not None:
        raise ValueError("give groups or a predictor, not both")
    if (given := predictor if groups is None else groups) is None:
        return None
    if np.shape(given) != (n_subjects,):
        raise ValueError(f"predictor and groups must be ({n_subjects},), got {np.shape(given)}")
    if missing := [i for i, label in enumerate(given) if label is None or str(label) in _MISSING]:
        raise ValueError(f"subject {missing[0]} has no group or predictor: leave that subject out")
    given = np.asarray(given)
    labels, members = np.unique(given.astype(float if groups is None else str), return_inverse=True)
    if groups is not None and len(labels) < 3:
        raise ValueError("groups needs three or more. Compare two by a predictor of 1 and 0")
    return members if groups is not None or len(labels) == 2 else None


def _result(search: Search) -> ClusterTest:
    maxima = search.maxima()
    found = search.bundles(JointNull(maxima))
    members = np.flatnonzero(found.label >= 0)
    label = found.label[members]
    bundles = np.split(members[np.argsort(label, kind="stable")], np.cumsum(np.bincount(label)))
    null = maxima if search.design.exhaustive else maxima[:, 1:]
    return ClusterTest(
        bundles[:-1],
        found.mass,
        found.p_value,
        null if len(null) > 1 else null[0],
        search.t(),
        np.array(search.thresholds)[found.level],
    )
