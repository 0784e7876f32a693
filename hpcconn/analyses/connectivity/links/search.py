"""Takes links out of the data one at a time, until no significant bundle is left."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from hpcconn.numerics.pairs import PairGrid
from hpcconn.pipeline.contrasts import Model
from hpcconn.statistics.linkage import Linkage

MOST_LINKS = 6
_SAME_LINK = 0.03  # m, at both ends
_SAME_END = 0.02  # m
_EXPLAINED = 0.5  # a bundle that keeps less of its effect is a ghost
_LEAST_T = 2.0  # of a bundle's pairs on average, for the CSD to show it
_PROBES = 64  # sources, whose pairs stand for all pairs
_BROAD_T, _BROAD_SHARE = 1.0, 0.12
_RESAMPLES, _CANDIDATES, _COVERAGE = 500, 5000, 0.95

# (links (link, 2), pairs (2, pair)), both of kept sources -> values (subject, cell, pair)
ValuesWithout = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class SignificantPairs:
    """The pairs of one test's significant bundles.

    ends: (2, pair), of kept sources. t, bundle: (pair,).
    level, critical: (pair,), the t and the mass that its bundle had to exceed.
    """

    ends: np.ndarray
    t: np.ndarray
    bundle: np.ndarray
    level: np.ndarray
    critical: np.ndarray


@dataclass(frozen=True)
class Links:
    """pair: (link,), indices of the significant pairs. radius: (link, 2), at their ends, in m.

    ghost_of: (bundle,), the link that explains a bundle away, or -1.
    falls_short: (bundle,), whether it keeps its effect without the links, but not its significance.
    """

    pair: np.ndarray
    radius: np.ndarray
    ghost_of: np.ndarray
    falls_short: np.ndarray
    is_diffuse: bool = False

    @classmethod
    def none(cls, n_bundles: int, is_diffuse: bool = False) -> "Links":
        by_bundle = np.full(n_bundles, -1), np.zeros(n_bundles, bool)
        return cls(np.zeros(0, int), np.zeros((0, 2)), *by_bundle, is_diffuse)


@dataclass(frozen=True)
class _Effects:
    """t: (pair,). parts: (subject, tested, pair), which add up to the effect."""

    t: np.ndarray
    parts: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, model: Model) -> "_Effects":
        design, plain = model.design(), model.untransformed().combine(values)
        plain -= design.nuisance @ (design.nuisance.T @ plain)
        effect = design.effect.reshape(len(values), -1, design.n_tested)
        parts = effect.mT @ plain.reshape(len(values), -1, plain.shape[1])
        return cls(design.t(model.combine(values))[0], parts.astype(np.float32))

    def split(self, at: int) -> tuple["_Effects", "_Effects"]:
        t, parts = self.t, self.parts
        return _Effects(t[:at], parts[..., :at]), _Effects(t[at:], parts[..., at:])


def _size(effect: np.ndarray, direction: np.ndarray | int) -> np.ndarray:
    """(..., tested, pair) -> (..., pair). An F test's effect has no sign."""
    return (
        effect[..., 0, :] * direction if effect.shape[-2] == 1 else np.linalg.norm(effect, axis=-2)
    )


def end_distances(positions: np.ndarray, pairs: np.ndarray, link: np.ndarray) -> np.ndarray:
    """(2, pair): from each end of `link` (2,) to its match in `pairs` (2, pair), in m."""
    to_first, to_second = np.linalg.norm(positions - positions[link, None], axis=2)
    straight = np.array([to_first[pairs[0]], to_second[pairs[1]]])
    crossed = np.array([to_first[pairs[1]], to_second[pairs[0]]])
    return np.where(np.hypot(*straight) <= np.hypot(*crossed), straight, crossed)


@dataclass
class _Search:
    """direction: (pair,), the sign of its bundle's effect in the values."""

    pairs: SignificantPairs
    linkage: Linkage
    first: _Effects
    direction: np.ndarray
    chosen: list[int] = field(default_factory=list)
    # For each link, its best candidates and their `parts`
    candidates: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)

    def by_bundle(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.pairs.bundle, values)

    @property
    def is_shown(self) -> np.ndarray:
        """(bundle,): whether the values show what the tested metric found."""
        return self.by_bundle(self.direction * self.first.t - _LEAST_T) > 0

    def distances(self, pair: int, among: np.ndarray | slice = slice(None)) -> np.ndarray:
        ends = self.pairs.ends
        return end_distances(self.linkage.positions, ends[:, among], ends[:, pair])

    def is_free(self) -> np.ndarray:
        """(pair,): whether it could be a further link."""
        free = self.is_shown[self.pairs.bundle]
        for pair in self.chosen:
            free &= self.distances(pair).max(axis=0) > _SAME_LINK
        return free

    def size(self, effects: _Effects) -> np.ndarray:
        return _size(effects.parts.sum(axis=0), self.direction)

    def kept(self, now: _Effects) -> np.ndarray:
        """(bundle,): the share of its effect that the links so far leave."""
        whole = np.maximum(self.by_bundle(self.size(self.first)), 1e-30)
        return self.by_bundle(self.size(now) * self.is_free()) / whole

    def t_left(self, now: _Effects) -> np.ndarray:
        """(pair,): the tested |t|, shrunk as the values' t has; 0 where it no longer passes."""
        before = np.maximum(self.direction * self.first.t, _LEAST_T)
        left = np.abs(self.pairs.t) * self.direction * now.t / before
        return np.where(self.is_free() & (left > self.pairs.level), left, 0)

    def unexplained(self, now: _Effects) -> np.ndarray:
        """The pairs of the heaviest bundle that the links do not account for, if there is one."""
        pairs, left = self.pairs, self.t_left(now)
        passing = np.flatnonzero(left)
        label, _ = self.linkage.bundles(pairs.ends[:, passing], pairs.t[passing])
        weight = np.bincount(label, left[passing] / pairs.critical[passing], 1)
        if weight.max() > 1 or not self.chosen:
            return passing[label == weight.argmax()]
        return self._sharing_an_end(now)

    def _sharing_an_end(self, now: _Effects) -> np.ndarray:
        """The pairs of a bundle that keeps most of its effect, and has one end at a link's.

        A link makes another from the same end look stronger, so that one shrinks without it.
        """
        pairs, positions = self.pairs, self.linkage.positions
        known = positions[pairs.ends[:, self.chosen].ravel()]
        stays = np.setdiff1d(
            np.flatnonzero(self.kept(now) >= _EXPLAINED), pairs.bundle[self.chosen]
        )
        is_free, size = self.is_free(), self.size(now)
        for members in (np.flatnonzero(is_free & (pairs.bundle == bundle)) for bundle in stays):
            peak = positions[pairs.ends[:, members[size[members].argmax()]]]
            if np.sum(np.linalg.norm(peak[:, None] - known, axis=2).min(axis=1) < _SAME_END) == 1:
                return members
        return np.zeros(0, int)

    def is_broad(self, probes: _Effects, level: float) -> bool:
        """Whether most pairs change as the clearest bundle does, which is then only a peak.

        level: the statistic of a pair that changes.
        """
        direction = self.direction[self.pairs.bundle.argmin()]
        usual = np.median(_size(probes.parts.sum(axis=0), direction))
        is_large = usual > _BROAD_SHARE * self.size(self.first).mean()
        return bool(is_large and np.median(direction * probes.t) > level)

    def choose(self, among: np.ndarray, now: _Effects) -> None:
        best = among[np.argsort(-self.size(now)[among], kind="stable")[:_CANDIDATES]]
        self.chosen.append(int(best[0]))
        self.candidates.append((best, now.parts[..., best]))

    def radius(self, link: int, rng: np.random.Generator) -> np.ndarray:
        """(2,): how far the ends move when subjects are resampled, and the grid's coarseness."""
        best, parts = self.candidates[link]
        gaps = np.array([self.distances(pair, best) for pair in self.chosen])
        is_nearest = np.linalg.norm(gaps, axis=1).argmin(axis=0) == link
        n_subjects = len(parts)
        counts = rng.multinomial(n_subjects, np.full(n_subjects, 1 / n_subjects), _RESAMPLES)
        resampled = np.tensordot(counts.astype(np.float32), parts[..., is_nearest], 1)
        peaks = _size(resampled, self.direction[best[is_nearest]]).argmax(axis=1)
        moved = np.quantile(gaps[link][:, is_nearest][:, peaks], _COVERAGE, axis=1)
        positions = self.linkage.positions
        ends = positions[self.pairs.ends[:, self.chosen[link]], None]
        neighbours = np.sort(np.linalg.norm(positions - ends, axis=2), axis=1)[:, 1:4]
        return np.hypot(moved, neighbours.mean(axis=1))


def _probes(grid: PairGrid) -> np.ndarray:
    """(2, pair): all pairs among a few sources from all over the grid."""
    sources = np.unique(np.linspace(0, len(grid.positions) - 1, _PROBES).astype(int))
    among = PairGrid.build(grid.positions[sources], grid.min_distance)
    return sources[among.pairs(0, among.n_pairs)]


def find_links(
    pairs: SignificantPairs, grid: PairGrid, linkage: Linkage, model: Model, values: ValuesWithout
) -> Links:
    """`values` are of the tested metric or, where that is not of the CSD, of its stand-in."""
    n_bundles, with_probes = pairs.bundle.max() + 1, np.hstack([pairs.ends, _probes(grid)])
    now, probes = _Effects.of(values(np.zeros((0, 2), int), with_probes), model).split(len(pairs.t))
    direction = np.where(np.bincount(pairs.bundle, now.t) < 0, -1, 1)[pairs.bundle]
    search = _Search(pairs, linkage, now, direction)
    if len(probes.t) and search.is_broad(probes, model.design().level(_BROAD_T)):
        return Links.none(n_bundles, is_diffuse=True)
    whole, kept = search.t_left(now).sum(), [search.kept(now)]
    while len(among := search.unexplained(now)):
        n_links = len(search.chosen)
        # The heaviest go first. If they explain so little, the rest cannot make up for it.
        is_hopeless = search.t_left(now).sum() > whole * (1 - n_links / (2 * MOST_LINKS))
        if n_links == MOST_LINKS or is_hopeless:
            return Links.none(n_bundles, is_diffuse=True)
        search.choose(among, now)
        now = _Effects.of(values(pairs.ends[:, search.chosen].T, pairs.ends), model)
        kept.append(search.kept(now))
    if not search.chosen:
        return Links.none(n_bundles)
    has_no_link = search.is_shown & ~np.isin(np.arange(n_bundles), pairs.bundle[search.chosen])
    is_ghost = has_no_link & (kept[-1] < _EXPLAINED)
    ghost_of = np.where(is_ghost, np.diff(kept, axis=0).argmin(axis=0), -1)
    rng = np.random.default_rng(model.seed)
    radius = [search.radius(link, rng) for link in range(len(search.chosen))]
    return Links(np.array(search.chosen), np.array(radius), ghost_of, has_no_link & ~is_ghost)
