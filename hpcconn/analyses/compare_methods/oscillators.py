"""Oscillators whose frequency jitters, drawn until they have the coherence asked for."""

from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hpcconn.analyses.compare_methods.settings import Oscillators
from hpcconn.errors import InputError
from hpcconn.methods.spectra.estimators import Basis, make_basis

TOLERANCE = 0.01
_DRAWS = 20_000
_DRAWS_A_PARTNER = 200


class Generator:
    def __init__(self, settings: Oscillators, rng: np.random.Generator) -> None:
        self.settings, self.rng = settings, rng

    @cached_property
    def _basis(self) -> Basis:
        times = np.arange(self.settings.segment) / self.settings.sfreq
        return make_basis(times, self.settings.sfreq, None, self.settings.band, "fourier")

    def coefficients(self, signals: np.ndarray) -> np.ndarray:
        """(signal, time) -> (signal, n), whose outer product is Welch's CSD over the band."""
        length = self.settings.segment
        segments = sliding_window_view(signals, length, axis=1)[:, :: length // 2]
        each = [next(self._basis.coefficients(of_signal[None])).ravel() for of_signal in segments]
        return np.array(each) / np.sqrt(segments.shape[1])

    def coherence(self, signals: np.ndarray) -> np.ndarray:
        """Magnitude-squared (signal, signal)."""
        unit = self.coefficients(signals)
        unit /= np.linalg.norm(unit, axis=1, keepdims=True)
        return np.abs(unit @ unit.conj().T) ** 2

    def draw(self) -> np.ndarray:
        settings = self.settings
        steps = self.rng.normal(
            settings.frequency / settings.sfreq, settings.jitter, settings.samples
        )
        return np.cos(2 * np.pi * np.cumsum(steps))

    def _partner(self, signal: np.ndarray, coherence: float, draws: int) -> np.ndarray | None:
        for _ in range(draws):
            other = self.draw()
            if abs(self.coherence(np.array([signal, other]))[0, 1] - coherence) <= TOLERANCE:
                return other
        return None

    def pair(self, coherence: float) -> np.ndarray:
        """(2, time)."""
        for _ in range(_DRAWS // _DRAWS_A_PARTNER):
            first = self.draw()
            if (second := self._partner(first, coherence, _DRAWS_A_PARTNER)) is not None:
                return np.array([first, second])
        raise _out_of_reach(coherence)

    def patch(self, centre: np.ndarray, size: int, coherence: float) -> np.ndarray:
        """(size, time): `centre`, and others that each have this coherence with it."""
        signals = [centre]
        while len(signals) < size:
            if (other := self._partner(centre, coherence, _DRAWS)) is None:
                raise _out_of_reach(coherence)
            signals.append(other)
        return np.array(signals)


def _out_of_reach(coherence: float) -> InputError:
    return InputError(
        f"{_DRAWS:,} draws gave no oscillators with a coherence of {coherence:g}. Less jitter or "
        "fewer samples give more coherence, and the reverse."
    )
