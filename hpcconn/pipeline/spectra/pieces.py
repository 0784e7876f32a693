"""The trials of a window that a contrast compares with another: one piece of each trial."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from pydantic import BaseModel

from hpcconn.config.base import Interval
from hpcconn.config.study import Study
from hpcconn.config.windows import compared_windows, estimated_span, tied_windows
from hpcconn.methods.spectra.pieces import Layout, deal_pieces, piece_count
from hpcconn.outputs.items import Arguments
from hpcconn.recordings.trials import Trials


class Pieces(BaseModel, frozen=True):
    """How one of some tied windows is cut. The other fields are the arguments of `Layout.of`.

    window: its number among the `spans`. seed: of the dealing of pieces to trials.
    """

    spans: tuple[Interval, ...]
    shortest: Interval
    margins: tuple[float, float]
    window: int
    seed: tuple[int, int]

    def layout(self, times: np.ndarray) -> Layout:
        return Layout.of(times, self.spans, self.shortest, self.margins)

    def dealt(self, events: list[str]) -> np.ndarray:
        return deal_pieces(events, piece_count(self.spans), np.random.default_rng(self.seed))


def _margins(pairs: list[tuple[Interval, Interval]]) -> tuple[float, float]:
    """No wavelet may reach the other window, nor reach from a baseline across the event."""
    before = after = np.inf
    for earlier, later in map(sorted, pairs):
        gap = max(0.0, later[0] - earlier[1])
        to_event = abs(earlier[1]) if earlier[1] <= 0 <= later[0] else gap
        before, after = min(before, gap), min(after, gap, to_event)
    return round(before, 9), round(after, 9)


def pieces_of(study: Study, subject: str, window: str) -> Pieces | None:
    """None for a window that no contrast compares with another."""
    if len(tied := tied_windows(study, window)) == 1:
        return None
    settings = study.spectra
    assert settings

    def shared() -> Arguments:
        spans = settings.named_windows
        pairs = [(spans[a], spans[b]) for a, b in compared_windows(study) if a in tied]
        shortest = estimated_span(study, window)
        return {"spans": [*map(spans.get, tied)], "shortest": shortest, "margins": _margins(pairs)}

    seed = settings.seed, zlib.crc32(study.label(subject, study.recording).encode())
    layout = study.remembered(("pieces", tied[0]), shared)
    return Pieces(**layout, window=tied.index(window), seed=seed)


def window_arguments(study: Study, subject: str, window: str) -> Arguments:
    """A task's `window`, and where it is compared with another, the `pieces` for `in_pieces`."""
    if pieces := pieces_of(study, subject, window):
        return {"window": pieces.shortest, "pieces": pieces}
    return {"window": study.windows[window]}


@dataclass(frozen=True)
class _PieceReader:
    """Reads the whole trials in their own batches, which are smaller than those of the pieces."""

    whole: Trials
    layout: Layout
    window: int
    dealt: np.ndarray

    def __call__(self, indices: np.ndarray, picks: np.ndarray) -> np.ndarray:
        batches = self.whole.batches(self._names(picks), indices)
        return np.concatenate([self._cut(*batch) for batch in batches])

    def unmixed(
        self, indices: np.ndarray, picks: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray | None, np.ndarray]]:
        for some, mixing, batch in self.whole.unmixed_batches(self._names(picks), indices):
            yield some, mixing, self._cut(some, batch)

    def _names(self, picks: np.ndarray) -> list[str]:
        return [self.whole.info["ch_names"][pick] for pick in picks]

    def _cut(self, indices: np.ndarray, batch: np.ndarray) -> np.ndarray:
        return self.layout.cut(batch, self.window, self.dealt[indices])


def in_pieces(trials: Trials, pieces: Pieces | None) -> Trials:
    if pieces is None:
        return trials
    layout, dealt = pieces.layout(trials.times), pieces.dealt(trials.events)
    read = _PieceReader(trials, layout, pieces.window, dealt)
    return replace(trials, times=layout.times, read=read, dealt=dealt)
