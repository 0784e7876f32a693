import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.covariance import graphical_lasso

from hpcconn.analyses.partial_coherence.estimates import (
    PENALTIES,
    RIDGES,
    partial_coherence,
    ridge_partial_coherence,
    squared_normalized,
)
from hpcconn.analyses.partial_coherence.graphical_lasso import GraphicalLasso
from hpcconn.errors import InputError
from tests.simulated.graphical import draw_samples, random_precision


def csd_of(samples):
    return np.einsum("ti,tj->ij", samples, samples.conj()) / len(samples)


def penalty_matrix(csd, edges, on, off, diagonal=0.01):
    penalty = np.where(edges, on, off)
    np.fill_diagonal(penalty, diagonal)
    return penalty * np.abs(np.triu(csd, 1)).max()


def assert_optimal(csd, penalty, precision, tolerance=1e-7):
    assert np.array_equal(precision, precision.conj().T)
    assert np.linalg.eigvalsh(precision).min() > 0
    inverse = np.linalg.inv(precision)
    slack = tolerance * np.sqrt(np.outer(inverse.diagonal().real, inverse.diagonal().real))
    gap, zero = inverse - csd, precision == 0
    assert np.all((np.abs(gap) <= penalty + slack)[zero])
    assert np.all((np.abs(gap - penalty * np.exp(1j * np.angle(precision))) <= slack)[~zero])


def ring(n):
    return np.roll(np.eye(n, dtype=bool), 1, 1) | np.roll(np.eye(n, dtype=bool), -1, 1)


def ring_samples(n_nodes=8, n_samples=400, seed=0):
    rng = np.random.default_rng(seed)
    return draw_samples(random_precision(ring(n_nodes), rng), n_samples, rng)


@given(st.integers(0, 10**6), st.integers(2, 12), st.integers(8, 60), st.integers(-14, 6))
def test_optimal_for_any_mixture_unit_and_rank(seed, n_nodes, n_samples, exponent):
    rng = np.random.default_rng(seed)
    rank = rng.integers(1, n_nodes + 1)
    sources = rng.normal(size=(n_samples, rank, 2)) @ [1, 1j]
    samples = sources @ rng.normal(size=(rank, n_nodes)) * 10.0**exponent
    edges = np.triu(rng.random((n_nodes, n_nodes)) < 0.3, 1)
    result = partial_coherence(samples, edges, penalties=[0.01, 0.1, 0.6])
    csd = csd_of(samples)
    penalty = penalty_matrix(csd, edges | edges.T, result.penalty_on, result.penalty_off)
    assert result.converged
    assert_optimal(csd, penalty, result.precision)
    assert result.penalty_on <= result.penalty_off
    assert np.all((result.values >= 0) & (result.values <= 1 + 1e-12))


def scikit_learn(csd, fraction):
    # scikit-learn leaves the diagonal unpenalised; penalising it is the same as loading it.
    alpha = fraction * np.abs(np.triu(csd, 1)).max()
    loaded = csd + alpha * np.eye(len(csd))
    return graphical_lasso(loaded, alpha, tol=1e-11, enet_tol=1e-13, max_iter=2000)[1]


@pytest.mark.parametrize("fraction", [0.02, 0.1, 0.4])
def test_equals_scikit_learn_on_real_values(fraction):
    rng = np.random.default_rng(1)
    samples = rng.normal(size=(200, 15)) @ (np.eye(15) + 0.3 * rng.normal(size=(15, 15)))
    expected = scikit_learn(csd_of(samples), fraction)
    precision = partial_coherence(samples, penalties=[fraction]).precision
    np.testing.assert_allclose(precision, expected, atol=1e-6 * expected.max())
    np.testing.assert_array_equal(precision == 0, expected == 0)


def test_equals_scikit_learn_on_a_real_recording(data):
    import mne

    samples = mne.io.read_raw_fif(data / "sample/sample_raw.fif").pick("grad").get_data()[:30].T
    samples = (samples - samples.mean(axis=0)) / samples.std()
    expected = scikit_learn(csd_of(samples), 0.05)
    precision = partial_coherence(samples, penalties=[0.05]).precision
    np.testing.assert_allclose(precision, expected, atol=1e-6 * expected.max())


def test_deviance_equals_cold_fits_on_contiguous_parts():
    samples, grid = ring_samples(n_samples=203), [0.01, 0.1, 0.3]
    result = partial_coherence(samples, ring(8), penalties=grid[::-1])
    expected = np.full((3, 3), np.nan)
    for on, off in zip(*np.triu_indices(3), strict=True):
        scores = []
        for part in np.array_split(np.arange(203), 4):
            csd, rest = csd_of(samples[part]), csd_of(np.delete(samples, part, axis=0))
            penalty = penalty_matrix(csd, ring(8), grid[on], grid[off])
            precision = GraphicalLasso(csd, penalty[0, 0]).fit(penalty, 1e-9).precision
            scores.append(np.trace(rest @ precision).real - np.linalg.slogdet(precision)[1])
        expected[on, off] = np.mean(scores)
    np.testing.assert_allclose(result.deviance, expected, atol=1e-3)
    on, off = np.unravel_index(np.nanargmin(expected), (3, 3))
    assert (result.penalty_on, result.penalty_off) == (grid[on], grid[off])


def test_turning_a_nodes_phase_changes_nothing():
    samples = ring_samples()
    turned = partial_coherence(samples * np.exp(1j * np.arange(8)), ring(8))
    np.testing.assert_allclose(turned.values, partial_coherence(samples, ring(8)).values, atol=1e-7)


def test_without_structure_there_is_one_penalty():
    result = partial_coherence(ring_samples())
    assert result.penalty_on == result.penalty_off
    np.testing.assert_array_equal(np.isfinite(result.deviance), np.eye(13, dtype=bool))


def test_recovers_the_published_connectome(data):
    edges = np.loadtxt(data / "structural-connectome-114.csv", delimiter=",") > 0
    rng = np.random.default_rng(0)
    truth = random_precision(edges, rng)
    samples = draw_samples(truth, 2400, rng, snr_db=25)
    result = partial_coherence(samples, edges)
    found = np.triu(result.precision != 0, 1)
    assert (found & edges).sum() >= 680 and not (found & ~edges).any()
    assert result.penalties[0] < result.penalty_on < result.penalty_off
    assert np.corrcoef(result.values[edges], squared_normalized(truth)[edges])[0, 1] >= 0.7
    csd = csd_of(samples)
    penalty = penalty_matrix(csd, edges, result.penalty_on, result.penalty_off, result.penalties[0])
    assert_optimal(csd, penalty, result.precision)


def loud_ring(gain):
    """Penalties are fractions of the largest cross-spectrum, which two loud nodes set."""
    return ring_samples(12, 2400) * np.r_[gain, gain, np.ones(10)]


@pytest.mark.parametrize("gain", [12, 40])
def test_the_default_search_goes_on_past_its_edge(gain):
    samples = loud_ring(gain)
    own = partial_coherence(samples, ring(12), penalties=PENALTIES[:-1])
    assert own.penalties.tolist() == list(PENALTIES[:-1]) and own.penalty_on == 0.01
    assert np.count_nonzero(own.precision[ring(12)]) < 12

    result = partial_coherence(samples, ring(12))
    assert result.penalties[0] == 0.0001
    np.testing.assert_array_equal(result.precision != 0, ring(12) | np.eye(12, dtype=bool))
    # Every deviance is of fits with the final diagonal, as if the whole list had been given.
    named = partial_coherence(samples, ring(12), penalties=result.penalties)
    np.testing.assert_array_equal(result.deviance, named.deviance)
    np.testing.assert_array_equal(result.precision, named.precision)


def test_the_default_search_stops_where_the_deviance_levels_off_or_at_its_floor():
    level = partial_coherence(ring_samples(8, 2400) @ (np.eye(8) + 0.5), ~ring(8))
    assert level.penalty_on == level.penalties[0] == 0.001
    steep = partial_coherence(loud_ring(1000), ring(12))
    assert steep.penalty_on == steep.penalties[0] == 0.0001


def test_failure_to_converge_is_reported():
    samples = ring_samples() @ (np.eye(8) + 1)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        result = partial_coherence(samples, ring(8), max_sweeps=1)
    assert not result.converged
    assert np.linalg.eigvalsh(result.precision).min() > 0


def test_ridge_equals_brute_force():
    samples = ring_samples(n_samples=80)

    def inverse(csd, ridge):
        return np.linalg.inv(csd + ridge * np.trace(csd).real / 8 * np.eye(8))

    def score(ridge, part):
        precision = inverse(csd_of(samples[part]), ridge)
        rest = csd_of(np.delete(samples, part, axis=0))
        return np.trace(rest @ precision).real - np.linalg.slogdet(precision)[1]

    best = min(RIDGES, key=lambda ridge: sum(score(ridge, p) for p in np.arange(80).reshape(4, -1)))
    result = ridge_partial_coherence(samples)
    assert result.ridge == best
    np.testing.assert_allclose(result.precision, inverse(csd_of(samples), best), atol=1e-9)


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        (np.ones(20), {}, "shape"),
        (np.ones((5, 3)), {}, "need 8 samples"),
        (np.full((20, 3), np.nan), {}, "NaN"),
        (np.ones((20, 3)) * [1, 0, 1], {}, r"nodes \[1\]"),
        (np.ones((20, 3)), {"structure": np.ones((4, 4))}, r"\(3, 3\)"),
        (np.ones((20, 3)), {"structure": np.full((3, 3), np.nan)}, "NaN"),
        (np.ones((20, 3)), {"penalties": [0, 0.1]}, "positive"),
    ],
)
def test_bad_arrays_are_refused(samples, options, message):
    with pytest.raises(InputError, match=message):
        partial_coherence(samples, **options)
