"""All planners in the order of the data's flow, and the whole study's tasks."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

from hpcconn import analyses
from hpcconn import outputs as out
from hpcconn.config.study import Study
from hpcconn.engine.task import Task
from hpcconn.errors import note
from hpcconn.outputs.cautions import Caution
from hpcconn.outputs.output import of_recording
from hpcconn.pipeline import contrasts
from hpcconn.pipeline.anatomy import forward, grid, head_checks, skull, template, three_layers
from hpcconn.pipeline.facts import Known
from hpcconn.pipeline.planner import GridSize, Planner, in_whole_study
from hpcconn.pipeline.recordings import (
    csd_files,
    electrode_limits,
    evoked,
    matching,
    quality,
    raw_files,
    sensor_checks,
    sensors,
    subjects,
)
from hpcconn.pipeline.sources import cancelling, filters, uncoupled
from hpcconn.pipeline.spectra import (
    band_integrals,
    baseline,
    coefficients,
    csds,
    frequencies,
    makeup,
    peaks,
    pooled_windows,
    trials,
)
from hpcconn.pipeline.statistics import cautions, confounds, families, makeup_confounds
from hpcconn.store.arrays import Arrays
from hpcconn.userfiles.textfiles import JsonObject

_SHARED_MODULES = (
    *(subjects, raw_files, electrode_limits, sensor_checks, sensors, matching, csd_files),
    *(template, skull, three_layers, head_checks, forward, quality, grid),
    *(trials, frequencies, peaks, csds, band_integrals, baseline, coefficients, pooled_windows),
    *(makeup, evoked),
    *(filters, uncoupled, cancelling),
    *(contrasts, families, cautions, confounds, makeup_confounds),
)
PLANNERS: list[Planner] = [
    *(
        each
        for module in _SHARED_MODULES
        for each in vars(module).values()
        if isinstance(each, Planner)
    ),
    *analyses.loaded(lambda analysis: analysis.planners),
]

GridTasks = Callable[[Study, GridSize], Iterable[Task]]


def _planned(study: Study) -> Iterator[tuple[Planner, Study]]:
    for planner in PLANNERS:
        for part in study.parts if planner.by_recording else [study]:
            yield planner, part


def _in_whole(task: Task, part: Study) -> Task:
    if not part.recording:
        return task
    name = of_recording(task.name, part.subjects, part.recording)
    return replace(task, name=name, arguments=in_whole_study(task.arguments, part))


def _about(part: Study, messages: Iterable[str]) -> list[str]:
    return [f"{part.recording}: {text}" if part.recording else text for text in messages]


def setting_problems(study: Study) -> list[str]:
    found = [(part, list(each.setting_problems(part))) for each, part in _planned(study)]
    # A mistake that every recording has is the study's.
    counts = Counter(text for _, texts in found for text in set(texts))
    return [
        problem
        for part, texts in found
        for text in texts
        for problem in ([text] if counts[text] == len(study.parts) else _about(part, [text]))
    ]


def inspections(study: Study) -> Iterator[Task]:
    """The `subject` of each inspection is the label of its recording."""
    for planner, part in _planned(study):
        for task in planner.inspections(part):
            yield replace(task, subject=task.subject and study.label(task.subject, part.recording))


def input_problems(study: Study, known: Known) -> Iterator[str]:
    for planner, part in _planned(study):
        yield from _about(part, planner.input_problems(part, known.of_part(part)))
    for caution in _cautions(study):
        note(caution.text)


def _cautions(study: Study) -> list[Caution]:
    return [caution for planner in PLANNERS for caution in planner.cautions(study)]


def grid_tasks(study: Study, size: GridSize) -> Iterator[Task]:
    for planner, part in _planned(study):
        yield from (_in_whole(task, part) for task in planner.grid_tasks(part, size))


def study_tasks(study: Study, later: GridTasks = grid_tasks) -> Iterator[Task]:
    """The tasks up to the shared grid. Once the grid is made, the `later` ones are added."""

    def after(shared: Arrays) -> Iterable[Task]:
        return later(study, GridSize(shared["n_kept"], shared["n_pairs"]))

    for planner, part in _planned(study):
        for task in planner.tasks(part):
            yield (
                replace(task, then=after) if task.name == out.GRID.name() else _in_whole(task, part)
            )


def input_files(study: Study) -> Iterator[Path]:
    """Every file or folder that is inspected, or read before the shared grid is made."""
    for task in chain(inspections(study), study_tasks(study)):
        yield from task.inputs


def describe(study: Study) -> JsonObject:
    """What the journal keeps of the study, so that results open without its file."""
    axes = {name: axis for planner in PLANNERS for name, axis in planner.axes(study).items()}
    return {
        "kind": "study",
        "file": study.file.name,
        "settings": study.model_dump(mode="json"),
        "axes": axes | {"cautions": [vars(caution) for caution in _cautions(study)]},
    }
