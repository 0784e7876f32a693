"""Which pairs pass the threshold under which permutations, without a t-test for each."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from hpcconn.numerics.blocks import times_matrix
from hpcconn.numerics.jit import kernel
from hpcconn.statistics.designs import Design
from hpcconn.statistics.ratio_designs import RatioDesign

_TILE_ROWS, _TILE_PAIRS, _RUN = 256, 512, 64
_SIGN = {"both": 0, "greater": 1, "less": -1}

_Found = tuple[np.ndarray, np.ndarray, np.ndarray]  # row, pair and r of each hit


@dataclass(frozen=True)
class Hits:
    """The hits of row i are `bounds[i]` to `bounds[i + 1]` of `pair` and `t`, in pair order."""

    bounds: np.ndarray
    pair: np.ndarray
    t: np.ndarray


def hit_rate(design: Design, threshold: float) -> float:
    """The share of pairs that pass `threshold` under the null."""
    return float(design.chance(design.level(threshold))) / (1 if design.tail == "both" else 2)


def split_rows(rows: range, size: float) -> list[range]:
    step = max(1, int(size))
    return [rows[start : start + step] for start in range(0, len(rows), step)]


def find_hits(blocks: Iterable[np.ndarray], design: Design, threshold: float, rows: range) -> Hits:
    """Search consecutive `blocks` (subject, pair); pairs count from the first block's start."""
    search = _search(design, threshold, rows)
    found: list[_Found] = []
    first = 0
    for block in blocks:
        standard = np.ascontiguousarray(design.standardize(block).T)
        found += search(standard, first)
        first += len(standard)
    bounds = np.zeros(len(rows) + 1, np.int64)
    for row, _, _ in found:
        _count(row, bounds[1:])
    bounds = bounds.cumsum()
    hits = Hits(bounds, np.empty(bounds[-1], np.int32), np.empty(bounds[-1]))
    filled = bounds.copy()
    for row, pair, r in found:
        t = r if isinstance(design, RatioDesign) else design.from_products(r)
        _deal(row, pair, t, filled, hits.pair, hits.t)
    return hits


def _search(design: Design, threshold: float, rows: range) -> Callable[..., Iterable[_Found]]:
    """The quickest way from standardized values (pair, subject) and their first pair to hits."""
    if isinstance(design, RatioDesign):
        return partial(_by_ratios, design, design.regressors(rows), design.level(threshold))
    limit, sign = design.r_from_t(threshold), _SIGN[design.tail]
    every_flip = design.flips and design.exhaustive and len(rows) == design.n_rows
    if every_flip and not design.nuisance.size:
        return partial(_by_listing, limit, sign)
    return partial(_by_products, np.ascontiguousarray(design.regressors(rows)), limit, sign)


def _by_ratios(
    design: RatioDesign, regressors: np.ndarray, level: float, standard: np.ndarray, first: int
) -> Iterable[_Found]:
    """Hits with their statistic in the place of r. A pair passes where one form exceeds 1."""
    scales, axes = np.linalg.eigh(
        design.numerator.T @ design.numerator / level**2 + design.explained
    )
    coarse, turned = standard.astype(np.float32), (axes.T @ regressors).astype(np.float32)
    for pair, row in product(
        range(0, len(standard), _TILE_PAIRS), range(0, len(regressors), _TILE_ROWS)
    ):
        tile = times_matrix(turned[row : row + _TILE_ROWS], coarse[pair : pair + _TILE_PAIRS].T)
        form = scales.astype(np.float32) @ np.square(tile, out=tile)
        rows, pairs = np.divmod(np.flatnonzero(form > 0.999), form.shape[1])
        if len(rows):
            exact = regressors[row + rows] @ standard[pair + pairs, :, None]
            t = design.from_products(exact.T)[0]
            passes = design.evidence(t) > level
            places = (row + rows[passes], first + pair + pairs[passes])
            yield places[0].astype(np.int32), places[1].astype(np.int32), t[passes]


def _buffers(size: int) -> _Found:
    return np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size)


def _filled(buffers: _Found, count: int, first_row: int, first_pair: int) -> _Found:
    return (
        buffers[0][:count] + first_row,
        buffers[1][:count] + first_pair,
        buffers[2][:count].copy(),
    )


def _by_products(
    regressors: np.ndarray, limit: float, sign: int, standard: np.ndarray, first: int
) -> Iterable[_Found]:
    coarse, coarse_regressors = standard.astype(np.float32), regressors.astype(np.float32)
    buffers = _buffers(_TILE_ROWS * _TILE_PAIRS)
    for pair in range(0, len(standard), _TILE_PAIRS):
        pairs = slice(pair, pair + _TILE_PAIRS)
        columns = np.ascontiguousarray(coarse[pairs].T)
        for row in range(0, len(regressors), _TILE_ROWS):
            rows = slice(row, row + _TILE_ROWS)
            rough = coarse_regressors[rows] @ columns
            if count := _screen(rough, regressors[rows], standard[pairs], limit, sign, *buffers):
                yield _filled(buffers, count, row, first + pair)


@kernel(fastmath=True)
def _screen(
    rough: np.ndarray,
    regressors: np.ndarray,
    standard: np.ndarray,
    limit: float,
    sign: int,
    rows: np.ndarray,
    pairs: np.ndarray,
    rs: np.ndarray,
) -> int:
    """float32 products pick the candidates, with a margin; float64 ones decide."""
    lenient = np.float32(limit - 1e-4)
    count = 0
    for row in range(len(rough)):
        for start in range(0, rough.shape[1], _RUN):
            run = rough[row, start : start + _RUN]
            any_near = False
            if len(run) == _RUN:
                for k in range(_RUN):
                    any_near |= abs(run[k]) > lenient
                if not any_near:
                    continue
            for k in range(len(run)):
                if abs(run[k]) > lenient:
                    r = 0.0
                    for subject in range(standard.shape[1]):
                        r += regressors[row, subject] * standard[start + k, subject]
                    if (r * sign if sign else abs(r)) > limit:
                        rows[count], pairs[count], rs[count] = row, start + k, r
                        count += 1
    return count


def _by_listing(limit: float, sign: int, standard: np.ndarray, first: int) -> Iterable[_Found]:
    buffers = _buffers(2**18 + 2 ** standard.shape[1])
    done = 0
    while done < len(standard):
        count, n_pairs = _list_flips(standard[done:], limit, sign, *buffers)
        yield _filled(buffers, count, 0, first + done)
        done += n_pairs


@kernel()
def _list_flips(
    standard: np.ndarray,
    limit: float,
    sign: int,
    rows: np.ndarray,
    pairs: np.ndarray,
    rs: np.ndarray,
) -> tuple[int, int]:
    """List each pair's passing flips, until the buffers might overflow: (hits, pairs done).

    r is largest when the flip matches the pair's signs, and falls by twice a subject's size for
    each subject that disagrees. So the passing flips are the subsets that fit in the slack.
    """
    n = standard.shape[1]
    scale, every = 1 / np.sqrt(n), (1 << n) - 1
    count = 0
    for pair in range(len(standard)):
        if count + (1 << n) > len(rs):
            return count, pair
        values = standard[pair]
        best, match = 0.0, 0
        for subject in range(n):
            best += abs(values[subject]) * scale
            match |= (values[subject] < 0) << subject
        if not best > limit:
            continue
        start = count
        rows[count], rs[count] = match, best
        count += 1
        for subject in range(n):
            cost = 2 * abs(values[subject]) * scale
            if best - cost > limit:
                for known in range(start, count):
                    rows[count], rs[count] = rows[known] ^ (1 << subject), rs[known] - cost
                    count += rs[count] > limit
        for hit in range(start, count):
            pairs[hit] = pair
            if sign < 0 or (sign == 0 and rows[hit] >> (n - 1)):
                rows[hit], rs[hit] = rows[hit] ^ every, -rs[hit]
    return count, len(standard)


@kernel()
def _count(rows: np.ndarray, counts: np.ndarray) -> None:
    for row in rows:
        counts[row] += 1


@kernel()
def _deal(
    rows: np.ndarray,
    pairs: np.ndarray,
    ts: np.ndarray,
    filled: np.ndarray,
    sorted_pairs: np.ndarray,
    sorted_ts: np.ndarray,
) -> None:
    """Append each hit to its row, which has been `filled` up to there."""
    for hit in range(len(rows)):
        at = filled[rows[hit]]
        sorted_pairs[at], sorted_ts[at] = pairs[hit], ts[hit]
        filled[rows[hit]] = at + 1
