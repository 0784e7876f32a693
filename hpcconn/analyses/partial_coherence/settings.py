"""The `[partial_coherence]` section."""

from typing import Literal, Self

from pydantic import Field, NonNegativeInt, PositiveFloat, model_validator

from hpcconn.config.base import AnalysisSettings, Band, Interval, Word

PENALTIES = (0.01, 0.025, 0.05, 0.075, 0.1, 0.125, 0.15, 0.175, 0.2, 0.3, 0.4, 0.5, 0.6)


class PartialCoherenceSettings(AnalysisSettings):
    """Direct connections between parcels, by the adaptive graphical lasso."""

    bands: dict[Word, Band] = Field(
        {},
        description="Frequency bands by name, as `[low, high]` in Hz. Each Fourier frequency "
        "inside a band gives one sample for each segment.",
    )
    frequencies: tuple[PositiveFloat, ...] = Field(
        (), description='Single frequencies to fit, in Hz. They count as bands named like "10 Hz".'
    )
    connectome: Word | None = Field(
        None,
        description="The structural connectome: CSV, TSV, NPY or MAT. It may contain `{subject}`. "
        "If absent, all pairs take one penalty.",
    )
    connectome_labels: Word | None = Field(
        None, description="A text file with its regions' names, one a line."
    )
    connectome_variable: Word | None = Field(
        None, description="The matrix's name, in a MAT file that holds several."
    )
    connectome_threshold: float = Field(0.0, ge=0, description="Weights above this are edges.")
    window: Interval | None = Field(
        None, description="The part of a trial to analyse, in s. If absent, all of it."
    )
    segment: PositiveFloat = Field(
        1.0, description="That part is cut into Hann-tapered segments of this length, in s."
    )
    inverse: Literal["dics", "lcmv", "mne"] = Field(
        "dics", description="The inverse method that gives the parcels' signals."
    )
    reg: float = Field(0.05, ge=0, description="Its regularisation, as in `connectivity.reg`.")
    depth: float = Field(0.8, ge=0, le=1, description="For mne: the exponent of depth weighting.")
    standardize: bool = Field(
        True,
        description="Scale every parcel to unit power, so that the penalty does not favour those "
        "that the inverse method makes strong.",
    )
    penalties: tuple[PositiveFloat, ...] = Field(
        PENALTIES,
        min_length=1,
        description="The penalties to try, as fractions of the CSD's largest off-diagonal modulus. "
        "The default search goes on below 0.01 where that is best; any other list is searched as "
        "it is.",
    )
    folds: int = Field(4, ge=2, description="Contiguous parts for cross-validation.")
    shuffles: NonNegativeInt = Field(
        0, description="Repeat each fit with this many shuffled connectomes, as a control."
    )
    equalize_trials: bool = Field(
        True,
        description="Draw equally many trials from the conditions and subjects that contrasts "
        "compare, since more samples give more edges.",
    )
    seed: NonNegativeInt = Field(0, description="Seed of the shuffles and of that draw.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.all_bands:
            raise ValueError("give bands, as in { beta = [14, 29] }, or frequencies")
        return self

    @property
    def all_bands(self) -> dict[str, tuple[float, float]]:
        return self.bands | {f"{each:g} Hz": (each, each) for each in self.frequencies}

    @property
    def tested_bands(self) -> dict[str, tuple[float, float]]:
        return self.all_bands

    @property
    def uses_parcels(self) -> bool:
        return True
