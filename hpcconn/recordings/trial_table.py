"""What a file says of each trial, and whether a condition's `where` holds for it."""

from __future__ import annotations

import operator
import unicodedata
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from hpcconn.config.where import Column, Comparison, Missing, Operand, Rule, quoted_texts
from hpcconn.errors import InputError, suggest
from hpcconn.userfiles.textfiles import (
    is_code,
    is_missing,
    parse_number,
    parse_numbers,
    refuse_thousands,
)

if TYPE_CHECKING:
    import pandas as pd

# With UNKNOWN between them, `and` is the minimum, `or` the maximum and `not` the mirror image.
FALSE, UNKNOWN, TRUE = -1, 0, 1
DROPPED = -1
_BOOLEANS = {"true": "1", "false": "0"}
_OPERATORS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


@dataclass(frozen=True)
class TrialTable:
    """The rows of one file. A trial has a row for each event at its onset.

    events, trials: (row,), its event's name, and the index of its trial or `DROPPED`.
    columns: each (row,), as the file has it. None is a missing value.
    is_text: whether the file has numbers as text, as an events table has.
    """

    events: list[str]
    trials: list[int]
    columns: dict[str, list[object]]
    is_text: bool = False

    def keeping(self, kept: Sequence[int], first: int = 0) -> TrialTable:
        """With the `kept` trials numbered from `first`.

        The rows of the others stay, so that a column is read alike before and after cleaning.
        """
        numbers = {trial: first + at for at, trial in enumerate(kept)}
        return replace(self, trials=[numbers.get(trial, DROPPED) for trial in self.trials])

    def texts(self, column: Column, rows: Sequence[int]) -> list[str]:
        alike = [name for name in self.columns if _key(name) == _key(column.name)]
        name = alike[0] if len(alike) == 1 else column.name
        if name not in self.columns:
            raise InputError(
                f"there is no column {name!r}. {suggest(name, self.columns)} Text needs quotes, "
                "as in hand == 'left'."
            )
        return [_as_text(self.columns[name][row]) for row in rows]

    def verdicts(self, rule: Rule, rows: Sequence[int]) -> np.ndarray:
        """TRUE, FALSE or UNKNOWN for each of the `rows`."""
        return _Judge(self, rows, list(quoted_texts(rule))).verdicts(rule)


def _key(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold()


def _as_text(value: object) -> str:
    text = "" if value is None else unicodedata.normalize("NFC", str(value)).strip()
    return text.removesuffix(".0") if isinstance(value, float | np.floating) else text


def _plain(text: str) -> float | str:
    """What the spellings of one value share: "Left" and "left"; "1", "1.0" and "TRUE"."""
    try:
        return parse_number(_BOOLEANS.get(text.lower(), text), "", decimal_comma=True)
    except InputError:
        return text.casefold()


def _values(texts: list[str], labels: Collection[str] = ()) -> list[str]:
    """With "" for a missing value. `labels` are values, though they may look like "NA"."""
    values = ["" if is_missing(text) and text not in labels else text for text in texts]
    # Among numbers, Python's None is a missing one. Among words, "none" is a word.
    nones = {value for value in values if value.lower() == "none" and value not in labels}
    if nones and not _words(set(values) - nones):
        return ["" if value in nones else value for value in values]
    return values


def _words(values: Collection[str]) -> list[str]:
    """The distinct values that are not numbers."""
    return sorted(value for value in set(values) if value and isinstance(_plain(value), str))


def _numbers(table: TrialTable, values: list[str], name: str) -> np.ndarray:
    """(row,), with NaN for a missing value."""
    refuse_thousands(values, chain(*table.columns.values()), f"the column {name!r}")
    if words := _words(values):
        raise InputError(
            f"the column {name!r} holds the text {words[0]!r}, and is compared as numbers. Compare "
            f"it with text in quotes, as in == {words[0]!r}, or write n/a for a missing value."
        )
    present = [_BOOLEANS.get(value.lower(), value) for value in values if value]
    numbers = np.full(len(values), np.nan)
    numbers[[bool(value) for value in values]] = parse_numbers(present, f"the column {name!r}")
    return numbers


@dataclass(frozen=True)
class _Judge:
    table: TrialTable
    rows: Sequence[int]
    quoted: list[tuple[Column, str]]

    def verdicts(self, rule: Rule) -> np.ndarray:
        if isinstance(rule, Missing):
            return np.where([bool(value) for value in self._values(rule.column)], FALSE, TRUE)
        if isinstance(rule, Comparison):
            holds, is_known = (
                self._as_texts(rule) if self._is_text(rule) else self._as_numbers(rule)
            )
            return np.where(is_known, np.where(holds, TRUE, FALSE), UNKNOWN)
        parts = np.array([self.verdicts(part) for part in rule.parts])
        if rule.word == "not":
            return -parts[0]
        return parts.min(axis=0) if rule.word == "and" else parts.max(axis=0)

    def _labels(self, side: Operand) -> set[str]:
        return {text for column, text in self.quoted if column == side}

    def _values(self, side: Operand) -> list[str]:
        if isinstance(side, Column):
            return _values(self.table.texts(side, self.rows), self._labels(side))
        return [str(side)] * len(self.rows)

    def _is_text(self, rule: Comparison) -> bool:
        sides = rule.left, rule.right
        if any(isinstance(side, str) for side in sides):
            return True
        if rule.operator not in ("==", "!=") or any(isinstance(side, float) for side in sides):
            return False
        # Two columns are compared as text, unless one has numbers and the other has none.
        values = [set(self._values(side)) - {""} for side in sides]
        has_numbers = [len(_words(each)) < len(each) for each in values]
        is_alike = has_numbers[0] == has_numbers[1] or not all(values)
        return is_alike and any(map(_words, values))

    def _as_numbers(self, rule: Comparison) -> tuple[np.ndarray, np.ndarray]:
        left, right = (
            _numbers(self.table, self._values(side), side.name)
            if isinstance(side, Column)
            else float(side)
            for side in (rule.left, rule.right)
        )
        return _OPERATORS[rule.operator](left, right), ~np.isnan(left) & ~np.isnan(right)

    def _as_texts(self, rule: Comparison) -> tuple[np.ndarray, np.ndarray]:
        pairs = list(zip(self._values(rule.left), self._values(rule.right), strict=True))
        spelt_out = self._labels(rule.left) | self._labels(rule.right)
        for left, right in sorted(set(pairs)):
            if left != right and _plain(left) == _plain(right) and not {left, right} <= spelt_out:
                raise InputError(
                    f"{left!r} is compared with {right!r}, and they differ only in spelling. Spell "
                    f"them alike, or name both in `where`, as in in [{left!r}, {right!r}]."
                )
        holds = [_OPERATORS[rule.operator](*pair) for pair in pairs]
        return np.array(holds), np.array([all(pair) for pair in pairs])


def columns_of(frame: pd.DataFrame) -> dict[str, list[object]]:
    """MNE's metadata as `TrialTable.columns`."""
    return {
        str(name): [
            None if is_absent else value
            for value, is_absent in zip(column.array, column.isna(), strict=True)
        ]
        for name, column in frame.items()
    }


def as_frame(tables: Sequence[TrialTable], n_trials: int) -> pd.DataFrame:
    """A row for each trial. Where a trial's rows differ in a column, its value is missing."""
    import pandas as pd

    frames = [
        pd.DataFrame(
            {
                name: _typed(table, name) if table.is_text else cells
                for name, cells in table.columns.items()
            },
            table.trials,
        )
        for table in tables
    ]
    frame = pd.concat([each for each in frames if len(each)] or frames)
    frame = frame.drop(index=DROPPED, errors="ignore")
    if frame.index.has_duplicates:
        by_trial = frame.groupby(level=0)
        frame = by_trial.first().where(by_trial.nunique() == 1)
    return frame.reindex(range(n_trials))


def _typed(table: TrialTable, name: str) -> np.ndarray | list[str | None]:
    """Text stays as it is, since "na" may be a syllable."""
    texts = [_as_text(cell) for cell in table.columns[name]]
    if not any(map(is_code, texts)):
        with suppress(InputError):
            return _numbers(table, _values(texts), name)
    return [text or None for text in texts]
