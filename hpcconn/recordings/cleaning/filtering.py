"""The filters of MNE and SciPy, arranged to work on many samples at once."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import pairwise

import mne
import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from hpcconn.recordings.formats import cuts

_BREAKS = ("edge", "bad_acq_skip")
_OUTPUTS_AT_ONCE = 32


def has_breaks(raw: mne.io.BaseRaw) -> bool:
    """Whether MNE filters the run in separate stretches."""
    return any(name.lower().startswith(_BREAKS) for name in raw.annotations.description)


def band_pass(raw: mne.io.BaseRaw, picks: np.ndarray, low: float | None, high: float) -> None:
    """`raw.filter` of these channels, but for the note of the band in the header."""
    taps = mne.filter.create_filter(None, raw.info["sfreq"], low, high, verbose="error")
    if raw.n_times > len(taps) and not has_breaks(raw):
        raw.apply_function(_Convolution(taps), picks, verbose="error")
    else:
        raw.filter(low, high, picks, verbose="error")


def resample(raw: mne.io.BaseRaw, sfreq: float) -> None:
    """`raw.resample`, but no stretch between cuts or skips takes in samples of another."""
    edges = sorted({*cuts.marked(raw), *(edge for skip in cuts.skips(raw) for edge in skip)})
    edges = [0, *(edge for edge in edges if 0 < edge < raw.n_times), raw.n_times]
    if len(edges) == 2:
        raw.resample(sfreq, verbose="error")
        return
    ratio = sfreq / raw.info["sfreq"]
    picks = np.flatnonzero(np.array(raw.get_channel_types()) != "stim")
    # As MNE does for joined recordings, each stretch starts on the nearest new sample.
    new_edges = [round(edge * ratio) for edge in edges]
    apart = np.empty((len(picks), new_edges[-1]))
    for (start, stop), (new_start, new_stop) in zip(
        pairwise(edges), pairwise(new_edges), strict=True
    ):
        for row, pick in enumerate(picks if new_stop > new_start else ()):
            apart[row, new_start:new_stop] = _resampled(
                raw[pick, start:stop][0][0], new_stop - new_start
            )
    raw.resample(sfreq, verbose="error")
    raw[picks, :] = apart


def _resampled(signal: np.ndarray, length: int) -> np.ndarray:
    """By the Fourier transform, with the signal mirrored so that its ends meet."""
    return scipy.signal.resample(np.concatenate([signal, signal[::-1]]), 2 * length)[:length]


class _Convolution:
    """Overlap-save, with all of a channel's pieces in one transform, which SciPy vectorizes."""

    def __init__(self, taps: np.ndarray) -> None:
        self.reach, self.length = len(taps) // 2, 2 ** int(np.log2(8 * len(taps)))
        self.response = scipy.fft.rfft(taps, self.length)

    def __call__(self, signal: np.ndarray) -> np.ndarray:
        """Its ends are continued by point reflection."""
        reach, step = self.reach, self.length - 2 * self.reach
        before = 2 * signal[0] - signal[reach:0:-1]
        after = 2 * signal[-1] - signal[-2 : -reach - 2 : -1]
        padded = np.concatenate([before, signal, after, np.zeros(-len(signal) % step)])
        spectra = scipy.fft.rfft(sliding_window_view(padded, self.length)[::step])
        spectra *= self.response
        return scipy.fft.irfft(spectra, overwrite_x=True)[:, 2 * reach :].ravel()[: len(signal)]


def decimated(signals: Iterable[np.ndarray], factor: int) -> np.ndarray:
    """(signal, time): `resample_poly(signal, 1, factor, padtype="line")`, by matrix products."""
    if factor == 1:
        return np.array(list(signals), float)
    reach, step = 10 * factor, _OUTPUTS_AT_ONCE * factor
    taps = scipy.signal.firwin(2 * reach + 1, 1 / factor, window=("kaiser", 5.0))
    banded = np.zeros((2 * step, _OUTPUTS_AT_ONCE))
    for output in range(_OUTPUTS_AT_ONCE):
        banded[output * factor :][: len(taps), output] = taps
    rows = []
    for signal in signals:
        first, last, n_times = float(signal[0]), float(signal[-1]), len(signal)
        line = (last - first) / max(1, n_times - 1) * np.arange(1, reach + 1)
        rest = np.zeros(step + -(n_times + 2 * reach) % step)
        pieces = np.concatenate([first - line[::-1], signal, last + line, rest]).reshape(-1, step)
        products = pieces[:-1] @ banded[:step] + pieces[1:] @ banded[step:]
        rows.append(products.ravel()[: -(-n_times // factor)])
    return np.array(rows)
