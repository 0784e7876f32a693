"""Resting-state networks: the group's temporal ICA, and each subject's correlation windows."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from functools import reduce
from pathlib import Path

import numpy as np

from hpcconn import outputs as out
from hpcconn.analyses.networks.correlation_windows import (
    Network,
    Rule,
    analyze_windows,
    whole_windows,
)
from hpcconn.analyses.networks.group_ica import group_networks
from hpcconn.analyses.networks.nodes import Node, locate_nodes, read_nodes
from hpcconn.analyses.networks.outputs import BAND_POWER, BAND_WEIGHTS, NETWORK_WINDOWS, NETWORKS
from hpcconn.analyses.networks.settings import NetworksSettings, WindowSettings
from hpcconn.analyses.networks.subject_tasks import (
    Events,
    Stream,
    n_columns,
    stream_arguments,
)
from hpcconn.config.study import Study
from hpcconn.engine.task import Task
from hpcconn.errors import InputError, note
from hpcconn.outputs.output import numbered
from hpcconn.pipeline.dimensions import dimensions
from hpcconn.pipeline.facts import Known, TemplateFacts
from hpcconn.pipeline.planner import Planner
from hpcconn.pipeline.recordings.trial_source import TrialSource
from hpcconn.store.arrays import Arrays, Items

_STABLE = 0.8


class _StoredPower(Sequence[np.ndarray]):
    """The subjects' power at the columns that all have, read one subject at a time."""

    def __init__(self, subjects: list[Arrays]) -> None:
        self._subjects = subjects
        self.columns = reduce(np.intersect1d, (each["columns"] for each in subjects))

    def __len__(self) -> int:
        return len(self._subjects)

    def __getitem__(self, index: int) -> np.ndarray:  # type: ignore[override]
        stored = self._subjects[index]
        return stored["power"][:, np.isin(stored["columns"], self.columns)]


def find_networks(
    power: list[Arrays], n_networks: int, seed: int, repeats: int, standardize: bool
) -> Iterator[tuple[str, object]]:
    stored = _StoredPower(power)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "FastICA did not converge")
        found = group_networks(stored, n_networks, seed, repeats=repeats, standardize=standardize)
    if not found.converged:
        note("FastICA did not converge, which is usual when some components are noise")
    if unstable := int(np.sum(found.stability < _STABLE)):
        note(f"{unstable} of {len(found.maps)} networks have a stability below {_STABLE}")
    yield "columns", stored.columns
    for name in ("maps", "stability", "explained", "converged"):
        yield name, getattr(found, name)
    for index, courses in enumerate(found.time_courses):
        yield from numbered(index, time_courses=courses)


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
            "networks.windows.length, reject less, or name the subject in study.exclude."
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


def _window_tasks(study: Study) -> Iterator[Task]:
    if (settings := study.section(NetworksSettings)) is None or not settings.nodes:
        return
    columns = n_columns(study)
    for band in settings.bands:
        for subject in study.subjects:
            dims = dimensions(study, subject)
            arguments = stream_arguments(study, subject) | {
                "weights": BAND_WEIGHTS.need(subject, band),
                "template": out.TEMPLATE.need(),
                "atlas": out.ATLAS.need(),
                "table": study.path(settings.nodes),
                "by_parcel": settings.level == "parcels",
                "windows": settings.windows,
                "seed": settings.seed,
            }
            yield NETWORK_WINDOWS.task(
                (subject, band),
                find_windows,
                arguments,
                disk=80 * columns,
                memory=dims.trial_memory + 12 * columns * dims.seconds / settings.windows.step,
            )


def _group_tasks(study: Study) -> Iterator[Task]:
    if (settings := study.section(NetworksSettings)) is None or not settings.n_networks:
        return
    columns = n_columns(study)
    n_times = [
        dimensions(part, subject).seconds / settings.step
        for part in study.parts
        for subject in study.subjects
    ]
    size = 8 * settings.n_networks * (columns + sum(n_times))
    options = settings.model_dump(include={"n_networks", "seed", "repeats", "standardize"})
    for band in settings.bands:
        power = [BAND_POWER.need(label, band) for label in study.labels(*study.subjects)]
        yield NETWORKS.task(
            band,
            find_networks,
            {"power": power, **options},
            disk=size,
            memory=1e8 + (15_000 + 12 * max(n_times)) * columns + 8 * size,
        )


def _input_problems(study: Study, known: Known) -> Iterator[str]:
    if (settings := study.section(NetworksSettings)) is None:
        return
    grid, by_parcel = known.get(TemplateFacts), settings.level == "parcels"
    if grid and settings.n_networks > len(grid.names if by_parcel else grid.parcel):
        yield f"networks.n_networks is above the number of {settings.level}. Lower it."
    if settings.nodes:
        table = study.path(settings.nodes)
        try:
            nodes = read_nodes(table)
            if grid:
                sources = np.array(grid.position), np.array(grid.parcel)
                locate_nodes(table, nodes, *sources, grid.names, by_parcel)
        except InputError as error:
            yield from (f"networks.nodes: {problem}" for problem in error.problems)


WINDOWS = Planner(tasks=_window_tasks, by_recording=True)
PLANNER = Planner(input_problems=_input_problems, tasks=_group_tasks)
