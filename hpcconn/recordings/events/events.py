"""The events and the marked bad stretches of a run, in seconds from its first sample."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import mne
import numpy as np

from hpcconn.config.preprocessing import EpochsSettings
from hpcconn.errors import InputError, note
from hpcconn.recordings.events import originals, triggers
from hpcconn.recordings.formats import cuts, edf
from hpcconn.recordings.raw import Run
from hpcconn.recordings.trials import ANY_EVENT, matching
from hpcconn.userfiles.textfiles import parse_numbers, read_table

Span = tuple[float, float]
Row = dict[str, str]
# The first of these that a table fills describes its rows, as in mne-bids.
_DESCRIPTIONS = ("trial_type", "stim_type", "value")


@dataclass(frozen=True)
class Events:
    """
    durations: s, where they are read: of annotations, and of a table's rows for `epochs.length`.
    numbers: by which overrides name the events, if that is not their position.
    unnamed: the count of each trigger code that `epochs.trigger_codes` leaves out.
    rows: by (onset, name), the rows of the events table that give an event. None without a table.
    """

    onsets: list[float]
    names: list[str]
    source: str
    durations: list[float] = field(default_factory=list)
    numbers: list[int] = field(default_factory=list)
    unnamed: dict[str, int] = field(default_factory=dict)
    rows: dict[tuple[float, str], list[Row]] | None = None


def read_events(
    recording: Run, raw: mne.io.BaseRaw, settings: EpochsSettings, wanted: Sequence[str]
) -> Events:
    """All events of a run in order of time. `wanted` names help to choose their source."""
    source, block_names = settings.events, wanted if settings.length else ()
    wanted = [name for name in wanted if name != ANY_EVENT]
    if source == "table" or (source == "auto" and recording.events):
        tabled = _from_table(recording, raw, settings, wanted, block_names)
        return _without_cuts(tabled, raw, wanted)
    if source == "trigger":
        events = _from_trigger(recording.path, raw, settings, wanted)
    else:
        events = _without_cuts(_in_order(_from_annotations(raw)), raw, wanted)
        has_trigger = "stim" in raw.get_channel_types()
        asks_for_trigger = settings.trigger_channel or (has_trigger and settings.trigger_codes)
        is_useful = _any_wanted(events.names, wanted) if wanted else events.names
        if source == "auto" and (asks_for_trigger or (has_trigger and not is_useful)):
            pulses = _from_trigger(recording.path, raw, settings, wanted)
            if asks_for_trigger or not events.names or _any_wanted(pulses.names, wanted):
                events = pulses
    return events


def _without_cuts(events: Events, raw: mne.io.BaseRaw, wanted: Sequence[str]) -> Events:
    """Marks of cuts are no events. They keep their numbers, by which overrides were written."""
    if not cuts.is_eeg_only(raw):
        return events
    asked_for = set(matching(events.names, wanted).tolist())
    kept = [
        at for at, name in enumerate(events.names) if at in asked_for or not cuts.names_a_cut(name)
    ]
    return replace(
        events,
        onsets=[events.onsets[at] for at in kept],
        names=[events.names[at] for at in kept],
        durations=[events.durations[at] for at in kept],
        numbers=[events.numbers[at] for at in kept],
    )


def _in_order(events: Events, marks: Sequence[tuple[float, str]] = ()) -> Events:
    """Sorted, and without repeats. `marks` (onset, name) are no events, but take up a number."""
    longest: dict[tuple[float, str], float] = {}
    for onset, name, duration in zip(events.onsets, events.names, events.durations, strict=True):
        longest[onset, name] = max(duration, longest.get((onset, name), 0.0))
    kept = {key: at for at, key in enumerate(sorted({*longest, *marks})) if key in longest}
    return replace(
        events,
        onsets=[onset for onset, _ in kept],
        names=[name for _, name in kept],
        durations=[longest[key] for key in kept],
        numbers=list(kept.values()),
    )


def annotated_spans(raw: mne.io.BaseRaw) -> list[Span]:
    """(start, end) of the annotations whose name starts with "bad"."""
    return cuts.spans_named(raw, "bad")


def tabled_spans(
    recording: Run, raw: mne.io.BaseRaw, column: str = "trial_type", wanted: Sequence[str] = ()
) -> list[Span]:
    """(start, end) of the events table's bad rows."""
    if recording.events is None:
        return []
    rows = _read_rows(recording.events)
    if not (bad := _bad_rows(rows, column, wanted)):
        return []
    onsets, durations = _onsets(recording, raw, rows), _durations(recording.events, rows, bad)
    return [(onsets[at], onsets[at] + durations[at]) for at in bad]


def bad_marks(
    recording: Run, raw: mne.io.BaseRaw, column: str, wanted: Sequence[str]
) -> Counter[str]:
    """The names of the annotations and rows that mark bad spans. One that is both counts once."""
    annotated = Counter(str(n) for n in raw.annotations.description if n.lower().startswith("bad"))
    rows = _read_rows(recording.events) if recording.events else []
    return annotated | Counter(_bad_rows(rows, column, wanted).values())


def check_inherited_onsets(recording: Run, raw: mne.io.BaseRaw, duration: float | None) -> None:
    """`duration` (s) is that of `recording.original`, by its sidecar."""
    if recording.events and recording.original and (rows := _read_rows(recording.events)):
        onsets = _onsets(recording, raw, rows)
        originals.check_start(recording.path, raw, recording.original, duration, onsets)


def named_bad(wanted: Sequence[str]) -> list[str]:
    """The conditions' events that would pass for marks, such as "bad" beside "good"."""
    return [name for name in wanted if name.lower().startswith("bad") and not _is_marker(name)]


def _bad_rows(rows: list[Row], column: str, wanted: Sequence[str]) -> dict[int, str]:
    """By index, the names of the rows that MNE takes for bad, and that no condition asks for.

    Any other `column` may hold words, so there only names such as "BAD_jump" count.
    """
    described = next((key for key in _DESCRIPTIONS if any(row.get(key) for row in rows)), "")
    asked_for = set(matching([row.get(described, "") for row in rows], named_bad(wanted)).tolist())
    bad = {}
    for at, row in enumerate(rows):
        description, name = row.get(described, ""), row.get(column.strip().lower(), "")
        if description.lower().startswith("bad") and at not in asked_for:
            bad[at] = description
        elif name.lower().startswith("bad") and _is_marker(name):
            bad[at] = name
    return bad


def _any_wanted(names: Sequence[str], wanted: Sequence[str]) -> bool:
    return bool(len(matching(names, wanted)))


def _read_rows(table: Path) -> list[Row]:
    every = read_table(table, ["onset"], lone_quotes=True, may_lack=["onset", "duration"])
    rows = [row for row in every if row["onset"]]
    if len(rows) < len(every):
        note(f"{table}: rows without an onset are left out ({len(every) - len(rows)})")
    return rows


def _onsets(recording: Run, raw: mne.io.BaseRaw, rows: list[Row]) -> list[float]:
    if edf.is_paused(recording.path):
        raise InputError(
            f"{recording.path} was paused (EDF+D), and the onsets in {recording.events} may count "
            'the pauses or not. Set epochs.events = "annotations", or export the continuous '
            "parts as separate runs, each with its own table."
        )
    onsets = parse_numbers([row["onset"] for row in rows], f"{recording.events}, column onset")
    skipped = originals.time_skipped(recording.original, raw) if recording.original else 0.0
    return [onset - skipped for onset in onsets]


def _durations(table: Path, rows: list[Row], used: Collection[int]) -> list[float]:
    """Of every row, in s. One that is missing is 0, and only the `used` must be numbers."""
    where = f"{table}, column duration"
    cells = [row.get("duration", "") for row in rows]
    # The other rows' numbers can show that a comma is a decimal one.
    cells = [c if at in used or re.fullmatch(r"[\d.,]+", c) else "" for at, c in enumerate(cells)]
    durations = parse_numbers([cell or "0" for cell in cells], where)
    if min(durations) < 0:
        raise InputError(f"{where}: {min(durations):g} is negative. Give a duration in seconds.")
    return durations


def _from_table(
    recording: Run,
    raw: mne.io.BaseRaw,
    settings: EpochsSettings,
    wanted: Sequence[str],
    block_names: Sequence[str],
) -> Events:
    table, column = recording.events, settings.column
    if table is None:
        raise InputError(f"{recording.path} has no events table. Add one, or change epochs.events.")
    if not (rows := _read_rows(table)):
        return Events([], [], str(table))
    onsets, key = _onsets(recording, raw, rows), column.strip().lower()
    holding = [name for name in rows[0] if _any_wanted([_name(r[name]) for r in rows], wanted)]
    holding = [name for name in holding if name not in ("onset", "duration")]
    if key not in rows[0] and (wanted or key != "trial_type"):
        advice = f'"{holding[0]}"' if holding else f"one of {', '.join(rows[0])}"
        raise InputError(f"{table} has no column {column!r}. Set epochs.column to {advice}.")
    names = _with_values([_name(row.get(key, "event")) for row in rows], rows, wanted)
    named = [index for index, name in enumerate(names) if name and not _is_marker(name)]
    bad = _bad_rows(rows, column, wanted)
    kept = [index for index in named if index not in bad]
    inside = sum(onsets[index] <= raw.times[-1] for index in kept)
    if inside < 2 and max(onsets) > 20 * raw.times[-1]:
        raise InputError(
            f"{table}: the onsets lie after the end of the recording ({raw.times[-1]:.1f} s). "
            "They must be in seconds from its first sample."
        )
    source = f"events table's column {column!r}"
    if holding and key not in holding:
        source += f' (try epochs.column = "{holding[0]}")'
    blocks = set(matching(names, block_names).tolist())
    durations = _durations(table, rows, blocks) if blocks else [0.0] * len(rows)
    by_event: dict[tuple[float, str], list[Row]] = {}
    for index in kept:
        by_event.setdefault((onsets[index], names[index]), []).append(rows[index])
    events = Events(
        [onsets[index] for index in kept],
        [names[index] for index in kept],
        source,
        [durations[index] for index in kept],
        rows=by_event,
    )
    # Tables of overrides count these rows too.
    return _in_order(events, [(onsets[index], names[index]) for index in named if index in bad])


def _with_values(names: list[str], rows: list[Row], wanted: Sequence[str]) -> list[str]:
    """mne-bids calls a "face" with the value 5 "face/5". So may a condition."""
    if "value" not in rows[0]:
        return names
    tagged = [f"{name}/{_name(r['value']) or 'na'}" for name, r in zip(names, rows, strict=True)]
    asked = [each for each in wanted if "/" in each and not _any_wanted(names, [each])]
    chosen = set(matching(tagged, asked).tolist())
    return [tagged[at] if at in chosen else name for at, name in enumerate(names)]


def _name(cell: str) -> str:
    """Spreadsheets and pandas write the code 5 as 5.0."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", cell)


def _is_marker(name: str) -> bool:
    return bool(re.match(r"(?i)bad_|(bad|edge) boundary", name))


def _from_annotations(raw: mne.io.BaseRaw) -> Events:
    kept = [each for each in raw.annotations if not re.match("(?i)bad|edge", each["description"])]
    return Events(
        [float(each["onset"] - raw.first_time) for each in kept],
        [str(each["description"]).strip() for each in kept],
        "annotations",
        [float(each["duration"]) for each in kept],
    )


def _from_trigger(
    path: Path, raw: mne.io.BaseRaw, settings: EpochsSettings, wanted: Sequence[str]
) -> Events:
    channel = triggers.trigger_channel(path, raw, settings.trigger_channel)
    changes = triggers.read_steps(raw, channel, settings.trigger_mask)
    # Steps down are numbered last, so that overrides name the trials that they always named.
    steps = np.vstack([changes.rising, changes.falling])
    name_of = {code: name for name, codes in settings.trigger_codes.items() for code in codes}
    if name_of:
        used = {code for code, name in name_of.items() if not wanted or _any_wanted([name], wanted)}
    else:
        used = {int(name) for name in wanted if name.isdecimal()}
    if not settings.trigger_mask:
        triggers.check_hidden_codes(path, steps, used, name_of)
    triggers.note_doubtful(path, channel, changes, used)
    named = [(sample, code) for sample, _, code in steps.tolist() if code in name_of or not name_of]
    found = sorted((sample, code, number) for number, (sample, code) in enumerate(named))
    return Events(
        [sample / raw.info["sfreq"] + settings.trigger_delay for sample, _, _ in found],
        [name_of.get(code, str(code)) for _, code, _ in found],
        f"trigger channel {channel}",
        durations=[0.0] * len(found),
        numbers=[number for _, _, number in found],
        unnamed=Counter(str(code) for code in steps[:, 2] if name_of and code not in name_of),
    )
