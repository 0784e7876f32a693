"""The table of network nodes for maximal correlation windows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hpcconn.anatomy.templates.parcel_names import parcel_key
from hpcconn.errors import InputError, suggest
from hpcconn.userfiles.textfiles import is_missing, parse_numbers, read_table

ROLES = ("node", "seed", "external")
_UNITS = {"": 1.0, "_mm": 1e-3}
_COLUMNS = ("network", "node", "role", "parcel", *(a + unit for unit in _UNITS for a in "xyz"))
# A node that is farther than this (m) from every source was meant for another space or unit.
MAX_NODE_DISTANCE = 0.02


@dataclass(frozen=True)
class Node:
    """A node is at `position` (template MRI, m) or else in `parcel`."""

    network: str
    name: str
    role: str
    position: tuple[float, ...] | None
    parcel: str | None

    def __str__(self) -> str:
        return f"the node {self.name!r} of {self.network!r}"


def read_nodes(path: Path) -> list[Node]:
    """Nodes, grouped by network. Each network has two or more, a seed and an external node.

    An external node without a network serves all. Without a marked seed, the first node is one.
    """
    rows = read_table(path, required=_COLUMNS[:3], may_lack=_COLUMNS[2:])
    if not rows:
        raise InputError(f"{path} lists no nodes. Add a row for each.")
    nodes, spelling = [], dict[str, str]()
    for row, position in zip(rows, _positions(path, rows), strict=True):
        role = row["role"].lower() or "node"
        stated = "" if role == "external" and is_missing(row["network"]) else row["network"]
        network = spelling.setdefault(stated.casefold(), stated)
        node = Node(network, row["node"], role, position, row.get("parcel") or None)
        if role not in ROLES:
            raise InputError(f"{path}: {node} has the role {role!r}. {suggest(role, ROLES)}")
        if not node.name or not (network or role == "external"):
            raise InputError(f"{path}: {node} needs both a network and a name. Fill them in.")
        if (position is None) == (node.parcel is None):
            raise InputError(
                f"{path}: {node} needs either a position or a parcel, and not both. "
                f"The columns are {', '.join(_COLUMNS)}."
            )
        nodes.append(node)
    if not any(spelling):
        raise InputError(f"{path} lists external nodes only. Add a network.")
    return [node for name in spelling.values() if name for node in _network(path, name, nodes)]


def _positions(path: Path, rows: list[dict[str, str]]) -> list[tuple[float, ...] | None]:
    units = [unit for unit in _UNITS if any(row.get(a + unit) for row in rows for a in "xyz")]
    if len(units) > 1:
        raise InputError(f"{path} has both x, y, z and x_mm, y_mm, z_mm. Keep one set.")
    unit = units[0] if units else ""
    cells = [[row.get(axis + unit, "") for axis in "xyz"] for row in rows]
    texts = [cell for triple in cells if any(triple) for cell in triple]
    values = np.reshape(parse_numbers(texts, f"{path}, a position"), (-1, 3)) * _UNITS[unit]
    if np.abs(values).max(initial=0) > 0.2:
        raise InputError(
            f"{path}: some positions lie outside the head. The columns x, y and z are in metres; "
            "for millimetres, name them x_mm, y_mm and z_mm."
        )
    given = iter(values.tolist())
    return [tuple(next(given)) if any(triple) else None for triple in cells]


def _network(path: Path, name: str, nodes: list[Node]) -> list[Node]:
    listed = [replace(node, network=name) for node in nodes if node.network in (name, "")]
    members = [node for node in listed if node.role != "external"]
    external = [node for node in listed if node.role == "external"]
    if len(members) < 2 or not external:
        raise InputError(
            f"{path}: the network {name!r} has {len(members)} nodes and {len(external)} external "
            "ones. It needs at least two nodes, and one with the role 'external'."
        )
    names = [node.name.casefold() for node in listed]
    if repeated := [node for node in listed if names.count(node.name.casefold()) > 1]:
        raise InputError(f"{path}: {repeated[0]} is listed twice. Rename or remove one.")
    if not any(node.role == "seed" for node in members):
        members[0] = replace(members[0], role="seed")
    return members + external


def locate_nodes(
    path: Path,
    nodes: Sequence[Node],
    positions: np.ndarray,
    parcel_of_source: np.ndarray,
    parcels: Sequence[str],
    by_parcel: bool,
) -> list[int]:
    """Each node's source, as an index of `positions` (source, 3), or with `by_parcel` its parcel.

    A position takes the nearest source; a parcel takes its source nearest to its centre.
    """
    index = {parcel_key(name): number for number, name in enumerate(parcels)}
    columns, problems = [], []
    taken: dict[tuple[str, int], Node] = {}
    for node in nodes:
        if node.parcel is None:
            allowed = np.flatnonzero((parcel_of_source >= 0) | (not by_parcel))
            target = np.array(node.position)
        else:
            number = index.get(parcel_key(node.parcel), len(parcels))
            allowed = np.flatnonzero(parcel_of_source == number)
            if not len(allowed):
                hint = suggest(node.parcel, parcels) if number == len(parcels) else "Use another."
                problems.append(f"{path}: no source lies in the parcel {node.parcel!r}. {hint}")
                continue
            target = positions[allowed].mean(axis=0)
        distances = np.linalg.norm(positions[allowed] - target, axis=1)
        if node.parcel is None and distances.min() > MAX_NODE_DISTANCE:
            problems.append(
                f"{path}: {node} is {1000 * distances.min():.0f} mm from the nearest source. "
                "Give a cortical position in the template's MRI coordinates."
            )
        source = int(allowed[distances.argmin()])
        columns.append(int(parcel_of_source[source]) if by_parcel else source)
        other = taken.setdefault((node.network, columns[-1]), node)
        if other is not node:
            problems.append(
                f"{path}: {node} falls on the same {'parcel' if by_parcel else 'source'} as "
                f"{other.name!r}, so they would always correlate. Move or remove one."
            )
    if problems:
        raise InputError(*problems)
    return columns
