"""The events that `check` found, and what the study does with each."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from hpcconn.config.study import Study
from hpcconn.pipeline.facts import Known, TrialFacts
from hpcconn.recordings.trials import ALSO, Conditions, matching

_MOST_ROWS = 20  # of each use: a column of words has thousands of names


class EventUse(NamedTuple):
    name: str
    found: int
    trials: int
    use: str


def listed_events(study: Study, known: Known) -> list[EventUse]:
    """Of every recording, under the tags that conditions give them."""
    return [
        row._replace(name=f"{part.recording}/{row.name}") if part.recording else row
        for part in study.parts
        for row in event_uses(part.conditions, known.of_part(part).all(TrialFacts).values())
    ]


def event_uses(conditions: Conditions, subjects: Iterable[TrialFacts]) -> list[EventUse]:
    """The used events, then the ignored, then the marks of bad spans."""
    found: Counter[str] = Counter()
    trials: Counter[str] = Counter()
    marks: Counter[str] = Counter()
    for facts in subjects:
        found.update(facts.found)
        marks.update(facts.marks)
        for names, count in facts.events.items():
            trials.update(dict.fromkeys(names.split(ALSO), count))
            if not facts.found:  # ready-made epochs have no events but their trials'
                found.update(dict.fromkeys(names.split(ALSO), count))
    by_use: dict[str, list[EventUse]] = {}
    for name, count in sorted(found.items(), key=lambda item: (-item[1], item[0])):
        users = [c for c, events in conditions.items() if len(matching([name], events))]
        # A code that epochs.trigger_codes leaves out is not among the trials' names.
        use = f"in {', '.join(users)}" if users and name in trials else "ignored"
        row = EventUse(name, count, trials[name] if use != "ignored" else 0, use)
        by_use.setdefault(use, []).append(row)
    by_use["ignored"] = by_use.pop("ignored", [])
    by_use["bad span"] = [EventUse(name, n, 0, "bad span") for name, n in marks.most_common()]
    return [row for rows in by_use.values() for row in _shortened(rows)]


def _shortened(rows: list[EventUse]) -> list[EventUse]:
    if len(rows) <= _MOST_ROWS:
        return rows
    rest = rows[_MOST_ROWS - 1 :]
    found, trials = sum(row.found for row in rest), sum(row.trials for row in rest)
    return [*rows[: -len(rest)], EventUse(f"({len(rest)} others)", found, trials, rest[0].use)]
