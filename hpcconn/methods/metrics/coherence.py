"""Canonical coherence: the exact maximum over two dipoles' orientations, without a search.

docs/methods.md derives the problem in one angle that `canonical` solves.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy

from hpcconn.errors import InputError
from hpcconn.methods.inverse.beamformer import regularized_inverse
from hpcconn.methods.metrics.metric import Family, Metric
from hpcconn.numerics.blocks import times_matrix
from hpcconn.numerics.jit import kernel
from hpcconn.numerics.lanes import (
    BLOCK_ROWS,
    WIDTH,
    aligned_empty,
    if_greater,
    load,
    multiply_block,
    repeat,
    sqrt,
    store,
)
from hpcconn.numerics.pairs import StripValues, at_pairs

# A tile's factors and products stay in the second-level cache.
_TILE_ROWS, _TILE_COLUMNS = 64, 96
_BLOCK_SOURCES = BLOCK_ROWS // 2
_WHITENED_AT_ONCE = 256
_BISECTIONS = 10

# Reads a tile's products, float32 (real or imaginary, row's dipole, row, column's dipole,
# column), and fills `values[:, offset:offset + columns]` of float32 (row, all columns).
TileMetric = Callable[[np.ndarray, np.ndarray, int], None]


@dataclass(frozen=True)
class Filters:
    """Sources in coordinates where the coherency of two dipoles (x, y) and (x', y') is

        x.x' + y.y' + i (x.S y' - y.S x'),  with S diagonal.

    vectors: float32 (2, source, 2 n), x and then y. A source's two vectors are orthonormal; one
        is zero where the source has a single direction.
    rotation: the diagonal of S, float32 (n,).

    No entry exceeds one, so float32 loses nothing to cancellation, however small `reg` is.
    Both arrays may have a frequency before their last axis, and values are then their mean.
    """

    vectors: np.ndarray
    rotation: np.ndarray

    @classmethod
    def build(cls, vectors: np.ndarray, matrix: np.ndarray) -> "Filters":
        """From real (source, 1 or 2, rank) and the Hermitian (rank, rank) form between them.

        That is a lead field with the inverse CSD for DICS, or any weights with the CSD.
        """
        root, inverse_root = _roots(matrix.real)
        planes, rotation = _planes(
            inverse_root @ np.ascontiguousarray(matrix.imag) @ inverse_root.T
        )
        whitener = root @ planes
        result = np.empty((2, len(vectors), planes.shape[1]), np.float32)
        for start in range(0, len(vectors), _WHITENED_AT_ONCE):
            some = slice(start, start + _WHITENED_AT_ONCE)
            result[:, some] = orthonormal_pairs(times_matrix(vectors[some], whitener))
        return cls(result, rotation.astype(np.float32))

    @classmethod
    def by_frequency(cls, vectors: np.ndarray, csds: np.ndarray) -> "Filters":
        """As `build`, from weights and CSDs (frequency, rank, rank)."""
        width = -(-csds.shape[1] // 2)  # a CSD from few trials fills only a part of it
        planes = np.zeros((2, len(vectors), len(csds), 2, width), np.float32)
        rotation = np.zeros((len(csds), width), np.float32)
        for index, csd in enumerate(csds):
            one = cls.build(vectors, csd)
            filled = len(one.rotation)
            planes[:, :, index, :, :filled] = one.vectors.reshape(2, -1, 2, filled)
            rotation[index, :filled] = one.rotation
        return cls(planes.reshape(*planes.shape[:3], -1), rotation)

    @cached_property
    def _at_each_frequency(self) -> list["Filters"]:
        return [Filters(self.vectors[:, :, at], each) for at, each in enumerate(self.rotation)]

    @cached_property
    def _right(self) -> np.ndarray:
        right = aligned_empty(-(-self.vectors.shape[1] // WIDTH), 2, 3, len(self.rotation), WIDTH)
        _right_factors(_read_only(self.vectors), _read_only(self.rotation), right)
        return right

    def strip(self, rows: slice, columns: slice, metrics: Sequence[TileMetric]) -> np.ndarray:
        """Float32 (metric, row, column). The metrics share each tile's products."""
        if self.rotation.ndim == 2:
            strips = (each.strip(rows, columns, metrics) for each in self._at_each_frequency)
            return reduce(np.add, strips) / np.float32(len(self.rotation))
        of_rows = _read_only(self.vectors[:, rows])
        n_rows, wanted = of_rows.shape[1], range(self.vectors.shape[1])[columns]
        assert wanted.step == 1
        left = aligned_empty(-(-n_rows // _BLOCK_SOURCES), 3, len(self.rotation), BLOCK_ROWS)
        _left_factors(of_rows, _read_only(self.rotation), left)
        values = np.empty((len(metrics), n_rows, len(wanted)), np.float32)
        terms = aligned_empty(3, BLOCK_ROWS, WIDTH)
        scratch = aligned_empty(8 * _TILE_ROWS * _TILE_COLUMNS)
        row_tiles = [
            (left[row // _BLOCK_SOURCES :], list(values[:, row : row + _TILE_ROWS]), n_rows - row)
            for row in range(0, n_rows, _TILE_ROWS)
        ]
        start = wanted.start
        while start < wanted.stop:
            stop = min(start - start % WIDTH + _TILE_COLUMNS, wanted.stop)
            for factors, targets, rows_left in row_tiles:
                height = min(rows_left, _TILE_ROWS)
                products = scratch[: 8 * height * (stop - start)].reshape(2, 2, height, 2, -1)
                _multiply(factors, self._right, start, terms, products)
                for metric, into in zip(metrics, targets, strict=True):
                    metric(products, into, start - wanted.start)
            start = stop
        return values


def _read_only(array: np.ndarray) -> np.ndarray:
    """Contiguous float32, and like a stored array, so that a kernel needs one compiled form."""
    view = np.ascontiguousarray(array, np.float32).view()
    view.flags.writeable = False
    return view


def _roots(symmetric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R (rank, n) with R R' = `symmetric`, and its left inverse; less any empty directions."""
    root, failed = scipy.linalg.lapack.dpotrf(symmetric, lower=True)
    if not failed:
        inverse = scipy.linalg.lapack.dtrtri(root, lower=True)[0]
        if np.linalg.norm(root) * np.linalg.norm(inverse) < 1e6:  # then no direction is empty
            return root, inverse
    values, axes = np.linalg.eigh(symmetric)
    present = values > 1e-13 * values[-1]
    sizes, axes = np.sqrt(values[present]), axes[:, present]
    return axes * sizes, (axes / sizes).T


def _planes(antisymmetric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal columns in which the matrix is [[0, S], [-S, 0]], and the diagonal of S."""
    size = len(antisymmetric)
    # Its Hessenberg form is tridiagonal, and so couples only even axes with odd ones.
    banded, axes = scipy.linalg.hessenberg(np.pad(antisymmetric, (0, size % 2)), calc_q=True)
    even, rotation, odd = np.linalg.svd(banded[::2, 1::2])
    return np.hstack([axes[:size, ::2] @ even, axes[:size, 1::2] @ odd.T]), rotation


@kernel(fastmath=True)
def orthonormal_pairs(vectors: np.ndarray) -> np.ndarray:
    """(source, 1 or 2, n) -> float32 (2, source, n), by Gram and Schmidt, the longer one first."""
    n_sources, n_dipoles, n = vectors.shape
    result = np.zeros((2, n_sources, n), np.float32)
    for source in range(n_sources):
        first, second = vectors[source, 0], vectors[source, n_dipoles - 1]
        aa = ab = bb = 0.0
        for k in range(n):
            aa, ab, bb = aa + first[k] ** 2, ab + first[k] * second[k], bb + second[k] ** 2
        if bb > aa:
            first, second, aa, bb = second, first, bb, aa
        if aa > 0:
            along, rest = ab / aa, bb - ab * ab / aa
            scale, other = 1 / np.sqrt(aa), 1 / np.sqrt(rest) if rest > 1e-12 * aa else 0.0
            for k in range(n):
                result[0, source, k] = first[k] * scale
                result[1, source, k] = (second[k] - along * first[k]) * other
    return result


@kernel(fastmath=True)
def _left_factors(vectors: np.ndarray, rotation: np.ndarray, left: np.ndarray) -> None:
    """Fill (block, term, n, source and dipole). The last source repeats to fill its block."""
    n = len(rotation)
    for block in range(len(left)):
        for row in range(BLOCK_ROWS):
            source = min(block * _BLOCK_SOURCES + row // 2, vectors.shape[1] - 1)
            x, y = vectors[row % 2, source, :n], vectors[row % 2, source, n:]
            for k in range(n):
                left[block, 0, k, row] = x[k]
                left[block, 1, k, row] = y[k] - rotation[k] * x[k]
                left[block, 2, k, row] = -(x[k] + rotation[k] * y[k])


@kernel(fastmath=True)
def _right_factors(vectors: np.ndarray, rotation: np.ndarray, right: np.ndarray) -> None:
    """Fill (panel, dipole, term, n, source). The last source repeats to fill its panel."""
    n = len(rotation)
    for panel in range(len(right)):
        for dipole in range(2):
            into = right[panel, dipole]
            for lane in range(WIDTH):
                vector = vectors[dipole, min(panel * WIDTH + lane, vectors.shape[1] - 1)]
                x, y = vector[:n], vector[n:]
                for k in range(n):
                    into[1, k, lane], into[2, k, lane] = y[k], x[k]
            for k in range(n):
                x_lanes = load(into, (2 * n + k) * WIDTH, WIDTH)
                y_lanes = load(into, (n + k) * WIDTH, WIDTH)
                store(into, k * WIDTH, x_lanes + rotation[k] * y_lanes, 0, WIDTH)


@kernel()
def _multiply(
    left: np.ndarray, right: np.ndarray, first_column: int, terms: np.ndarray, products: np.ndarray
) -> None:
    """A tile's `products`, from three real products that do the work of four:

    shared = x.(x' + S y'),  real = shared + (y - S x).y',  imaginary = shared - (x + S y).x'
    """
    n_rows, n_columns, n = products.shape[2], products.shape[4], left.shape[2]
    size = BLOCK_ROWS * WIDTH
    for panel in range(first_column // WIDTH, (first_column + n_columns - 1) // WIDTH + 1):
        column = panel * WIDTH - first_column
        for dipole in range(2):
            for block in range((n_rows - 1) // _BLOCK_SOURCES + 1):
                for term in range(3):
                    at_left = (3 * block + term) * BLOCK_ROWS * n
                    at_right = (3 * (2 * panel + dipole) + term) * n * WIDTH
                    multiply_block(left, at_left, right, at_right, n, terms, term * size)
                for line in range(min(BLOCK_ROWS, 2 * n_rows - block * BLOCK_ROWS)):
                    row = block * _BLOCK_SOURCES + line // 2
                    shared = load(terms, line * WIDTH, WIDTH)
                    for part in range(2):
                        total = shared + load(terms, (1 + part) * size + line * WIDTH, WIDTH)
                        at = (((2 * part + line % 2) * n_rows + row) * 2 + dipole) * n_columns
                        store(products, at + column, total, -column, n_columns - column)


@kernel()
def canonical(products: np.ndarray, values: np.ndarray, offset: int) -> None:
    """The `TileMetric` of the largest |u'Kv|² over real unit vectors u and v."""
    n_rows, n = products.shape[2], products.shape[4]
    plane = 2 * n_rows * n
    for row in range(n_rows):
        for column in range(0, n, WIDTH):
            at, count = 2 * row * n + column, n - column
            r11, r12 = load(products, at, count), load(products, at + n, count)
            r21, r22 = load(products, at + plane, count), load(products, at + plane + n, count)
            at += 2 * plane
            i11, i12 = load(products, at, count), load(products, at + n, count)
            i21, i22 = load(products, at + plane, count), load(products, at + plane + n, count)
            a0, a_re, a_im = _ellipse(r11 + r22, i11 + i22, r21 - r12, i21 - i12)
            b0, b_re, b_im = _ellipse(r11 - r22, i11 - i22, r21 + r12, i21 + i12)
            value = _longest_sum(a0, a_re, a_im, b0, b_re, b_im) * 0.125
            value = if_greater(value, 1.0, 1.0, value)
            store(values, row * values.shape[1] + offset + column, value, 0, count)


@kernel(inline=True)
def _ellipse(x1: Any, y1: Any, x2: Any, y2: Any) -> tuple[Any, Any, Any]:
    """|p1|² + |p2|², and the real and imaginary part of p1² + p2², for p = x + i y."""
    xx, yy = x1 * x1 + x2 * x2, y1 * y1 + y2 * y2
    return xx + yy, xx - yy, 2.0 * (x1 * y1 + x2 * y2)


@kernel(inline=True)
def _longest_sum(a0: Any, a_re: Any, a_im: Any, b0: Any, b_re: Any, b_im: Any) -> Any:
    """The largest (sqrt(a0 + Re(a z)) + sqrt(b0 + Re(b z)))² over |z| = 1."""
    # The slope's test has the sixth power of K: rescale so that it cannot underflow.
    size = a0 + b0 + 1e-32
    scale = 1.0 / size
    a0, a_re, a_im = a0 * scale, a_re * scale, a_im * scale
    b0, b_re, b_im = b0 * scale, b_re * scale, b_im * scale
    aa, bb = a_re * a_re + a_im * a_im, b_re * b_re + b_im * b_im
    a, b = sqrt(aa), sqrt(bb)
    # The cosine between the long axes, in the form that stays accurate at a right angle.
    a_safe, b_safe = a + 1e-16, b + 1e-16
    half = 0.5 / (a_safe * b_safe)
    c_re, c_im = (a_re * b_safe + b_re * a_safe) * half, (a_im * b_safe + b_im * a_safe) * half
    cosine2 = c_re * c_re + c_im * c_im
    cosine, sine2 = sqrt(cosine2), 1.0 - cosine2
    a_long, a_short = a0 + a, (a0 - a) * sine2
    b_long, b_short = b0 + b, (b0 - b) * sine2
    # The direction is v times a's long axis plus u times b's. p and q are its parts along them.
    u, step = repeat(0.5), np.float32(0.5)
    # A tie turns towards a's axis, which is wrong where a0 is zero: the small term breaks it.
    x_long, x_short = (a_long + 1e-12) * bb, a_short * bb
    y_long, y_short = b_long * aa, b_short * aa
    for _ in range(_BISECTIONS):
        step *= np.float32(0.5)
        v = 1.0 - u
        p, q = v + u * cosine, u + v * cosine
        pp, qq, uu, vv = p * p, q * q, u * u, v * v
        gain = (x_long * pp + x_short * uu) * (qq * vv)
        loss = (y_long * qq + y_short * vv) * (pp * uu)
        u = u + if_greater(gain, loss, step, -step)
    v = 1.0 - u
    p, q = v + u * cosine, u + v * cosine
    x, y = a_long * p * p + a_short * u * u, b_long * q * q + b_short * v * v
    both = x * y
    return (x + y + 2.0 * sqrt(if_greater(both, 0.0, both, 0.0))) * size / (v * p + u * q)


def _strips(metrics: Sequence[Metric], filters: Filters, _: None) -> StripValues:
    kernels = [metric.kernel for metric in metrics if metric.kernel]
    return lambda rows, columns: filters.strip(rows, columns, kernels)


SPECTRAL = Family("spectral", "csd", _strips)
COHERENCE = Metric(
    "coherence",
    SPECTRAL,
    (0, 1),
    "squared coherence",
    "van Vliet et al., 2018",
    kernel=canonical,
    sees_zero_lag=True,
    from_coherence=np.asarray,
    symmetric_exponent=1 / 3,
    sentence="Coherence was maximised exactly over the sources' orientations.",
)


def canonical_coherence(
    leadfield: np.ndarray, csd: np.ndarray, pairs: np.ndarray, reg: float = 0.05
) -> np.ndarray:
    """DICS coherence of each pair of sources, at the orientations that maximise it.

    Parameters
    ----------
    leadfield : real (channel, source, 2), in any unit
    csd : Hermitian (channel, channel), in any unit, with the channels in the same order
    pairs : integer (2, pair), indices of sources, in any order
    reg : diagonal loading, as a fraction of the mean channel power

    Returns
    -------
    float32 (pair,), magnitude-squared coherence from 0 to 1
    """
    leadfield, csd = np.asarray(leadfield), np.asarray(csd, np.complex128)
    if leadfield.ndim != 3 or leadfield.shape[2] != 2 or np.iscomplexobj(leadfield):
        raise InputError(f"leadfield must be real (channel, source, 2), got {leadfield.shape}")
    n_channels, n_sources = leadfield.shape[:2]
    if csd.shape != (n_channels, n_channels):
        raise InputError(f"csd must be {(n_channels, n_channels)} like leadfield, got {csd.shape}")
    if not (np.isfinite(leadfield).all() and np.isfinite(csd).all()):
        raise InputError("leadfield and csd must be finite, but hold NaN or infinity")
    if np.abs(csd - csd.conj().T).max() > 1e-5 * np.abs(csd).max():
        raise InputError("csd must be Hermitian: pass the whole matrix, not one triangle")
    if not reg >= 0:
        raise InputError(f"reg must be zero or more, got {reg}")
    try:
        inverse = regularized_inverse(csd, reg)
    except ValueError as error:
        raise InputError(str(error)) from None
    filters = Filters.build(np.asarray(leadfield, np.float64).transpose(1, 2, 0), inverse)
    return at_pairs(lambda rows, cols: filters.strip(rows, cols, [canonical]), pairs, n_sources)
