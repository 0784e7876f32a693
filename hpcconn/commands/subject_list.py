"""The subjects that `check` found. Those whose recordings are alike share their lines."""

import textwrap
from collections import defaultdict
from statistics import median

from hpcconn.config.study import Study
from hpcconn.pipeline.facts import Known, RecordingFacts
from hpcconn.recordings.signal_space import ChannelFacts

_WIDTH = 100
_USUAL_LENGTHS = (0.75, 1.33)  # times the median


def _counted(count: int, word: str) -> str:
    return f"1 {word}" if count == 1 else f"{count} {word}s"


def _span(values: list[float]) -> str:
    return " to ".join(dict.fromkeys(f"{value:,.0f}" for value in (min(values), max(values))))


def _channels(facts: list[ChannelFacts]) -> str:
    counts = {
        "MEG": [float(len(each.channels) - each.n_electrodes) for each in facts],
        "EEG": [float(each.n_electrodes) for each in facts],
    }
    return " and ".join(f"{_span(n)} {kind}" for kind, n in counts.items() if any(n)) + " channels"


def _part_lines(part: Study, known: Known) -> list[str]:
    channels, recorded = known.all(ChannelFacts), known.all(RecordingFacts)
    subjects = [subject for subject in part.subjects if subject in channels and subject in recorded]
    if not subjects:
        return []
    usual_seconds = median(recorded[subject].seconds or 0 for subject in subjects)
    usual_count = median(len(channels[subject].channels) for subject in subjects)
    groups = defaultdict(list)
    for subject in subjects:
        facts = recorded[subject]
        length = [(facts.seconds or 0) < factor * usual_seconds for factor in _USUAL_LENGTHS]
        # A few channels that are marked bad make no other system.
        size = round(5 * len(channels[subject].channels) / usual_count)
        groups[size, round(facts.sfreq or 0, 1), len(facts.files), *length].append(subject)
    lines = []
    for (_, sfreq, n_files, *_), members in sorted(groups.items(), key=lambda item: -len(item[1])):
        about = [_channels([channels[subject] for subject in members])]
        if sfreq:
            length_text = f"{_span([recorded[subject].seconds or 0 for subject in members])} s"
            runs = f" in {n_files} runs" if n_files > 1 else ""
            about += [f"{sfreq:g} Hz", length_text + (" of epochs" if part.input.epochs else runs)]
        name = f"{part.recording}: " if part.recording else ""
        lines.append(f"  {name}{_counted(len(members), 'subject')} with {', '.join(about)}")
        if part.recording and len(members) == len(part.subjects):
            continue
        lines += _wrapped(members)
    return lines


def _wrapped(subjects: list[str]) -> list[str]:
    indent = " " * 4
    return textwrap.wrap(
        ", ".join(subjects),
        _WIDTH,
        initial_indent=indent,
        subsequent_indent=indent,
        break_on_hyphens=False,
        break_long_words=False,
    )


def subject_lines(study: Study, known: Known) -> list[str]:
    """Channels are those in use and not marked bad. Rate and length are as recorded."""
    lines = [f"Found {_counted(len(study.subjects), 'subject')}:"]
    if study.input.recordings:
        lines += _wrapped(list(study.subjects))
    lines += [line for part in study.parts for line in _part_lines(part, known.of_part(part))]
    if excluded := study.study.exclude:
        lines.append(f"Left out {_counted(len(excluded), 'more subject')}:")
        lines += [f"  {subject}: {reason}" for subject, reason in excluded.items()]
    return lines
