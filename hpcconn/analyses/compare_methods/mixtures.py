"""Source maps of simulated data, from the second moments of its parts.

The sensors record `gain @ sources + level * noise`. Covariance and CSD are quadratic in that, so
one set of moments serves every gain and noise level, and no sensor time series is formed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcconn.methods.inverse.beamformer import loaded, regularized_inverse


@dataclass(frozen=True)
class Moments:
    """Outer products of sources with themselves (k, k), with noise (k, channel), and of noise."""

    sources: np.ndarray
    cross: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, sources: np.ndarray, noise: np.ndarray, noise_moment: np.ndarray) -> "Moments":
        return cls(sources @ sources.conj().T, (sources.conj() @ noise.T).conj(), noise_moment)

    def at_sensors(self, gain: np.ndarray, level: float) -> np.ndarray:
        mixed = level * gain @ self.cross
        return gain @ self.sources @ gain.T + mixed + mixed.conj().T + level**2 * self.noise


def _times(real: np.ndarray, other: np.ndarray) -> np.ndarray:
    """real @ complex, without a complex copy of the large factor."""
    columns = np.ascontiguousarray(other.reshape(len(other), -1), complex)
    return (real @ columns.view(float)).view(complex).reshape(len(real), *other.shape[1:])


def lcmv_maps(
    leadfield: np.ndarray,
    covariance: np.ndarray,
    csd: np.ndarray,
    seed: int,
    regs: Sequence[float],
    n_channels: int | None = None,
) -> list[tuple[np.ndarray, np.ndarray]]:
    """At each of `regs`: power at unit noise gain, and coherence with `seed`, both (source,).

    leadfield: (source, rank). `n_channels` is as in `loaded`.
    """
    values, axes = np.linalg.eigh(csd.real)
    maps = []
    for reg in regs:
        inverse = regularized_inverse(covariance, reg, n_channels)
        squared = leadfield @ (inverse @ axes)
        squared *= squared
        power, gain = (squared @ np.column_stack([values, np.ones_like(values)])).T
        cross = _times(leadfield, inverse @ (csd @ (inverse @ leadfield[seed])))
        maps.append((power / gain, np.abs(cross) ** 2 / (power * power[seed])))
    return maps


def dics_maps(
    leadfield: np.ndarray,
    csd: np.ndarray,
    seed: int,
    regs: Sequence[float],
    n_channels: int | None = None,
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The same for DICS: power from a real filter, and coherence as `canonical` defines it."""
    # Loading moves the eigenvalues alone, so one projection of the lead field serves every reg.
    least = min(regs)
    matrix, more = loaded(csd, least, n_channels), np.array(regs) - least
    values, axes = np.linalg.eigh(matrix.real)
    squared, passed = (leadfield @ axes) ** 2, (values[:, None] + more) ** -2.0
    scale = np.trace(csd).real / (n_channels or len(csd))
    power = scale * (squared @ (passed * (values[:, None] - least))) / (squared @ passed)

    values, axes = np.linalg.eigh(matrix)
    projected, inverse = _times(leadfield, axes), 1 / (values[:, None] + more)
    gain = (projected.real**2 + projected.imag**2) @ inverse
    cross = projected @ (projected[seed, :, None].conj() * inverse)
    return list(zip(power.T, (np.abs(cross) ** 2 / (gain * gain[seed])).T, strict=True))


class FixedWeights:
    """Maps through `weights` (source, channel) that do not depend on the data: the minimum norm."""

    def __init__(self, weights: np.ndarray, noise_csd: np.ndarray, seed: int) -> None:
        self._weights, self._seed = weights, seed
        self._power = np.einsum("sc,sc->s", weights @ np.ascontiguousarray(noise_csd.real), weights)
        self._cross = _times(weights, noise_csd @ weights[seed])

    def maps(
        self, gain: np.ndarray, csd: Moments, levels: list[float]
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """(power, coherence) at each noise level."""
        seed = self._seed
        both = self._weights @ np.hstack([gain, csd.cross.real.T, csd.cross.imag.T])
        spread, real, imaginary = np.split(both, 3, axis=1)
        with_noise = real + 1j * imaginary
        signal_power = ((spread @ csd.sources.real) * spread).sum(axis=1)
        mixed_power = 2 * (spread * real).sum(axis=1)
        signal_cross = spread @ (csd.sources @ spread[seed])
        mixed_cross = spread @ with_noise[seed] + with_noise.conj() @ spread[seed]
        maps = []
        for level in levels:
            power = signal_power + level * mixed_power + level**2 * self._power
            cross = signal_cross + level * mixed_cross + level**2 * self._cross
            maps.append((power, np.abs(cross) ** 2 / (power * power[seed])))
        return maps
