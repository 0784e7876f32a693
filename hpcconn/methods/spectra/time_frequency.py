"""Wavelet power at the sensors, computed only at the time points that are kept."""

import numpy as np
from mne.time_frequency import morlet


class WaveletPower:
    """The values of `mne.time_frequency.tfr_array_morlet` at the sample indices `points`."""

    def __init__(
        self, sfreq: float, frequencies: np.ndarray, n_cycles: np.ndarray, points: np.ndarray
    ) -> None:
        wavelets = morlet(sfreq, frequencies, n_cycles, zero_mean=True)
        self._reach, self._points = max(map(len, wavelets)) // 2, points
        centred = [np.pad(wavelet[::-1], self._reach - len(wavelet) // 2) for wavelet in wavelets]
        self._matrix = np.array(np.transpose(centred), np.complex64, order="C").view(np.float32)

    def coverage(self, n_times: int) -> np.ndarray:
        """(frequency, point): the share of each wavelet's energy that lies inside a trial."""
        energy = np.abs(self._matrix.view(np.complex64)) ** 2
        samples = self._points[:, None] + np.arange(-self._reach, self._reach + 1)
        return (((samples >= 0) & (samples < n_times)) @ energy / energy.sum(axis=0)).T

    def total(self, trials: np.ndarray) -> np.ndarray:
        """(trial, channel, time) -> power (channel, frequency, point), summed over the trials."""
        n_trials, n_channels, n_times = trials.shape
        scale = np.abs(trials).max() or 1.0  # squares of teslas would underflow
        rows = (trials / scale).astype(np.float32).reshape(-1, n_times)
        power = np.empty((n_channels, self._matrix.shape[1] // 2, len(self._points)))
        for index, point in enumerate(self._points):
            first = point - self._reach
            start, stop = max(first, 0), min(point + self._reach + 1, n_times)
            parts = rows[:, start:stop] @ self._matrix[start - first : stop - first]
            squares = (parts * parts).reshape(n_trials, -1).sum(axis=0)
            power[..., index] = squares.reshape(n_channels, -1, 2).sum(axis=2)
        return power * scale**2
