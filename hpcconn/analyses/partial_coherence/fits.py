"""Partial coherence between parcels: the fits, their shuffled controls, and the group's tests."""

import warnings
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from hpcconn import outputs as out
from hpcconn.analyses.partial_coherence import estimates as method
from hpcconn.analyses.partial_coherence.connectome import read_connectome
from hpcconn.analyses.partial_coherence.outputs import (
    CONNECTOME,
    ESTIMATES,
    PARCEL_SAMPLES,
    PARTIAL_COHERENCE,
    PARTIAL_COHERENCE_TEST,
    SHUFFLE_TEST,
    SHUFFLED,
)
from hpcconn.analyses.partial_coherence.settings import PartialCoherenceSettings
from hpcconn.config.study import Study
from hpcconn.engine.task import Task
from hpcconn.errors import InputError, note
from hpcconn.outputs.cautions import Caution
from hpcconn.outputs.items import Arguments
from hpcconn.outputs.output import Part
from hpcconn.pipeline.contrasts import models
from hpcconn.pipeline.dimensions import dimensions, parcel_count
from hpcconn.pipeline.facts import Known, TemplateFacts
from hpcconn.pipeline.planner import Planner
from hpcconn.pipeline.statistics.families import Member
from hpcconn.pipeline.statistics.feature_tests import compare_features, plan_tests
from hpcconn.store.arrays import Arrays, Items


def match_connectome(
    atlas: Arrays, file: Path, labels: Path | None, variable: str | None, threshold: float
) -> Items:
    return {"edges": read_connectome(file, labels, variable).edges(atlas["names"], threshold)}


def _samples(samples: Arrays, condition: int, standardize: bool) -> np.ndarray:
    values = Part(samples, condition)["samples"]
    return values / np.sqrt(np.mean(np.abs(values) ** 2, axis=0)) if standardize else values


def _lasso(
    values: np.ndarray, edges: np.ndarray | None, penalties: Sequence[float], folds: int
) -> method.PartialCoherence:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = method.partial_coherence(values, edges, penalties=penalties, folds=folds)
    if not fit.converged:
        note(f"{caught[-1].message}".replace(" or max_sweeps", " in partial_coherence.penalties"))
    return fit


def fit_subject(
    samples: Arrays,
    condition: int,
    standardize: bool,
    connectome: Arrays | None,
    penalties: Sequence[float],
    folds: int,
) -> Items:
    values = _samples(samples, condition, standardize)
    edges = connectome["edges"] if connectome is not None else None
    fit = _lasso(values, edges, penalties, folds)
    ridge = method.ridge_partial_coherence(values, folds=folds)
    return {
        "lasso": fit.values,
        "l2": ridge.values,
        "precision": fit.precision,
        "connectome": np.zeros(fit.values.shape, bool) if edges is None else edges,
        "penalties": fit.penalties,
        "deviance": fit.deviance,
        "penalty_on": fit.penalty_on,
        "penalty_off": fit.penalty_off,
        "gain": fit.gain,
        "converged": fit.converged,
        "ridge": ridge.ridge,
        "samples": len(values),
    }


def fit_shuffled(
    samples: Arrays,
    condition: int,
    standardize: bool,
    connectome: Arrays,
    shuffles: int,
    seed: int,
    penalties: Sequence[float],
    folds: int,
) -> Items:
    """Every subject gets the same shuffles, so that a group's mean can be compared with theirs."""
    values, rng = _samples(samples, condition, standardize), np.random.default_rng(seed)
    found: dict[str, list[float]] = {"penalty_on": [], "penalty_off": [], "gain": []}
    for _ in range(shuffles):
        fit = _lasso(values, method.shuffled(connectome["edges"], rng), penalties, folds)
        for name, column in found.items():
            column.append(getattr(fit, name))
    return {name: np.array(column) for name, column in found.items()}


def compare_fits(fits: list[list[list[Arrays]]], estimate: str, **test: Any) -> Items:
    """`fits` are by band, subject and cell."""

    def values(subjects: list[list[Arrays]]) -> np.ndarray:
        found = np.array([[fit[estimate] for fit in conditions] for conditions in subjects])
        found[:, :, np.eye(found.shape[-1], dtype=bool)] = np.nan
        return found

    del test["subjects"], test["conditions"]  # they are in the key of stored tests
    return compare_features(map(values, fits), **test)


def _connectome_files(study: Study, subject: str) -> Arguments:
    settings = study.section(PartialCoherenceSettings)
    assert settings and settings.connectome
    labels = settings.connectome_labels
    return {
        "file": study.path(settings.connectome, subject=subject),
        "labels": study.path(labels, subject=subject) if labels else None,
        "variable": settings.connectome_variable,
    }


def _subject_tasks(study: Study, subject: str) -> Iterator[Task]:
    settings, connectome = study.section(PartialCoherenceSettings), None
    assert settings
    if settings.connectome:
        arguments = _connectome_files(study, subject)
        arguments |= {"atlas": out.ATLAS.need(), "threshold": settings.connectome_threshold}
        yield CONNECTOME.task(subject, match_connectome, arguments)
        connectome = CONNECTOME.need(subject)
    # Only the default search goes on past its edge, so fits of other lists keep their keys.
    version = 2 if method.are_default(settings.penalties) else 1
    numbered = [
        (part.recording, *each) for part in study.parts for each in enumerate(part.conditions)
    ]
    for band, (recording, index, condition) in product(settings.all_bands, numbered):
        arguments = {
            "samples": PARCEL_SAMPLES.need(study.label(subject, recording), band),
            "condition": index,
            "connectome": connectome,
            **settings.model_dump(include={"standardize", "penalties", "folds"}),
        }
        (low, high), n_parcels = settings.all_bands[band], parcel_count(study)
        n_samples = dimensions(study, subject, condition).seconds * (high - low + 1)
        options = {"version": version, "memory": 2e8 + 80 * n_samples * n_parcels}
        name = subject, condition, band
        yield PARTIAL_COHERENCE.task(
            name, fit_subject, arguments, disk=33 * n_parcels**2, **options
        )
        if settings.shuffles:
            arguments = arguments | {"shuffles": settings.shuffles, "seed": settings.seed}
            yield SHUFFLED.task(name, fit_shuffled, arguments, **options)


def _tasks(study: Study) -> Iterator[Task]:
    if (settings := study.section(PartialCoherenceSettings)) is None:
        return
    for subject in study.subjects:
        yield from _subject_tasks(study, subject)
    for labels in product(study.conditions, settings.all_bands) if settings.shuffles else ():
        arguments: Arguments = {
            "fits": [PARTIAL_COHERENCE.need(s, *labels) for s in study.subjects],
            "shuffled": [SHUFFLED.need(s, *labels) for s in study.subjects],
        }
        yield SHUFFLE_TEST.task(labels, method.rank_among_shuffles, arguments)
    tests = {}
    for (contrast, model), estimate in product(models(study).items(), ESTIMATES):
        tests[Member(contrast, estimate)] = {
            "fits": [
                [
                    [PARTIAL_COHERENCE.need(s, c, band) for c in model.weights]
                    for s in model.subjects
                ]
                for (band,) in PARTIAL_COHERENCE_TEST.parts_of(study, contrast)
            ],
            "estimate": estimate,
            "subjects": model.subjects,
            "conditions": list(model.weights),
            "model": model,
        }
    yield from plan_tests(study, PARTIAL_COHERENCE_TEST, compare_fits, tests)


def _cautions(study: Study) -> Iterator[Caution]:
    is_unequal = any(contrast.variance == "unequal" for contrast in study.contrasts.values())
    if study.section(PartialCoherenceSettings) and is_unequal:
        yield Caution(
            "partial coherence is mostly zero, and no transform makes it symmetric, so with "
            'variance = "unequal" its test can give too many false alarms',
            ("partial coherence",),
        )


def _setting_problems(study: Study) -> Iterator[str]:
    if (settings := study.section(PartialCoherenceSettings)) and not settings.connectome:
        for key in ("connectome_labels", "connectome_variable", "connectome_threshold", "shuffles"):
            if getattr(settings, key):
                yield f"partial_coherence.{key} needs partial_coherence.connectome. Name the file."


def _input_problems(study: Study, known: Known) -> Iterator[str]:
    if not ((settings := study.section(PartialCoherenceSettings)) and settings.connectome):
        return
    names = template.names if (template := known.get(TemplateFacts)) else None
    for files in dict.fromkeys(tuple(_connectome_files(study, s).values()) for s in study.subjects):
        try:
            connectome = read_connectome(*files)
            if names:
                connectome.edges(names, settings.connectome_threshold)
        except InputError as error:
            yield f"partial_coherence.connectome: {error}"
            continue
        if names and connectome.names is None:
            note(
                "the connectome has no names, so its rows must be the left hemisphere's parcels in "
                f"alphabetical order, then the right's: {', '.join(names[:5])}, ... That is not "
                "FreeSurfer's order. To be safe, set partial_coherence.connectome_labels"
            )


PLANNER = Planner(
    _setting_problems, input_problems=_input_problems, tasks=_tasks, cautions=_cautions
)
