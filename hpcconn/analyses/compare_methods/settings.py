"""The protocol of `hpcconn compare-methods`. The simulations follow Hincapié's thesis."""

from typing import Annotated, ClassVar, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from hpcconn.config.base import Band, Metres, Section

_Coherence = Annotated[float, Field(gt=0, lt=1)]


class Oscillators(Section):
    """frequency, sfreq and band in Hz; jitter in cycles a sample; segment in samples."""

    frequency: PositiveFloat = 12.0
    jitter: PositiveFloat = 0.0015
    sfreq: PositiveFloat = 600.0
    samples: PositiveInt = 70_000
    band: Band = (9.0, 14.0)
    segment: int = Field(1024, ge=16)
    always_keyed: ClassVar = "frequency jitter sfreq samples band segment"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.band[0] <= self.frequency <= self.band[1] < self.sfreq / 2:
            raise ValueError("the band must hold the frequency, and lie below half of sfreq")
        if self.band[1] - self.band[0] < self.sfreq / self.segment:
            raise ValueError("the band is narrower than sfreq / segment. Widen it")
        if self.samples < 8 * self.segment:
            raise ValueError(f"samples must be at least {8 * self.segment}, eight segments")
        return self


class Protocol(Section):
    """What each pair of places goes through. Areas are in cm², and signal-to-noise ratios in dB."""

    area: tuple[Annotated[float, Field(ge=0, le=30)], ...] = (0.0, 2.0, 4.0, 8.0)
    coherence: tuple[_Coherence, ...] = (0.1, 0.2, 0.4)
    snr: tuple[Annotated[float, Field(ge=-80, le=60)], ...] = (0.0, -20.0, -40.0)
    patch_coherence: _Coherence = 0.2
    min_distance: Metres = 0.1
    mne_reg: tuple[PositiveFloat, ...] = tuple(10.0**power for power in range(-6, 4))
    dics_reg: tuple[NonNegativeFloat, ...] = (0.005, 0.05, 0.5, 5.0, 50.0)
    lcmv_reg: tuple[NonNegativeFloat, ...] = (0.0, 0.5, 5.0)
    seed: NonNegativeInt = 0
    always_keyed: ClassVar = (
        "area coherence snr patch_coherence min_distance mne_reg dics_reg lcmv_reg seed"
    )
