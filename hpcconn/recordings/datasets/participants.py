"""Predictors and covariates from a participants table."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from hpcconn.errors import InputError, suggest
from hpcconn.userfiles.textfiles import (
    is_missing,
    parse_numbers,
    read_table,
    refuse_thousands,
    subject_key,
)

# What may mean "not known", and may be a label or a measurement too
_DOUBTFUL_LABELS = ("unknown", "unk", "not known", "n/k", "nk", "n.d.", "nd", "tbd", "undisclosed")
_DOUBTFUL_NUMBERS = (-9999, -999, -99, -9, 99, 999, 9999, 99999)


def read_columns(
    path: Path,
    subjects: Sequence[str],
    columns: Sequence[str],
    labels: Sequence[str] = (),
    allow_absent: bool = False,
) -> list[list[str]]:
    """For each column, every subject's cell, which is empty where its value is missing.

    The columns in `labels` hold groups that the study file names, so "NA" can be one.
    With `allow_absent`, a subject without a row has no values.
    """
    rows: dict[str, dict[str, str]] = {}
    for row in read_table(path, required=["participant_id", *columns]):
        if not row["participant_id"]:
            raise InputError(f"{path} has a row without a participant_id. Fill it in.")
        if rows.setdefault(subject_key(row["participant_id"]), row) != row:
            raise InputError(f"{path} has two rows for {row['participant_id']}. Keep one.")
    absent = [subject for subject in subjects if subject_key(subject) not in rows]
    if absent and not (allow_absent and len(absent) < len(subjects)):
        raise InputError(
            f"{path} has no row for {', '.join(absent)}. Add them, or use study.exclude."
        )

    def cell(subject: str, column: str) -> str:
        text = rows.get(subject_key(subject), {}).get(column, "")
        return "" if is_missing(text) and column not in labels else text

    found = [[cell(subject, column) for subject in subjects] for column in columns]
    every_cell = [text for row in rows.values() for text in row.values()]
    for column, cells in zip(columns, found, strict=True):
        if column not in labels:
            refuse_thousands(cells, every_cell, f"{path}, column {column},")
    return found


def doubtful_values(cells: Sequence[str]) -> list[str]:
    """The distinct cells that look like codes for a missing value, such as an age of -999."""
    try:
        numbers = parse_numbers(cells, "")
    except InputError:
        return sorted({cell for cell in cells if cell.casefold() in _DOUBTFUL_LABELS})
    if not (others := [number for number in numbers if number not in _DOUBTFUL_NUMBERS]):
        return []
    margin = 2 * (max(others) - min(others))
    low, high = min(others) - margin, max(others) + margin
    return sorted(
        {c for c, number in zip(cells, numbers, strict=True) if not low <= number <= high}
    )


def group_members(cells: Sequence[str], label: str, where: str, known: Iterable[str]) -> list[bool]:
    """`known` has the labels of all subjects, also of those who were left out."""
    members = [cell.casefold() == label.casefold() for cell in cells]
    if sum(members) < 2:
        advice = "A group needs two." if any(members) else suggest(label, [*filter(None, known)])
        raise InputError(f"{where} has {sum(members)} subjects labelled {label!r}. {advice}")
    return members


def covariate_columns(cells: Sequence[str], where: str) -> list[list[float]]:
    """Numbers as they are; labels as one indicator for each but the first."""
    if any(re.fullmatch(r"[-+\u2212]?[\d.,]+([eE][-+]?\d+)?", cell) for cell in cells):
        return [parse_numbers(cells, where)]
    counts = Counter(cell.casefold() for cell in cells)
    labels = sorted(counts)
    if alone := [label for label in labels if counts[label] == 1]:
        # Its indicator would fit that subject exactly, and so take the subject out of the test.
        raise InputError(f"{where}: only one subject is {alone[0]!r}. Mend or merge that label.")
    return [[float(cell.casefold() == label) for cell in cells] for label in labels[1:] or labels]
