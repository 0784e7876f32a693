"""Detection of bad channels and bad segments."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence

import mne
import numpy as np
import scipy

from hpcconn.config.preprocessing import BadChannelSettings
from hpcconn.recordings.datasets.overrides import Override, select
from hpcconn.recordings.events.events import Span
from hpcconn.recordings.raw import meg_names

_WINDOW = 4.0  # s
_MOST_WINDOWS = 30
_NEIGHBOURS = 12
BAD_SHARE = 0.3  # of the windows
_WELL_PREDICTED = 0.8
_GAIN_FAULT = 10.0
_SECONDS_AT_ONCE = 10


def find_bad_channels(
    raw: mne.io.BaseRaw, settings: BadChannelSettings, skip: list[Span]
) -> dict[str, str]:
    """Channel -> "flat", "noisy", "uncorrelated" or "not finite", among the unmarked channels.

    Each channel is regressed on its neighbours at 1 to 40 Hz, in windows spread over the run.
    A plain correlation would not do: neighbouring planar gradiometers can be orthogonal.
    """
    names = meg_names(raw.info, good=True)
    if len(names) <= _NEIGHBOURS:
        return {}
    types = np.array(raw.get_channel_types(names))
    positions = np.array([raw.info["chs"][raw.ch_names.index(name)]["loc"][:3] for name in names])
    predictors = _nearest(positions, np.zeros(len(names)))
    peers = _nearest(positions, types)
    votes = {cause: np.zeros(len(names)) for cause in ("flat", "noisy", "uncorrelated")}
    finite = np.ones(len(names), bool)
    n_windows = 0
    for is_finite, data in sample_windows(raw, names, skip):
        finite, n_windows = finite & is_finite, n_windows + 1
        for cause, found in _judge(data, predictors, peers, settings).items():
            votes[cause] += found
    bad = np.sum(list(votes.values()), axis=0) >= max(1, BAD_SHARE * n_windows)
    return {
        name: max(votes, key=lambda cause: votes[cause][index]) if finite[index] else "not finite"
        for index, name in enumerate(names)
        if bad[index] or not finite[index]
    }


def sample_windows(
    raw: mne.io.BaseRaw, names: list[str], skip: list[Span]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Windows spread over the run: whether each channel is finite, and its data at 1 to 40 Hz."""
    sfreq = raw.info["sfreq"]
    length = min(raw.n_times, round(_WINDOW * sfreq))
    count = min(_MOST_WINDOWS, raw.n_times // length)
    starts = np.linspace(0, raw.n_times - length, count).astype(int)
    band = scipy.signal.butter(4, [1, min(40, 0.45 * sfreq)], "bandpass", fs=sfreq, output="sos")
    lines = np.linalg.qr(np.vander(np.arange(length, dtype=float), 2))[0]
    for start in starts[~overlaps(starts / sfreq, (starts + length) / sfreq, skip)]:
        data = raw.get_data(names, start=start, stop=start + length)
        finite = np.isfinite(data)
        data[~finite] = 0
        data -= data @ lines @ lines.T
        yield finite.all(axis=1), scipy.signal.sosfiltfilt(band, data)


def _nearest(positions: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """(channel, neighbour) indices of the nearest other channels in the same group."""
    nearest = np.empty((len(positions), _NEIGHBOURS), int)
    for group in np.unique(groups):
        members = np.flatnonzero(groups == group)
        ranks = range(1, min(_NEIGHBOURS + 1, len(members)) + 1)
        _, found = scipy.spatial.KDTree(positions[members]).query(positions[members], list(ranks))
        for member, row in zip(members, members[found], strict=True):
            nearest[member] = np.resize(row[row != member] if len(row) > 1 else row, _NEIGHBOURS)
    return nearest


def _judge(
    data: np.ndarray, predictors: np.ndarray, peers: np.ndarray, settings: BadChannelSettings
) -> dict[str, np.ndarray]:
    def around(values: np.ndarray) -> np.ndarray:
        return np.median(values[peers], axis=1)

    size = np.linalg.norm(data, axis=1)
    flat = size < 0.01 * around(size)
    unit = data / np.where(size > 0, size, 1)[:, None]
    correlation = unit @ unit.T
    among = correlation[predictors[:, :, None], predictors[:, None, :]] + 1e-6 * np.eye(_NEIGHBOURS)
    toward = np.take_along_axis(correlation, predictors, axis=1)
    explained = np.sum(toward * np.linalg.solve(among, toward[..., None])[..., 0], axis=1)
    multiple = np.sqrt(np.clip(explained, 0, 1))
    residual = size * np.sqrt(1 - multiple**2)
    # A well-predicted channel is over a strong source, unless its size is out of all proportion.
    noisy = (residual > settings.max_ratio * around(residual)) & (multiple < 0.95)
    noisy |= size > max(_GAIN_FAULT, settings.max_ratio) * np.sort(size[peers], axis=1)[:, -3]
    uncorrelated = (multiple < settings.min_correlation) & (around(multiple) > _WELL_PREDICTED)
    # Sensor noise alone, beside a strong source that it cannot see, is not a fault.
    uncorrelated &= residual > 2 * around(residual)
    return {"flat": flat, "noisy": noisy & ~flat, "uncorrelated": uncorrelated & ~noisy & ~flat}


def find_bad_segments(
    read: Callable[[slice], np.ndarray], n_times: int, sfreq: float, max_ratio: float
) -> list[Span]:
    """The seconds in which most channels are far larger than usual.

    `read` gives the (channel, time) data of a span of samples.
    """
    edges = np.linspace(0, n_times, max(1, n_times // round(sfreq)) + 1).astype(int)
    starts = range(0, len(edges) - 1, _SECONDS_AT_ONCE)
    sizes = np.array(
        [
            second.std(axis=1)
            for some in (edges[start : start + _SECONDS_AT_ONCE + 1] for start in starts)
            for second in np.split(read(slice(some[0], some[-1])), some[1:-1] - some[0], axis=1)
        ]
    )
    usual = np.median(sizes, axis=0)
    bad = np.mean(sizes > max_ratio * usual, axis=1) > 0.5
    return [(edges[at] / sfreq, (edges[at + 1] - 1) / sfreq) for at in np.flatnonzero(bad)]


def overlaps(starts: np.ndarray, ends: np.ndarray, spans: list[Span]) -> np.ndarray:
    """Whether each interval meets any of `spans`."""
    hit = np.zeros(len(starts), bool)
    for first, last in spans:
        hit |= (first < ends) & (last > starts)
    return hit


def overruled(
    spans: Mapping[str, list[Span]], overrides: Sequence[Override]
) -> dict[str, list[Span]]:
    """Bad spans by cause, with the user's bad segments added and the good ones cut out."""
    decisions = [(each.bad, each.span) for each in select(overrides, "segment") if each.span]
    kept = dict(spans)
    for gap in (span for bad, span in decisions if not bad):
        kept = {cause: _subtract(times, gap) for cause, times in kept.items()}
    return kept | {"override": [span for bad, span in decisions if bad]}


def _subtract(spans: list[Span], gap: Span) -> list[Span]:
    before = [(start, min(end, gap[0])) for start, end in spans if start < gap[0]]
    after = [(max(start, gap[1]), end) for start, end in spans if end > gap[1]]
    return sorted(before + after)
