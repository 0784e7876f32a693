"""The table in which users overrule the automatic decisions of preprocessing."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import ClassVar

from pydantic import BaseModel

from hpcconn.config.files import label_key
from hpcconn.errors import InputError, suggest
from hpcconn.userfiles.textfiles import is_missing, parse_number, read_table, subject_key

_TYPES = ("channel", "component", "trial", "segment", "run")


class Override(BaseModel, frozen=True):
    type: str
    bad: bool
    name: str = ""
    run: str | None = None  # every run if None
    span: tuple[float, float] | None = None
    always_keyed: ClassVar = "type bad name run span"


def read_overrides(
    path: Path,
    subject: str,
    runs: Sequence[str],
    recording: str = "",
    recordings: Sequence[str] = (),
) -> list[Override]:
    """The decisions about a subject who has these `runs`.

    Rows about other subjects are skipped: one table can serve studies of different subsets.
    Where a study has several `recordings`, the runs are those of one `recording`.
    """
    overrides = []
    problems = []
    optional = ["run", "onset", "duration"]
    for row in read_table(path, ["subject", "type", "status"], may_lack=optional):
        where = f"{path}, row {' '.join(filter(None, row.values()))!r}"
        try:
            if not row["subject"]:
                raise InputError(f"{where}: the subject is missing.")
            is_subject = subject_key(row["subject"]) == subject_key(subject)
            # `decisions()` lists bridges, and its table must give the same cleaning again.
            is_decision = row["status"].lower() != "bridged"
            if is_subject and is_decision and _is_about(row, recording, recordings, where):
                overrides.append(_parse(row, runs, where))
        except InputError as error:
            problems += error.problems
    if problems:
        raise InputError(*problems)
    return overrides


def _is_about(row: dict[str, str], recording: str, recordings: Sequence[str], where: str) -> bool:
    if not recordings:
        return True
    named = row.get("recording", "")
    if is_missing(named) and named.lower() not in map(str.lower, recordings):
        if row["type"].lower() != "channel" and len(recordings) > 1:
            raise InputError(f"{where}: say which recording, in a column of that name.")
        return True
    if not (meant := [name for name in recordings if name.lower() == named.lower()]):
        raise InputError(f"{where}: there is no recording {named!r}. {suggest(named, recordings)}")
    return recording == (named if named in meant else meant[0])


def other_subjects(path: Path, subjects: Iterable[str]) -> list[str]:
    """The subjects in the table that are not among `subjects`."""
    known = set(map(subject_key, subjects))
    named = {row["subject"] for row in read_table(path, ["subject"])}
    return sorted(name for name in named if subject_key(name) not in known)


def _parse(row: dict[str, str], runs: Sequence[str], where: str) -> Override:
    kind, status, name = row["type"].lower(), row["status"].lower(), row.get("name", "")
    if kind not in _TYPES:
        raise InputError(f"{where}: unknown type {kind!r}. {suggest(kind, _TYPES)}")
    if status not in ("good", "bad") or (status == "good" and kind == "run"):
        raise InputError(f"{where}: the status must be {'' if kind == 'run' else 'good or '}bad.")
    run = None
    if label := row.get("run"):
        run = next((r for r in runs if label_key("run", r) == label_key("run", label)), None)
        if run is None:
            raise InputError(f"{where}: there is no run {label}, only {', '.join(runs)}.")
    if kind == "component" and run and len(runs) > 1:
        raise InputError(f"{where}: components belong to all runs. Leave the run empty.")
    if kind in ("trial", "segment", "run") and run is None and len(runs) > 1:
        raise InputError(f"{where}: say which run.")
    if kind == "segment":
        onset = parse_number(row.get("onset", ""), f"{where}, onset")
        duration = parse_number(row.get("duration", ""), f"{where}, duration")
        if duration < 0:
            raise InputError(f"{where}: the duration is negative.")
        return Override(type=kind, bad=status == "bad", run=run, span=(onset, onset + duration))
    if kind in ("component", "trial"):
        number = parse_number(name, f"{where}, name")
        if number < 0 or not number.is_integer():
            raise InputError(f"{where}: the name of a {kind} is its number, counted from 0.")
        name = str(int(number))
    if kind == "channel" and not name:
        raise InputError(f"{where}: the channel's name is missing from the column name.")
    return Override(type=kind, bad=status == "bad", name=name, run=run)


def select(overrides: Iterable[Override], kind: str, run: str | None = None) -> list[Override]:
    """The decisions of one type about a run. Those that name the run come last, and so win."""
    chosen = [
        each for each in overrides if each.type == kind and (run is None or each.run in (None, run))
    ]
    return sorted(chosen, key=lambda each: each.run is not None)
