"""Phrases that the paragraphs of the methods text share."""

from collections.abc import Iterable, Iterator, Sequence

from hpcconn.report.page import count


def listed(words: Iterable[str]) -> str:
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last


def extent(values: Iterable[float]) -> str:
    """The least to the largest, or one number where they agree."""
    ordered = sorted(values)
    least, largest = f"{ordered[0]:g}", f"{ordered[-1]:g}"
    return least if least == largest else f"{least} to {largest}"


def among(done: Sequence[bool]) -> str:
    """For a step that only some subjects had, how many. `done` is by subject."""
    return "" if all(done) else f" in {count(sum(done), 'subject')}"


def variants(phrases: Sequence[str | None]) -> Iterator[tuple[str, str]]:
    """Each distinct phrase, with its `among`. `phrases` is by subject, and None says nothing."""
    for phrase in dict.fromkeys(phrases):
        if phrase:
            yield phrase, among([phrase == each for each in phrases])
