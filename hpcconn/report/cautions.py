"""What a reader must know before any finding."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from hpcconn import outputs as out
from hpcconn.config.study import Study
from hpcconn.errors import IncompleteResults
from hpcconn.recordings.copies import copies_among
from hpcconn.recordings.sensor_noise import maxwell_caution
from hpcconn.recordings.sensors.electrodes import blur_caution
from hpcconn.report.page import Page
from hpcconn.report.words import listed
from hpcconn.results.reader import Reader, reader
from hpcconn.results.shared import SharedResults

# With fewer, the squared coherence of unrelated signals is above 0.02, as large as many effects.
_FEWEST_SAMPLES = 50
_LEAST_KEPT = 1 / 3
_NAMED = 12


def cautions(results: SharedResults) -> list[str]:
    """All cautions. For an unfinished run, those that its stored outputs already show."""
    stored = reader(results)
    found = list(stored.cautions)
    if stored.study.input.channels == "eeg" and (sensors := stored.read_all(out.SENSORS)):
        fewest = min((each["position"] for each in sensors), key=len)
        found += filter(None, [blur_caution(fewest, stored.study.metrics_in_use)])
    found += _maxwell_cautions(stored) + _copies(stored)
    with suppress(IncompleteResults):
        found += _too_few_trials(results)
    for contrast in results.contrasts:
        with suppress(IncompleteResults):
            found += stored.threats(contrast)
    found += _unmatched_recordings(stored)
    found += [text for each in stored.read_all(out.BASELINE) for text in each["warnings"]]
    outdated = [correction.message for correction in stored.corrections]
    return outdated + [f"Caution: {text}." for text in dict.fromkeys(found)]


def _maxwell_cautions(stored: Reader) -> list[str]:
    has_share, given = stored.with_share and stored.contrasts, stored.study.input
    if not (has_share or "residual_coherence" in stored.study.metrics_in_use):
        return []
    headers = (each["info"] for each in stored.read_all(out.SENSORS))
    found = (maxwell_caution(each, given.channels, bool(given.noise_cov)) for each in headers)
    return list(filter(None, found))


def _copies(stored: Reader) -> list[str]:
    facts = [each.get("RecordingFacts") for each in stored.journal.inspected.values()]
    files = [Path(file).name for each in facts if each for file in each["files"]]
    signatures = [signature for each in facts if each for signature in each["signatures"]]
    return [
        f"{_some([files[at] for at in group])} hold the same recording, which tests count more "
        "than once, or compare with itself. Put the right file in place of each copy"
        for group in copies_among(signatures)
    ]


def _some(names: list[str]) -> str:
    return listed(
        names if len(names) <= _NAMED else [*names[:_NAMED], f"{len(names) - _NAMED} more"]
    )


def _unmatched_recordings(stored: Reader) -> list[str]:
    subjects = defaultdict(list)
    for subject in stored.subjects:
        for each in stored.read_all(out.MATCHING, subject):
            for text in each["warnings"]:
                subjects[text].append(subject)
    return [f"in {_some(names)}, {text}" for text, names in subjects.items()]


def _too_few_trials(results: SharedResults) -> list[str]:
    if not (short := list(_short_of_trials(results))):
        return []
    return [
        f"too few trials for a usable estimate, or under a third of them, are left in "
        f"{_some(short)}. Their values weigh in the tests as much as anybody's. See "
        "why on the subject's page, and mend the cleaning, widen the bands or windows, or leave "
        "the subject out of study.subjects"
    ]


def _short_of_trials(results: SharedResults) -> Iterator[str]:
    stored = reader(results)
    parts = {part.recording: part for part in stored.study.parts}
    for row in results.quality().to_dict("records"):
        part = parts[row.get("recording", "")]
        label = part.label(row["subject"], part.recording)
        if not (described := stored.read_all(out.TRIALS, "spectra", label)):
            continue
        least = _FEWEST_SAMPLES / _samples_a_trial(part, described[0]["seconds"])
        counts = {name: row[f"trials_{name}"] for name in part.conditions}
        if row["kept_fraction"] < _LEAST_KEPT or min(counts.values()) < least:
            condition = min(counts, key=counts.__getitem__)
            yield f"{row['subject']} ({counts[condition]:.0f} of {condition})"


def _samples_a_trial(study: Study, seconds: float) -> float:
    """Independent values of the spectrum in the narrowest band and the shortest window."""
    shortest = min(
        window[1] - window[0] if window else seconds for window in study.windows.values()
    )
    narrowest = min(high - low for low, high in study.bands.values())
    unshared = 1 - study.epochs.overlap / (study.epochs.length or 1)
    return max(1, shortest * narrowest) * unshared


def write_cautions(page: Page) -> None:
    for text in cautions(page.results):
        page.warning(text)
