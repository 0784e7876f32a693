"""What each condition's `where` keeps, counted and checked before any task runs."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from hpcconn.config.conditions import Condition, Conditions, with_where
from hpcconn.config.study import Study
from hpcconn.config.where import parse_where, quoted_texts
from hpcconn.errors import InputError, note, suggest
from hpcconn.outputs.items import Arguments
from hpcconn.pipeline.facts import Choice, Known, TrialFacts, name_subjects
from hpcconn.recordings.trial_table import TRUE, UNKNOWN, TrialTable
from hpcconn.recordings.trials import judge_trials, matching

_MOST_VALUES = 20  # of a column, from which a misspelt text gets its suggestion


def where_arguments(study: Study) -> Arguments:
    """For an inspection that calls `count_choices`."""
    return {"conditions": study.conditions} if with_where(study.conditions) else {}


def count_choices(
    choices: dict[str, Choice],
    conditions: Conditions,
    events: list[str],
    tables: Sequence[TrialTable],
    file: Path,
) -> None:
    """Add the trials of one file to the `choices`, which are by condition."""
    for name, condition in with_where(conditions).items():
        choice = choices.setdefault(
            name, Choice(kept=0, undecided=0, found=[], others={}, problem="", file="")
        )
        try:
            verdicts = judge_trials(events, tables, condition)
        except InputError as error:
            choice["problem"], choice["file"] = str(error), str(file)
            continue
        choice["kept"] += int(np.sum(verdicts == TRUE))
        choice["undecided"] += int(np.sum(verdicts == UNKNOWN))
        for table in tables:
            _look_for_texts(choice, table, condition)


def _look_for_texts(choice: Choice, table: TrialTable, condition: Condition) -> None:
    rows = matching(table.events, condition.events).tolist()
    for column, text in quoted_texts(parse_where(condition.where or "")) if rows else ():
        values = set(table.texts(column, rows)) - {""}
        if text in values:
            choice["found"].append([column.name, text])
        choice["others"][column.name] = sorted(values)[:_MOST_VALUES]


def setting_problems(study: Study) -> Iterator[str]:
    for name in with_where(study.conditions) if study.input.csd else ():
        yield (
            f"study.conditions.{name}.where: input.csd has no trials to choose from. Remove "
            "`where`, or start from input.epochs."
        )


def input_problems(study: Study, known: Known) -> Iterator[str]:
    subjects = known.all(TrialFacts)
    for name, condition in with_where(study.conditions).items():
        key = f"study.conditions.{name}.where"
        choices = {subject: facts.choices[name] for subject, facts in subjects.items()}
        problems = list(_unreadable(choices))
        if not problems and len(subjects) == len(study.subjects):
            problems = list(_absent_texts(condition, list(choices.values())))
        yield from (f"{key}: {problem}" for problem in problems)
        # Where the events themselves give no trial, another check says so.
        empty = [
            subject
            for subject, facts in subjects.items()
            if not choices[subject]["kept"] and facts.count(condition.events)
        ]
        if empty and not problems:
            undecided = sum(choices[subject]["undecided"] for subject in empty)
            why = f" ({undecided} lack a value)" if undecided else ""
            yield (
                f"{key}: {condition.where!r} keeps no trial of {name_subjects(empty)}{why}. Check "
                "its values and units against the table, or name them in study.exclude."
            )
        for column, names in _coded_otherwise(choices):
            note(
                f"{key}: the column {column!r} has none of the other subjects' values in "
                f"{name_subjects(names)}, so no text of `where` matches there. Spell them alike"
            )
        if lacking := [subject for subject, choice in choices.items() if choice["undecided"]]:
            total = sum(choice["undecided"] for choice in choices.values())
            note(
                f"{key} leaves out the trials that lack a value: {total} in "
                f"{name_subjects(lacking)}"
            )


def _unreadable(choices: dict[str, Choice]) -> Iterator[str]:
    """Each problem once, with its subjects and a file that has it."""
    subjects: dict[str, list[str]] = {}
    for subject, choice in choices.items():
        if choice["problem"]:
            subjects.setdefault(choice["problem"], []).append(subject)
    for problem, names in subjects.items():
        yield f"in {choices[names[0]]['file']}, {problem} ({name_subjects(names)})"


def _coded_otherwise(choices: dict[str, Choice]) -> Iterator[tuple[str, list[str]]]:
    """Each column, with the subjects who share no value with those who have a quoted text."""
    for column in dict.fromkeys(name for each in choices.values() for name, _ in each["found"]):
        values = {who: each["others"].get(column, []) for who, each in choices.items()}
        have = {who for who, each in choices.items() if any(n == column for n, _ in each["found"])}
        usual = {value for who in have for value in values[who]}
        others = [who for who in choices if who not in have and values[who]]
        if names := [who for who in others if usual.isdisjoint(values[who])]:
            yield column, names


def _absent_texts(condition: Condition, choices: list[Choice]) -> Iterator[str]:
    """A misspelt text would pass every trial under `!=`. Single subjects may well lack one."""
    for column, text in quoted_texts(parse_where(condition.where or "")):
        others = [each["others"][column.name] for each in choices if column.name in each["others"]]
        if others and not any([column.name, text] in each["found"] for each in choices):
            values = sorted({value for some in others for value in some})
            yield (
                f"no trial of any subject has the text {text!r} in the column {column.name!r}. "
                f"{suggest(text, values)} Write numbers without quotes."
            )
