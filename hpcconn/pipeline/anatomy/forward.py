"""Each subject's lead field, in the template's order."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hpcconn import outputs as out
from hpcconn.anatomy.forward import leadfields
from hpcconn.anatomy.templates import cortex
from hpcconn.anatomy.templates.cortex import Both, Head
from hpcconn.anatomy.templates.volume import volume_geometry
from hpcconn.config.study import Study
from hpcconn.engine.task import Task
from hpcconn.errors import note
from hpcconn.numerics.blocks import times_matrix
from hpcconn.outputs.items import Arguments, NamedItems
from hpcconn.pipeline.anatomy.coregistration import coregister
from hpcconn.pipeline.anatomy.skull import head_name, skull_arguments, solution_bytes, solve_skull
from hpcconn.pipeline.anatomy.template import template_size
from hpcconn.pipeline.anatomy.three_layers import with_electrodes
from hpcconn.pipeline.dimensions import dimensions
from hpcconn.pipeline.planner import Planner
from hpcconn.recordings.datasets.heads import head_folder, placement, uses_template
from hpcconn.recordings.signal_space import read_header_bytes
from hpcconn.store.arrays import Arrays, Items


def leadfield(
    forward: NamedItems, sensors: NamedItems, sources: np.ndarray | None = None
) -> np.ndarray:
    """Float64 (source, 3, rank) in the subject's signal space, for these or all of its sources."""
    fields, transform = forward["leadfield"], sensors["transform"]
    if sources is not None:
        fields = fields[np.searchsorted(forward["sources"], sources)]
    fields = np.asarray(fields, np.float64)
    unchanged = np.array_equal(transform, np.eye(transform.shape[1]))
    return fields if unchanged else times_matrix(fields, transform.T)


def field_bytes(study: Study, subject: str) -> int:
    """The most that `leadfield` holds: float64 (source, 3, channel)."""
    return 24 * template_size(study) * dimensions(study, subject).channels


def model_subject(
    template: Arrays,
    sensors: Arrays,
    head: Head,
    template_head: Head,
    coregistration: Arrays,
    skull_spacing: str,
    morph: bool,
    head_model: Arrays | None = None,
    skull_model: Arrays | None = None,
) -> Items:
    vertex = template["vertex"]
    if "affine" in template:
        geometry = volume_geometry(template, head, morph)
    else:
        if morph:
            vertex = cortex.morphed_vertices(
                template["hemi"], template["sphere"], head.registered_sphere
            )
        geometry = cortex.source_geometry(template["hemi"], vertex, head.white)
    model = None
    if coils := [name for name in sensors["channels"] if name not in sensors.get("electrodes", ())]:
        skull = skull_model or solve_skull(head, template_head, skull_spacing)
        (positions, normals), scale = geometry, coregistration.get("scale") or 1.0
        model = leadfields.compute_forward(
            read_header_bytes(sensors["info"]),
            coils,
            coregistration["trans"],
            (scale * skull["vertices"], skull["triangles"]),
            scale * positions,
            normals,
            (skull["factors"], skull["pivots"]),
        )
    if head_model is not None:
        model = with_electrodes(model, head_model, sensors, coregistration, *geometry)
    assert model is not None
    if (outside := 1 - len(model.sources) / len(vertex)) > 0.05:
        note(f"{outside:.0%} of the sources lie outside {head.inner_skull}, and are left out")
    return model.stored()


def import_model(
    template: Arrays, sensors: Arrays, file: Path, template_name: str, registered_sphere: Both
) -> Items:
    model = leadfields.open_forward(file, sensors["channels"])
    sources = leadfields.template_sources(file, model, template, template_name, registered_sphere)
    return leadfields.in_template_order(model, sensors["channels"], sources).stored()


def ready_made_arguments(study: Study, subject: str) -> Arguments:
    return {
        "file": study.path(study.anatomy.forward or "", subject=subject),
        "template_name": study.anatomy.template,
        "registered_sphere": cortex.head_files(head_folder(study, subject)).registered_sphere,
    }


def _tasks(study: Study) -> Iterator[Task]:
    settings, template = study.anatomy, out.TEMPLATE.need()
    solutions = solution_bytes(settings.skull_spacing) * (10 if study.input.has_eeg else 4)
    for subject in study.subjects:
        size = field_bytes(study, subject) / 2 + 52 * template_size(study)
        memory = 1e8 + 5 * size + solutions
        arguments: Arguments = {"template": template, "sensors": out.SENSORS.need(subject)}
        if settings.forward:
            arguments |= ready_made_arguments(study, subject)
        else:
            placed = placement(study, subject)
            fitting = {"sensors": arguments["sensors"], "placed": placed}
            yield out.COREGISTRATION.task(subject, coregister, fitting, disk=3e4, memory=1e8)
            arguments |= {
                "head": placed.head,
                "template_head": placed.template,
                "coregistration": out.COREGISTRATION.need(subject),
                "skull_spacing": settings.skull_spacing,
                "morph": not uses_template(study, subject),
                **skull_arguments(study, subject),
            }
            if study.input.has_eeg:
                arguments["head_model"] = out.HEAD_MODEL.need(head_name(study, subject))
        function = import_model if settings.forward else model_subject
        yield out.FORWARD.task(subject, function, arguments, disk=size, memory=memory)


PLANNER = Planner(tasks=_tasks, by_recording=True)
