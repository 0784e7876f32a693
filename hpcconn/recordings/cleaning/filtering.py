"""The filters of MNE and SciPy, arranged to work on many samples at once."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from itertools import pairwise

import mne
import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from hpcconn.recordings.cleaning.signals import Signals
from hpcconn.recordings.formats import cuts
from hpcconn.recordings.spool import Spool, row_groups

_BREAKS = ("edge", "bad_acq_skip")
_OUTPUTS_AT_ONCE = 32


def has_breaks(raw: mne.io.BaseRaw | Signals) -> bool:
    """Whether MNE filters the run in separate stretches."""
    return any(name.lower().startswith(_BREAKS) for name in raw.annotations.description)


def _filter_stretches(
    signals: Signals, picks: np.ndarray, filtered: Callable[[np.ndarray], np.ndarray]
) -> None:
    """Replace (channel, time) data by `filtered` ones, in the stretches that MNE filters apart."""
    line = signals.timeline()
    times = [span for name in _BREAKS for span in cuts.spans_named(line, name)]
    breaks = line.time_as_index(np.ravel(times), use_rounding=True).clip(0, line.n_times)
    for start, stop in pairwise(np.unique([0, line.n_times, *breaks])):
        is_skipped = np.any((breaks[::2] <= start) & (start < breaks[1::2]))
        for group in () if is_skipped else row_groups(picks, stop - start):
            signals.data[group, start:stop] = filtered(signals.data[group, start:stop])


def notch(signals: Signals, picks: np.ndarray, frequencies: list[float]) -> None:
    """`raw.notch_filter` of these channels."""
    how = {"Fs": signals.info["sfreq"], "freqs": frequencies, "copy": False, "verbose": "error"}
    _filter_stretches(signals, picks, partial(mne.filter.notch_filter, **how))


def band_pass(
    signals: Signals, picks: np.ndarray, low: float | None, high: float | None, fast: bool = True
) -> None:
    """`raw.filter` of these channels, but for the note of the band in the header.

    Without `fast`, the rounding is MNE's too.
    """
    how = {"sfreq": signals.info["sfreq"], "l_freq": low, "h_freq": high, "verbose": "error"}
    taps = mne.filter.create_filter(None, **how)
    if fast and signals.data.shape[1] > len(taps) and not has_breaks(signals):
        convolution = _Convolution(taps)
        for pick in picks:
            signals.data[pick, :] = convolution(signals.data[pick, :])
    else:
        _filter_stretches(signals, picks, partial(mne.filter.filter_data, copy=False, **how))


def resample(signals: Signals, sfreq: float) -> None:
    """`raw.resample`, but no stretch between cuts or skips takes in samples of another."""
    line, (n_rows, n_times) = signals.timeline(), signals.data.shape
    edges = sorted({*cuts.marked(line), *(edge for skip in cuts.skips(line) for edge in skip)})
    edges = [0, *(edge for edge in edges if 0 < edge < n_times), n_times]
    # As MNE does for joined recordings, each stretch starts on the nearest new sample.
    new_edges = [round(edge * (sfreq / signals.info["sfreq"])) for edge in edges]
    is_stim = np.array(signals.info.get_channel_types()) == "stim"
    resampled = None
    for group in row_groups(range(n_rows), n_times):
        types = np.where(is_stim[group], "stim", "misc").tolist()
        header, data = (
            mne.create_info(len(group), line.info["sfreq"], types),
            signals.data[group, :],
        )
        files = np.split(data, np.cumsum(signals.file_lengths)[:-1], axis=1)
        raws = [mne.io.RawArray(each, header, line.first_samp, verbose="error") for each in files]
        new = np.hstack([raw.resample(sfreq, verbose="error").get_data() for raw in raws])
        for row in np.flatnonzero(~is_stim[group]) if len(edges) > 2 else ():
            stretches = zip(np.split(data[row], edges[1:-1]), np.diff(new_edges), strict=True)
            new[row] = np.hstack([_resampled(each, count) for each, count in stretches if count])
        resampled = resampled or Spool(n_rows, new.shape[1])
        resampled[group, :] = new
    assert resampled
    signals.data, signals.file_lengths = resampled, [resampled.shape[1]]
    signals.first_samp = raws[0].first_samp
    signals.info = signals.stub().resample(sfreq, verbose="error").info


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
