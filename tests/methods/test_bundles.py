import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from hpcconn.errors import InputError
from hpcconn.statistics.bundles import largest_masses
from hpcconn.statistics.cluster_test import cluster_test
from hpcconn.statistics.designs import Design, largest_t
from hpcconn.statistics.linkage import Linkage


def plain_bundles(t, pairs, positions, threshold, spread, tail="both"):
    ends = np.hstack([positions[pairs[0]], positions[pairs[1]]])
    found = []
    for sign in {"both": (1, -1), "greater": (1,), "less": (-1,)}[tail]:
        members = np.flatnonzero(sign * t > threshold)
        six = ends[members]
        near = np.minimum(cdist(six, six), cdist(six, np.roll(six, 3, axis=1))) <= spread
        count, label = connected_components(near)
        found += [members[label == k] for k in range(count)]
    return sorted(found, key=lambda bundle: -abs(t[bundle].sum()))


def largest(t, *setting):
    return max((abs(t[b].sum()) for b in plain_bundles(t, *setting)), default=0)


def layout(rng, n_sources=14):
    pairs = np.array(np.triu_indices(n_sources, 1))
    swapped = rng.random(pairs.shape[1]) < 0.5
    pairs[:, swapped] = pairs[::-1, swapped]
    return pairs[:, rng.permutation(pairs.shape[1])], rng.random((n_sources, 3))


def model_t(values, tested, others):
    model = np.column_stack([tested, others])
    beta, residual = np.linalg.lstsq(model, values, rcond=None)[:2]
    variance = residual / (len(model) - model.shape[1])
    return beta[0] / np.sqrt(variance * np.linalg.inv(model.T @ model)[0, 0])


@given(
    st.integers(0, 10**6),
    st.integers(3, 6),
    st.floats(0.3, 3),
    st.floats(0, 0.7),
    st.sampled_from(["both", "greater", "less"]),
)
def test_equals_plain_enumeration(seed, n, threshold, spread, tail):
    rng = np.random.default_rng(seed)
    pairs, positions = layout(rng)
    values = rng.normal(0.2, 1, (n, pairs.shape[1]))
    setting = (pairs, positions, threshold, spread, tail)
    result = cluster_test(values, pairs, positions, threshold, spread, "all", tail=tail)

    t = stats.ttest_1samp(values, 0).statistic
    expected = plain_bundles(t, *setting)
    null = np.array(
        [
            largest(stats.ttest_1samp(values * np.array(signs)[:, None], 0).statistic, *setting)
            for signs in itertools.product([1, -1], repeat=n)
        ]
    )
    assert [list(b) for b in result.bundles] == [list(b) for b in expected]
    np.testing.assert_allclose(result.t, t, rtol=1e-8)
    np.testing.assert_allclose(result.mass, [t[b].sum() for b in expected], rtol=1e-8)
    copies = 2 if tail == "both" else 1
    np.testing.assert_allclose(np.sort(result.null), np.sort(null)[::copies], rtol=1e-8)
    p = [(null >= abs(t[b].sum()) * (1 - 1e-9)).mean() for b in expected]
    np.testing.assert_allclose(result.p_values, p)


def test_random_flips_come_from_the_exhaustive_null():
    rng = np.random.default_rng(1)
    pairs, positions = layout(rng, 50)
    values = rng.normal(0.2, 1, (11, pairs.shape[1]))
    every = cluster_test(values, pairs, positions, 2.0, 0.25, 1024)
    drawn, again, other = (
        cluster_test(values, pairs, positions, 2.0, 0.25, 600, seed) for seed in (3, 3, 4)
    )
    assert (len(every.null), len(drawn.null)) == (1024, 600)
    assert np.abs(drawn.null[:, None] - every.null).min(axis=1).max() < 1e-8
    np.testing.assert_array_equal(drawn.null, again.null)
    assert not np.array_equal(drawn.null, other.null)
    reached = (drawn.null >= np.abs(drawn.mass)[:, None] - 1e-9).sum(axis=1)
    np.testing.assert_allclose(drawn.p_values, (1 + reached) / 601)


def test_two_groups_equal_plain_enumeration():
    rng = np.random.default_rng(2)
    pairs, positions = layout(rng)
    values = rng.normal(size=(7, pairs.shape[1]))
    group = np.array([0, 1, 0, 1, 1, 0, 0])
    result = cluster_test(values, pairs, positions, 1.5, 0.4, predictor=group)
    null = []
    for members in itertools.combinations(range(7), 3):
        t = stats.ttest_ind(values[list(members)], np.delete(values, members, 0)).statistic
        null.append(largest(t, pairs, positions, 1.5, 0.4))
    observed = stats.ttest_ind(values[group == 1], values[group == 0]).statistic
    np.testing.assert_allclose(result.t, observed)
    np.testing.assert_allclose(np.sort(result.null), np.sort(null))
    assert result.null[0] == pytest.approx(abs(result.mass[0]))


def test_regression_with_a_covariate_equals_least_squares():
    rng = np.random.default_rng(3)
    values, score, age = rng.normal(size=(5, 20)), rng.normal(size=5), rng.normal(size=5)
    others = np.column_stack([np.ones(5), age])
    design = Design.build(5, score, age[:, None], permutations="all")
    np.testing.assert_allclose(design.t(values)[0], model_t(values, score, others))
    residual = score - others @ np.linalg.lstsq(others, score, rcond=None)[0]
    expected = [
        np.abs(model_t(values, np.array(order), others)).max()
        for order in itertools.permutations(residual)
    ]
    np.testing.assert_allclose(largest_t(design, values), expected, rtol=1e-6)
    paired = Design.build(5, None, age[:, None])
    np.testing.assert_allclose(paired.t(values)[0], model_t(values, np.ones(5), age - age.mean()))


def test_effect_sizes():
    rng = np.random.default_rng(4)
    values, score, group = rng.normal(size=(9, 1)), rng.normal(size=9), np.arange(9) < 4
    one, two = values[group], values[~group]
    pooled = np.sqrt((3 * one.var(ddof=1) + 4 * two.var(ddof=1)) / 7)
    for predictor, expected in [
        (None, values.mean() / values.std(ddof=1)),
        (group, (one.mean() - two.mean()) / pooled),
        (score, np.corrcoef(score, values[:, 0])[0, 1]),
    ]:
        assert Design.build(9, predictor).effect_size(values) == pytest.approx(expected)


@pytest.mark.parametrize("predictor", [None, np.arange(12.0)])
def test_rows_do_not_depend_on_the_batching(predictor):
    design = Design.build(12, predictor, permutations=50, seed=5)
    whole = design.regressors(range(51))
    np.testing.assert_allclose(design.regressors(range(20, 33)), whole[20:33], rtol=1e-14)


@pytest.mark.parametrize(
    "design", ["paired", "one tail", "against others", "adjusted", "groups", "regression"]
)
@pytest.mark.filterwarnings("ignore:the standard deviation among")  # by chance, in a few
def test_false_alarm_rate(design):
    rng = np.random.default_rng(6)
    pairs, positions = layout(rng)
    ends = np.hstack([positions[pairs[0]], positions[pairs[1]]])
    blur = np.exp(-((cdist(ends, ends) / 0.5) ** 2))
    alarms = 0
    for seed in range(1000):
        a, b, c = rng.normal(size=(3, 20, len(blur))) @ blur
        age = rng.normal(size=(20, 1))
        values, options = {
            "paired": (a - b, {}),
            "one tail": (a - b, {"tail": "less"}),
            "against others": (a - (b + c) / 2, {}),
            "adjusted": (a - b + 3 * (age - age.mean()), {"covariates": age}),
            "groups": (a + 5, {"predictor": np.arange(20) < 8}),
            "regression": (
                a + 3 * age,
                {"predictor": age[:, 0] + rng.normal(size=20), "covariates": age},
            ),
        }[design]
        result = cluster_test(values, pairs, positions, 1.8, 0.45, 39, seed, **options)
        alarms += (result.p_values <= 0.05).any()
    print(f"{design}: {alarms} false alarms in 1000")
    low, high = stats.binom.interval(0.95, 1000, 0.05)
    assert low <= alarms <= high


def test_a_flow_keeps_its_direction_whichever_end_is_first():
    positions = np.array([[0, 0, 0], [1, 0, 0], [0.01, 0, 0], [0, 0.01, 0.0]])
    ends, t = np.array([[0, 1, 1], [1, 2, 3]]), np.array([3.0, -4, 5])
    label, mass = Linkage.build(positions, 0.05, antisymmetric=True).bundles(ends, t)
    assert (list(label), list(mass)) == ([0, 0, 1], [7, 5])


def test_flat_data_give_no_bundle_and_nan_is_refused():
    pairs, positions = layout(np.random.default_rng(0))
    values = np.zeros((6, pairs.shape[1]))
    result = cluster_test(values, pairs, positions)
    assert (result.bundles, len(result.p_values), result.null.max()) == ([], 0, 0)
    values[2, 3] = np.nan
    with pytest.raises(InputError, match="NaN"):
        cluster_test(values, pairs, positions)
    with pytest.raises(InputError, match="limit"):
        cluster_test(np.ones((40, pairs.shape[1])), pairs, positions, permutations="all")


@pytest.mark.parametrize("antisymmetric", [False, True])
@pytest.mark.parametrize("spread", [0, 0.15, 0.3, 2])
def test_the_nulls_masses_are_exactly_those_of_the_bundles(spread, antisymmetric, monkeypatch):
    """Rows from empty to dense, with repeated pairs and pairs of a source with itself."""
    monkeypatch.setattr("hpcconn.statistics.bundles._HITS_IN_CACHE", 1000)
    rng = np.random.default_rng(0)
    linkage = Linkage.build(rng.random((150, 3)), spread, antisymmetric)
    bounds = np.cumsum([0, 0, 1, 590, 5, 2000, 0, *rng.integers(400, size=20)])
    ends, t = rng.integers(150, size=(bounds[-1], 2)), rng.normal(size=bounds[-1])

    def hits(rows):
        own = slice(bounds[rows.start], bounds[rows.stop])
        return ends[own], t[own]

    for level, found in zip([0, 1, 9], largest_masses(linkage, bounds, hits, [1, 9]), strict=True):
        for row, mass in enumerate(found):
            own, own_t = hits(slice(row, row + 1))
            passing = abs(own_t) > level
            assert mass == abs(linkage.bundles(own[passing].T, own_t[passing])[1]).max(initial=0)
