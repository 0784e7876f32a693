"""Each subject's maximal correlation windows."""

from dataclasses import asdict
from pathlib import Path

from hpcconn.analyses.networks.correlation_windows import (
    Network,
    Rule,
    analyze_windows,
    whole_windows,
)
from hpcconn.analyses.networks.nodes import Node, locate_nodes, read_nodes
from hpcconn.analyses.networks.settings import WindowSettings
from hpcconn.analyses.networks.subject_tasks import Events, Stream
from hpcconn.errors import InputError
from hpcconn.pipeline.recordings.trial_source import TrialSource
from hpcconn.store.arrays import Arrays, Items


def _networks(nodes: list[Node], columns: list[int]) -> dict[str, Network]:
    def having(network: str, *roles: str) -> tuple[int, ...]:
        located = zip(nodes, columns, strict=True)
        return tuple(at for node, at in located if node.network == network and node.role in roles)

    return {
        name: Network(having(name, "node", "seed"), having(name, "seed"), having(name, "external"))
        for name in dict.fromkeys(node.network for node in nodes)
    }


def find_windows(
    recording: TrialSource,
    sensors: Arrays,
    events: Events,
    weights: Arrays,
    template: Arrays,
    atlas: Arrays,
    table: Path,
    by_parcel: bool,
    windows: WindowSettings,
    seed: int,
) -> Items:
    nodes, columns = read_nodes(table), weights["columns"]
    sources = slice(None) if by_parcel else columns
    positions, parcel = template["position"][sources], atlas["parcel"][sources]
    located = locate_nodes(table, nodes, positions, parcel, atlas["names"], by_parcel)
    networks = _networks(nodes, located)

    stream = Stream(recording, sensors, events)
    ticks, power = stream.power(weights, windows.smoothing, windows.step)
    length = round(windows.length / windows.step)
    if not len(whole_windows(ticks, length)):
        raise InputError(
            f"no stretch of good data holds a window of {windows.length:g} s. Shorten "
            "networks.windows.length, reject less, or leave this subject out."
        )
    separation = max(1, round(windows.separation / windows.step))
    rule = Rule(length, separation, windows.within, windows.external)
    found = asdict(analyze_windows(power, ticks, list(networks.values()), rule, seed))
    start = (ticks[found.pop("row")] - 0.5) * windows.step
    return found | {
        "start": start,
        "stop": start + length * windows.step,
        "columns": columns,
        "nodes": [
            [node.network, node.name, node.role, int(columns[at])]
            for node, at in zip(nodes, located, strict=True)
        ],
    }
