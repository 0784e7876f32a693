"""The time windows in which each contrast is tested, and those that contrasts compare."""

from collections.abc import Iterator

from hpcconn.config.base import Interval
from hpcconn.config.statistics import tied_groups
from hpcconn.config.study import Study
from hpcconn.errors import suggest

EVERY_OTHER = "*"


def _spans(study: Study) -> dict[str, Interval]:
    return study.spectra.named_windows if study.spectra else {}


def _overlap(first: Interval, second: Interval) -> bool:
    return min(first[1], second[1]) - max(first[0], second[0]) > 1e-9


def tested_windows(study: Study, contrast: str) -> list[str]:
    """All windows, unless the contrast compares some with its reference."""
    asked = study.contrasts[contrast]
    if not asked.windows:
        return list(study.windows)
    spans = _spans(study)
    return [
        name
        for name in (spans if asked.reference in spans else ())
        if asked.windows[0] in (name, EVERY_OTHER)
        and not _overlap(spans[name], spans[asked.reference])
    ]


def compared_windows(study: Study) -> list[tuple[str, str]]:
    """Each (tested window, reference) of the study's contrasts."""
    return [
        (window, asked.reference)
        for name, asked in study.contrasts.items()
        for window in (tested_windows(study, name) if asked.windows else ())
    ]


def _is_time_course(study: Study) -> bool:
    """Its windows must be comparable, also those that no contrast can test."""
    firsts = [asked.windows[0] for asked in study.contrasts.values() if asked.windows]
    is_asked = EVERY_OTHER in firsts or (study.spectra and study.spectra.sliding)
    return bool(is_asked and compared_windows(study))


def tied_sets(study: Study) -> list[list[str]]:
    """The sets of windows that contrasts tie together. Those of a set are all estimated alike."""

    def find() -> list[list[str]]:
        tied = [study.windows] if _is_time_course(study) else tied_groups(compared_windows(study))
        return [[name for name in study.windows if name in group] for group in tied]

    return study.remembered("tied windows", find)


def tied_windows(study: Study, window: str) -> list[str]:
    """The window's set among the `tied_sets`, or else the window alone."""
    return next((tied for tied in tied_sets(study) if window in tied), [window])


def is_plain_pair(study: Study, tied: list[str]) -> bool:
    """Whether no sample can be in two of the estimates that these windows' filter serves."""
    return len(tied) == 2 and not study.baseline


def estimated_span(study: Study, window: str) -> Interval | None:
    """The window's span (s) or, where it is tied to others, that of the shortest of them."""
    tied, spans = tied_windows(study, window), _spans(study)
    if len(tied) == 1:
        return study.windows[window]
    return min((spans[name] for name in tied), key=lambda span: round(span[1] - span[0], 9))


def window_problems(study: Study, contrast: str) -> Iterator[str]:
    asked, spans = study.contrasts[contrast], _spans(study)
    if not asked.windows:
        return
    if not spans:
        yield (
            "it compares windows, but the study names none. Write spectra.windows = "
            "{ pre = [-1, 0], post = [0.2, 1.2] }, in place of spectra.window."
        )
        return
    named = asked.windows[1:] if asked.windows[0] == EVERY_OTHER else asked.windows
    unknown = [name for name in named if name not in spans]
    yield from (f"{name!r} is not a window. {suggest(name, spans)}" for name in unknown)
    if not unknown and not tested_windows(study, contrast):
        overlapping = "every other window" if len(named) == 1 else asked.windows[0]
        yield f"{overlapping} overlaps {asked.reference}. Compare windows that lie apart."


def _compared_spans(study: Study) -> dict[str, Interval]:
    spans = _spans(study)
    return {name: spans[name] for tied in tied_sets(study) for name in tied}


def noise_window(study: Study) -> Interval | None:
    """The span (s) of a "baseline" noise covariance; None for all before the event.

    Whitening flattens the very samples that it was fitted to, so by default it takes in every
    compared window. Fitted to the reference alone, it would make all others look stronger.
    """
    spans = _compared_spans(study).values()
    if study.input.noise_window or study.input.noise_cov != "baseline" or not spans:
        return study.input.noise_window
    return min(start for start, _ in spans), max(end for _, end in spans)


def noise_window_problems(study: Study) -> Iterator[str]:
    if not (noise := study.input.noise_window):
        return
    spans = _compared_spans(study)
    touched = [name for name, span in spans.items() if _overlap(span, noise)]
    if touched and not all(noise[0] <= start and end <= noise[1] for start, end in spans.values()):
        yield (
            f"input.noise_window overlaps {touched[0]}, but does not hold all compared windows. "
            "Whitening would flatten that one, which gives false findings. Remove the key, or move "
            "it clear of them."
        )
