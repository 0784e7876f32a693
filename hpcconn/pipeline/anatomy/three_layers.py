"""For EEG: each head's three-layer solution, and the electrodes' part of a lead field."""

from collections.abc import Iterator
from pathlib import Path

import mne
import numpy as np
from pydantic import BaseModel

from hpcconn import outputs as out
from hpcconn.anatomy.forward import three_layers
from hpcconn.anatomy.forward.leadfields import Forward
from hpcconn.anatomy.heads import head_surfaces
from hpcconn.anatomy.templates.cortex import Head, Surface, read_surface
from hpcconn.config.study import Study
from hpcconn.engine.inspection import Facts
from hpcconn.engine.task import Task
from hpcconn.errors import InputError, note
from hpcconn.outputs.items import Arguments
from hpcconn.pipeline.anatomy.skull import head_name, solution_bytes
from hpcconn.pipeline.planner import Planner
from hpcconn.recordings.datasets.heads import head_folder, placement
from hpcconn.recordings.sensors.electrodes import electrode_positions
from hpcconn.recordings.signal_space import read_header_bytes
from hpcconn.store.arrays import Arrays, Items


class Layers(BaseModel, frozen=True):
    """What a head's surfaces come from. Without `outer` ones, they follow from the `scalp`."""

    head: Head
    template: Head
    outer: tuple[Path, Path] | None
    scalp: Path | None
    own_scalp: bool


def _layers(study: Study, subject: str) -> Layers:
    placed, folder = placement(study, subject), head_folder(study, subject)
    outer = folder and (folder / "bem/outer_skull.surf", folder / "bem/outer_skin.surf")
    return Layers(
        head=placed.head,
        template=placed.template,
        outer=outer if outer and all(path.exists() for path in outer) else None,
        scalp=placed.scalp,
        own_scalp=placed.own_scalp,
    )


def _surfaces(layers: Layers) -> list[Surface]:
    inner = head_surfaces.inner_skull(layers.head, layers.template)
    if layers.outer:
        return [inner, *map(read_surface, layers.outer)]
    if layers.scalp is None:
        folder = layers.head.white[0].parents[1]
        command = head_surfaces.watershed_command(layers.head)
        raise InputError(f"{folder} has no scalp, which EEG needs. Make it: {command}")
    vertices, triangles = head_surfaces.read_scalp(layers.scalp)
    if not layers.own_scalp:
        to_subject = head_surfaces.template_to_subject(layers.template, layers.head)
        vertices = mne.transforms.apply_trans(to_subject, vertices)
    return three_layers.derived_layers(inner, (vertices, triangles))


def solve_head(layers: Layers, spacing: str, conductivity: tuple[float, ...]) -> Items:
    model = three_layers.checked_model(_surfaces(layers), spacing, conductivity)
    return {**three_layers.solve(model), "derived": layers.outer is None}


def inspect_layers(layers: Layers, spacing: str, conductivity: tuple[float, ...]) -> Facts:
    if not all(path.exists() for path in layers.head.white):  # which `inspect_head` reports
        return {}
    try:
        three_layers.checked_model(_surfaces(layers), spacing, conductivity)
    except InputError as error:
        raise InputError(f"{layers.head.inner_skull.parent}: {error}") from None
    if layers.outer is None:
        note("the outer skull is derived from the inner skull and the scalp, and is not measured")
    return {}


def with_electrodes(
    meg: Forward | None,
    head_model: Arrays,
    sensors: Arrays,
    coregistration: Arrays,
    positions: np.ndarray,
    normals: np.ndarray,
) -> Forward:
    """The model of all sensors. `positions` and `normals` (source, 3) are of the unscaled MRI."""
    trans, scale = coregistration["trans"], coregistration.get("scale", 1.0)
    electrodes = electrode_positions(read_header_bytes(sensors["info"]), sensors["electrodes"])
    # One solution serves a head of any size, whose potentials fall with its square.
    shrunk = trans.copy()
    shrunk[:3, 3] /= scale
    sources, fields = three_layers.electrode_leadfield(
        head_model, electrodes / scale, shrunk, positions
    )
    fields /= scale**2
    if meg is not None:
        sources, in_eeg, in_meg = np.intersect1d(sources, meg.sources, return_indices=True)
        fields = np.concatenate([meg.leadfield[in_meg], fields[in_eeg]], axis=2)
    return Forward(
        sources,
        fields,
        mne.transforms.apply_trans(trans, scale * positions[sources]),
        mne.transforms.apply_trans(trans, normals[sources], move=False),
    )


def _heads(study: Study) -> Iterator[tuple[str, Arguments]]:
    """Subjects that share a head share its solution."""
    subjects = {head_name(study, each): each for each in study.subjects if study.input.has_eeg}
    settings = study.anatomy
    shared = {"spacing": settings.skull_spacing, "conductivity": settings.conductivity}
    for name, subject in subjects.items():
        yield name, {"layers": _layers(study.parts[0], subject), **shared}


def _tasks(study: Study) -> Iterator[Task]:
    size = 3 * solution_bytes(study.anatomy.skull_spacing)
    for name, arguments in _heads(study):
        yield out.HEAD_MODEL.task(
            name, solve_head, arguments, disk=size, memory=5e7 + 9 * size, version=2
        )


def _inspections(study: Study) -> Iterator[Task]:
    for name, arguments in _heads(study):
        yield Task(("layers", name), inspect_layers, arguments)


def _setting_problems(study: Study) -> Iterator[str]:
    if study.input.has_eeg and study.anatomy.forward:
        yield (
            "anatomy.forward cannot serve EEG, since its electrodes and reference cannot be "
            "checked. Remove it, and name the heads in anatomy.subjects_dir."
        )
    if study.connectivity.orientation == "free" and not study.input.has_eeg:
        yield (
            'connectivity.orientation = "free" is for EEG: MEG hardly sees a radial current. '
            "Remove it."
        )


PLANNER = Planner(_setting_problems, _inspections, tasks=_tasks)
