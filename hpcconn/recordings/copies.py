"""Telling that two files hold one recording.

A copy may have another header, format, reference, unit, order of channels or end. So a few short
stretches are compared, by how unusual each of their samples is among the others: its leverage. That
is the same under all those changes, and mains hum or head coils do not dominate it.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

import mne
import numpy as np

from hpcconn.recordings.trials import Trials

# For each stretch that a file has, the ranks of its samples' leverages; none if it is flat
Signature = list[list[int]]

_LENGTH = 96  # samples
_STRIDE = 4  # from one sample to the next, smooth data change by little more than their rounding
_SPAN = _STRIDE * _LENGTH + 1
_STARTS = (0, 1_000, 8_000, 64_000)
_TRIALS = (0, 1, 8, 64)
# Stretches of different real recordings correlate by 0 ± 0.12.
_SAME = 0.8


def _ranks(stretch: np.ndarray) -> list[int]:
    """`stretch` is (channel, time)."""
    stride = np.clip((stretch.shape[1] - 1) // _LENGTH, 1, _STRIDE)
    spaced = stretch[:, ::stride][:, : _LENGTH + 1]
    steps = np.diff(spaced - spaced.mean(axis=0))
    if steps.shape[1] < _LENGTH / 2 or not (np.isfinite(steps).all() and steps.any(axis=0).all()):
        return []
    _, sizes, courses = np.linalg.svd(steps, full_matrices=False)
    # The weakest dimensions hold mostly rounding, and count for less.
    floor = max(sizes[min(len(sizes) // 3, 16)], 1e-4 * sizes[0])
    leverage = (sizes**2 / (sizes**2 + floor**2)) @ courses**2
    return leverage.argsort().argsort().tolist()


def _of_one_unit(info: mne.Info, sensors: Sequence[str]) -> list[str]:
    types = dict(zip(info["ch_names"], info.get_channel_types(), strict=True))
    [(commonest, _)] = Counter(types[name] for name in sensors).most_common(1)
    return [name for name in sensors if types[name] == commonest]


def run_signature(raw: mne.io.BaseRaw, sensors: Sequence[str]) -> Signature:
    names = _of_one_unit(raw.info, sensors)
    starts = [start for start in _STARTS if start + _SPAN <= raw.n_times]
    return [_ranks(raw.get_data(names, start, start + _SPAN)) for start in starts]


def trials_signature(trials: Trials, sensors: Sequence[str]) -> Signature:
    indices = np.array([index for index in _TRIALS if index < len(trials.events)])
    batches = trials.batches(_of_one_unit(trials.info, sensors), indices)
    return [_ranks(trial) for _, batch in batches for trial in batch]


def digest_signature(digest: str) -> Signature:
    """For a file without samples, whose copies must have the same bytes."""
    return [np.random.default_rng(list(digest.encode())).permutation(_LENGTH).tolist()]


def copies_among(signatures: Sequence[Signature]) -> Iterator[list[int]]:
    """Groups of indices whose signatures agree in every stretch that both have."""
    scores = np.zeros((len(_STARTS), len(signatures), _LENGTH), np.float32)
    for file, signature in enumerate(signatures):
        for at, ranks in enumerate(signature):
            if ranks:
                centred = np.subtract(ranks, np.mean(ranks))
                scores[at, file, : len(ranks)] = centred / np.linalg.norm(centred)
    has = np.abs(scores).max(axis=2) > 0
    is_free = np.ones(len(signatures), bool)
    for file in range(len(signatures)):
        if not is_free[file]:
            continue
        shared = has & has[:, [file]]
        agrees = (scores @ scores[:, file, :, None])[..., 0] > _SAME
        group = np.flatnonzero(is_free & shared.any(axis=0) & (agrees | ~shared).all(axis=0))
        if len(group) > 1:
            is_free[group] = False
            yield group.tolist()
