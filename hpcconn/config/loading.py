"""Reads a study file or dictionary, and finds as many of its mistakes as one reading can."""

import copy
import os
import re
import tomllib
import typing
from collections.abc import Collection, Iterable, Mapping
from difflib import get_close_matches
from pathlib import Path

import numpy as np
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from hpcconn.config import files, limits
from hpcconn.config.study import Study
from hpcconn.errors import InputError, suggest
from hpcconn.userfiles.textfiles import JsonObject, read_text

_Location = tuple[str | int, ...]
_MOST_PROBLEMS = 50
_NAME_OF_A_MAPPING = "study"  # stands for the file name, in messages and as the default title

# A study file, or its sections as a dictionary
StudySource = str | Path | Mapping[str, typing.Any]


def load_study(path: str | Path) -> Study:
    study, problems = read_study(path)
    if problems:
        raise InputError(*problems)
    return study


def read_study(
    source: StudySource, changes: Mapping[tuple[str, ...], object] | None = None
) -> tuple[Study, list[str]]:
    """The study and its problems. A faulty key is mended or left out, so that checks can go on.

    changes: values that take the place of the source's, by their section and key.
    """
    if isinstance(source, Mapping):
        path, table = Path.cwd() / _NAME_OF_A_MAPPING, _as_parsed(source)
    else:
        path = Path(source).absolute()
        table = _parse(path)
    for keys, value in (changes or {}).items():
        _change(table, keys, value)
    problems: list[str] = []
    removed: set[_Location] = set()
    while True:
        try:
            study = Study.model_validate(table)
        except ValidationError as invalid:
            errors = invalid.errors()
        else:
            study._file = path
            return _with_subjects(study), problems
        # An unknown key comes first: mended, it may be the one that is missing.
        error = min(errors, key=lambda error: error["type"] != "extra_forbidden")
        location = error["loc"]
        if not any(gone[: len(location)] == location for gone in removed):
            problems.append(f"{path.name}: {_describe(error)}")
        if len(problems) >= _MOST_PROBLEMS:
            raise InputError(*problems, f"{path.name}: there may be more. Mend these first.")
        if not _mend(table, location, error["type"], removed):
            problems += [
                f"{path.name}: {_describe(other)}"
                for other in errors[:_MOST_PROBLEMS]
                if not any(gone[: len(other["loc"])] == other["loc"] for gone in removed)
            ]
            raise InputError(*problems)


def _change(table: JsonObject, keys: tuple[str, ...], value: object) -> None:
    for depth, key in enumerate(keys[:-1], 1):
        if not isinstance(table := table.setdefault(key, {}), dict):
            raise InputError(
                f"{'.'.join(keys[:depth])} is not written as a table, so it has no key "
                f"{keys[depth]}. Vary it as a whole."
            )
    table[keys[-1]] = copy.deepcopy(value)


def in_folder(study: Study, folder: Path) -> Study:
    """A whole study, with its relative paths taken from `folder`."""
    moved = study.model_copy()
    moved._file, moved._found = folder / study.file.name, {}
    return moved


def _with_subjects(study: Study) -> Study:
    """The study with the subjects that any of its recordings has, unless it lists subjects."""
    if study.subjects:
        return study
    # Sorted as text first, since "s1" and "s01" tie in natural order.
    found = sorted({name for part in study.parts for name in _found_subjects(part)})
    section = study.study.model_copy(
        update={"subjects": tuple(sorted(found, key=files.in_natural_order))}
    )
    study = study.model_copy(update={"study": section})
    study._found = {}  # the parts that were made above have no subjects
    return study


def _found_subjects(study: Study) -> Collection[str]:
    source = study.input
    if source.bids_root:
        roots = files.bids_roots(study.path(source.bids_root), source.processing is not None)
        return files.bids_subjects(roots, source.bids_datatype, source.task, source.session)
    patterns = [*source.raw, *filter(None, (source.epochs, source.csd))]
    # Beside a wildcard, nothing says where a name ends.
    patterns = [p for p in patterns if not re.search(r"[*?}]\{subject\}|\{subject\}[*?{]", p)]
    matches = [match for p in patterns for match in files.matches(study.file.parent, p)]
    return files.subjects_among(matches)


def _parse(path: Path) -> JsonObject:
    text = read_text(path, limits.MOST_BYTES)
    limits.check_shape(path, text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        number = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip() if number else ""
        hint = "Mend that line."
        if re.search("[\u201c\u201d\u2018\u2019]", line):
            hint = 'Use straight quotes (").'
        elif "\\" in line:
            hint = "Write paths with / instead of \\."
        elif re.search(r"=\s*-?\d+,\d", line):
            hint = "Write numbers with a decimal point, not a comma."
        elif re.search(r"[=\[,]\s*(0\d|[A-Za-z])", line):
            hint = 'Put names in quotes, as in "01", and write true and false in lower case.'
        shown = f" in `{_cut(line)}`" if line else ""
        raise InputError(f"{path} is not valid TOML: {error}{shown}. {hint}") from None


def _as_parsed(value: object, keys: tuple[str, ...] = (), depth: int = 0) -> typing.Any:
    """A copy in the types that the TOML parser gives. A key whose value is None is left out."""
    where = f"{_NAME_OF_A_MAPPING}: {'.'.join(keys)}"
    if depth > limits.DEEPEST:
        raise InputError(f"{where} is nested more than {limits.DEEPEST} deep, which is the limit.")
    if isinstance(value, Mapping):
        given = {str(key): item for key, item in value.items() if item is not None}
        return {key: _as_parsed(item, (*keys, key), depth + 1) for key, item in given.items()}
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value[()]
    if isinstance(value, np.floating):
        return float(str(value))  # float32(0.05) means 0.05, and not 0.05000000075
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, os.PathLike | bytes):
        return os.fsdecode(value)
    if isinstance(value, set | frozenset):
        raise InputError(f"{where} is a set, whose order can change from run to run. Give a list.")
    if isinstance(value, Iterable) and not isinstance(value, str):
        return [_as_parsed(item, keys, depth + 1) for item in value]
    return value


def _cut(text: str) -> str:
    return text if len(text) <= 200 else f"{text[:200]}..."


def _models_in(annotation: object) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [model for argument in typing.get_args(annotation) for model in _models_in(argument)]


def section_model(model: type[BaseModel], key: str) -> type[BaseModel] | None:
    """The settings model under `key` of `model`, if it holds one."""
    field = model.model_fields.get(key)
    return next(iter(_models_in(field.annotation)), None) if field else None


def _keys_beside(location: _Location) -> list[str]:
    model: type[BaseModel] = Study
    for part in location[:-1]:
        model = section_model(model, str(part)) or model
    return list(model.model_fields)


def _describe(error: ErrorDetails) -> str:
    location, kind = error["loc"], error["type"]
    key = ".".join(str(part) for part in location if isinstance(part, str)) or "the file"
    if kind == "extra_forbidden":
        word = str(location[-1])
        homes = [
            section
            for section in Study.model_fields
            if word in getattr(section_model(Study, section), "model_fields", ())
        ]
        advice = (
            f"It belongs under [{homes[0]}]." if homes else suggest(word, _keys_beside(location))
        )
        return f"{key} is not a known key. {advice}"
    if kind == "missing":
        if isinstance(location[-1], int):
            return f"{key}: {error['input']!r} is too short. Give two values."
        return f"{key} is missing. Add it; `hpcconn init` writes an example."
    if kind == "value_error":
        where = f"{key}: " if location else ""
        return f"{where}{str(error['ctx']['error']).rstrip('.')}."
    message = error["msg"].replace("Input should", "it should").replace("tuple", "list")
    return f"{key} is {_cut(repr(error['input']))}, but {message[0].lower()}{message[1:]}."


def _mend(table: JsonObject, location: _Location, kind: str, removed: set[_Location]) -> bool:
    """Respell or remove the key at `location`, or the nearest one above it that exists."""
    holder, depth = table, 0
    while depth + 1 < len(location):
        inner = holder.get(str(location[depth]))
        if not (isinstance(inner, dict) and location[depth + 1] in inner):
            break
        holder, depth = inner, depth + 1
    if not location or location[depth] not in holder:
        return False
    value = holder.pop(str(location[depth]))
    if kind == "extra_forbidden":
        free = [key for key in _keys_beside(location) if key not in holder]
        for meant in get_close_matches(str(location[-1]).lower(), free, n=1, cutoff=0.75):
            holder[meant] = value
    else:
        removed.add(location[: depth + 1])
    return True
