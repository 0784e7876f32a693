"""The `[spectra]`, `[power]` and `[evoked]` sections."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import (
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    TypeAdapter,
    WrapValidator,
    model_validator,
)

from hpcconn.config.base import Band, FrequencyRange, Interval, Section, Word
from hpcconn.config.connectivity import Inverse

_MOST_WINDOWS = 1000
ALPHA_RANGE = (7.0, 14.0)  # Hz


class Sliding(Section):
    """Windows of one length that move through `spectra.window`."""

    length: PositiveFloat = Field(description="Of each window, in s.")
    step: PositiveFloat = Field(description="From one window's start to the next's, in s.")


class OwnBand(Section):
    """A band that lies around each subject's own peak."""

    around_peak: Interval = Field(description="Its edges from the peak, in Hz, as in `[-2, 2]`.")


_FIXED_BAND: TypeAdapter[Band] = TypeAdapter(Band, config={"allow_inf_nan": False})


def _either_band(value: object, _: object) -> Band | OwnBand:
    """A union would report the faults of both kinds."""
    if isinstance(value, dict | OwnBand):
        return OwnBand.model_validate(value)
    return _FIXED_BAND.validate_python(value)


class SpectraSettings(Section):
    """Cross-spectral densities, for each condition and band."""

    bands: dict[Word, Annotated[Band | OwnBand, WrapValidator(_either_band)]] = Field(
        min_length=1,
        description="Frequency bands by name, as `[low, high]` in Hz, or around [each subject's "
        "own peak](rhythms.md#bands-around-each-subjects-peak), as `{ around_peak = [-2, 2] }`.",
    )
    peak_range: FrequencyRange = Field(
        ALPHA_RANGE, description="Where each subject's peak is sought, as `[low, high]` in Hz."
    )
    peaks: dict[Word, PositiveFloat] = Field(
        {}, description="Peaks by subject, in Hz, which take the place of those that are sought."
    )
    window: Interval | None = Field(
        None, description="The part of a trial to analyse, in s. If absent, all of it."
    )
    windows: dict[Word, Interval] = Field(
        {}, description="Several windows by name, as `[start, end]` in s, in place of `window`."
    )
    sliding: Sliding | None = Field(
        None, description="Cut `window` into sliding windows: `{ length = 0.2, step = 0.1 }`."
    )
    method: Literal["morlet", "multitaper", "fourier"] = Field(
        "morlet", description="How spectra are estimated."
    )
    frequency_step: PositiveFloat | None = Field(
        None,
        description="Spacing of the wavelets, from a band's lower edge, in Hz. If absent, 2 Hz, or "
        "less where that would weigh a band's frequencies unevenly.",
    )
    n_cycles: PositiveFloat = Field(7.0, description="Cycles in a wavelet.")
    decim: PositiveInt | None = Field(
        None,
        description="Use every nth time point of the wavelet transform. If absent, it is chosen "
        "for each band from its wavelets' length.",
    )
    bandwidth: PositiveFloat | None = Field(
        None, description="Full bandwidth of the multitaper method, in Hz. If absent, 8 / duration."
    )
    baseline: Interval | None = Field(
        None, description="A window, in s, whose power is the scale of power contrasts."
    )
    equalize_trials: bool = Field(
        True,
        description="Draw equally many trials from the conditions and subjects that a contrast "
        "compares, since coherence is higher when trials are few.",
    )
    trials: PositiveInt | None = Field(
        None,
        description="Draw this many from every subject and condition, after rejection. It holds "
        "for power and partial coherence too.",
    )
    seed: NonNegativeInt = Field(0, description="Seed of those draws.")
    subtract_evoked: bool = Field(
        False, description="Subtract each condition's average from its trials first."
    )

    @model_validator(mode="after")
    def _check_windows(self) -> Self:
        if self.windows and (self.window or self.sliding):
            raise ValueError("windows takes the place of window and of sliding. Remove one")
        if self.sliding and not self.window:
            raise ValueError("sliding needs the window, [start, end], to move through. Add it")
        if self.sliding and not 1 <= self._n_sliding() <= _MOST_WINDOWS:
            raise ValueError(
                f"sliding gives {max(0, self._n_sliding()):,} windows, but must give 1 to "
                f"{_MOST_WINDOWS:,}. Change its length or step; the unit is seconds"
            )
        return self

    @model_validator(mode="after")
    def _check_peaks(self) -> Self:
        low, high = self.peak_range
        if not self.own_bands and (self.peaks or self.peak_range != ALPHA_RANGE):
            raise ValueError("peaks and peak_range need a band with around_peak. Add one")
        for name, (start, _) in self.own_bands.items():
            if low + start <= 0:
                raise ValueError(
                    f"bands.{name} would start at {low + start:g} Hz around a peak at {low:g} Hz. "
                    "Narrow it, or raise peak_range"
                )
        for subject, peak in self.peaks.items():
            if not low <= peak <= high:
                raise ValueError(
                    f"peaks.{subject} is {peak:g} Hz, outside peak_range {[low, high]}. Widen that"
                )
        return self

    @property
    def own_bands(self) -> dict[str, Interval]:
        """The bands around each subject's peak, with their edges from it, in Hz."""
        return {name: b.around_peak for name, b in self.bands.items() if isinstance(b, OwnBand)}

    def _limits(self, first: float, second: float) -> dict[str, Interval]:
        return {
            name: (first + band.around_peak[0], second + band.around_peak[1])
            if isinstance(band, OwnBand)
            else band
            for name, band in self.bands.items()
        }

    @property
    def reach(self) -> dict[str, Interval]:
        """The limits (Hz) within which each band lies, whatever a subject's peak."""
        return self._limits(*self.peak_range)

    @property
    def lowest_bands(self) -> dict[str, Interval]:
        """The bands (Hz) of a subject with the lowest peak. Everybody's are as wide."""
        return self._limits(self.peak_range[0], self.peak_range[0])

    def band_words(self, name: str) -> str:
        if name not in self.own_bands:
            return "{:g} to {:g} Hz".format(*self.reach[name])
        return "{:+g} to {:+g} Hz from own peak".format(*self.own_bands[name])

    def _n_sliding(self) -> int:
        assert self.window and self.sliding
        room = self.window[1] - self.window[0] - self.sliding.length
        return int((room / self.sliding.step + 1e-6) // 1) + 1

    @property
    def named_windows(self) -> dict[str, Interval]:
        """Empty where the study has a single window."""
        if not (self.window and self.sliding):
            return dict(self.windows)
        starts = self.window[0] + self.sliding.step * np.arange(self._n_sliding())
        # Adding zero turns a rounded -0.0 into 0.0.
        spans = np.round([starts, starts + self.sliding.length], 9).T + 0.0
        return {f"{start:g} to {end:g} s": (start, end) for start, end in spans.tolist()}


class PowerSettings(Section):
    """Power maps, from one filter for all conditions."""

    inverse: Inverse | None = Field(None, description="If absent, `connectivity.inverse`.")
    depth: float | None = Field(None, ge=0, le=1, description="If absent, `connectivity.depth`.")
    reg: float | None = Field(
        None, ge=0, description="Diagonal loading. If absent, `connectivity.reg`."
    )
    orientation: Literal["max-power", "trace", "normal"] = Field(
        "max-power",
        description="The direction of most power, the sum over directions, or the cortical "
        "normal. A beamformer leaves out the direction that the sensors see least.",
    )
    normalization: Literal["leadfield", "unit-noise-gain"] = Field(
        "leadfield",
        description="Against a beamformer's depth bias: scale each source's lead field, as MNE "
        "does by default, or its weights.",
    )
    relative: FrequencyRange | None = Field(
        None,
        description="Give each band's [share](rhythms.md#relative-power) of the power in this "
        "range, as `[low, high]` in Hz. If absent, its absolute power.",
    )

    @property
    def segment(self) -> float:
        """For relative power, the longest segment of Welch's method, in s."""
        assert self.relative
        return max(2.0, 2 / self.relative[0])


class EvokedSettings(Section):
    """Evoked responses and time-frequency power at the sensors, for each subject's report."""

    enabled: bool | None = Field(None, description="If absent, whenever the report is written.")
    frequencies: tuple[PositiveFloat, ...] | None = Field(
        None,
        min_length=1,
        description="In Hz. If absent, 12 from 4 to 40 Hz, or further to take in every band.",
    )
    n_cycles: PositiveFloat | None = Field(
        None, description="Cycles in a wavelet. If absent, half the frequency, from 2 to 7."
    )
