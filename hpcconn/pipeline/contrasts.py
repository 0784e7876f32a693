"""From a contrast in the study file to the subjects, weights and design that test it."""

from collections.abc import Iterator

import numpy as np
from pydantic import BaseModel

from hpcconn.config.study import Study
from hpcconn.config.windows import window_problems
from hpcconn.errors import InputError, note, suggest
from hpcconn.methods.metrics.table import METRICS
from hpcconn.pipeline.facts import Known, name_subjects
from hpcconn.pipeline.participants import left_out, participants
from hpcconn.pipeline.planner import Planner
from hpcconn.statistics.designs import Design, Permutations, Tail
from hpcconn.statistics.ratio_designs import (
    AcrossConditions,
    UnequalSlope,
    Variance,
    between_groups,
)
from hpcconn.userfiles.textfiles import JsonObject


class Model(BaseModel, frozen=True):
    """A contrast in numbers, which is what its tasks are keyed on.

    predictor: in an F test between groups, each subject's group, numbered from 0.
    is_f_test: between groups or, without a predictor, over the conditions of `weights`.
    transform: whether `for_metric` sets `exponent`, to which values are raised before the test.
    reference: the window that is subtracted from the tested one. Values then have each weighted
        condition twice, as `cells` lists them.
    """

    subjects: tuple[str, ...]
    weights: dict[str, float]
    predictor: tuple[float, ...] | None
    covariates: tuple[tuple[float, ...], ...]
    tail: Tail
    permutations: Permutations
    seed: int
    is_f_test: bool = False
    variance: Variance = "pooled"
    transform: bool = False
    exponent: float = 1.0
    reference: str = ""

    def windows(self, window: str) -> list[str]:
        """Those that a test in this window reads: itself, and then any reference."""
        return [window, self.reference] if self.reference else [window]

    def cells(self, window: str) -> list[tuple[str, str]]:
        """The (condition, window) of the values that a test in this window compares."""
        return [(condition, each) for each in self.windows(window) for condition in self.weights]

    def columns(self, conditions: list[str]) -> list[int]:
        """Where the `cells` lie among values that list `conditions` for each of the `windows`."""
        tested = [conditions.index(condition) for condition in self.weights]
        return tested + [len(conditions) + each for each in tested] if self.reference else tested

    @property
    def conditions(self) -> list[str]:
        """The condition of each of the `cells`."""
        return [condition for condition, _ in self.cells("")]

    @property
    def cell_weights(self) -> np.ndarray:
        weights = np.array(list(self.weights.values()))
        return np.concatenate([weights, -weights]) if self.reference else weights

    @property
    def keeps_conditions(self) -> bool:
        return self.is_f_test and self.predictor is None

    @property
    def has_groups(self) -> bool:
        return self.predictor is not None and (self.is_f_test or set(self.predictor) == {0, 1})

    def design(self) -> Design:
        n_subjects, null = len(self.subjects), (self.permutations, self.seed)
        covariates = np.array(self.covariates).T if self.covariates else None
        predictor = None if self.predictor is None else np.array(self.predictor)
        if self.keeps_conditions:
            return AcrossConditions.of(n_subjects, len(self.weights), *null)
        if predictor is not None and self.has_groups:
            return between_groups(predictor, covariates, self.variance, self.tail, *null)
        if predictor is not None and self.variance == "unequal":
            return UnequalSlope.of(predictor, covariates, self.tail, *null)
        return Design.build(n_subjects, predictor, covariates, self.tail, *null)

    def for_metric(self, name: str) -> "Model":
        """Flipping signs needs symmetric values, which most metrics' are not."""
        exponent = METRICS[name].symmetric_exponent if self.transform else 1.0
        return self.model_copy(update={"exponent": exponent})

    def untransformed(self) -> "Model":
        return self.model_copy(update={"exponent": 1.0})

    def transformed(self, values: np.ndarray) -> np.ndarray:
        return values if self.exponent == 1 else np.maximum(values, 0) ** self.exponent

    def combine(self, values: np.ndarray) -> np.ndarray:
        """(subject, cell, ...) -> the design's (observation, ...), float64."""
        values = self.transformed(values)
        if not self.keeps_conditions:
            return np.einsum("sc...,c->s...", values, self.cell_weights)
        if self.reference:
            values = np.subtract(*np.split(values, 2, axis=1), dtype=np.float64)
        return np.concatenate(values, dtype=np.float64)

    def observations(self, combined: np.ndarray) -> np.ndarray:
        """What the bundle search gives the design, from (observation, pair) as from `combine`."""
        return combined

    def sides(self, values: np.ndarray) -> np.ndarray:
        """(2, subject, cell, n): the weights of a mean over the side of the contrast on which
        `values` (subject, cell, n) are higher, and over the other side.
        """
        combined = self.untransformed().combine(values)
        effect = self.design().effect.reshape(len(combined), -1)
        fitted = effect @ (np.linalg.pinv(effect) @ combined)
        if self.keeps_conditions:
            signed = fitted.reshape(len(values), len(self.weights), -1)
            signed = np.hstack([signed, -signed]) if self.reference else signed
        else:
            signed = fitted[:, None] * self.cell_weights[:, None]
        weights = np.maximum([signed, -signed], 0)
        return weights / np.maximum(weights.sum(axis=(1, 2), keepdims=True), 1e-300)

    def arrangements(self) -> tuple[object, ...]:
        """Equal for two models whose every row rearranges the subjects in the same way."""
        design = self.design()
        listed = (
            None if design.flips or not design.exhaustive else (self.predictor, self.covariates)
        )
        kind = design.flips, self.variance, len(design.effect), design.n_rows
        return self.subjects, kind, listed


def models(study: Study) -> dict[str, Model]:
    return {name: _model(study, name) for name in study.contrasts}


def _model(study: Study, name: str) -> Model:
    assert study.statistics
    subjects, predictor, covariates = participants(study, name)
    asked = study.contrasts[name]
    return Model(
        subjects=tuple(subjects),
        weights=study.weights(name),
        predictor=None if predictor is None else tuple(predictor),
        covariates=tuple(map(tuple, covariates)),
        tail="both" if asked.is_f_test else asked.tail or study.statistics.tail,
        is_f_test=asked.is_f_test,
        variance=asked.variance,
        transform=asked.is_transformed,
        permutations=study.statistics.permutations,
        seed=study.statistics.seed,
        reference=asked.reference,
    )


def _contrast_problems(study: Study, name: str) -> Iterator[str]:
    assert study.statistics
    asked = study.contrasts[name]
    if not (asked.conditions or asked.weights or asked.any_of) and len(study.conditions) > 1:
        yield "the study has several conditions. Say which to test, with conditions = [...]."
    for condition in study.weights(name):
        if condition not in study.conditions:
            yield f"{condition!r} is not a condition. {suggest(condition, study.conditions)}"
    yield from window_problems(study, name)
    try:
        design = _model(study, name).design()
    except InputError as error:
        yield from error.problems
        return
    except ValueError as error:
        yield f"{error}. Change the subjects, or the contrast."
        return
    if not study.statistics.pilot and (shortfall := _shortfall(design, study.statistics.alpha)):
        yield f"{shortfall}. Add more, or set statistics.pilot = true to run all the same."


def _shortfall(design: Design, alpha: float) -> str | None:
    if design.smallest_p <= alpha:
        return None
    few_draws = not design.exhaustive and 1 / design.n_rows > alpha
    cause = f"{design.permutations} permutations" if few_draws else f"{design.n_subjects} subjects"
    return (
        f"{cause} are too few to reach alpha = {alpha:g}: the smallest possible p is "
        f"{design.smallest_p:.3g}"
    )


def _setting_problems(study: Study) -> Iterator[str]:
    for name in study.contrasts:
        yield from (f"statistics.contrasts.{name}: {p}" for p in _contrast_problems(study, name))


def usable_models(study: Study) -> dict[str, Model]:
    """The models of contrasts without problems, for checks that run despite other mistakes."""
    return {n: _model(study, n) for n in study.contrasts if not list(_contrast_problems(study, n))}


def _input_problems(study: Study, known: Known) -> list[str]:
    for name, model in usable_models(study).items():
        assert study.statistics
        if shortfall := _shortfall(model.design(), study.statistics.alpha):
            note(f"nothing in {name} can be significant, since {shortfall}")
        reasons = left_out(study, name)
        for reason in dict.fromkeys(reasons.values()):
            others = name_subjects([subject for subject in reasons if reasons[subject] == reason])
            note(f"{name} leaves out {others} ({reason})")
    return []


def _axes(study: Study) -> JsonObject:
    described = {
        name: model.model_dump() | model.design().summary() | {"left_out": left_out(study, name)}
        for name, model in models(study).items()
    }
    return {"contrasts": described}


PLANNER = Planner(_setting_problems, input_problems=_input_problems, axes=_axes)
