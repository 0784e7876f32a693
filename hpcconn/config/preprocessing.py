"""The `[preprocessing]` and `[epochs]` sections of the study file."""

from typing import ClassVar, Literal, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from hpcconn.config.base import Interval, Metres, Section, Word, Words

Step = Literal[
    "bad_channels",
    "maxwell",
    "references",
    "notch",
    "filter",
    "resample",
    "bad_segments",
    "ica",
    "reject",
]
DEFAULT_STEPS: tuple[Step, ...] = (
    "bad_channels",
    "maxwell",
    "references",
    "filter",
    "ica",
    "reject",
)


class BadChannelSettings(Section):
    min_correlation: float = Field(
        0.4,
        ge=0,
        lt=1,
        description="A channel is bad when its multiple correlation with its neighbours is below "
        "this, while theirs are above 0.8.",
    )
    max_ratio: float = Field(
        5.0,
        gt=1,
        description="A channel is bad when the signal that its neighbours cannot predict is this "
        "many times as large as theirs.",
    )
    bridges: bool = Field(
        False,
        description="Find electrodes that record the same signal, and count them as one. With EEG, "
        "the default is true.",
    )
    always_keyed: ClassVar = "min_correlation max_ratio"


class MaxwellSettings(Section):
    calibration: Word | None = Field(
        None, description="Fine-calibration file. Found by itself in a BIDS dataset."
    )
    cross_talk: Word | None = Field(
        None, description="Cross-talk file. Found by itself in a BIDS dataset."
    )
    st_duration: PositiveFloat | None = Field(
        None, description="Buffer length of temporal SSS, in s. Without it, plain SSS."
    )
    st_correlation: float = Field(0.98, gt=0, le=1, description="Correlation limit of tSSS.")
    movement: bool = Field(
        True, description="Compensate for head movement in runs that tracked the head."
    )
    head_positions: Word | None = Field(
        None,
        description="Pattern of MaxFilter `.pos` files, with `{subject}` and `{run}`. Without it, "
        "positions are fitted to the head coils' signals.",
    )
    always_keyed: ClassVar = (
        "calibration cross_talk st_duration st_correlation movement head_positions"
    )


class IcaSettings(Section):
    components: int = Field(40, ge=2, description="Components to fit, at most the data's rank.")
    seed: int = Field(0, ge=0, lt=2**32, description="Seed of the decomposition.")
    max_heart: NonNegativeInt = Field(2, description="Most heart components to remove.")
    max_eye: NonNegativeInt = Field(2, description="Most eye components to remove.")
    max_muscle: NonNegativeInt = Field(
        0, description="Most muscle components to remove, and at most one for 12 electrodes."
    )
    heart_threshold: float = Field(
        0.05, gt=0, le=1, description="Least phase locking (CTPS) of a component to heartbeats."
    )
    eye_threshold: float = Field(
        0.1, gt=0, le=1, description="Least correlation of a component with an eye channel."
    )
    eye_field_threshold: float = Field(
        1.0,
        gt=0,
        le=1,
        description="A slow component is of the eyes too when their field explains more than this "
        "share of its map on the electrodes. 1 takes none.",
    )
    muscle_threshold: PositiveFloat = Field(
        0.75,
        description="Least power of a muscle component throughout 20 to 38 Hz, over that at 5 to "
        "15 Hz.",
    )
    always_keyed: ClassVar = "components seed max_heart max_eye heart_threshold eye_threshold"


class RejectSettings(Section):
    grad: PositiveFloat = Field(
        3e-10,
        lt=1e-3,
        description="Largest peak-to-peak value of a planar gradiometer in a trial, in T/m.",
    )
    mag: PositiveFloat = Field(
        4e-12, lt=1e-3, description="The same for magnetometers and axial gradiometers, in T."
    )
    eeg: PositiveFloat = Field(
        3e-4, lt=0.1, description="The same for electrodes, against their average, in V."
    )
    eeg_ratio: NonNegativeFloat = Field(
        0.0,
        description="Electrodes may also be at most this many times as large as is usual in the "
        "subject. 0 leaves the fixed limit alone, and repairs nothing.",
    )
    repair: float = Field(
        0.1,
        ge=0,
        le=0.25,
        description="The share of the electrodes that may be repaired in a trial, in place of "
        "losing it. Needs eeg_ratio.",
    )
    window: Interval | None = Field(
        None, description="The part of a trial that they apply to, in s. If absent, all of it."
    )
    always_keyed: ClassVar = "grad mag window"

    @field_validator("eeg_ratio")
    @classmethod
    def _above_usual(cls, value: float) -> float:
        if 0 < value < 1.5:
            raise ValueError("must be 1.5 or more, since half of all trials exceed 1; or 0")
        return value


class PreprocessingSettings(Section):
    """How continuous recordings are cleaned. For `raw` and `bids_root` input."""

    steps: tuple[Step, ...] = Field(
        DEFAULT_STEPS,
        description="The steps to run; `[]` runs none. Their order is fixed: bad_channels, "
        "maxwell, notch, filter, resample, references, bad_segments, ica, reject. Without this "
        "key, `notch` and `sfreq` add their steps to the default.",
    )
    band: tuple[NonNegativeFloat, PositiveFloat] = Field(
        (1.0, 40.0), description="Pass band of the filter step, in Hz. From 0 for a low-pass."
    )
    notch: tuple[PositiveFloat, ...] = Field(
        (),
        description="Frequencies of the notch step, in Hz. If absent, the recording's mains "
        "frequency and its harmonics.",
    )
    sfreq: PositiveFloat | None = Field(None, description="Rate of the resample step, in Hz.")
    max_segment_ratio: float = Field(
        3.0,
        gt=1,
        description="The bad_segments step marks seconds in which half the channels have this "
        "many times their usual amplitude.",
    )
    max_head_distance: Metres = Field(
        0.005,
        description="Runs that Maxwell filtering does not align are refused when a head position "
        "is further than this from their mean, in m.",
    )
    eog: Words = Field(
        (), description="Eye channels, if the recording or channels.tsv does not mark them."
    )
    ecg: Word | None = Field(None, description="The heart channel, likewise.")
    overrides: Word | None = Field(
        None, description="A table of your own decisions, which win over the automatic ones."
    )
    bad_channels: BadChannelSettings = Field(
        BadChannelSettings(), description="Detection of bad channels."
    )
    maxwell: MaxwellSettings = Field(MaxwellSettings(), description="Maxwell filtering.")
    ica: IcaSettings = Field(
        IcaSettings(), description="Removal of heart, eye and muscle components."
    )
    reject: RejectSettings = Field(RejectSettings(), description="Amplitude limits of trials.")
    always_keyed: ClassVar = (
        "steps band notch sfreq max_segment_ratio max_head_distance eog ecg overrides "
        "bad_channels maxwell ica reject"
    )

    @field_validator("notch", mode="before")
    @classmethod
    def _single_frequency(cls, value: object) -> object:
        return [value] if isinstance(value, int | float) else value

    @model_validator(mode="before")
    @classmethod
    def _add_implied_steps(cls, values: object) -> object:
        if not isinstance(values, dict) or "steps" in values:
            return values
        implied = [
            step for step, key in (("notch", "notch"), ("resample", "sfreq")) if values.get(key)
        ]
        return {**values, "steps": [*DEFAULT_STEPS, *implied]} if implied else values

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.band[0] >= self.band[1]:
            raise ValueError("band must be [low, high] with low below high")
        if "resample" in self.steps and self.sfreq is None:
            raise ValueError("the resample step needs sfreq, the new rate in Hz")
        return self


class EpochsSettings(Section):
    """How continuous recordings are cut into trials. For `raw` and `bids_root` input."""

    window: Interval = Field(
        (-0.2, 2.9), description="Start and end of a trial around its event, in s."
    )
    length: PositiveFloat | None = Field(
        None,
        description="Cut resting data into pieces of this length, in s: throughout, or within the "
        "annotations or table rows that `study.conditions` name, which then need a duration.",
    )
    overlap: NonNegativeFloat = Field(0.0, description="Overlap of those pieces, in s.")
    events: Literal["auto", "table", "annotations", "trigger"] = Field(
        "auto",
        description="Where events come from. `auto` takes an events table if there is one, and "
        "otherwise the annotations or the trigger channel, whichever has the conditions' events.",
    )
    column: str = Field("trial_type", description="The column of an events table with the names.")
    trigger_channel: Word | None = Field(
        None, description="The trigger channel. If absent, the system's usual one."
    )
    trigger_mask: PositiveInt | None = Field(None, description="The bits of a trigger that count.")
    trigger_delay: float = Field(
        0.0,
        gt=-2,
        lt=2,
        description="Time from a trigger to its stimulus, in s. Trigger-channel events only.",
    )
    trigger_codes: dict[str, tuple[PositiveInt, ...]] = Field(
        {},
        description="Event names for trigger codes, as in `{ Famous = [5, 6, 7] }`. Other codes "
        "are then ignored. If absent, an event's name is its code.",
    )
    always_keyed: ClassVar = (
        "window length overlap events column trigger_channel trigger_mask trigger_delay "
        "trigger_codes"
    )

    @field_validator("trigger_codes", mode="before")
    @classmethod
    def _single_codes(cls, value: object) -> object:
        if not isinstance(value, dict):
            return value
        return {name: [codes] if isinstance(codes, int) else codes for name, codes in value.items()}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if max(map(abs, self.window)) > 100:
            raise ValueError("window looks like milliseconds, but the unit is seconds")
        if self.length is not None and self.window != type(self).model_fields["window"].default:
            raise ValueError("give either length (resting data) or window (events), not both")
        if self.overlap and not self.overlap < (self.length or 0):
            raise ValueError("overlap needs a length, and must be shorter than it")
        codes = [code for group in self.trigger_codes.values() for code in group]
        if len(set(codes)) < len(codes):
            raise ValueError("trigger_codes lists a code twice")
        return self
