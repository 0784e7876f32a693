"""Band-limited power over time, computed in a stream from a recording with gaps."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain

import numpy as np

from hpcconn.errors import InputError

# A piece of a stream: the index of its first time point, and (time, feature) values. A piece that
# does not start where the last one ended starts a new stretch; no window reaches across.
Piece = tuple[int, np.ndarray]

_TRANSITION = 2.0  # Hz, centred on each edge of the band
_HAMMING_CYCLES = 3.3  # filter length times transition width
_OUTPUTS_AT_ONCE = 128


def analytic_taps(sfreq: float, band: tuple[float, float]) -> np.ndarray:
    """A complex zero-phase FIR filter: the real part of its output is the band-passed signal."""
    from scipy.signal import firwin

    low, high = band
    if not 0 < low < high < sfreq / 2:
        raise InputError(
            f"The band {low:g} to {high:g} Hz must lie above 0 and below half the sampling rate, "
            f"{sfreq / 2:g} Hz. Change the band."
        )
    transition = min(_TRANSITION, 2 * low, high - low, sfreq - 2 * high)
    half = int(np.ceil(_HAMMING_CYCLES * sfreq / transition / 2))
    lowpass = firwin(2 * half + 1, (high - low) / 2, fs=sfreq)
    taps = 2 * lowpass * np.exp(1j * np.pi * (low + high) * np.arange(-half, half + 1) / sfreq)
    # A sensor's offset can be far larger than its signal, so it must cancel exactly.
    window = np.hamming(len(taps))
    return taps - window * (taps.sum() / window.sum())


def band_covariance(pieces: Iterable[Piece], sfreq: float, band: tuple[float, float]) -> np.ndarray:
    """The covariance (channel, channel) of the band-passed data."""
    total, count = np.zeros(()), 0
    for _, analytic in _analytic(pieces, sfreq, band, _decimation(sfreq, band, np.inf)):
        total = total + (analytic.T @ analytic.conj()).real / 2
        count += len(analytic)
    if not count:
        raise InputError(
            f"No stretch of good data is as long as the filter for {band[0]:g} to {band[1]:g} Hz, "
            f"{len(analytic_taps(sfreq, band)) / sfreq:.1f} s. Reject less, or widen the band."
        )
    return total / count


def band_power(
    pieces: Iterable[Piece],
    sfreq: float,
    band: tuple[float, float],
    weights: np.ndarray,
    *,
    smoothing: float,
    step: float,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield `ticks` (time,) and float32 power (time, source), a few minutes at a time.

    pieces: (time, channel) sensor data, indexed in samples.
    weights: real (source, orientation, channel). Power is summed over orientations.
    smoothing: the length (s) of the moving average, which is centred on the time `tick * step`.

    Power is the variance of the band-passed signal. A tick is left out if its average would touch
    a gap or an end of the data, the filter's length included.
    """
    decim = _decimation(sfreq, band, smoothing)
    rate = sfreq / decim
    # Single precision holds the weights and the data, but not always their squares.
    unit = float(np.abs(weights).max()) or 1.0
    rows = np.ascontiguousarray(weights.reshape(-1, weights.shape[-1]).T / unit, np.float32)

    def instantaneous() -> Iterator[Piece]:
        for first, analytic in _analytic(pieces, sfreq, band, decim):
            size = float(np.abs(analytic).max()) or 1.0
            parts = np.concatenate([analytic.real, analytic.imag]) / size
            signals = (parts.astype(np.float32) @ rows).reshape(2, len(analytic), len(weights), -1)
            squares = np.einsum("ptso,ptso->ts", signals, signals)
            yield first, squares * np.float64((size * unit) ** 2 / 2)

    width = smoothing * rate

    def moving_average(offsets: np.ndarray) -> np.ndarray:
        # A time point counts by the share of its interval that lies inside the window.
        return np.clip(width / 2 + 0.5 - np.abs(offsets), 0, 1) / width

    hop = step * rate
    at_once = max(1, int(_OUTPUTS_AT_ONCE / hop))
    for first, power in _slide(instantaneous(), hop, width / 2 - 0.5, moving_average, at_once):
        yield np.arange(first, first + len(power)), power.astype(np.float32)


def _decimation(sfreq: float, band: tuple[float, float], smoothing: float) -> int:
    """Power varies up to the bandwidth; half as fast again keeps aliases out of the average."""
    rate = max(1.5 * (band[1] - band[0] + _TRANSITION), 10 / smoothing)
    return max(1, int(sfreq / rate))


def _analytic(
    pieces: Iterable[Piece], sfreq: float, band: tuple[float, float], decim: int
) -> Iterator[Piece]:
    """The band's analytic signal at every `decim`-th sample, and indexed in those."""
    taps = analytic_taps(sfreq, band)
    half = len(taps) // 2
    padded = np.pad(taps, 1)

    def convolution(offsets: np.ndarray) -> np.ndarray:
        return padded[np.clip(half + 1 - offsets.astype(int), 0, len(padded) - 1)]

    return _slide(pieces, decim, half, convolution, _OUTPUTS_AT_ONCE)


def _slide(
    pieces: Iterable[Piece],
    hop: float,
    reach: float,
    weight_at: Callable[[np.ndarray], np.ndarray],
    at_once: int,
) -> Iterator[Piece]:
    """Weighted sums over the time points around each multiple of `hop`, indexed in hops.

    A sum takes the points from `floor(centre - reach)` to `ceil(centre + reach)`. The blocks of
    sums depend on the stretches alone, so the result does not depend on how they were cut up.
    """
    held: list[np.ndarray] = []
    start = stop = tick = 0
    for first, values in chain(pieces, [(0, np.empty(0))]):
        continues = bool(held) and first == stop and len(values) > 0
        if continues:
            held.append(values)
            stop += len(values)
        ready = int(np.floor((stop - 1 - reach) / hop + 1e-9)) + 1 - tick if held else 0
        if ready >= (at_once if continues else 1):
            stretch = np.concatenate(held)
            while ready >= (at_once if continues else 1):
                centres = hop * np.arange(tick, tick + min(ready, at_once))
                low = max(start, int(np.floor(centres[0] - reach)))
                high = min(stop, int(np.ceil(centres[-1] + reach)) + 1)
                matrix = weight_at(np.arange(low, high) - centres[:, None])
                yield tick, _product(matrix, stretch[low - start : high - start])
                tick, ready = tick + len(centres), ready - len(centres)
            keep = min(stop, max(start, int(np.floor(hop * tick - reach))))
            held, start = [stretch[keep - start :]], keep
        if not continues:
            held, start, stop = [values], first, first + len(values)
            tick = int(np.ceil((first + reach) / hop - 1e-9))


def _product(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    if not np.iscomplexobj(matrix):
        return matrix @ values
    # Two real products cost half of a complex one.
    both = np.concatenate([matrix.real, matrix.imag]) @ values
    return both[: len(matrix)] + 1j * both[len(matrix) :]
