"""For MEG: the one-layer solution of each head that several subjects or recordings share."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hpcconn import outputs as out
from hpcconn.anatomy.forward import leadfields
from hpcconn.anatomy.forward.bem import solve_one_layer
from hpcconn.anatomy.heads.head_surfaces import inner_skull
from hpcconn.anatomy.templates import cortex
from hpcconn.anatomy.templates.cortex import Head
from hpcconn.config.study import Study
from hpcconn.engine.task import Need, Task
from hpcconn.pipeline.planner import Planner
from hpcconn.recordings.datasets.heads import head_folder, template_folder, uses_template

_TEMPLATE = "the template"


def head_name(study: Study, subject: str) -> str:
    return _TEMPLATE if uses_template(study, subject) else subject


def solution_bytes(spacing: str) -> int:
    """The size of one layer's solution, a float32 (vertex, vertex)."""
    return 4 * (10 * 4 ** int(spacing[3:]) + 2) ** 2


def solve_skull(head: Head, template_head: Head, spacing: str) -> dict[str, np.ndarray]:
    vertices, triangles = leadfields.head_model(inner_skull(head, template_head), spacing)
    factors, pivots = solve_one_layer(vertices, triangles)
    return {"vertices": vertices, "triangles": triangles, "factors": factors, "pivots": pivots}


def _files(part: Study, subject: str) -> tuple[Head, Head]:
    folders = head_folder(part, subject), template_folder(part)
    return cortex.head_files(folders[0]), cortex.head_files(folders[1])


def _shared_heads(study: Study) -> dict[tuple[Head, Head], str]:
    """The name of each head that is used more than once.

    Only these heads' solutions are stored, since a solution is twice the size of a lead field.
    """
    if study.anatomy.forward or study.input.channels == "eeg":
        return {}
    uses = Counter(_files(part, subject) for part in study.parts for subject in study.subjects)
    names = {_files(study.parts[0], each): head_name(study, each) for each in study.subjects[::-1]}
    return {files: name for files, name in reversed(names.items()) if uses[files] > 1}


def skull_arguments(part: Study, subject: str) -> dict[str, Need]:
    """The stored solution of the head, if there is one. It is a cache, and is not in the key."""
    shared = part.whole.remembered("shared heads", lambda: _shared_heads(part.whole))
    if (name := shared.get(_files(part, subject))) is None:
        return {}
    return {"skull_model": replace(out.SKULL_MODEL.need(name), keyed=False)}


def _tasks(study: Study) -> Iterator[Task]:
    spacing = study.anatomy.skull_spacing
    size = solution_bytes(spacing)
    for (head, template_head), name in _shared_heads(study).items():
        arguments = {"head": head, "template_head": template_head, "spacing": spacing}
        yield out.SKULL_MODEL.task(name, solve_skull, arguments, disk=size, memory=2e8 + 4 * size)


PLANNER = Planner(tasks=_tasks)
