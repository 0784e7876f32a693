"""What a command such as `sweep` runs beside a finished study, in the same results folder."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from hpcconn.config.study import Study
from hpcconn.engine.task import Task
from hpcconn.pipeline.planner import GridSize
from hpcconn.userfiles.textfiles import JsonObject


@dataclass(frozen=True)
class Extra:
    """kind: the command's name, with which its tasks' scopes start.

    describe: what the journal keeps of it. It is called once the inputs are inspected.
    tasks: given the size of the study's grid, its tasks, each `in_scope`.
    closing_lines: given the `Results`, what the command says at its end.
    variants: other studies that it runs, by what tells each from the stated one.
    tried: by key, the values of the study file that it tries.
    """

    kind: str
    describe: Callable[[], JsonObject]
    tasks: Callable[[GridSize], Iterable[Task]]
    closing_lines: Callable[[Any], Iterable[str]]
    variants: Mapping[str, Study] = field(default_factory=dict)
    tried: Mapping[str, Sequence[object]] = field(default_factory=dict)

    @property
    def studies(self) -> list[Study]:
        return list(self.variants.values())


PlanExtra = Callable[[Study], Extra]
