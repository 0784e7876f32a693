"""The `[networks]` section."""

from typing import ClassVar, Literal, Self

from pydantic import Field, NonNegativeInt, PositiveFloat, model_validator

from hpcconn.config.base import AnalysisSettings, Interval, Section, Word


class WindowSettings(Section):
    """The rule for maximal correlation windows. The defaults are those of the HCP's pipeline."""

    length: PositiveFloat = Field(10.0, description="Length of a window, in s.")
    step: PositiveFloat = Field(
        0.2, description="Spacing of the windows, and of the power inside them, in s."
    )
    smoothing: PositiveFloat = Field(
        0.4, description="Moving average of that power, in s. Longer gives more windows by chance."
    )
    within: float = Field(
        0.6,
        gt=0,
        lt=1,
        description="The seed's correlation with every other node must exceed this.",
    )
    external: float = Field(
        0.5,
        gt=0,
        le=1,
        description="Its absolute correlation with every external node must stay below this.",
    )
    separation: PositiveFloat = Field(
        2.0, description="Least time between the starts of two windows of one seed, in s."
    )
    always_keyed: ClassVar = "length step smoothing within external separation"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.length < 4 * max(self.step, self.smoothing):
            raise ValueError("length must be at least four times both step and smoothing")
        return self


class NetworksSettings(AnalysisSettings):
    """Resting-state networks from band-limited power."""

    bands: dict[Word, Interval] = Field(
        min_length=1, description="Frequency bands by name, as `[low, high]` in Hz."
    )
    level: Literal["sources", "parcels"] = Field(
        "sources", description="Whether power is computed for each source or each parcel."
    )
    inverse: Literal["lcmv", "mne"] = Field(
        "lcmv",
        description="A beamformer for each band, or the weighted minimum norm of independent "
        "sensor components.",
    )
    reg: float = Field(
        0.05, ge=0, description="For lcmv: diagonal loading, as in `connectivity.reg`."
    )
    components: int = Field(
        40, ge=2, description="For mne: sensor components, at most one less than the data's rank."
    )
    depth: float = Field(0.8, ge=0, le=1, description="For mne: the exponent of depth weighting.")
    leakage_correction: bool = Field(
        False,
        description="Orthogonalise the parcels' signals symmetrically. They must not outnumber "
        "the data's rank.",
    )
    smoothing: PositiveFloat = Field(2.0, description="Moving average of the power, in s.")
    step: PositiveFloat = Field(1.0, description="Time between stored values of power, in s.")
    n_networks: NonNegativeInt = Field(
        20, description="Components of the group ICA. With 0, there is none."
    )
    repeats: int = Field(10, ge=2, description="Runs of the ICA, from which stability is scored.")
    standardize: bool = Field(
        False, description="Scale every source's power to unit variance before the ICA."
    )
    seed: int = Field(0, ge=0, lt=2**32, description="Seed of both ICAs and of the chance level.")
    nodes: Word | None = Field(
        None, description="A table of networks' nodes. If absent, no windows are searched."
    )
    windows: WindowSettings = Field(WindowSettings(), description="Maximal correlation windows.")

    @property
    def uses_parcels(self) -> bool:
        return self.level == "parcels"
