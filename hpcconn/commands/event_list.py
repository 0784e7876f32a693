"""The events that `check` found, and what the study does with each."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from hpcconn.config.conditions import Conditions, events_of, with_where
from hpcconn.config.study import Study
from hpcconn.pipeline.facts import Known, TrialFacts
from hpcconn.recordings.trials import ALSO, matching

_MOST_ROWS = 20  # of each use: a column of words has thousands of names


class EventUse(NamedTuple):
    name: str
    found: int
    trials: int
    use: str


class ConditionCount(NamedTuple):
    """Over all subjects. `undecided` trials lack a value, and are among those left out."""

    name: str
    trials: int
    kept: int
    undecided: int
    fewest: str


def condition_counts(study: Study, known: Known) -> list[ConditionCount]:
    """What each condition keeps of its events' trials. Empty if none has a `where`."""
    rows = []
    for part in study.parts if with_where(study.conditions) else ():
        subjects = known.of_part(part).all(TrialFacts)
        for name, selection in part.conditions.items():
            kept = {s: facts.counts({name: selection})[name] for s, facts in subjects.items()}
            trials = sum(facts.count(events_of(selection)) for facts in subjects.values())
            choices = [facts.choices[name] for facts in subjects.values() if name in facts.choices]
            undecided = sum(choice["undecided"] for choice in choices)
            subject = min(kept, key=kept.__getitem__)
            fewest = f"{kept[subject]} ({subject})"
            rows.append(ConditionCount(name, trials, sum(kept.values()), undecided, fewest))
    return rows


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
        users = [c for c, each in conditions.items() if len(matching([name], events_of(each)))]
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
