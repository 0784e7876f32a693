import weakref

import numpy as np
import pytest
from sklearn.decomposition import FastICA

from hpcconn.analyses.networks.group_ica import group_networks
from hpcconn.errors import InputError

MAPS = np.exp(-(((np.arange(300) - np.array([[60], [110], [220]])) / 25) ** 2)) * [[3], [2], [1]]


def subject(seed, n_times=700):
    rng = np.random.default_rng(seed)
    courses = rng.exponential(size=(n_times, 3))
    return courses, courses @ MAPS + 0.5 * rng.normal(size=(n_times, 300)) + 5 * rng.random(300)


def matches(a, b):
    return np.corrcoef(a, b)[: len(a), len(a) :]


def test_recovers_maps_and_time_courses_whatever_each_subjects_unit():
    courses, power = zip(*[subject(seed, 500 + 100 * seed) for seed in range(4)], strict=True)
    scaled = [(each * 10.0 ** (-6 * i)).astype(np.float32) for i, each in enumerate(power)]
    result = group_networks(scaled, n_networks=3, seed=0)
    assert matches(result.maps, MAPS).diagonal().min() > 0.99
    for found, planted in zip(result.time_courses, courses, strict=True):
        assert matches(found.T, planted.T).diagonal().min() > 0.98
    assert result.converged and result.stability.min() > 0.99
    assert 0.8 < result.explained.sum() < 1


def test_equals_ica_of_the_whole_concatenation():
    power = [subject(seed)[1] for seed in range(3)]
    centred = [each - each.mean(axis=0) for each in power]
    joined = np.concatenate([each / each.std() for each in centred])
    expected = FastICA(3, random_state=0, tol=1e-8).fit(joined).mixing_.T
    expected = expected[np.argsort(-np.linalg.norm(expected, axis=1))]
    expected *= np.sign(expected.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(group_networks(power, 3).maps, expected, atol=0.02)


def test_standardized_maps_are_correlations():
    power = subject(0)[1]
    result = group_networks([power], 3, standardize=True)
    np.testing.assert_allclose(result.maps, matches(result.time_courses[0].T, power.T), atol=1e-9)


@pytest.mark.filterwarnings("ignore:FastICA did not converge")
def test_the_seed_fixes_the_result_and_noise_is_unstable():
    power = [subject(seed, 2000)[1][:, ::3] for seed in range(2)]
    first, again = (group_networks(power, 12, seed=5, repeats=3) for _ in range(2))
    np.testing.assert_array_equal(first.maps, again.maps)
    assert first.stability[:3].min() > 0.98
    assert first.stability[3:].mean() < 0.9


def test_one_subject_is_held_at_a_time():
    loaded = []

    class OnDemand:
        def __len__(self):
            return 5

        def __getitem__(self, index):
            assert all(reference() is None for reference in loaded)
            power = subject(index, 200)[1]
            loaded.append(weakref.ref(power))
            return power

    assert len(group_networks(OnDemand(), 3).time_courses) == 5


@pytest.mark.parametrize(
    ("power", "message"),
    [
        ([], "empty"),
        (np.eye(5), "one array for each subject"),
        ([np.eye(5), np.eye(6)], r"power\[1\].*\(time, 5\)"),
        ([np.full((5, 5), np.nan)], "finite"),
        ([np.full((7, 5), 0.1)], "constant"),
        ([np.outer(np.arange(9), np.arange(5))], "only 1 independent"),
    ],
)
def test_bad_arrays_are_refused(power, message):
    with pytest.raises(InputError, match=message):
        group_networks(power, n_networks=3)
