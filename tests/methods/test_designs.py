"""F tests, unequal variances and joint corrections, against plain enumeration."""

import itertools

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from hpcconn import InputError, cluster_test
from hpcconn.statistics.joint_null import JointNull
from hpcconn.statistics.ratio_designs import AcrossConditions, between_groups
from tests.methods.test_bundles import largest, layout, plain_bundles


def assert_enumerates(result, statistics, pairs, positions, level, tail="both"):
    """`statistics` has the observed arrangement first, and may have each several times."""
    setting = pairs, positions, level, 0.4, tail
    null, t = np.array([largest(each, *setting) for each in statistics]), statistics[0]
    expected = plain_bundles(t, *setting)
    assert len(expected) > 1
    assert [list(b) for b in result.bundles] == [list(b) for b in expected]
    np.testing.assert_allclose(result.t, t, rtol=1e-8)
    copies = len(null) // len(result.null)
    np.testing.assert_allclose(np.sort(result.null), np.sort(null)[::copies], rtol=1e-8)
    p = [(null >= abs(t[b].sum()) * (1 - 1e-9)).mean() for b in expected]
    np.testing.assert_allclose(result.p_values, p)


def f_level(threshold, t_df, *f_df):
    return np.sqrt(stats.f.isf(2 * stats.t.sf(threshold, t_df), *f_df))


def root_f(values, tested, others):
    full, reduced = np.column_stack([tested, others]), np.column_stack([others])
    left, before = (np.linalg.lstsq(m, values, rcond=None)[1] for m in (full, reduced))
    return np.sqrt((before - left) / tested.shape[1] / (left / (len(full) - full.shape[1])))


def every_flip(n):
    return np.array(list(itertools.product([1, -1], repeat=n)))[:, :, None]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_f_over_conditions(rng):
    pairs, positions = layout(rng, 10)
    values = rng.normal(size=(3, 3, pairs.shape[1])) + 5 * rng.normal(size=(3, 1, 1))
    statistics = [
        mne.stats.f_mway_rm(np.take_along_axis(values, np.array(each)[:, :, None], 1), [3], "A")[0]
        for each in itertools.product(itertools.permutations(range(3)), repeat=3)
    ]
    result = cluster_test(values, pairs, positions, 1.5, 0.4, "all")
    assert_enumerates(result, np.sqrt(statistics), pairs, positions, f_level(1.5, 2, 2, 4))


def test_f_over_two_conditions_is_the_paired_t(rng):
    values = rng.normal(size=(8, 2, 30))
    t = AcrossConditions.of(8, 2, 10, 0).t(values.reshape(16, -1))[0]
    np.testing.assert_allclose(t, abs(stats.ttest_rel(values[:, 0], values[:, 1]).statistic))


def test_f_between_groups(rng):
    pairs, positions = layout(rng, 10)
    values, groups = rng.normal(size=(7, pairs.shape[1])), "cabbaca"
    labellings = [tuple(groups), *set(itertools.permutations(groups)) - {tuple(groups)}]
    statistics = [
        stats.f_oneway(*(values[np.array(each) == g] for g in "abc")).statistic
        for each in labellings
    ]
    result = cluster_test(values, pairs, positions, 1.2, 0.4, "all", groups=list(groups))
    assert_enumerates(result, np.sqrt(statistics), pairs, positions, f_level(1.2, 4, 2, 4))


def test_f_between_groups_with_a_covariate(rng):
    pairs, positions = layout(rng, 8)
    values, age = rng.normal(size=(6, pairs.shape[1])), rng.normal(size=(6, 1))
    groups, others = np.array([0, 1, 2, 2, 1, 0]), np.column_stack([np.ones(6), age])
    tested = np.eye(3)[groups, 1:]
    left = tested - others @ np.linalg.lstsq(others, tested, rcond=None)[0]
    statistics = [root_f(values, left[list(o)], others) for o in itertools.permutations(range(6))]
    np.testing.assert_allclose(statistics[0], root_f(values, tested, others))
    result = cluster_test(values, pairs, positions, 1.2, 0.4, "all", groups=groups, covariates=age)
    assert_enumerates(result, statistics, pairs, positions, f_level(1.2, 2, 2, 2))


@pytest.mark.parametrize("tail", ["both", "less"])
def test_welch(tail, rng):
    pairs, positions = layout(rng, 10)
    small = np.array([1, 0, 0, 1, 0, 1, 0, 0], bool)
    values = 3 + rng.normal(size=(8, pairs.shape[1])) * (1 + small[:, None])
    flipped = every_flip(8) * (values - values.mean(axis=0))
    t = stats.ttest_ind(flipped[:, small], flipped[:, ~small], axis=1, equal_var=False).statistic
    options = {"predictor": small, "variance": "unequal", "tail": tail}
    result = cluster_test(values, pairs, positions, 1.0, 0.4, "all", **options)
    assert_enumerates(result, t, pairs, positions, 1.0, tail)


def test_brown_and_forsythe(rng):
    pairs, positions = layout(rng, 8)
    groups = np.array([0, 1, 2] * 3 + [2])
    values = rng.normal(size=(10, pairs.shape[1])) * (1 + groups[:, None])
    flipped, sizes = every_flip(10) * (values - values.mean(axis=0)), np.bincount(groups)
    parts = [flipped[:, groups == g] for g in range(3)]
    between = sum(p.shape[1] * (p.mean(axis=1) - flipped.mean(axis=1)) ** 2 for p in parts)
    within = sum((1 - p.shape[1] / 10) * p.var(axis=1, ddof=1) for p in parts)
    df = 4 / np.sum((1 - sizes / 10) ** 2 / (sizes - 1))
    result = cluster_test(
        values, pairs, positions, 1.2, 0.4, "all", groups=groups, variance="unequal"
    )
    assert_enumerates(result, np.sqrt(between / within), pairs, positions, f_level(1.2, df, 2, df))


def test_unequal_variances_with_a_covariate(rng):
    pairs, positions = layout(rng, 8)
    small, age = np.arange(9) < 4, rng.normal(size=(9, 1))
    values = rng.normal(size=(9, pairs.shape[1])) * (1 + small[:, None]) + 2 * age
    model = np.column_stack([small, np.ones(9), age])
    solve, others = np.linalg.pinv(model), model[:, 1:]
    flipped = every_flip(9) * (values - others @ np.linalg.pinv(others) @ values)
    residuals, freedom = flipped - model @ solve @ flipped, 1 - np.diag(model @ solve)
    variance = sum(
        np.sum(solve[0, g] ** 2) * np.sum(residuals[:, g] ** 2, axis=1) / freedom[g].sum()
        for g in (small, ~small)
    )
    options = {"predictor": small, "variance": "unequal", "covariates": age}
    result = cluster_test(values, pairs, positions, 1.0, 0.4, "all", **options)
    assert_enumerates(result, solve[0] @ flipped / np.sqrt(variance), pairs, positions, 1.0)


@pytest.mark.parametrize(
    "design",
    [
        AcrossConditions.of(9, 3, 50, 1),
        between_groups(np.arange(12) % 3, None, "pooled", "both", 50, 1),
        between_groups(np.arange(12) % 2, None, "unequal", "both", 50, 1),
    ],
    ids=["conditions", "groups", "unequal"],
)
def test_drawn_rows_start_as_observed_and_ignore_the_batching(design, rng):
    values = rng.normal(size=(len(design.effect), 5))
    whole = design.t(values, range(51))
    np.testing.assert_allclose(design.t(values, range(20, 33)), whole[20:33])
    np.testing.assert_allclose(whole[0], design.t(values)[0])
    assert len(np.unique(whole[:, 0].round(9))) > 45


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.floats(0.2, 0.6))
def test_several_thresholds_equal_plain_enumeration(seed, spread):
    rng, thresholds = np.random.default_rng(seed), [1.0, 2.0, 3.5]
    pairs, positions = layout(rng, 10)
    values = rng.normal(0.5, 1, (6, pairs.shape[1]))
    every = stats.ttest_1samp(every_flip(6)[:32] * values, 0, axis=1).statistic
    null = np.array(
        [[largest(t, pairs, positions, each, spread) for t in every] for each in thresholds]
    )

    def standing(mass, own):
        return -np.sum(own >= mass * (1 - 1e-9)), round(mass / (own.mean() or 1), 9)

    best = [max(standing(own[row], own) for own in null) for row in range(32)]
    candidates = []
    for level, threshold in enumerate(thresholds):
        for bundle in plain_bundles(every[0], pairs, positions, threshold, spread):
            mass = abs(every[0, bundle].sum())
            p = np.mean([each >= standing(mass, null[level]) for each in best])
            candidates.append((p, threshold, set(bundle)))
    kept = []
    for candidate in sorted(candidates, key=lambda each: each[:2]):
        if not any(candidate[2] & other[2] for other in kept):
            kept.append(candidate)
    result = cluster_test(values, pairs, positions, thresholds[::-1], spread, "all")
    found = zip(result.p_values, result.thresholds, result.bundles, strict=True)
    assert sorted((p, t, sorted(b)) for p, t, b in found) == sorted(
        (p, t, sorted(b)) for p, t, b in kept
    )
    np.testing.assert_allclose(np.sort(result.null), np.sort(null))


def test_a_joint_null_is_exact_whatever_the_scales(rng):
    maxima = rng.lognormal(size=(40, 200)) * 10 ** rng.uniform(-3, 3, (40, 1))
    p = np.array(
        [
            JointNull(maxima[[test]], np.delete(maxima, test, 0)).p_values(maxima[test])
            for test in range(40)
        ]
    )
    # Were each row the observed one in turn, exactly 5% would have a finding.
    assert (p.min(axis=0) <= 0.05).sum() == 10
    assert p.min() == 1 / 200


@pytest.mark.filterwarnings("error")
def test_the_pooled_test_says_when_sizes_and_spreads_differ(rng):
    pairs, positions = layout(rng, 30)
    small, noise = np.arange(40) < 10, rng.normal(size=(40, pairs.shape[1]))
    values, options = noise * (1 + 0.5 * small[:, None]), {"permutations": 1, "predictor": small}
    with pytest.warns(
        UserWarning, match=r"among 10 .* 1\.[45]\d times that among 30.*false alarms"
    ):
        cluster_test(values, pairs, positions, **options)
    cluster_test(noise, pairs, positions, **options)
    cluster_test(values, pairs, positions, variance="unequal", **options)
    cluster_test(values[:20], pairs, positions, permutations=1, predictor=small[:20])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"variance": "unequal"}, "needs groups"),
        ({"variance": "welch"}, "pooled"),
        ({"variance": "unequal", "predictor": np.arange(8), "covariates": np.eye(8, 1)}, "alone"),
        ({"variance": "unequal", "predictor": np.arange(8) < 2}, "3 subjects"),
        ({"groups": list("aabbaabb")}, "three or more"),
        ({"groups": list("abcabcab"), "tail": "less"}, "no direction"),
        ({"groups": list("abc")}, r"\(8,\)"),
        ({"groups": [1, 1, 2, 2, 3, 3, np.nan, np.nan]}, "subject 6 has no group"),
        ({"groups": np.array([*"abcabca", None], object)}, "subject 7 has no group"),
        ({"threshold": []}, "positive"),
    ],
)
def test_a_design_that_cannot_be_is_refused(options, cause, rng):
    pairs, positions = layout(rng)
    with pytest.raises(InputError, match=cause):
        cluster_test(rng.normal(size=(8, pairs.shape[1])), pairs, positions, **options)
