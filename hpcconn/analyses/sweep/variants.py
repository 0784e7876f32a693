"""The studies that a sweep runs. Their tasks with equal arguments share one output."""

import math
from collections.abc import Iterator, Sequence
from itertools import product

from hpcconn.analyses.sweep.choices import Key, choices_text, key_text, parse_choices, value_in
from hpcconn.analyses.sweep.summary import closing_lines
from hpcconn.config.loading import read_study
from hpcconn.config.study import Study
from hpcconn.engine.task import Task, in_scope
from hpcconn.errors import InputError
from hpcconn.outputs.output import OUTPUTS
from hpcconn.pipeline.extra import Extra
from hpcconn.pipeline.plan import describe, setting_problems, study_tasks
from hpcconn.pipeline.planner import GridSize
from hpcconn.store.published import NO_EFFECT
from hpcconn.userfiles.textfiles import JsonObject

_MOST_VARIANTS = 100
_NOT_OF_THE_ANALYSIS = [("study", "output"), ("study", "title"), *((name,) for name in NO_EFFECT)]


def _refuse_unfit(study: Study, choices: dict[Key, list[object]]) -> None:
    for key in choices:
        if any(key[: len(each)] == each[: len(key)] for each in _NOT_OF_THE_ANALYSIS):
            raise InputError(f"--vary {key_text(key)}: it is no choice of the analysis. Remove it.")
    if (count := math.prod(map(len, choices.values()))) > _MOST_VARIANTS:
        raise InputError(
            f"--vary gives {count:,} combinations, and the limit is {_MOST_VARIANTS}. Vary fewer "
            "keys at a time."
        )
    if not study.contrasts:
        raise InputError(
            f"{study.file} has no statistics.contrasts, so it has no findings to compare. Add one."
        )


def _variants(study: Study, choices: dict[Key, list[object]]) -> dict[str, Study]:
    """By their values. Those that equal the stated study, or an earlier one, are left out."""
    found, problems = {}, dict[str, str]()
    seen = [study.model_dump(mode="json")]
    for values in product(*choices.values()):
        changes = dict(zip(choices, values, strict=True))
        name = choices_text({key_text(key): value for key, value in changes.items()})
        try:
            variant, faults = read_study(study.file, changes)
            faults = faults or setting_problems(variant)
        except InputError as error:
            faults = error.problems
        for fault in faults:
            problems.setdefault(fault, name)
        if not faults and (settings := variant.model_dump(mode="json")) not in seen:
            found[name] = variant
            seen.append(settings)
    if problems:
        raise InputError(*(f"With {name}: {fault}" for fault, name in problems.items()))
    if not found:
        raise InputError("--vary gives only the values that the study has already. Add others.")
    return found


def plan_sweep(study: Study, varied: Sequence[str]) -> Extra:
    """`varied` has the words that follow each --vary."""
    choices = parse_choices(varied)
    _refuse_unfit(study, choices)
    variants = _variants(study, choices)
    every = study, *variants.values()
    values = [{key_text(key): value_in(each, key) for key in choices} for each in every]
    tried: dict[str, list[object]] = {}
    for key, value in (item for each in values for item in each.items()):
        if value not in tried.setdefault(key, []):
            tried[key].append(value)

    def tasks(_: GridSize) -> Iterator[Task]:
        for number, variant in enumerate(variants.values(), 1):
            yield from in_scope(study_tasks(variant), f"sweep {number}", OUTPUTS)

    def described() -> JsonObject:
        return {"values": values, "studies": [*map(describe, variants.values())]}

    return Extra("sweep", described, tasks, closing_lines, variants=variants, tried=tried)
