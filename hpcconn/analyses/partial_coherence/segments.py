"""Fourier coefficients of consecutive segments, as samples for partial coherence."""

import numpy as np

from hpcconn.methods.spectra.estimators import tapered_basis


def segment_frequencies(band: tuple[float, float], segment: float) -> np.ndarray:
    """The multiples of `1 / segment` (s) inside `band` (Hz), or its one frequency."""
    if band[0] == band[1]:
        return np.array([band[0]])
    low, high = np.ceil(band[0] * segment - 1e-9), np.floor(band[1] * segment + 1e-9)
    return np.arange(low, high + 1) / segment


def segment_length(n_times: int, sfreq: float, segment: float) -> int:
    """Samples in a segment. One fewer will do where that fits another segment into `n_times`."""
    length = max(2, round(segment * sfreq))
    count = max(1, n_times // (length - 1))
    return length - 1 if count * length > n_times else length


def cut_segments(trials: np.ndarray, length: int) -> np.ndarray:
    """(trial, channel, time) -> (segment, channel, time), in order of time and without means."""
    count = trials.shape[2] // length
    cut = trials[..., : count * length].reshape(*trials.shape[:2], count, length)
    cut = cut.transpose(0, 2, 1, 3).reshape(-1, trials.shape[1], length)
    return cut - cut.mean(axis=2, keepdims=True)


def fourier_samples(segments: np.ndarray, sfreq: float, frequencies: np.ndarray) -> np.ndarray:
    """Hann-tapered coefficients (segment x frequency, channel), frequency fastest.

    Their mean outer product is a CSD, in unit²/Hz.
    """
    taper = np.hanning(segments.shape[2])[None]
    taper *= np.sqrt(len(frequencies) / np.sum(taper**2))  # each frequency counts as one sample
    [coefficients] = tapered_basis(0, taper, sfreq, frequencies).coefficients(segments)
    return coefficients.transpose(0, 2, 1).reshape(-1, segments.shape[1])
