"""Single linkage of pairs into bundles, from each source's list of neighbours."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from hpcconn.numerics.jit import kernel

_FEW = 6  # up to this many hits at a source, testing each beats walking neighbour lists
# `_weigh_rows` leaves to `_link` a row with more hits a source, or that needs more tests a hit.
_SPARSE_HITS, _SPARSE_TESTS = 4, 64


@dataclass(frozen=True)
class Linkage:
    """Joins pairs of the same sign whose six end coordinates lie within `max_spread` (m).

    The ends are matched in whichever way is nearer. For an `antisymmetric` measure, swapping a
    pair's ends changes its sign, so a bundle is a flow in one direction and its mass is the sum
    of |t|.
    """

    positions: np.ndarray
    limit: float
    starts: np.ndarray
    neighbours: np.ndarray
    squared_distances: np.ndarray
    antisymmetric: bool

    @classmethod
    def build(
        cls, positions: np.ndarray, max_spread: float, antisymmetric: bool = False
    ) -> "Linkage":
        positions = np.array(positions, np.float64, order="C")  # writable: one compiled form
        # On a regular grid, rounding must not decide which neighbours at `max_spread` count.
        reach = max_spread * (1 + 1e-9)
        near = scipy.spatial.KDTree(positions).query_pairs(reach, output_type="ndarray")
        return cls._from_neighbours(positions, near, reach, antisymmetric)

    @classmethod
    def _from_neighbours(
        cls, positions: np.ndarray, near: np.ndarray, reach: float, antisymmetric: bool
    ) -> "Linkage":
        itself = np.arange(len(positions))
        source, other = (np.concatenate([itself, near[:, k], near[:, 1 - k]]) for k in (0, 1))
        squared = ((positions[source] - positions[other]) ** 2).sum(axis=1)
        order = np.lexsort((squared, source))
        starts = np.searchsorted(source[order], np.arange(len(positions) + 1))
        neighbours = other[order].astype(np.int32)
        return cls(positions, reach**2, starts, neighbours, squared[order], antisymmetric)

    @classmethod
    def along_edges(cls, n_sources: int, edges: np.ndarray) -> "Linkage":
        """For maps: a source, given as a pair with itself, joins those that `edges` (n, 2) name."""
        return cls._from_neighbours(np.zeros((n_sources, 3)), edges, 0.0, False)

    def roots(self, ends: np.ndarray, t: np.ndarray) -> np.ndarray:
        """For each pair of `ends` (2, pair), the lowest index in its bundle."""
        return _link(
            np.ascontiguousarray(ends[0], np.int32),
            np.ascontiguousarray(ends[1], np.int32),
            t > 0,
            self.positions,
            self.limit,
            self.starts,
            self.neighbours,
            self.squared_distances,
            self.antisymmetric,
        )

    def largest_masses(self, ends: np.ndarray, t: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        """The largest mass (row,) between each two `bounds` of `ends` (hit, 2) and `t` (hit,)."""
        n_sources, masses = len(self.positions), np.empty(len(bounds) - 1)
        most = min(len(t), _SPARSE_HITS * n_sources)
        _weigh_rows(
            np.ascontiguousarray(ends, np.int32).view(np.uint32),
            t,
            bounds,
            *self._sparse_tables,
            self.limit,
            self.antisymmetric,
            np.zeros((2, n_sources), np.uint64),
            np.full((2, n_sources), -1, np.int32),
            np.empty(2 * most, np.int32),
            np.empty(most, np.int32),
            np.empty(most),
            masses,
        )
        for row in np.flatnonzero(masses < 0):
            hits = slice(bounds[row], bounds[row + 1])
            roots = self.roots(ends[hits].T, t[hits])
            masses[row] = np.bincount(roots, np.abs(t[hits]), minlength=1).max()
        return masses

    @cached_property
    def _sparse_tables(self) -> tuple[np.ndarray, ...]:
        """Each source's position, neighbours, region as one of 64 bits, and neighbours' regions."""
        rank = np.argsort(scipy.spatial.KDTree(self.positions, leafsize=1).indices)
        region = np.uint64(1) << (64 * rank // len(rank)).astype(np.uint64)
        around = np.bitwise_or.reduceat(region[self.neighbours], self.starts[:-1])
        # Unsigned indices spare numba's test for negative ones.
        lists = self.starts.astype(np.uint64), self.neighbours.view(np.uint32)
        return self.positions, *lists, self.squared_distances, region, around

    def bundles(self, ends: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pair's bundle (pair,) and each bundle's signed mass, the heaviest first."""
        label = np.unique(self.roots(ends, t), return_inverse=True)[1]
        mass = np.bincount(label, np.abs(t) if self.antisymmetric else t).astype(np.float64)
        order = np.argsort(-np.abs(mass), kind="stable")
        return np.argsort(order)[label], mass[order]


@kernel(inline=True)
def _root(parent: np.ndarray, member: int) -> int:
    while parent[member] != member:
        parent[member] = parent[parent[member]]
        member = parent[member]
    return member


@kernel(inline=True)
def _join(parent: np.ndarray, one: int, other: int) -> None:
    one, other = _root(parent, one), _root(parent, other)
    parent[max(one, other)] = min(one, other)


@kernel()
def _link(
    first: np.ndarray,
    second: np.ndarray,
    positive: np.ndarray,
    positions: np.ndarray,
    limit: float,
    starts: np.ndarray,
    neighbours: np.ndarray,
    squared_distances: np.ndarray,
    antisymmetric: bool,
) -> np.ndarray:
    # List every pair at both of its ends. An entry's tag is twice its pair, plus its sign.
    n_sources = len(positions)
    bounds = np.zeros(n_sources + 1, np.int64)
    for pair in range(len(first)):
        bounds[first[pair] + 1] += 1
        bounds[second[pair] + 1] += 1
    bounds = np.cumsum(bounds)
    filled = bounds.copy()
    far_end, tag = np.empty(2 * len(first), np.int32), np.empty(2 * len(first), np.int32)
    for pair in range(len(first)):
        a, b = first[pair], second[pair]
        far_end[filled[a]], tag[filled[a]] = b, 2 * pair + positive[pair]
        filled[a] += 1
        far_end[filled[b]], tag[filled[b]] = a, 2 * pair + (positive[pair] != antisymmetric)
        filled[b] += 1

    parent = np.arange(len(first)).astype(np.int32)
    tag_at = np.full((2, n_sources), -1, np.int32)
    # Most sources have no hit, at random: listing the others without a branch is much quicker.
    occupied, n_occupied = np.empty(n_sources + 1, np.int64), 0
    for source in range(n_sources):
        occupied[n_occupied] = source
        n_occupied += bounds[source] < bounds[source + 1]
    candidates = np.empty(n_sources + 1, np.int64)
    for source in occupied[:n_occupied]:
        low, high = bounds[source], bounds[source + 1]
        for here in range(low, high):
            tag_at[tag[here] & 1, far_end[here]] = tag[here]
        count = 0
        for near in range(starts[source], starts[source + 1]):
            other = neighbours[near]
            candidates[count] = near
            count += (other >= source) & (bounds[other + 1] - bounds[other] > (other == source))
        for index in range(count):
            other = neighbours[candidates[index]]
            slack = limit - squared_distances[candidates[index]]
            for entry in range(bounds[other], bounds[other + 1]):
                end, sign = far_end[entry], tag[entry] & 1
                if high - low <= _FEW:
                    for here in range(low, high):
                        squared = 0.0
                        for axis in range(3):
                            squared += (positions[end, axis] - positions[far_end[here], axis]) ** 2
                        if squared <= slack and tag[here] & 1 == sign:
                            _join(parent, tag[here] >> 1, tag[entry] >> 1)
                    continue
                for beside in range(starts[end], starts[end + 1]):
                    if squared_distances[beside] > slack:
                        break
                    match = tag_at[sign, neighbours[beside]]
                    if match >= 0:
                        _join(parent, match >> 1, tag[entry] >> 1)
        for here in range(low, high):
            tag_at[tag[here] & 1, far_end[here]] = -1
    for pair in range(len(first)):
        parent[pair] = parent[parent[pair]]
    return parent


@kernel()
def _weigh_rows(
    ends: np.ndarray,
    t: np.ndarray,
    bounds: np.ndarray,
    positions: np.ndarray,
    starts: np.ndarray,
    neighbours: np.ndarray,
    squared_distances: np.ndarray,
    region: np.ndarray,
    around: np.ndarray,
    limit: float,
    antisymmetric: bool,
    reached: np.ndarray,
    latest: np.ndarray,
    earlier: np.ndarray,
    parent: np.ndarray,
    mass: np.ndarray,
    largest: np.ndarray,
) -> None:
    """Fill `largest` (row,), in time that follows the hits alone; -1 where they are too dense.

    Each hit joins the earlier ones, and is then entered at both ends as 2 * hit + end. By sign and
    source, `latest` starts a chain of entries through `earlier`, and `reached` has the regions of
    their far ends. Those bits show at once that most hits of a null have no neighbour.
    """
    for row in range(len(largest)):
        row_ends, row_t = ends[bounds[row] : bounds[row + 1]], t[bounds[row] : bounds[row + 1]]
        largest[row], tests_left = -1.0, _SPARSE_TESTS * len(row_ends)
        if len(row_ends) > len(parent):
            continue
        for hit in range(len(row_ends)):
            a, b, sign = row_ends[hit, 0], row_ends[hit, 1], np.uint64(row_t[hit] > 0)
            parent[hit], mass[hit], seen = hit, 0.0, np.uint64(0)
            for near in range(starts[a], starts[a + 1]):
                seen |= reached[sign, neighbours[near]]
            if seen & around[b]:
                for near in range(starts[a], starts[a + 1]):
                    if not reached[sign, neighbours[near]] & around[b]:
                        continue
                    entry, slack = latest[sign, neighbours[near]], limit - squared_distances[near]
                    while entry >= 0:
                        far_end, squared = row_ends[entry >> 1, 1 - (entry & 1)], 0.0
                        for axis in range(3):
                            squared += (positions[b, axis] - positions[far_end, axis]) ** 2
                        if squared <= slack:
                            _join(parent, hit, entry >> 1)
                        entry, tests_left = earlier[entry], tests_left - 1
                if tests_left < 0:
                    break
            earlier[2 * hit], latest[sign, a] = latest[sign, a], 2 * hit
            reached[sign, a] |= region[b]
            sign ^= np.uint64(antisymmetric)
            earlier[2 * hit + 1], latest[sign, b] = latest[sign, b], 2 * hit + 1
            reached[sign, b] |= region[a]
        for hit in range(len(row_ends)):
            for end in range(2):
                source = row_ends[hit, end]
                reached[0, source] = reached[1, source] = 0
                latest[0, source] = latest[1, source] = -1
        if tests_left >= 0:
            heaviest = 0.0
            for hit in range(len(row_ends)):
                root = parent[hit] = parent[parent[hit]]
                mass[root] += abs(row_t[hit])
                heaviest = max(heaviest, mass[root])
            largest[row] = heaviest


def orient_ends(
    ends: np.ndarray, t: np.ndarray, bundle: np.ndarray, positions: np.ndarray
) -> np.ndarray:
    """Whether each pair (`ends` (2, pair)) lies the other way round from its bundle's strongest."""
    order = np.lexsort((-np.abs(t), bundle))
    strongest = order[np.unique(bundle[order], return_index=True)[1]]
    along = np.zeros(len(t))
    for axis in positions.T:
        span = axis[ends[1]] - axis[ends[0]]
        along += span * span[strongest][bundle]
    return along < 0
