"""Resting-state networks: the group's temporal ICA, and each subject's correlation windows."""

import warnings
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np

from hpcconn import outputs as out
from hpcconn.analyses.networks.group_ica import group_networks
from hpcconn.analyses.networks.nodes import locate_nodes, read_nodes
from hpcconn.analyses.networks.outputs import BAND_POWER, BAND_WEIGHTS, NETWORK_WINDOWS, NETWORKS
from hpcconn.analyses.networks.settings import NetworksSettings
from hpcconn.analyses.networks.subject_tasks import TYPICAL_SECONDS, n_columns, stream_arguments
from hpcconn.analyses.networks.window_task import find_windows
from hpcconn.config.study import Study
from hpcconn.engine.task import Task
from hpcconn.errors import InputError, note
from hpcconn.outputs.items import Arguments
from hpcconn.outputs.output import numbered
from hpcconn.pipeline.facts import Known, TemplateFacts
from hpcconn.pipeline.planner import Planner
from hpcconn.store.arrays import Arrays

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


def find_networks(power: list[Arrays], **options: Any) -> Iterator[tuple[str, object]]:
    stored = _StoredPower(power)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "FastICA did not converge")
        found = group_networks(stored, **options)
    if not found.converged:
        note("FastICA did not converge, which is usual when some components are noise")
    if unstable := int(np.sum(found.stability < _STABLE)):
        note(f"{unstable} of {len(found.maps)} networks have a stability below {_STABLE}")
    yield "columns", stored.columns
    for name in ("maps", "stability", "explained", "converged"):
        yield name, getattr(found, name)
    for index, courses in enumerate(found.time_courses):
        yield from numbered(index, time_courses=courses)


def _window_tasks(study: Study) -> Iterator[Task]:
    if (settings := study.section(NetworksSettings)) is None:
        return
    columns = n_columns(study)
    for band in settings.bands:
        for subject in study.subjects if settings.nodes else ():
            arguments = stream_arguments(study, subject) | {
                "weights": BAND_WEIGHTS.need(subject, band),
                "template": out.TEMPLATE.need(),
                "atlas": out.ATLAS.need(),
                "table": study.path(settings.nodes or ""),
                "by_parcel": settings.level == "parcels",
                "windows": settings.windows,
                "seed": settings.seed,
            }
            yield NETWORK_WINDOWS.task(
                (subject, band),
                find_windows,
                arguments,
                disk=80 * columns,
                memory=3e8 + 8 * columns * TYPICAL_SECONDS / settings.windows.step,
            )


def _group_tasks(study: Study) -> Iterator[Task]:
    if (settings := study.section(NetworksSettings)) is None:
        return
    columns = n_columns(study)
    for band in settings.bands:
        if settings.n_networks:
            arguments: Arguments = {
                "power": [BAND_POWER.need(label, band) for label in study.labels(*study.subjects)]
            }
            arguments |= settings.model_dump(
                include={"n_networks", "seed", "repeats", "standardize"}
            )
            yield NETWORKS.task(
                band,
                find_networks,
                arguments,
                disk=8 * settings.n_networks * (columns + TYPICAL_SECONDS * len(study.subjects)),
                memory=2e8 + 40_000 * columns,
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
