import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

from hpcconn.errors import InputError
from hpcconn.methods.metrics.coherence import Filters, canonical, canonical_coherence
from hpcconn.numerics.pairs import PairGrid


def dense_search(block, gram_a=None, gram_b=None, n_angles=4000):
    """Search one end's angle; the other end's best is then a generalised eigenvalue."""
    gram_a, gram_b = (np.eye(2) if g is None else g for g in (gram_a, gram_b))
    angles = np.arange(n_angles) * np.pi / n_angles
    u = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    k = u @ block
    forms = np.linalg.inv(gram_b) @ (k[:, :, None] * k[:, None, :].conj()).real
    return (np.linalg.eigvals(forms).real.max(1) / ((u @ gram_a) * u).sum(1)).max()


def by_definition(leadfield, csd, pairs, reg):
    q = np.linalg.inv(csd + reg * np.trace(csd).real / len(csd) * np.eye(len(csd)))

    def form(a, b):
        return leadfield[:, a].T @ q @ leadfield[:, b]

    return [dense_search(form(a, b), form(a, a).real, form(b, b).real) for a, b in pairs.T]


def solve(block):
    products = np.stack([block.real, block.imag]).astype(np.float32).reshape(2, 2, 1, 2, 1)
    values = np.empty((1, 1), np.float32)
    canonical(products, values, 0)
    return values.item()


def problem(seed, n_channels=12, n_sources=300):
    rng = np.random.default_rng(seed)
    samples = rng.normal(size=(n_channels, 15)) + 1j * rng.normal(size=(n_channels, 15))
    return rng.normal(size=(n_channels, n_sources, 2)), samples @ samples.conj().T, rng


@pytest.mark.parametrize("scale", [1, 0.3, 1e-6])
@pytest.mark.parametrize(
    "block",
    [
        [[0, 0], [0, 0]],
        [[0.3, 0.1], [-0.2, 0.5]],
        [[0.3j, 0.1j], [-0.2j, 0.5j]],
        [[1, 0], [0, 1]],
        [[1, 0], [0, -1]],
        [[1, 0], [0, 1j]],
        [[0.5, 0.5j], [0.5j, -0.5]],
        [[0.5, 0.5j], [-0.5j, 0.5]],
        np.outer([0.6, 0.2j], [0.3 + 0.4j, 0.5]),
    ],
)
def test_edges_of_the_convex_problem(block, scale):
    block = scale * np.array(block, complex)
    assert solve(block) == pytest.approx(dense_search(block), rel=5e-6, abs=1e-24)


@given(st.lists(st.sampled_from([0, 0.3, -0.3]) | st.floats(-0.3, 0.3), min_size=8, max_size=8))
def test_any_block(parts):
    block = np.array(parts).view(complex).reshape(2, 2)
    assert solve(block) == pytest.approx(dense_search(block), abs=2e-6)


def hard_blocks(rng, n):
    """(n, 2, 2), whose two ellipses are thin, round, tiny or crossed, to every degree."""

    def small():
        return np.where(rng.random(n) < 0.2, 0, 10 ** -rng.exponential(3, n))

    def ellipse(phase):
        turn, short = rng.uniform(0, 7, n), 1j * np.where(rng.random(n) < 0.7, small(), 1 - small())
        axes = np.array([np.cos(turn) - short * np.sin(turn), np.sin(turn) + short * np.cos(turn)])
        return axes * np.exp(1j * phase) * np.where(rng.random(n) < 0.6, 1, small()) / 3

    phase = rng.uniform(0, 7, n)
    p, q = ellipse(phase), ellipse(phase + rng.integers(4, size=n) * np.pi / 2 + small())
    return np.array([[p[0] + q[0], q[1] - p[1]], [q[1] + p[1], p[0] - q[0]]]).transpose(2, 0, 1)


def finest_search(blocks):
    """`dense_search` for many blocks, closing in on the best angle of each of 16 sectors."""
    best = np.tile(np.arange(16)[:, None] * np.pi / 16, (len(blocks), 1, 1))
    for width in np.pi / 32 / 4 ** np.arange(5):
        angles = best + np.linspace(-width, width, 9)
        u = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
        x, y = np.moveaxis(u @ blocks[:, None], -1, 0)
        values = (abs(x) ** 2 + abs(y) ** 2 + abs(x * x + y * y)) / 2
        best = np.take_along_axis(angles, values.argmax(axis=2, keepdims=True), axis=2)
    return values.max(axis=(1, 2))


def test_thin_round_tiny_and_crossed_ellipses(n=2001):
    blocks = hard_blocks(np.random.default_rng(0), n)
    planes = np.stack([blocks.real, blocks.imag]).transpose(0, 2, 3, 1)[:, :, None]
    values = np.full((1, n + 5), -1, np.float32)
    canonical(np.ascontiguousarray(planes, np.float32), values, 2)
    np.testing.assert_allclose(values[0, 2:-3], finest_search(blocks), rtol=5e-6, atol=1e-24)
    assert (np.delete(values, np.s_[2:-3]) == -1).all()


@given(st.lists(st.integers(0, 150), min_size=4, max_size=4))
def test_a_value_does_not_depend_on_its_strip(edges):
    leadfield, csd, _ = problem(2, n_channels=7, n_sources=150)
    filters = Filters.build(leadfield.transpose(1, 2, 0), csd)
    rows, columns = slice(*sorted(edges[:2])), slice(*sorted(edges[2:]))
    whole = filters.strip(slice(None), slice(None), [canonical])
    np.testing.assert_array_equal(
        filters.strip(rows, columns, [canonical]), whole[:, rows, columns]
    )


def test_a_form_of_low_rank_equals_the_same_in_fewer_channels():
    leadfield, csd, rng = problem(3, n_channels=5, n_sources=9)
    vectors, axes = leadfield.transpose(1, 2, 0), np.linalg.qr(rng.normal(size=(8, 5)))[0]
    few, many = Filters.build(vectors, csd), Filters.build(vectors @ axes.T, axes @ csd @ axes.T)
    assert few.vectors.shape == many.vectors.shape
    values = [each.strip(slice(None), slice(None), [canonical]) for each in (few, many)]
    np.testing.assert_allclose(*values, atol=2e-6)


def test_pairs_that_are_in_order_only_at_first():
    leadfield, csd, rng = problem(4)
    pairs = np.array(np.triu_indices(300, 1))
    chosen = np.append(np.arange(40_000), rng.integers(pairs.shape[1], size=50))
    np.testing.assert_array_equal(
        canonical_coherence(leadfield, csd, pairs[:, chosen]),
        canonical_coherence(leadfield, csd, pairs)[chosen],
    )


@pytest.mark.parametrize("reg", [0.05, 1e-6])
def test_equals_dense_search_for_scattered_pairs_in_si_units(reg):
    leadfield, csd, rng = problem(0)
    pairs = rng.integers(300, size=(2, 40))
    found = canonical_coherence(leadfield * 1e-5, csd * 1e-25, pairs, reg=reg)
    np.testing.assert_allclose(found, by_definition(leadfield, csd, pairs, reg), atol=5e-6)


@given(st.integers(0, 1000), st.integers(0, 50))
def test_subset_order_and_direction_do_not_matter(seed, n_pairs):
    leadfield, csd, rng = problem(seed, n_sources=140)
    pairs = np.array(np.triu_indices(140, 1))
    chosen = rng.integers(pairs.shape[1], size=n_pairs)
    np.testing.assert_allclose(
        canonical_coherence(leadfield, csd, pairs[::-1, chosen]),
        canonical_coherence(leadfield, csd, pairs)[chosen],
        atol=2e-6,
    )


def test_a_source_with_one_silent_direction():
    leadfield, csd, _ = problem(1)
    leadfield[:, 0, 1] = 2 * leadfield[:, 0, 0]
    q = np.linalg.inv(csd + 0.05 * np.trace(csd).real / 12 * np.eye(12))
    a, b = leadfield[:, 0, 0], leadfield[:, 5]
    k = a @ q @ b
    form = np.linalg.solve((b.T @ q @ b).real, np.outer(k, k.conj()).real) / (a @ q @ a).real
    assert canonical_coherence(leadfield, csd, [[0], [5]])[0] == pytest.approx(
        np.linalg.eigvals(form).real.max(), abs=2e-6
    )


def test_agrees_with_conpy_on_a_real_recording(data):
    reference = np.load(data / "conpy/sample-kernel.npz")
    leadfield, csd, pairs = (reference[name] for name in ("leadfield", "csd", "pairs"))
    found = canonical_coherence(leadfield, csd, pairs)
    excess = found - reference["coherence"]
    assert excess.min() > -2e-5
    assert excess.max() < 0.002
    exact = by_definition(leadfield.astype(float), csd.astype(complex), pairs[:, ::400], 0.05)
    np.testing.assert_allclose(found[::400], exact, atol=2e-5)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"pairs": [[0], [300]]}, "index the 300 sources"),
        ({"pairs": [[-1], [3]]}, "index the 300 sources"),
        ({"pairs": [[0, 1], [1, 2], [2, 3]]}, r"\(2, pair\)"),
        ({"leadfield": np.ones((12, 300, 3))}, "source, 2"),
        ({"csd": np.triu(np.ones((12, 12)))}, "Hermitian"),
        ({"csd": np.full((12, 12), np.nan)}, "finite"),
        ({"csd": np.ones((12, 12)), "reg": 0}, "singular"),
    ],
)
def test_bad_arrays_are_refused(change, cause):
    leadfield, csd, _ = problem(0)
    with pytest.raises(InputError, match=cause):
        canonical_coherence(**{"leadfield": leadfield, "csd": csd, "pairs": [[0], [1]], **change})


@given(st.integers(2, 400), st.floats(0, 1.2), st.floats(0, 1), st.floats(0, 1))
def test_any_stretch_of_the_pair_grid(n_sources, min_distance, first, second):
    positions = np.random.default_rng(n_sources).random((n_sources, 3))
    expected = np.array(np.triu_indices(n_sources, 1))[:, pdist(positions) >= min_distance]
    grid = PairGrid.build(positions, min_distance)
    assert grid.n_pairs == expected.shape[1]
    start, stop = sorted(int(share * grid.n_pairs) for share in (first, second))
    np.testing.assert_array_equal(grid.pairs(start, stop), expected[:, start:stop])
