"""The `[input]` and `[anatomy]` sections."""

from typing import Literal, Self

from pydantic import Field, PositiveFloat, PositiveInt, field_validator, model_validator

from hpcconn.config.base import Interval, Metres, Section, Word, Words

_SOURCES = ("epochs", "raw", "bids_root", "csd")
# The keys that mean something only with some sources
_APPLY_TO = {
    **dict.fromkeys(("task", "session", "acquisition", "processing"), ("bids_root",)),
    **dict.fromkeys(("runs", "events", "empty_room"), ("raw", "bids_root")),
    "info": ("csd",),
}


class RecordingSettings(Section):
    """One of each subject's recordings. Its keys take the place of those of `[input]`."""

    raw: Words = Field((), description="As `input.raw`.")
    epochs: Word | None = Field(None, description="As `input.epochs`.")
    task: Word | None = Field(None, description="Beside `input.bids_root`: its BIDS task.")
    session: Word | None = Field(None, description="Likewise, its session.")
    acquisition: Word | None = Field(None, description="Likewise, its `acq` label.")
    processing: Word | None = Field(None, description="Likewise, its `proc` label.")
    runs: Words = Field((), description="As `input.runs`.")


class InputSettings(Section):
    """Where the recordings are, and which channels to use. Give one of the first five keys."""

    epochs: Word | None = Field(None, description="Pattern of MNE epochs files, with `{subject}`.")
    raw: Words = Field(
        (),
        description="Pattern of continuous recordings, or a list of patterns, with `{subject}`. "
        "`{run}` or `*` finds several runs.",
    )
    bids_root: Word | None = Field(None, description="The folder of a BIDS dataset.")
    csd: Word | None = Field(
        None, description="Pattern of MNE's CSD files (`.h5`), with `{subject}` and `{condition}`."
    )
    recordings: dict[Word, RecordingSettings] = Field(
        {},
        description="Several recordings a subject, by name. Each has its own head position, "
        "cleaning and forward model, and `{recording}` in any pattern stands for its name. This "
        "also goes beside `bids_root`.",
    )
    task: Word | None = Field(None, description="The BIDS task, if there are several.")
    session: Word | None = Field(None, description="The BIDS session, if there are several.")
    acquisition: Word | None = Field(None, description="The BIDS `acq` label, likewise.")
    processing: Word | None = Field(
        None, description="The BIDS `proc` label, such as sss. It is looked for in derivatives too."
    )
    runs: Words = Field((), description="The runs to use. If absent, all.")
    events: Word | None = Field(
        None,
        description="Pattern of events tables, with `{subject}` and `{run}`. In a BIDS dataset, "
        "events.tsv is found by itself.",
    )
    info: Word | None = Field(
        None,
        description="For `csd`: pattern of FIF files that have the sensors and the head position. "
        "If absent, those of `anatomy.forward`.",
    )
    channels: Literal["grad", "mag", "meg", "eeg", "meg+eeg"] = Field(
        "grad",
        description="Gradiometers, magnetometers, both (`meg`), electrodes, or all three. Several "
        "kinds need `noise_cov`. An MEG system with one kind of sensor uses that. "
        "[EEG](eeg.md#defaults) changes some defaults.",
    )
    montage: Word | None = Field(
        None,
        description="The electrodes' positions: a montage that MNE names, or a pattern of files. "
        "If absent, those of electrodes.tsv or of the recording, or else by their names.",
    )
    noise_cov: Word | None = Field(
        None,
        description='Whiten with the noise of the "baseline", of the "empty_room", or of a '
        "pattern of covariance files.",
    )
    noise_window: Interval | None = Field(
        None,
        description="That baseline, in s. If absent, from the trial's start to its event, or "
        "over all windows that contrasts [compare](designs.md#against-a-baseline).",
    )
    empty_room: Word | None = Field(
        None, description="Pattern of empty-room recordings. Found by itself in a BIDS dataset."
    )
    rank: PositiveInt | None = Field(
        None, description="The rank of the data. If absent, it is estimated for each subject."
    )

    @property
    def is_continuous(self) -> bool:
        return bool(self.raw or self.bids_root or any(r.raw for r in self.recordings.values()))

    @property
    def has_eeg(self) -> bool:
        return "eeg" in self.channels

    @property
    def bids_datatype(self) -> str:
        return "eeg" if self.channels == "eeg" else "meg"

    def of_recording(self, name: str) -> "InputSettings":
        given = self.recordings[name].model_dump(exclude_defaults=True)
        return self.model_copy(update=given | {"recordings": {}})

    @field_validator("channels", mode="before")
    @classmethod
    def _both(cls, value: object) -> object:
        if isinstance(value, str):
            value = value.lower().replace(" ", "")
        if value in ("eeg+meg", ["meg", "eeg"], ["eeg", "meg"]):
            return "meg+eeg"
        return "meg" if value in ("both", ["grad", "mag"], ["mag", "grad"]) else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.montage and not self.has_eeg:
            raise ValueError('montage goes with channels = "eeg" or "meg+eeg". Set that')
        if self.csd and self.has_eeg:
            raise ValueError("EEG cannot start from csd, whose reference is unknown. Give epochs")
        if not self.recordings:
            return self._with_one_source()
        if self.raw or self.epochs or self.csd:
            raise ValueError("recordings takes the place of raw, epochs and csd. Remove those")
        for name in self.recordings:
            if "/" in name:
                raise ValueError(f"recordings: {name!r} is a tag, and cannot hold a /. Rename it")
            try:
                self.of_recording(name)._with_one_source()
            except ValueError as error:
                raise ValueError(f"recordings.{name}: {error}") from None
        if len({bool(each.epochs) for each in self.recordings.values()}) > 1:
            raise ValueError("recordings must be cleaned alike. Give all as raw, or all as epochs")
        return self

    def _with_one_source(self) -> Self:
        given = [key for key in _SOURCES if getattr(self, key)]
        if len(given) != 1:
            found = f"it has {' and '.join(given)}" if given else "it has none"
            raise ValueError(f"give one of {', '.join(_SOURCES)}; {found}")
        for key, sources in _APPLY_TO.items():
            if getattr(self, key) and given[0] not in sources:
                raise ValueError(f"{key} goes with {' or '.join(sources)}. Remove it")
        return self


class AnatomySettings(Section):
    """Heads, coregistration and the source grid."""

    subjects_dir: str | None = Field(None, description="The FreeSurfer subjects folder.")
    freesurfer: Word | None = Field(
        None,
        description="Pattern of the subjects' FreeSurfer folders, where they are not "
        "`subjects_dir/{subject}`.",
    )
    trans: str | None = Field(
        None,
        description="Pattern of head-to-MRI transforms (`-trans.fif`). If absent, they come from "
        "BIDS landmarks, or from a fit to the fiducials and head shape.",
    )
    template: str = Field(
        "fsaverage",
        description="The subject on which the grid is defined. If `subjects_dir` has no "
        "fsaverage, a built-in copy with 10,242 vertices a hemisphere is used.",
    )
    use_template: bool = Field(False, description="Use the template's head for every subject.")
    without_mri: Words = Field((), description="Use the template's head for these subjects only.")
    scale_template: bool = Field(
        False,
        description="Scale the template's head to the head shape or fiducials of each subject who "
        "uses it and has no file in `trans` or `forward`.",
    )
    spacing: Literal["ico1", "ico2", "ico3", "ico4", "ico5", "oct4", "oct5", "oct6", "oct7"] = (
        Field("ico4", description="The source grid, as in MNE. ico4 has 5,124 sources.")
    )
    volume_spacing: Metres | None = Field(
        None,
        description="Fill the template's skull with a lattice of this step, in m, in place of the "
        "cortical grid.",
    )
    max_sensor_distance: Metres = Field(
        0.07,
        gt=0,
        description="Sources further than this from every sensor form no pairs, in m. "
        "0.5 keeps them all.",
    )
    reference_subject: str | None = Field(
        None, description="The subject whose sensors decide that. If absent, the first."
    )
    forward: str | None = Field(
        None,
        description="Pattern of ready-made, free-orientation forward models, on the template's "
        "grid or on that grid morphed to the subject.",
    )
    skull_spacing: Literal["ico2", "ico3", "ico4"] = Field(
        "ico4",
        description="The mesh of the boundary element model. ico2 is for quick trials only: it is "
        "so coarse that beamformers lose part of a source's signal.",
    )
    conductivity: tuple[PositiveFloat, PositiveFloat, PositiveFloat] = Field(
        (0.3, 0.006, 0.3), description="For EEG: of the brain, the skull and the scalp, in S/m."
    )

    @field_validator("conductivity")
    @classmethod
    def _skull_conducts_least(cls, value: tuple[float, ...]) -> tuple[float, ...]:
        if value[1] > min(value) or max(value) > 5:
            raise ValueError("write brain, skull and scalp in S/m, as in [0.3, 0.006, 0.3]")
        return value
