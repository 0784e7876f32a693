"""What a module gives the pipeline, and what it is given."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

from hpcconn.config.study import Study
from hpcconn.engine.task import Need, Task, with_needs
from hpcconn.outputs.cautions import Caution
from hpcconn.outputs.items import Arguments
from hpcconn.outputs.output import Output, of_recording
from hpcconn.pipeline.facts import Known
from hpcconn.store.arrays import Arrays
from hpcconn.userfiles.textfiles import JsonObject

# What a task receives for `each_recording`
ByRecording = Arrays | list[Arrays]


@dataclass(frozen=True)
class GridSize:
    n_kept: int
    n_pairs: int


def _nothing(*_: object) -> tuple[()]:
    return ()


@dataclass(frozen=True)
class Planner:
    """What one module checks, and which tasks it adds to a study.

    setting_problems: mistakes that the settings alone show. `inspections` must not raise on them.
    inspections: looks at input files, which return facts or raise InputError.
    input_problems: mistakes that the settings and the facts show together.
    tasks: the tasks that can be listed at once.
    grid_tasks: the tasks that can be listed once the shared grid's size is known.
    axes: what `open_results` must know to find these tasks' outputs, as JSON.
    cautions: settings that can give wrong findings, of which `check` and the report warn.
    by_recording: all but `axes` and `cautions` are given each of `Study.parts`, as a study.
    """

    setting_problems: Callable[[Study], Iterable[str]] = _nothing
    inspections: Callable[[Study], Iterable[Task]] = _nothing
    input_problems: Callable[[Study, Known], Iterable[str]] = _nothing
    tasks: Callable[[Study], Iterable[Task]] = _nothing
    grid_tasks: Callable[[Study, GridSize], Iterable[Task]] = _nothing
    axes: Callable[[Study], JsonObject] = lambda _: {}
    cautions: Callable[[Study], Iterable[Caution]] = _nothing
    by_recording: bool = False


def in_whole_study(arguments: Arguments, part: Study) -> Arguments:
    """Arguments that were planned for one of `Study.parts`, with the whole study's names."""
    if not part.recording:
        return arguments
    renamed = partial(of_recording, subjects=part.subjects, recording=part.recording)
    return with_needs(arguments, lambda need: replace(need, name=renamed(need.name)))


def each_recording(study: Study, output: Output, subject: str, *labels: str) -> Need | list[Need]:
    """A subject's output, or a list of them where the study has several recordings."""
    needs = [output.need(label, *labels) for label in study.labels(subject)]
    return needs if study.input.recordings else needs[0]


def across_windows(needs: list[Need | list[Need]]) -> Need | list[Need]:
    """One window's need as it is, or else those of all windows in one flat list."""
    if len(needs) == 1:
        return needs[0]
    return [need for each in needs for need in (each if isinstance(each, list) else [each])]


def as_list(outputs: ByRecording) -> list[Arrays]:
    return outputs if isinstance(outputs, list) else [outputs]


def recording_order(study: Study) -> list[str]:
    """The conditions in the order in which `each_recording`'s outputs have them."""
    return [condition for part in study.parts for condition in part.conditions]
