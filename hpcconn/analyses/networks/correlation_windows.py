"""Maximal correlation windows: when a network's nodes vary together, and an outsider does not."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_CHANCE_SHIFTS = 20
_LARGEST_R = 1 - 1e-7


@dataclass(frozen=True)
class Network:
    """Columns of the power. `seeds` are among `nodes`; `external` are not."""

    nodes: tuple[int, ...]
    seeds: tuple[int, ...]
    external: tuple[int, ...]


@dataclass(frozen=True)
class Rule:
    """`length` and `separation` count time points; `within` and `external` are correlations."""

    length: int
    separation: int
    within: float
    external: float


@dataclass(frozen=True)
class WindowAnalysis:
    """Correlations are means of Fisher's z over windows, and NaN where there is no window.

    Seeds and nodes are those of all networks, in order.

    network, seed, row, within, external : (window,); `row` is the window's first row of the power.
    seed_maps : (seed, column), in that seed's windows.
    node_correlation : (network, node, node), in that network's windows.
    network_correlation : (network, network), in the windows of the first.
    share, chance_share : (network,), the share of the time that its windows cover.
    overlap : (network, network), the share of the first's windows' time that the second's cover.
    """

    network: np.ndarray
    seed: np.ndarray
    row: np.ndarray
    within: np.ndarray
    external: np.ndarray
    seed_maps: np.ndarray
    node_correlation: np.ndarray
    network_correlation: np.ndarray
    share: np.ndarray
    chance_share: np.ndarray
    overlap: np.ndarray


def whole_windows(ticks: np.ndarray, length: int) -> np.ndarray:
    """The first rows of all windows of `length` consecutive ticks."""
    rows = np.arange(max(0, len(ticks) - length + 1))
    return rows[ticks[rows + length - 1] - ticks[rows] == length - 1]


def analyze_windows(
    power: np.ndarray, ticks: np.ndarray, networks: Sequence[Network], rule: Rule, seed: int = 0
) -> WindowAnalysis:
    """Find and summarise each network's windows in power (time, column) at rising `ticks`."""
    candidates = whole_windows(ticks, rule.length)
    usable = _covered(candidates, rule.length, len(power)).sum()
    nodes = [node for network in networks for node in network.nodes]
    owner = np.array([index for index, network in enumerate(networks) for _ in network.nodes])
    rng = np.random.default_rng(seed)
    found: list[tuple[np.ndarray, ...]] = []
    seed_maps: list[np.ndarray] = []
    node_z, covers, chance = [], [], []
    for index, network in enumerate(networks):
        at_nodes = power[:, [*network.nodes, *network.external]].astype(np.float64)
        windows = _find(at_nodes, candidates, network, rule)
        for column, (rows, within, external) in zip(network.seeds, windows, strict=True):
            labels = np.full(len(rows), index), np.full(len(rows), len(seed_maps))
            found.append((*labels, rows, within, external))
            seed_maps.append(_mean_z(power, [column], rows, rule.length)[0])
        rows = np.unique(np.concatenate([each[0] for each in windows]))
        node_z.append(_mean_z(power[:, nodes], list(range(len(nodes))), rows, rule.length))
        covers.append(_covered(rows, rule.length, len(power)))
        chance.append(_chance_cover(at_nodes, candidates, network, rule, rng))

    network_z = np.empty((len(networks), len(networks)))
    distinct = np.not_equal.outer(nodes, nodes)
    for a, b in np.ndindex(network_z.shape):
        network_z[a, b] = node_z[a][np.outer(owner == a, owner == b) & distinct].mean()
    cover = np.array(covers, float)
    with np.errstate(invalid="ignore"):
        share, chance_share = cover.sum(axis=1) / usable, np.array(chance) / usable
        overlap = cover @ cover.T / cover.sum(axis=1, keepdims=True)
    network_of, seed_of, row, within, external = map(np.concatenate, zip(*found, strict=True))
    return WindowAnalysis(
        network_of,
        seed_of,
        row,
        within,
        external,
        np.tanh(seed_maps),
        np.tanh(node_z),
        np.tanh(network_z),
        share,
        chance_share,
        overlap,
    )


def _find(
    at_nodes: np.ndarray, candidates: np.ndarray, network: Network, rule: Rule
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each seed, its windows' first rows and correlations. `at_nodes` is (time, node)."""
    if not len(candidates):
        return [(candidates, np.empty(0), np.empty(0))] * len(network.seeds)
    units = _unit_length(sliding_window_view(at_nodes, rule.length, axis=0)[candidates], axis=2)
    n_nodes = len(network.nodes)
    result = []
    for position in map(network.nodes.index, network.seeds):
        correlation = np.einsum("wt,wnt->wn", units[:, position], units)
        within = np.delete(correlation[:, :n_nodes], position, axis=1).min(axis=1)
        external = np.abs(correlation[:, n_nodes:]).max(axis=1)
        passing = np.flatnonzero((within > rule.within) & (external < rule.external))
        free, kept = np.ones(len(at_nodes), bool), np.zeros(len(candidates), bool)
        for window in passing[np.argsort((external - within)[passing], kind="stable")]:
            row = candidates[window]
            if free[row]:
                kept[window] = True
                free[max(0, row - rule.separation + 1) : row + rule.separation] = False
        result.append((candidates[kept], within[kept], external[kept]))
    return result


def _chance_cover(
    at_nodes: np.ndarray,
    candidates: np.ndarray,
    network: Network,
    rule: Rule,
    rng: np.random.Generator,
) -> float:
    """The mean number of covered rows after rotating each node's time course by a random lag."""
    # Lags are at least a window apart, if the recording is long enough for that.
    slots = np.linspace(
        0, len(at_nodes), max(at_nodes.shape[1], len(at_nodes) // rule.length), endpoint=False
    )
    total = 0
    for _ in range(_CHANCE_SHIFTS):
        lags = rng.choice(slots.astype(int), at_nodes.shape[1], replace=False)
        rotated = np.stack(
            [np.roll(each, lag) for each, lag in zip(at_nodes.T, lags, strict=True)], 1
        )
        rows = np.concatenate([each[0] for each in _find(rotated, candidates, network, rule)])
        total += int(_covered(rows, rule.length, len(at_nodes)).sum())
    return total / _CHANCE_SHIFTS


def _mean_z(power: np.ndarray, columns: list[int], rows: np.ndarray, length: int) -> np.ndarray:
    """Mean Fisher z (columns, every column) over the windows that start at `rows`."""
    total = np.zeros((len(columns), power.shape[1]))
    for row in rows:
        units = _unit_length(power[row : row + length].astype(np.float64), axis=0)
        total += fisher_z(units[:, columns].T @ units)
    return total / len(rows) if len(rows) else total * np.nan


def fisher_z(correlation: np.ndarray) -> np.ndarray:
    """Fisher's transform, kept finite at a correlation of one."""
    return np.arctanh(np.clip(correlation, -_LARGEST_R, _LARGEST_R))


def _unit_length(values: np.ndarray, axis: int) -> np.ndarray:
    """Centred and scaled, so that a product is a correlation. A constant becomes zero."""
    centred = values - values.mean(axis=axis, keepdims=True)
    length = np.linalg.norm(centred, axis=axis, keepdims=True)
    return centred / np.where(length > 0, length, np.inf)


def _covered(rows: np.ndarray, length: int, n_rows: int) -> np.ndarray:
    covered = np.zeros(n_rows, bool)
    covered[(rows[:, None] + np.arange(length)).ravel()] = True
    return covered
