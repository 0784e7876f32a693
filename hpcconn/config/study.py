"""The whole study file, and what follows from it without opening another file."""

import math
from collections.abc import Callable, Hashable
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

from pydantic import (
    Field,
    PrivateAttr,
    ValidationInfo,
    create_model,
    field_validator,
    model_validator,
)

from hpcconn.analyses import ANALYSES
from hpcconn.config import files
from hpcconn.config.base import AnalysisSettings, Interval, Section, Word, Words
from hpcconn.config.conditions import Condition, Conditions, events_of
from hpcconn.config.connectivity import ConnectivitySettings
from hpcconn.config.inputs import AnatomySettings, InputSettings
from hpcconn.config.preprocessing import EpochsSettings, PreprocessingSettings
from hpcconn.config.slurm import SlurmSettings
from hpcconn.config.spectra import EvokedSettings, PowerSettings, SpectraSettings
from hpcconn.config.statistics import Contrast, ParcelSettings, ReportSettings, StatisticsSettings
from hpcconn.userfiles.textfiles import subject_key

_Settings = TypeVar("_Settings", bound=AnalysisSettings)

_Value = TypeVar("_Value")
EVERY_TRIAL = "all"
SINGLE_WINDOW = ""
_WITH_PATTERNS = ("input", "preprocessing", "anatomy")


# EEG sees radial currents. Its head model is less exact, so a filter that is fitted to one
# condition's data cancels coupled sources.
_EEG_DEFAULTS = {"connectivity": {"orientation": "free", "common_filter": True}}
# EEG has few components and a weak heartbeat, so what locks to that is mostly brain.
_EEG_CLEANING = {
    "ica": {"max_heart": 0, "heart_threshold": 0.25, "eye_threshold": 0.5}
    | {"max_eye": 4, "eye_field_threshold": 0.75, "max_muscle": 5},
    "reject": {"eeg": 8e-4, "eeg_ratio": 3.0},
}
_BRIDGES = {"bad_channels": {"bridges": True}}
# The context for settings that results have stored. What they lack was off in their release.
AS_STORED = {"is_complete": True}


def _with_defaults(values: object, defaults: object) -> object:
    if not (isinstance(values, dict) and isinstance(defaults, dict)):
        return values
    return defaults | {
        key: _with_defaults(value, defaults.get(key)) for key, value in values.items()
    }


def _given(value: _Value | None, default: _Value) -> _Value:
    return default if value is None else value


def _filled(value: object, recording: str) -> object:
    """Settings with `{recording}` filled in, at any depth."""
    if isinstance(value, Section):
        return value.model_copy(update={key: _filled(item, recording) for key, item in value})
    if isinstance(value, tuple):
        return tuple(_filled(item, recording) for item in value)
    return value.replace("{recording}", recording) if isinstance(value, str) else value


@lru_cache(maxsize=8)  # planners ask for the subjects once for every task
def without_subjects(subjects: tuple[str, ...], excluded: tuple[str, ...]) -> tuple[str, ...]:
    keys = set(map(subject_key, excluded))
    return tuple(subject for subject in subjects if subject_key(subject) not in keys)


class StudySettings(Section):
    """Who and what is analysed, and where the results go."""

    title: Word | None = Field(
        None, description="The heading of the report and the explorer. If absent, the file's name."
    )
    output: Word = Field("results", description="The results folder: new, empty or hpcconn's own.")
    subjects: Words = Field(
        (), description="The names that `{subject}` stands for. If absent, all that `[input]` has."
    )
    exclude: dict[Word, str] = Field(
        {},
        description='Subjects who are left out, each with the reason, as in `{ s07 = "fell asleep" '
        "}`. See [leaving subjects out](inputs.md#leaving-subjects-out).",
    )
    conditions: dict[Word, Condition] = Field(
        {},
        description="Conditions by name, each a list of event names or `/` tags, or a table with "
        "`where`. If absent, each recording is a condition, or else every trial belongs to one "
        'named "all".',
    )
    participants: str | None = Field(
        None, description="A table with a `participant_id` column, for groups and covariates."
    )

    @field_validator("conditions", mode="before")
    @classmethod
    def _from_list(cls, value: object) -> object:
        return {str(name): name for name in value} if isinstance(value, list) else value

    @field_validator("exclude", mode="before")
    @classmethod
    def _with_reasons(cls, value: object) -> object:
        if not isinstance(value, dict) or not all(
            isinstance(reason, str) and reason.strip() for reason in value.values()
        ):
            raise ValueError('give each subject a reason, as in { s07 = "fell asleep" }')
        spellings: dict[str, str] = {}
        for name in value:
            if (first := spellings.setdefault(subject_key(name), name)) != name:
                raise ValueError(f"{first!r} and {name!r} are one subject. Remove one")
        return {name: " ".join(reason.split()) for name, reason in value.items()}

    @field_validator("exclude")
    @classmethod
    def _leaves_somebody(cls, value: dict[str, str], validation: ValidationInfo) -> dict[str, str]:
        if (listed := validation.data.get("subjects")) and not without_subjects(
            listed, tuple(value)
        ):
            raise ValueError("it leaves none of study.subjects. Keep at least one")
        return value


class _SharedSections(Section):
    study: StudySettings = StudySettings()
    input: InputSettings
    preprocessing: PreprocessingSettings = PreprocessingSettings()
    epochs: EpochsSettings = EpochsSettings()
    anatomy: AnatomySettings = AnatomySettings()
    spectra: SpectraSettings | None = None
    evoked: EvokedSettings = EvokedSettings()
    power: PowerSettings = PowerSettings()
    connectivity: ConnectivitySettings = ConnectivitySettings()
    statistics: StatisticsSettings | None = None
    parcels: ParcelSettings = ParcelSettings()
    regions: dict[Word, Words] = Field(
        {},
        description="Unions of the atlas's parcels, by name, for [stated hypotheses]"
        '(designs.md#stated-hypotheses), as in `motor = ["precentral-lh", "postcentral-lh"]`.',
    )


if TYPE_CHECKING:  # which cannot follow a class that is made at run time
    _WithAnalyses = _SharedSections
else:
    _WithAnalyses = create_model(
        "_WithAnalyses",
        __base__=_SharedSections,
        **{each.name: (each.settings | None, None) for each in ANALYSES if each.settings},
    )


class Study(_WithAnalyses):
    report: ReportSettings = ReportSettings()
    slurm: SlurmSettings = SlurmSettings()

    _file: Path = PrivateAttr(Path("study.toml"))
    _whole: "Study | None" = PrivateAttr(None)
    _recording: str = PrivateAttr("")
    _found: dict[Hashable, Any] = PrivateAttr(default_factory=dict)

    @property
    def file(self) -> Path:
        return self._file

    @property
    def analysis_sections(self) -> dict[str, AnalysisSettings]:
        """The analyses' sections that the study file has, by name."""
        return {name: value for name, value in self if isinstance(value, AnalysisSettings)}

    def section(self, kind: type[_Settings]) -> _Settings | None:
        """An analysis's section, if the study file has it."""
        return next((value for _, value in self if isinstance(value, kind)), None)

    @property
    def tested_bands(self) -> dict[str, tuple[float, float]]:
        """The bands of all analyses that test contrasts."""
        sections = self.analysis_sections.values()
        whole = {"power.relative": self.power.relative} if self.power.relative else {}
        others = {name: band for each in sections for name, band in each.tested_bands.items()}
        return self.bands | whole | others

    def path(self, pattern: str, **fields: str) -> Path:
        """`pattern` from the study file's folder, with `{subject}` and the like filled in."""
        return files.filled(self._file.parent, pattern, fields)

    def remembered(self, key: Hashable, find: Callable[[], _Value]) -> _Value:
        """`find()`, called once for each `key`: what was found on disk holds for a whole run."""
        if key not in self._found:
            self._found[key] = find()
        return self._found[key]

    @property
    def output(self) -> Path:
        return self.path(self.study.output)

    @property
    def subjects(self) -> tuple[str, ...]:
        """The subjects that are analysed. `study.subjects` also has the excluded ones."""
        listed, excluded = self.study.subjects, tuple(self.study.exclude)
        return without_subjects(listed, excluded) if excluded else listed

    @property
    def conditions(self) -> Conditions:
        """What chooses each condition's trials. `Trials.chosen` gives their indices."""
        listed = {name: each.selection for name, each in self.study.conditions.items()}
        by_recording: Conditions = {name: (name,) for name in self.input.recordings}
        return listed or by_recording or {EVERY_TRIAL: None}

    @model_validator(mode="before")
    @classmethod
    def _defaults_for_eeg(cls, values: Any, validation: ValidationInfo) -> object:
        if validation.context == AS_STORED:
            return values
        try:
            source = InputSettings.model_validate(values["input"])
        except (ValueError, KeyError, TypeError):  # reported with the section
            return values
        if source.channels == "eeg" and source.is_continuous:
            values = _with_defaults(values, {"preprocessing": _EEG_CLEANING})
        if source.has_eeg and source.is_continuous:
            values = _with_defaults(values, {"preprocessing": _BRIDGES})
        return _with_defaults(values, _EEG_DEFAULTS) if source.has_eeg else values

    @model_validator(mode="after")
    def _check_recordings(self) -> Self:
        names = list(self.input.recordings)
        for condition in self.conditions if names else ():
            if len(self._recordings_of(condition)) != 1:
                raise ValueError(
                    f"study.conditions.{condition}: its trials must come from one of the "
                    f"recordings {', '.join(names)}, which differ in head position. Name that one "
                    f'in each event, as in "{names[0]}/face". A contrast can average conditions, '
                    'as in [["a", "b"], "c"]'
                )
        if unused := [
            name for name in names if name not in map(self.recording_of, self.conditions)
        ]:
            raise ValueError(
                f"no condition uses input.recordings.{unused[0]}. Remove it, or add one"
            )
        return self

    def _recordings_of(self, condition: str) -> set[str]:
        """The recordings that its events name. An event that names none belongs to all."""
        names = set(self.input.recordings)
        if (events := events_of(self.conditions[condition])) is None:
            return names
        return set().union(*(names & set(event.split("/")) or names for event in events))

    def recording_of(self, condition: str) -> str:
        """The recording that has a condition's trials. Empty where subjects have only one."""
        return next(iter(self._recordings_of(condition)), "")

    @property
    def parts(self) -> "list[Study]":
        """Each recording as a separate study, with its input and its conditions."""
        return self.remembered("parts", lambda: [*map(self._part, self.input.recordings)]) or [self]

    def part_of(self, condition: str) -> "Study":
        """The one of `parts` that has a condition's trials."""
        return next(part for part in self.parts if condition in part.conditions)

    def _part(self, name: str) -> "Study":
        conditions = {}
        for condition, selection in self.conditions.items():
            if self.recording_of(condition) == name:
                events = events_of(selection) or ()
                rest = tuple("/".join(t for t in event.split("/") if t != name) for event in events)
                conditions[condition] = Condition.model_construct(
                    events=rest if rest and all(rest) else None,
                    where=selection.where if isinstance(selection, Condition) else None,
                )
        section = self.study.model_copy(update={"conditions": conditions})
        part = self.model_copy(update={"study": section, "input": self.input.of_recording(name)})
        part = part.model_copy(
            update={key: _filled(getattr(part, key), name) for key in _WITH_PATTERNS}
        )
        part._whole, part._recording, part._found = self, name, {}
        return part

    @property
    def whole(self) -> "Study":
        """The study that this is a part of, or itself."""
        return self._whole or self

    @property
    def recording(self) -> str:
        """The name of the recording that this part is; "" for a whole study."""
        return self._recording

    def label(self, subject: str, recording: str) -> str:
        """What names one recording of one subject in the results."""
        return f"{subject}/{recording}" if recording else subject

    def labels(self, *subjects: str) -> list[str]:
        return [self.label(s, name) for s in subjects for name in self.input.recordings or [""]]

    @property
    def bands(self) -> dict[str, tuple[float, float]]:
        """The limits in Hz. For one of `own_bands`, those within which every subject's lies."""
        return self.spectra.reach if self.spectra else {}

    @property
    def own_bands(self) -> dict[str, Interval]:
        """The bands around each subject's peak. A task takes its band from `band_argument`."""
        return self.spectra.own_bands if self.spectra else {}

    @property
    def lowest_bands(self) -> dict[str, Interval]:
        """As `bands`, with each of `own_bands` at its true width, around the lowest peak."""
        return self.spectra.lowest_bands if self.spectra else {}

    def shared_limits(self, band: str) -> tuple[float, float]:
        """The limits (Hz) that all subjects share; NaN for one of `own_bands`."""
        return (math.nan, math.nan) if band in self.own_bands else self.bands[band]

    @property
    def notches(self) -> tuple[float, ...]:
        """The frequencies (Hz) that the study file names for the notch step."""
        return self.preprocessing.notch if "notch" in self.preprocessing.steps else ()

    @property
    def connectivity_bands(self) -> list[str]:
        chosen = self.connectivity.bands
        return [band for band in self.bands if chosen is None or band in chosen]

    @property
    def windows(self) -> dict[str, Interval | None]:
        if self.spectra and (named := self.spectra.named_windows):
            return dict(named)
        return {SINGLE_WINDOW: self.spectra.window if self.spectra else None}

    @property
    def contrasts(self) -> dict[str, Contrast]:
        return self.statistics.contrasts if self.statistics else {}

    @property
    def has_trials(self) -> bool:
        return not self.input.csd

    @property
    def baseline(self) -> Interval | None:
        return self.spectra.baseline if self.spectra else None

    @property
    def requested_trials(self) -> int | None:
        return self.spectra.trials if self.spectra else None

    @property
    def has_evoked(self) -> bool:
        by_default = self.report.enabled and self.spectra is not None
        return self.has_trials and _given(self.evoked.enabled, by_default)

    @property
    def reference_subject(self) -> str | None:
        return self.anatomy.reference_subject or next(iter(self.subjects), None)

    @property
    def metrics_in_use(self) -> list[str]:
        """Between all pairs, with seeds, and between parcels."""
        asked = self.connectivity
        return list(dict.fromkeys(asked.metrics + asked.metrics_of_seeds + asked.parcel_metrics))

    @property
    def has_components(self) -> bool:
        """Whether coupling is computed between parcels' principal components."""
        return self.parcels.signal == "components" and bool(self.connectivity.parcel_metrics)

    @property
    def metrics_of_sources(self) -> list[str]:
        """Those of `metrics_in_use` that are between single sources, and not components."""
        asked = self.connectivity
        if self.has_components:
            return list(dict.fromkeys(asked.metrics + asked.metrics_of_seeds))
        return self.metrics_in_use

    @property
    def power_inverse(self) -> str:
        return self.power.inverse or self.connectivity.inverse

    @property
    def power_reg(self) -> float:
        return _given(self.power.reg, self.connectivity.reg)

    @property
    def power_depth(self) -> float:
        return _given(self.power.depth, self.connectivity.depth)

    def sides(self, contrast: str) -> tuple[tuple[str, ...], ...]:
        """The conditions that `contrast` adds, and those that it subtracts."""
        return self.contrasts[contrast].conditions or (tuple(self.conditions),)

    def weights(self, contrast: str) -> dict[str, float]:
        """The weight of each condition in what `contrast` tests. In an F test, they are alike."""
        asked = self.contrasts[contrast]
        if asked.weights or asked.any_of:
            return dict(asked.weights) or dict.fromkeys(asked.any_of, 1 / len(asked.any_of))
        return {
            name: sign / len(side)
            for side, sign in zip(self.sides(contrast), (1, -1), strict=False)
            for name in side
        }
