"""Consecutive trials joined again into stretches of a continuous recording."""

from collections.abc import Iterator, Sequence

import mne
import numpy as np

from hpcconn.errors import note
from hpcconn.recordings.sensors.electrodes import eeg_names
from hpcconn.recordings.trials import Trials

# Where a trial's length is no whole number of samples, cutting skips one now and then.
_BRIDGED_SAMPLES = 1
# Fewer shared samples cannot be compared, and little is lost with them.
_LEAST_OVERLAP = 8
_COMPARED_CHANNELS = 16


def first_samples(trials: Trials) -> np.ndarray:
    """Each trial's first sample on one rising axis. Where onsets start again, a second passes."""
    sfreq = trials.info["sfreq"]
    first = np.round((trials.onsets + trials.times[0]) * sfreq).astype(np.int64)
    for index in np.flatnonzero(np.diff(first) < 0) + 1:
        first[index:] += first[index - 1] + len(trials.times) + round(sfreq) - first[index]
    return first


def stretch_lengths(trials: Trials, indices: np.ndarray) -> np.ndarray:
    """The duration (s) of each unbroken stretch that these trials form."""
    first = first_samples(trials)[indices]
    return unbroken_lengths(first, len(trials.times)) / trials.info["sfreq"]


def unbroken_lengths(first: np.ndarray, length: int) -> np.ndarray:
    """The samples in each stretch that trials of `length` samples form, from their `first`."""
    breaks = np.flatnonzero(np.diff(first) > length + _BRIDGED_SAMPLES) + 1
    return np.array([each[-1] + length - each[0] for each in np.split(first, breaks)])


def joining_problem(trials: Trials, indices: np.ndarray) -> str | None:
    """Why the events of an epochs file cannot be trusted to join these trials, if they cannot."""
    steps, length = np.diff(first_samples(trials)[indices]), len(trials.times)
    renumber = (
        f"If each follows on from the last, set epochs.events[:, 0] = {length} * "
        f"np.arange(len(epochs)) and save them again; if they lie apart, use {2 * length}."
    )
    if np.any(steps == 1):
        return (
            "its events are one sample apart, as the placeholders of mne.EpochsArray are, so the "
            f"epochs seem to overlap and most of their data would be lost. {renumber}"
        )
    rate, sfreq = trials.onset_sfreq, trials.info["sfreq"]
    if rate and not np.isclose(rate, sfreq, rtol=1e-4):
        rates = f"events count samples at {rate:g} Hz and the data are at {sfreq:g} Hz"
        if np.any(steps <= length + _BRIDGED_SAMPLES):
            return (
                f"its {rates}, so the epochs would be joined wrongly. Resample the recording "
                "before cutting it."
            )
        note(f"networks: the epochs' {rates}, so each stands alone, and their times are stretched")
    if pair := _false_overlap(trials, indices, length - steps):
        return (
            f"by their events, epochs {pair[0]} and {pair[1]} overlap, but they hold different "
            f"data there, of which one part would be lost. {renumber}"
        )
    return None


def _false_overlap(
    trials: Trials, indices: np.ndarray, shared: np.ndarray
) -> tuple[int, int] | None:
    """The first neighbours that differ in the `shared` (trial - 1,) samples where they overlap."""
    from scipy.signal import detrend

    good = mne.pick_types(trials.info, meg=True, eeg=bool(eeg_names(trials.info)), ref_meg=False)
    picks = good[:: max(1, len(good) // _COMPARED_CHANNELS)]
    for at in np.flatnonzero(shared >= _LEAST_OVERLAP) if len(picks) else ():
        earlier, later = np.nan_to_num(trials.read(indices[at : at + 2], picks))
        # A different baseline or trend may have been removed from each epoch.
        end, start = detrend(earlier[:, -shared[at] :]), detrend(later[:, : shared[at]])
        # Unrelated data give a ratio of 1.
        differs = np.sum((end - start) ** 2, axis=1) > 0.5 * np.sum(end**2 + start**2, axis=1)
        if differs.mean() > 0.5:
            return int(indices[at]), int(indices[at + 1])
    return None


def pieces(
    trials: Trials, indices: np.ndarray, channels: Sequence[str], transform: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """(first sample, (time, row of `transform`)) for each trial, with no sample given twice."""
    first = first_samples(trials)
    stop, last = None, np.empty(0)
    for batch_indices, batch in trials.batches(channels, indices):
        for start, trial in zip(first[batch_indices].tolist(), batch, strict=True):
            values = trial.T @ transform.T
            if stop is not None and start < stop:
                start, values = stop, values[stop - start :]
            elif stop is not None and start == stop + _BRIDGED_SAMPLES:
                start, values = stop, np.vstack([(last + values[0]) / 2, values])
            if len(values):
                stop, last = start + len(values), values[-1]
                yield start, values
