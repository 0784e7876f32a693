"""Windows of any lengths, cut into pieces that are all estimated in the same way.

Every unsigned metric is higher where there are fewer independent samples, so a short window
differs from a long one when nothing happens. Each trial therefore gives one piece of each window,
as long as the shortest window. Pieces have the same samples, tapers and frequencies, so in a
stationary signal their values are exchangeable, whatever the metric.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcconn.methods.spectra.estimators import window_samples

_Span = tuple[float, float]
# A window that is longer by a small share gives one piece, from its middle.
_SLACK = 0.05


def piece_count(spans: Sequence[_Span]) -> int:
    """How many pieces of the shortest span it takes to cover the longest."""
    lengths = [end - start for start, end in spans]
    return math.ceil(max(lengths) / min(lengths) - _SLACK)


@dataclass(frozen=True)
class Layout:
    """Where the pieces lie in a trial. A piece has margins, into which wavelets may reach.

    starts: (window, piece), the first sample of each, with its margin.
    times: (time,), s. Every piece is given the times of the shortest window's.
    """

    starts: np.ndarray
    times: np.ndarray

    @classmethod
    def of(
        cls, times: np.ndarray, spans: Sequence[_Span], shortest: _Span, margins: _Span
    ) -> "Layout":
        """`margins` (s) are the most that a piece may have before it and after it."""
        step, n_pieces = times[1] - times[0], piece_count(spans)
        model = window_samples(times, shortest)
        length = model.stop - model.start
        shares = np.linspace(0, 1, n_pieces) if n_pieces > 1 else np.array([0.5])
        windows = [window_samples(times, span) for span in spans]
        starts = np.array([w.start + shares * (w.stop - w.start - length) for w in windows])
        starts = np.clip(starts.round().astype(int), 0, len(times) - length)
        before = min(int(margins[0] / step + 1e-6), starts.min())
        after = min(int(margins[1] / step + 1e-6), len(times) - length - starts.max())
        return cls(starts - before, times[model.start] + step * np.arange(-before, length + after))

    def cut(self, trials: np.ndarray, window: int, pieces: np.ndarray) -> np.ndarray:
        """(trial, signal, time) -> each trial's piece of one window. `pieces` is (trial,)."""
        starts, length = self.starts[window, pieces], len(self.times)
        return np.array([t[:, s : s + length] for t, s in zip(trials, starts, strict=True)])


def deal_pieces(events: Sequence[str], n_pieces: int, rng: np.random.Generator) -> np.ndarray:
    """(trial,): the piece that each gives. Each event's trials cover the window evenly."""
    pieces, names = np.zeros(len(events), int), np.array(events)
    for event in dict.fromkeys(events):
        members = rng.permutation(np.flatnonzero(names == event))
        pieces[members] = np.resize(rng.permutation(n_pieces), len(members))
    return pieces
