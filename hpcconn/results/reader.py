"""The one way into a results folder, for `Results` and for the report, figures and exports."""

import warnings
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import ValidationError

from hpcconn import outputs as out
from hpcconn.config.study import AS_STORED, Study
from hpcconn.config.windows import tested_windows
from hpcconn.engine.task import label
from hpcconn.errors import IncompleteResults, InputError, suggest
from hpcconn.outputs.cautions import Caution
from hpcconn.outputs.items import Arguments, NamedItems
from hpcconn.outputs.output import Output, connectivity_spans
from hpcconn.results import format_1
from hpcconn.results.corrections import Correction, OutdatedResults, corrections
from hpcconn.results.labelled import Features
from hpcconn.store.arrays import Arrays
from hpcconn.store.folder import ResultsFolder
from hpcconn.store.journal import Journal, Name
from hpcconn.store.published import FileNames, valid_extras
from hpcconn.store.upkeep import existing_journal
from hpcconn.userfiles.textfiles import JsonObject

_Table = TypeVar("_Table", pd.DataFrame, xr.Dataset)


class HasReader(Protocol):
    _reader: "Reader"


class Measure(NamedTuple):
    """One kind of connectivity matrix. `window` is "" in a study with a single one."""

    metric: str
    band: str
    window: str

    @property
    def keywords(self) -> Arguments:
        return {key: value for key, value in self._asdict().items() if value}


def unfinished(name: Name, path: Path) -> IncompleteResults:
    return IncompleteResults(
        f"{label(name)} is not finished in {path}. `hpcconn status` shows what is left, and "
        "`hpcconn run` resumes."
    )


def _stored_study(path: Path, settings: JsonObject) -> Study:
    """An analysis that was off is stored as None, and may be one that this version lacks."""
    used = {name: section for name, section in settings.items() if section is not None}
    try:
        return Study.model_validate(used, context=AS_STORED)
    except ValidationError as error:
        keys = ", ".join(".".join(map(str, each["loc"])) for each in error.errors())
        raise InputError(
            f"{path} has settings that this version of hpcconn does not know: {keys}. "
            "Open it with the version that made it, or a later one."
        ) from None


class Reader:
    """The latest run's outputs, and its `study`, which resolves the settings' defaults.

    journal: the study's tasks. whole_journal: with those of its `extras`.
    contrasts: each one's `Model` and the summary of its `Design`.
    metrics: the `family` and `row` in which each all-to-all metric is stored.
    with_share: the metrics whose findings have a `spread_share`.
    has_shares: false before release 1.2, which had no `amplitude_share`, and the other for bundles.
    seed_maps: (seed, metric, family, row) of each map. cautions: what the findings must warn of.
    """

    def __init__(self, path: Path, journal: Journal | None = None) -> None:
        self.path, self.whole_journal = path, journal or existing_journal(ResultsFolder(path))
        self.journal = self.whole_journal.view()
        if not self.journal.study:
            raise IncompleteResults(f"{path} holds no results yet. Run the study.")
        if self.journal.study.get("kind") == "comparison":
            raise InputError(f"{path} is from compare-methods. Read its auc.tsv instead.")
        self.study = study = _stored_study(path, self.journal.study["settings"])
        axes = format_1.upgraded(self.journal.study["axes"])
        self.contrasts: dict[str, JsonObject] = axes["contrasts"]
        self.metrics: dict[str, JsonObject] = axes["metrics"]
        self.seed_maps, self.has_shares = axes["seed_maps"], "has_shares" in axes
        self.cautions = [*map(Caution.from_json, axes["cautions"])]
        self.with_share: list[str] = axes.get("with_share", [])
        self.subjects, self.conditions = list(study.subjects), list(study.conditions)
        self.bands, self.connectivity_bands = list(study.bands), study.connectivity_bands
        self.windows = list(study.windows)

    @cached_property
    def corrections(self) -> list[Correction]:
        return corrections(self.journal, self.study)

    @cached_property
    def extras(self) -> dict[str, JsonObject]:
        """What was run beside these results, by the name of its command."""
        return valid_extras(self.whole_journal)

    def extra(self, kind: str) -> JsonObject:
        if kind not in self.extras:
            raise InputError(f"These results have no {kind}. Run `hpcconn {kind}`.")
        if not self.has_whole(kind):
            raise IncompleteResults(
                f"The {kind} in {self.path} is unfinished or damaged. The same `hpcconn {kind}` "
                "command resumes it."
            )
        return self.extras[kind]

    def has_whole(self, kind: str) -> bool:
        """Whether this extra is there, with every one of its tasks."""
        return kind in self.extras and self.whole_journal.has_whole(kind)

    @property
    def alpha(self) -> float:
        assert self.study.statistics
        return self.study.statistics.alpha

    def is_f_test(self, contrast: str | None) -> bool:
        return bool(contrast and self.study.contrasts[contrast].is_f_test)

    def statistic(self, contrast: str | None) -> str:
        """What figures call the values that are stored as `t`."""
        return "√F" if self.is_f_test(contrast) else "t"

    def n_subjects(self, contrast: str) -> int:
        return len(self.contrasts[contrast]["subjects"])

    def effect_size_kind(self, contrast: str) -> str:
        """What a contrast's `effect_size` is. dz is the mean over the SD of paired differences."""
        from hpcconn.statistics.designs import Design  # SciPy is slow to import

        asked, model = self.study.contrasts[contrast], self.contrasts[contrast]
        if asked.is_f_test:
            return "partial eta squared"
        if model["predictor"] is None:
            return "Cohen's dz"
        covariates = np.transpose(model["covariates"]) if model["covariates"] else None
        pooled = Design.build(len(model["subjects"]), model["predictor"], covariates)
        is_welch = asked.groups and asked.variance == "unequal"
        return "Cohen's d" if is_welch or pooled.effect_size_name == "d" else "partial r"

    def has_direction(self, metric: str, contrast: str | None = None) -> bool:
        """Whether an all-to-all metric, or its statistic, changes sign with the ends' order."""
        return self.metrics[metric]["antisymmetric"] and not self.is_f_test(contrast)

    def with_f(self, table: _Table, contrast: str) -> _Table:
        """A DataFrame or Dataset, with `F` beside the `t` that is its root in an F test."""
        return table.assign(F=table["t"] ** 2) if self.is_f_test(contrast) else table

    def threats(
        self, contrast: str, tested: Features | None = None, span: tuple[str, ...] | None = None
    ) -> list[str]:
        """What could make a contrast's findings false: confounds, and unequal variances.

        By default, of all that is `tested` in every band and window.
        """
        if format_1.is_format_1(self.journal):  # which looked for neither
            return []
        found = list(self.read(out.CONFOUNDS, contrast)["warnings"])
        name, measure = (tested.name, tested.measure or tested.name) if tested else (None, None)
        for each in self.read_all(out.VARIANCES, contrast):
            found += [text for about, text in each["warnings"].items() if name in (None, about)]
        for each in self.read_all(out.MAKEUP_CONFOUNDS, contrast):
            cautions = map(Caution.from_json, each["cautions"])
            found += [c.text for c in cautions if c.bears_on(contrast, measure, span)]
        return found

    def shares(self, test: Output, *labels: str) -> pd.DataFrame:
        """spread_share and amplitude_share by finding. `labels` are the rest of `SHARES.axes`."""
        found: NamedItems = {"number": np.zeros(0, int), "spread": np.nan, "amplitude": np.nan}
        if self.has_shares:
            found = self.read(out.SHARES, test.stage, *labels)
        elif test.stage == "bundles" and labels[1] in self.with_share:
            name = "spread-share", *labels[:2], *labels[3:]  # as release 1.1 stored it
            if name not in self.journal.current:
                raise unfinished(name, self.path)
            share = self.journal.open(self.journal.current[name])["share"]
            found = {"number": np.arange(len(share)), "spread": share, "amplitude": np.nan}
        columns = {f"{kind}_share": found[kind] for kind in ("spread", "amplitude")}
        return pd.DataFrame(columns, found["number"], dtype=float)

    @property
    def spans(self) -> list[tuple[str, str]]:
        """Each (band, window) that has connectivity."""
        return list(product(self.connectivity_bands, self.windows))

    @property
    def measures(self) -> list[Measure]:
        """The measures that are computed for all pairs of sources."""
        return [Measure(metric, *span) for metric in self.metrics for span in self.spans]

    def spans_of(self, contrast: str) -> list[tuple[str, str]]:
        """The `spans` in which a contrast is tested."""
        return connectivity_spans(self.study, contrast)

    def tested_in(self, window: str, contrasts: Iterable[str] | None = None) -> list[str]:
        """The contrasts, by default of all, that are tested in this window."""
        among = self.contrasts if contrasts is None else contrasts
        return [name for name in among if window in tested_windows(self.study, name)]

    @property
    def tests(self) -> list[tuple[str, Measure]]:
        """Each contrast, with each of the `measures` on which it is tested."""
        return [
            (contrast, Measure(metric, *span))
            for contrast, metric in product(self.contrasts, self.metrics)
            for span in self.spans_of(contrast)
        ]

    def compared_windows(self, contrast: str, window: str) -> list[str]:
        """The tested window, followed by the one that the contrast subtracts, if any."""
        reference = self.study.contrasts[contrast].reference
        return [window, reference] if reference else [window]

    def read(self, output: Output, *labels: str | int) -> Arrays:
        self.warn_if_outdated(output, labels)
        if record := self.journal.current.get(output.name(*labels)):
            return self.journal.open(record)
        raise unfinished(output.name(*labels), self.path)

    def read_all(self, output: Output, *labels: str) -> list[Arrays]:
        """Every finished task's output whose labels start with these."""
        start = (output.stage, *labels)
        return [self.read(output, *n[1:]) for n in self.journal.current if n[: len(start)] == start]

    @property
    def recordings(self) -> list[str]:
        """The label of every subject's every recording. With one each, these are the subjects."""
        return self.study.labels(*self.subjects)

    def recording(self, name: str | None) -> str:
        """The label of the named recording, or of the named subject's first recording."""
        return (
            name
            if name and name in self.recordings
            else self.study.labels(self.choose("subject", name))[0]
        )

    def by_condition(self, output: Output, item: str, subject: str, *labels: str) -> list[Any]:
        """An item for every condition, each from the subject's recording of that condition."""
        found: dict[str, Any] = {}
        for part in self.study.parts:
            values = self.read(output, part.label(subject, part.recording), *labels)[item]
            found |= dict(zip(part.conditions, values, strict=True))
        return [found[condition] for condition in self.conditions]

    def warn_if_outdated(self, output: Output, labels: Name = ()) -> None:
        for correction in self.corrections:
            if output.stage in correction.stages and correction.metric in ("", *labels):
                warnings.warn(correction.message, OutdatedResults, stacklevel=4)

    def stage_costs(self) -> list[list[object]]:
        """Rows of a stage, its tasks, their seconds in all and at most, and their peak bytes."""
        stages: dict[str | int, list[tuple[float, float]]] = {}
        for task in {record.path: record for record in self.journal.current.values()}.values():
            stages.setdefault(task.name[0], []).append((task.seconds, task.peak_bytes))
        columns = {stage: list(zip(*tasks, strict=True)) for stage, tasks in stages.items()}
        return [[stage, len(s), sum(s), max(s), max(peak)] for stage, (s, peak) in columns.items()]

    def trial_facts(self, name: str) -> list[Any]:
        """A field of every subject's `TrialFacts`, which no output holds."""
        found = [facts.get("TrialFacts", facts) for facts in self.journal.inspected.values()]
        return [facts[name] for facts in found if name in facts]

    def file_names(self) -> FileNames:
        """Safe words for every list and table of names in the study, at any depth."""

        def names(value: object) -> list[list[str]]:
            if isinstance(value, dict):
                return [list(value), *(found for inner in value.values() for found in names(inner))]
            return [[v for v in value if isinstance(v, str)]] if isinstance(value, list) else []

        return FileNames(
            [*names(self.journal.study), self.windows, self.conditions, self.recordings]
        )

    def choose(self, kind: str, name: str | None, choices: Sequence[str] | None = None) -> str:
        """`name`, checked, or the only one that there is. The `choices` are an axis by default."""
        choices = list(getattr(self, f"{kind.replace(' ', '_')}s") if choices is None else choices)
        if name in choices or (name is None and len(choices) == 1):
            return choices[0] if name is None else name
        if not any(choices):
            raise InputError(f"These results have no {kind}s.")
        if name is None:
            raise InputError(f"Name the {kind}: one of {', '.join(map(repr, choices))}.")
        advice = suggest(name, choices, guess="metric" not in kind)
        raise InputError(f"These results have no {kind} {name!r}. {advice}")

    def has_signals_only(self, metric: str | None) -> bool:
        """Whether a metric, or by default every one, is between parcels' signals alone."""
        between_parcels = self.study.connectivity.parcel_metrics
        if metric is None:
            return bool(between_parcels) and not self.metrics
        return metric not in self.metrics and (
            metric in between_parcels or self.has_signals_only(None)
        )

    def metric(self, name: str | None) -> str:
        if self.has_signals_only(name):
            raise InputError(
                f"These results have no {name or 'metrics'} between all pairs of sources. For the "
                "parcels' signals, use parcel_coupling() and parcel_coupling_test()."
            )
        return self.choose("metric", name or next(iter(self.metrics), None))

    def window(self, name: str | None, contrast: str | None = None) -> str:
        """For a contrast of windows, one of those that it tests against its reference."""
        if not (contrast and (reference := self.study.contrasts[contrast].reference)):
            return self.choose("window", name)
        tested = tested_windows(self.study, contrast)
        if name in self.study.windows and name not in tested:
            raise InputError(
                f"{contrast} tests {', '.join(tested)} against {reference}, so it has no result "
                f"in {name}. Give window={tested[0]!r}."
            )
        return self.choose("window", name, tested)

    def span(
        self, band: str | None, window: str | None, contrast: str | None = None
    ) -> tuple[str, str]:
        return self.choose("connectivity band", band), self.window(window, contrast)

    def measure(
        self, metric: str | None, band: str | None, window: str | None, contrast: str | None = None
    ) -> Measure:
        return Measure(self.metric(metric), *self.span(band, window, contrast))

    def test(
        self, contrast: str | None, metric: str | None, band: str | None, window: str | None
    ) -> tuple[str, ...]:
        """The (contrast, metric, band, window) of a bundle test."""
        contrast = self.choose("contrast", contrast)
        return contrast, *self.measure(metric, band, window, contrast)

    def contrast_or_condition(
        self, contrast: str | None, condition: str | None
    ) -> tuple[str | None, str | None]:
        """One of the two, checked. A condition's name will do in the contrast's place."""
        if condition is None and (
            contrast in self.contrasts or (self.contrasts and contrast not in self.conditions)
        ):
            return self.choose("contrast", contrast), None
        return None, self.choose("condition", condition or contrast)

    def sensor_level(self, recording: str) -> Arrays:
        if not self.study.has_evoked:
            raise InputError("These results have no evoked responses. Set evoked.enabled = true.")
        return self.read(out.EVOKED, recording)


def reader(results: HasReader) -> Reader:
    return results._reader
