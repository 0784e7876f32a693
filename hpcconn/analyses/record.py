"""The record through which the plan, `Results`, the report and the exports find an analysis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from hpcconn.config.base import AnalysisSettings


@dataclass(frozen=True)
class Analysis:
    """The parts of the analysis in the folder `package`, each named as "module.attribute".

    A part is imported only when it is used, so opening results loads no planner and no matplotlib.

    settings: its section of the study file, which has the folder's name and may be left out.
    planners: its `Planner`s, in the order of the data's flow.
    accessors: classes that `Results` inherits its methods from.
    findings: functions that yield an `Outcome` for each of its tests, with its `Finding`s.
    features: functions that yield a `FeatureSet` for each measure of `results.features()`.
    figures: functions that `hpcconn.figures` offers.
    sections: by title, functions that write a section of the report on a `Page`.
    methods: functions that each yield the sentences of a paragraph of the methods text.
    exports: functions that yield what there is to export for a `Request`.
    """

    package: str
    settings: type[AnalysisSettings] | None = None
    planners: Sequence[str] = ()
    accessors: Sequence[str] = ()
    findings: Sequence[str] = ()
    features: Sequence[str] = ()
    figures: Sequence[str] = ()
    sections: Mapping[str, str] = field(default_factory=dict)
    methods: Sequence[str] = ()
    exports: Sequence[str] = ()

    @property
    def name(self) -> str:
        return self.package.rpartition(".")[2]

    def load(self, part: str) -> Any:
        module, _, attribute = part.rpartition(".")
        return getattr(import_module(f"{self.package}.{module}"), attribute)
