"""Keeps the participants' columns with the results, for `results.features()`."""

from hpcconn.config.study import Study
from hpcconn.errors import InputError, note
from hpcconn.pipeline.facts import Known, name_subjects
from hpcconn.pipeline.planner import Planner
from hpcconn.recordings.datasets.participants import read_columns
from hpcconn.userfiles.textfiles import JsonObject, read_table, subject_key

_ID = "participant_id"


def _participants(study: Study, table: str) -> JsonObject:
    """The cells by subject and column, and any `problem`. Only the study's subjects are kept."""
    path = study.path(table)
    rows = read_table(path, required=[_ID])
    listed = {subject_key(row[_ID]) for row in rows}
    subjects = [subject for subject in study.subjects if subject_key(subject) in listed]
    columns = [name for name in rows[0] if name != _ID] if rows else []
    # "NA" can be the name of a group that a contrast compares.
    grouped = {c.column.lower() for c in study.contrasts.values() if c.column and c.groups}
    cells = read_columns(path, subjects, columns, list(grouped))
    found: JsonObject = {
        "cells": {
            subject: {name: column[at] for name, column in zip(columns, cells, strict=True)}
            for at, subject in enumerate(subjects)
        }
    }
    if absent := [subject for subject in study.subjects if subject not in subjects]:
        found["problem"] = f"{table} has no row for {name_subjects(absent)}."
    return found


def _axes(study: Study) -> JsonObject:
    if not study.study.participants:
        return {}
    try:
        return {"participants": _participants(study, study.study.participants)}
    except InputError as error:  # a table that no contrast uses stops no run
        return {"participants": {"cells": {}, "problem": str(error)}}


def _input_problems(study: Study, _: Known) -> list[str]:
    is_used = any(contrast.columns for contrast in study.contrasts.values())  # and so checked
    if not is_used and (problem := _axes(study).get("participants", {}).get("problem")):
        note(f"results.features() will lack participants' values: {problem.removesuffix('.')}")
    return []


PLANNER = Planner(input_problems=_input_problems, axes=_axes)
