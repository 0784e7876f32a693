"""One ICA for all runs of a subject, and the choice of its heart, eye and muscle components."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import mne
import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from hpcconn.config.preprocessing import IcaSettings
from hpcconn.errors import InputError
from hpcconn.recordings.cleaning import fastica
from hpcconn.recordings.cleaning.artifacts import find_bad_segments
from hpcconn.recordings.cleaning.components import LOWEST_RATE, Description, is_slow
from hpcconn.recordings.cleaning.eyes import near_eyes
from hpcconn.recordings.cleaning.filtering import decimated
from hpcconn.recordings.cleaning.runs import RunData, channel_matrix, used_columns
from hpcconn.recordings.datasets.overrides import Override, select
from hpcconn.recordings.raw import meg_names, sensor_names
from hpcconn.recordings.sensors.electrodes import eeg_names, electrode_positions
from hpcconn.recordings.sensors.projectors import projector as projector_of
from hpcconn.recordings.spool import Spool, row_groups, spans, time_blocks

SHORTEST = 20.0  # s of good data; with less, chance decides what looks like an artifact
_MOST_SAMPLES = 60_000
_BURST_RATIO = 3.0
_RINGING = 1.0  # s
# Beats found in the sensors themselves favour any rhythm, so they need more evidence than an ECG's.
_UNGUIDED_THRESHOLD = 0.3
_UNGUIDED_JITTER = 0.25
_BETWEEN_EYES = np.array([0.0, 0.11, 0.01])  # m, in head coordinates
_BLINK_KURTOSIS = 3.0
_ELECTRODES_A_MUSCLE = 12  # each component that is removed costs a dimension


@dataclass(frozen=True)
class Decomposition:
    """Components over the good sensors, after the projectors."""

    mixing: np.ndarray  # (channel, component)
    unmixing: np.ndarray  # (component, channel)
    heart: np.ndarray  # (component,) score; 0 where chance could explain it, NaN if not scored
    eye: np.ndarray  # likewise


@dataclass(frozen=True)
class _Reduced:
    """A run at a low rate, above 1 Hz. Its good sensors are `matrix @ rows`."""

    matrix: np.ndarray  # (channel, row)
    rows: Spool  # (row, time), float32
    guides: mne.io.BaseRaw  # a sensor, the eye and heart channels, and the bad spans
    eyes: np.ndarray  # (channel, time): the eye channels, or else the forehead's electrodes
    usable: np.ndarray  # (time,), outside the bad spans


def decompose(
    runs: Sequence[Callable[[], RunData]], info: mne.Info, settings: IcaSettings
) -> Decomposition | None:
    """Fit and score components. `runs` load one run each. None if there is too little data."""
    names = sensor_names(info, good=True)
    projector = projector_of(info, names)
    types = info.get_channel_types(names)

    forehead = _forehead(info)

    reduced, pieces, seconds = [], [], 0.0
    for load in runs:
        reduced.append(run := _reduce(load(), names, projector, forehead))
        usable = np.flatnonzero(run.usable)
        seconds += len(usable) / run.guides.info["sfreq"]
        stride = max(1, -(-len(usable) * len(runs) // _MOST_SAMPLES))
        pieces.append(run.matrix @ _columns(run.rows, usable[::stride]))
    if seconds < SHORTEST:
        return None
    training = np.hstack(pieces)
    del pieces
    mixing, unmixing, mean = fastica.fit(training, types, settings.components, settings.seed)
    del training

    heart, eye, has_meg = [], [], bool(meg_names(info, good=True))
    for run in reduced:
        weights, offsets = unmixing @ run.matrix, unmixing @ mean
        sources = Spool(len(unmixing), run.rows.shape[1])
        sources.fill(weights @ block - offsets for block in time_blocks(run.rows))
        heart.append(_heart_scores(sources, run, has_meg))
        eye.append(_eye_scores(sources, run, has_meg))
    eye_scores = _mean(eye, len(unmixing)) * _may_be_eyes(mixing, info)
    return Decomposition(mixing, unmixing, _mean(heart, len(unmixing)), eye_scores)


def _columns(data: Spool, samples: np.ndarray) -> np.ndarray:
    """(row, sample) at these rising `samples`."""
    parts = spans(data)
    inside = np.split(samples, np.searchsorted(samples, [span.start for span in parts[1:]]))
    return np.hstack([data[:, s][:, at - s.start] for s, at in zip(parts, inside, strict=True)])


def _in_groups(data: Spool) -> Iterator[np.ndarray]:
    """(row, time), of a few whole rows each."""
    return (data[group, :] for group in row_groups(range(data.shape[0]), data.shape[1]))


def _may_be_eyes(mixing: np.ndarray, info: mne.Info) -> np.ndarray:
    """Bursts of alpha reach the forehead through the reference, but are largest at the back."""
    is_near = near_eyes(electrode_positions(info, eeg_names(info, good=True)))
    if meg_names(info, good=True) or not is_near.any():
        return np.ones(mixing.shape[1], bool)
    return is_near[np.abs(mixing).argmax(axis=0)]


def _above(scores: np.ndarray, threshold: float) -> np.ndarray:
    return np.where(scores > threshold, scores, 0)


def choose_components(
    found: Decomposition,
    settings: IcaSettings,
    overrides: Sequence[Override],
    subject: str,
    looks: Description | None = None,
    n_electrodes: int = 0,
) -> dict[int, str]:
    """Component to remove -> "heart", "eye", "muscle" or "override"."""
    eye, muscle = _above(found.eye, settings.eye_threshold), np.zeros(len(found.eye))
    if looks:
        eye = np.maximum(eye, _above(looks.eye_field, settings.eye_field_threshold))
        muscle = _above(looks.muscle, settings.muscle_threshold)
    chosen: dict[int, str] = {}
    for cause, scores, most in (
        ("heart", _above(found.heart, settings.heart_threshold), settings.max_heart),
        ("eye", eye, settings.max_eye),
        ("muscle", muscle, min(settings.max_muscle, n_electrodes // _ELECTRODES_A_MUSCLE)),
    ):
        best = np.argsort(-scores, kind="stable")[:most]
        chosen = {int(index): cause for index in best if scores[index] > 0} | chosen
    for decision in select(overrides, "component"):
        index = int(decision.name)
        if index >= len(found.heart):
            raise InputError(
                f"preprocessing.overrides: {subject} has no component {index}, "
                f"only 0 to {len(found.heart) - 1}."
            )
        chosen.pop(index, None)
        if decision.bad:
            chosen[index] = "override"
    return dict(sorted(chosen.items()))


def _reduce(run: RunData, names: list[str], projector: np.ndarray, forehead: list[str]) -> _Reduced:
    matrix, used = used_columns(projector @ channel_matrix(run.info, run.mixing, names))
    picks = mne.pick_types(run.info, eog=True, ecg=True, exclude="bads")
    guide_matrix = channel_matrix(
        run.info, run.mixing, [run.info["ch_names"][pick] for pick in picks]
    )
    factor = max(1, int(run.info["sfreq"] // LOWEST_RATE))
    sfreq = run.info["sfreq"] / factor
    low = 1.0 if run.info["highpass"] < 1 else None
    high = 40.0 if min(run.info["lowpass"], 0.45 * sfreq) > 45 else None

    def lowered(signals: np.ndarray) -> np.ndarray:
        data = decimated(signals, factor)
        if low or high:
            data = mne.filter.filter_data(data, sfreq, low, high, copy=False, verbose="error")
        return data

    wanted, n_times = np.r_[used, guide_matrix.argmax(axis=1)], run.data.shape[1]
    whole = Spool(len(wanted), n_times, np.float32).fill(time_blocks(run.data, wanted))
    row_of = {pick: row for row, pick in enumerate(picks, len(used)) if np.ptp(whole[row, :]) > 0}
    types = run.info.get_channel_types()
    header = mne.create_info(1 + len(row_of), sfreq, ["mag", *(types[pick] for pick in row_of)])
    guides = mne.io.RawArray(lowered(whole[[0, *row_of.values()], :]), header, verbose="error")
    rows = Spool(len(used), guides.n_times, np.float32)
    unrounded = Spool(*rows.shape)  # for the forehead's electrodes
    for group in row_groups(range(len(used)), n_times):
        rows[group, :] = unrounded[group, :] = lowered(whole[group, :])
    if "eog" in guides:
        eyes = guides.get_data("eog")
    else:
        weights = matrix[[names.index(name) for name in forehead]]
        eyes = np.hstack([weights @ block for block in time_blocks(unrounded)])
    bursts = find_bad_segments(lambda at: matrix @ rows[:, at], guides.n_times, sfreq, _BURST_RATIO)
    # A blink can be large on most sensors, and is what the components should learn.
    typical = np.median(np.abs(eyes), axis=1, keepdims=True)
    eyes_moved = np.asarray((np.abs(eyes) > 7 * typical).any(axis=0))
    bursts = [(a, b) for a, b in bursts if not eyes_moved[int(a * sfreq) : int(b * sfreq)].any()]
    # The filters ring at both ends, in all channels at once.
    ends = [(0, _RINGING), (guides.times[-1] - _RINGING, guides.times[-1] + 1)]
    bad = np.reshape([*run.bad_segments, *bursts, *ends], (-1, 2))
    marks = mne.Annotations(bad[:, 0], bad[:, 1] - bad[:, 0], "BAD")
    guides.set_annotations(marks, emit_warning=False, verbose="error")
    usable = np.isfinite(guides.get_data([0], reject_by_annotation="NaN", verbose="error")[0])
    return _Reduced(matrix, rows, guides, eyes, usable)


def _forehead(info: mne.Info) -> list[str]:
    """The two good electrodes nearest to the eyes, if they are near enough to show blinks."""
    names = eeg_names(info, good=True)
    distances = np.linalg.norm(electrode_positions(info, names) - _BETWEEN_EYES, axis=1)
    return [names[index] for index in np.argsort(distances)[:2] if distances[index] < 0.075]


def _eye_scores(sources: Spool, run: _Reduced, has_meg: bool) -> np.ndarray | None:
    sfreq = run.guides.info["sfreq"]
    seconds = run.usable.sum() / sfreq
    if not len(run.eyes) or seconds < 1:
        return None
    eyes = mne.filter.filter_data(run.eyes, sfreq, 1, 10, verbose="error")

    def score(some: np.ndarray) -> np.ndarray:
        count, slow = len(some), mne.filter.filter_data(some, sfreq, 1, 10, verbose="error")
        both = np.vstack([slow, eyes])[:, run.usable]
        scores = np.abs(np.corrcoef(both)[:count, count:]).max(axis=1)
        if "eog" not in run.guides:  # the forehead has the brain's rhythms too, but in no spikes
            scores *= scipy.stats.kurtosis(both[:count], axis=1) > _BLINK_KURTOSIS
        if not has_meg:  # bursts of a rhythm are spiky too, and reach the eyes' electrodes
            length = min(run.usable.sum(), round(2 * sfreq))
            scores *= is_slow(*_welch(some[:, run.usable], sfreq, length))
        return scores

    scores = np.hstack([score(some) for some in _in_groups(sources)])
    # Unrelated signals of 9 Hz bandwidth correlate with a deviation of 1 / sqrt(18 T).
    return np.where(scores > 4.5 / np.sqrt(18 * seconds), scores, 0)


def _welch(data: np.ndarray, sfreq: float, length: int) -> tuple[np.ndarray, np.ndarray]:
    """`scipy.signal.welch` of (signal, time) data, without its loop over the segments."""
    segments = sliding_window_view(data, length, axis=1)[:, :: length - length // 2]
    spectra = [scipy.signal.periodogram(each, sfreq, "hann")[1].mean(axis=0) for each in segments]
    return np.fft.rfftfreq(length, 1 / sfreq), np.array(spectra)


def _heart_scores(sources: Spool, run: _Reduced, has_meg: bool) -> np.ndarray | None:
    """The scores that `ICA.find_bads_ecg` gives by cross-trial phase statistics."""
    raw, sfreq = run.guides, run.guides.info["sfreq"]
    if has_ecg := "ecg" in raw:
        guide = raw.ch_names[mne.pick_types(raw.info, ecg=True)[0]]
        beats = mne.preprocessing.find_ecg_events(
            raw, ch_name=guide, l_freq=8, h_freq=16, verbose="error"
        )[0][:, 0]
    elif has_meg:
        beats = _pulse(sources, sfreq)
    else:  # the heartbeat is too weak in EEG to be found without an ECG
        return None
    if len(beats) < 10:
        return None
    events = np.c_[beats, np.zeros_like(beats), np.ones_like(beats)]
    epochs = mne.Epochs(
        raw, events, tmin=-0.3, tmax=0.3, baseline=None, preload=True, verbose="error"
    )
    if len(epochs) < 10:
        return None
    samples = epochs.events[:, :1] + np.rint(epochs.times * sfreq).astype(int)
    scores = np.hstack([_phase_locking(s[:, samples]).max(axis=1) for s in _in_groups(sources)])
    # By chance, the largest score over components and times is about 7 / beats.
    least = max(12 / len(epochs), 0 if has_ecg else _UNGUIDED_THRESHOLD)
    return np.where(scores > least, scores, 0)


def _phase_locking(beats: np.ndarray) -> np.ndarray:
    """(component, time) of (component, beat, time): Kuiper's test of the phases, from 0 to 1.

    This is the normalised significance of Dammers et al. (2008), as MNE computes it.
    """
    n = beats.shape[1]
    phases = np.sort((np.angle(scipy.signal.hilbert(beats)) + np.pi) / (2 * np.pi), axis=1)
    kuiper = np.ptp(phases - np.arange(n)[:, None] / n, axis=1) + 1 / n
    scaled = (np.sqrt(n) + 0.155 + 0.24 / np.sqrt(n)) * kuiper
    terms = (np.arange(1, 101) * scaled[..., None]) ** 2
    log_p = scipy.special.logsumexp(-2 * terms, b=8 * terms - 2, axis=-1)
    return np.where(scaled < 0.4, 0, np.minimum(-log_p / (2 * n), 1))


def _pulse(sources: Spool, sfreq: float) -> np.ndarray:
    """The samples of the beats in the component that is most like an ECG, if any is.

    MNE would take the peaks of the mean magnetometer, and so find "beats" in any brain rhythm.
    Here they must be spikes far above the component's noise, at a heart's rate throughout.
    """
    best, best_height = np.array([], int), 0.0
    groups = (
        mne.filter.filter_data(s, sfreq, 8, None, verbose="error") for s in _in_groups(sources)
    )
    for source in chain.from_iterable(groups):
        size = np.abs(source) / scipy.stats.median_abs_deviation(source, scale="normal")
        peaks, found = scipy.signal.find_peaks(size, height=5, distance=0.35 * sfreq)
        if len(peaks) < 35 / 60 * len(source) / sfreq or len(peaks) < 10:
            continue
        intervals = np.diff(peaks)
        jitter = scipy.stats.median_abs_deviation(intervals) / np.median(intervals)
        if jitter < _UNGUIDED_JITTER and (height := np.median(found["peak_heights"])) > best_height:
            best, best_height = peaks, height
    return best


def _mean(scores: list[np.ndarray | None], count: int) -> np.ndarray:
    scored = [each for each in scores if each is not None]
    return np.mean(scored, axis=0) if scored else np.full(count, np.nan)
