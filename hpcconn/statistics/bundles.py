"""Bundles at one or more thresholds, their null, and their p-values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpcconn.statistics.designs import Design
from hpcconn.statistics.hits import Hits, find_hits, hit_rate, split_rows
from hpcconn.statistics.joint_null import JointNull
from hpcconn.statistics.linkage import Linkage

_HITS_IN_MEMORY = 32e6
_HITS_IN_CACHE = 2**17
_BLOCK_PAIRS = 2**14


@dataclass(frozen=True)
class Bundles:
    """Bundles that share no pair, the clearest first.

    label: (hit,), each hit's bundle; -1 where it is in none.
    mass, p_value, level: (bundle,). `level` numbers the threshold at which it was formed.
    """

    label: np.ndarray
    mass: np.ndarray
    p_value: np.ndarray
    level: np.ndarray


def largest_masses(
    linkage: Linkage,
    bounds: np.ndarray,
    hits: Callable[[slice], tuple[np.ndarray, np.ndarray]],
    higher: Sequence[float] = (),
) -> np.ndarray:
    """(level, row): of each row's hits, and of those beyond each `higher` level.

    bounds: (row + 1,), each row's first hit. hits: the ends (hit, 2) and t (hit,) of some rows.
    """
    n_rows = len(bounds) - 1
    masses = np.empty((1 + len(higher), n_rows))
    for rows in split_rows(range(n_rows), _HITS_IN_CACHE * n_rows / max(1, bounds[-1])):
        some = slice(rows.start, rows.stop)
        starts = bounds[rows.start : rows.stop + 1] - bounds[rows.start]
        ends, t = hits(some)
        masses[0, some] = linkage.largest_masses(ends, t, starts)
        for number, level in enumerate(higher, 1):
            passing = np.flatnonzero(np.abs(t) > level)
            ends, t = ends.take(passing, axis=0), t[passing]
            starts = np.searchsorted(passing, starts)
            masses[number, some] = linkage.largest_masses(ends, t, starts)
    return masses


def choose_bundles(
    linkage: Linkage, ends: np.ndarray, t: np.ndarray, higher: Sequence[float], null: JointNull
) -> Bundles:
    """Of nested bundles, that with the smallest p stays; in a tie, the outer one."""
    inside = [np.arange(len(t)), *(np.flatnonzero(np.abs(t) > level) for level in higher)]
    found = [linkage.bundles(ends[:, hits], t[hits]) for hits in inside]
    p_values = [null.p_values(np.abs(mass), level) for level, (_, mass) in enumerate(found)]
    label = np.full(len(t), -1)
    columns: list[tuple[np.ndarray, ...]] = []
    for level, (bundle, mass) in enumerate(found):
        hits, p_value = inside[level], p_values[level]
        inner = np.ones(len(t))  # for each hit, the smallest p of its bundles at higher levels
        for later in range(level + 1, len(inside)):
            within = inside[later]
            inner[within] = np.minimum(inner[within], p_values[later][found[later][0]])
        loses = (label[hits] >= 0) | (inner[hits] < p_value[bundle])
        stays = np.bincount(bundle, loses, len(mass)) == 0
        numbers = sum(len(each[0]) for each in columns) + np.cumsum(stays) - 1
        label[hits[stays[bundle]]] = numbers[bundle[stays[bundle]]]
        columns.append((mass[stays], p_value[stays], np.full(stays.sum(), level)))
    mass, p_value, levels = (np.concatenate(column) for column in zip(*columns, strict=True))
    order = np.lexsort((-np.abs(mass), p_value))
    return Bundles(
        np.append(np.argsort(order), -1)[label], mass[order], p_value[order], levels[order]
    )


def _with_ends(hits: Hits, ends: np.ndarray, rows: slice) -> tuple[np.ndarray, np.ndarray]:
    span = slice(hits.bounds[rows.start], hits.bounds[rows.stop])
    return ends.take(hits.pair[span], axis=0), hits.t[span]


@dataclass(frozen=True)
class Search:
    """A test of `values` (observation, pair) in memory, at rising `thresholds`.

    ends: (2, pair), indices of the linkage's positions.
    """

    values: np.ndarray
    ends: np.ndarray
    linkage: Linkage
    design: Design
    thresholds: Sequence[float]

    @property
    def _blocks(self) -> list[np.ndarray]:
        starts = range(0, self.values.shape[1], _BLOCK_PAIRS)
        return [self.values[:, start : start + _BLOCK_PAIRS] for start in starts]

    @property
    def _higher(self) -> list[float]:
        return [self.design.level(threshold) for threshold in self.thresholds[1:]]

    def t(self) -> np.ndarray:
        return np.concatenate([np.empty(0), *(self.design.t(block)[0] for block in self._blocks)])

    def maxima(self) -> np.ndarray:
        """(threshold, row): the largest absolute mass of each rearrangement."""
        design, lowest, higher = self.design, self.thresholds[0], self._higher
        ends = np.ascontiguousarray(self.ends.T, np.int32)
        expected = max(1, hit_rate(design, lowest) * len(ends))
        maxima = np.empty((len(self.thresholds), design.n_rows))
        for rows in split_rows(range(design.n_rows), _HITS_IN_MEMORY / expected):
            hits = find_hits(self._blocks, design, lowest, rows)
            maxima[:, rows.start : rows.stop] = largest_masses(
                self.linkage, hits.bounds, partial(_with_ends, hits, ends), higher
            )
        return maxima

    def bundles(self, null: JointNull) -> Bundles:
        """The observed ones, with a label for every pair."""
        hits = find_hits(self._blocks, self.design, self.thresholds[0], range(1))
        found = choose_bundles(self.linkage, self.ends[:, hits.pair], hits.t, self._higher, null)
        label = np.full(self.values.shape[1], -1)
        label[hits.pair] = found.label
        return replace(found, label=label)
