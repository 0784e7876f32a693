"""Whom a contrast tests, and their values in the participants table."""

from pathlib import Path

import numpy as np

from hpcconn.config.study import Study
from hpcconn.errors import InputError
from hpcconn.pipeline.facts import name_subjects
from hpcconn.recordings.datasets.participants import covariate_columns, group_members, read_columns
from hpcconn.userfiles.textfiles import parse_numbers

# By column, then subject
_Cells = dict[str, dict[str, str]]


def _cells(study: Study, name: str) -> tuple[Path, _Cells]:
    """The participants table, and its cells that the contrast uses."""
    contrast = study.contrasts[name]
    if not study.study.participants:
        raise InputError("it uses columns, but study.participants is missing. Name the table.")
    path = study.path(study.study.participants)
    labels = contrast.columns[:1] if contrast.groups else []
    found = read_columns(path, study.subjects, contrast.columns, labels, contrast.missing == "drop")
    by_subject = (dict(zip(study.subjects, cells, strict=True)) for cells in found)
    return path, dict(zip(contrast.columns, by_subject, strict=True))


def left_out(study: Study, name: str) -> dict[str, str]:
    """The subjects whom a contrast leaves out, each with the reason."""
    return _reasons(study, name, *_cells(study, name)) if study.contrasts[name].columns else {}


def _reasons(study: Study, name: str, path: Path, cells: _Cells) -> dict[str, str]:
    contrast, reasons = study.contrasts[name], dict[str, str]()
    groups = [group.casefold() for group in contrast.groups or ()]
    for subject, label in cells[contrast.columns[0]].items() if groups else ():
        if label and label.casefold() not in groups:
            reasons[subject] = "in neither group"
    for column, of_subjects in cells.items():
        empty = [s for s, cell in of_subjects.items() if not cell and s not in reasons]
        if empty and contrast.missing != "drop":
            raise InputError(
                f"{path} has no {column} for {name_subjects(empty)}. Fill it in, or add "
                'missing = "drop" to the contrast. "NA" and the like count as missing.'
            )
        reasons |= dict.fromkeys(empty, f"no {column}")
    return {subject: reasons[subject] for subject in study.subjects if subject in reasons}


def participants(
    study: Study, name: str
) -> tuple[list[str], list[float] | None, list[list[float]]]:
    """The contrast's subjects, their predictor, and their covariates."""
    contrast = study.contrasts[name]
    if not contrast.columns:
        return list(study.subjects), None, []
    path, every_cell = _cells(study, name)
    absent = _reasons(study, name, path, every_cell)
    subjects = [subject for subject in study.subjects if subject not in absent]
    cells = {column: [each[s] for s in subjects] for column, each in every_cell.items()}
    predictor = None
    if contrast.column and contrast.groups:
        where, labels = f"{path}, column {contrast.column},", every_cell[contrast.column].values()
        members = np.array(
            [group_members(cells[contrast.column], g, where, labels) for g in contrast.groups]
        )
        numbers = members.argmax(axis=0) if contrast.is_f_test else members[0]
        predictor = numbers.astype(float).tolist()
    elif contrast.column:
        try:
            predictor = parse_numbers(cells[contrast.column], f"{path}, column {contrast.column}")
        except InputError as error:
            raise InputError(f"{error} To compare two labels, add groups = [...].") from None
    covariates = [covariate_columns(cells[c], f"{path}, column {c}") for c in contrast.covariates]
    return subjects, predictor, [column for expanded in covariates for column in expanded]
