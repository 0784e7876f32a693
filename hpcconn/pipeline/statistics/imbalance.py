"""Whether a figure of the recordings differs in the way that a contrast tests."""

import numpy as np

from hpcconn.pipeline.contrasts import Model

_LEVEL = 0.05


def views(model: Model) -> list[Model]:
    """The contrast and, between subjects, that of the conditions' mean: a group whose data are
    noisier throughout can show a smaller difference of conditions.
    """
    # In the mean, each window's values count as conditions, under any names.
    cells = [*map(str, range(len(model.conditions)))] if model.reference else model.conditions
    mean = dict.fromkeys(cells, 1 / len(cells))
    is_other = model.predictor is not None and mean != model.weights
    of_mean = model.model_copy(update={"weights": mean, "reference": ""})
    return [model, of_mean] if is_other else [model]


def differs(model: Model, values: np.ndarray, n_tests: int = 1) -> bool:
    """Whether the contrast finds a difference in `values` (subject, cell, ...)."""
    design = model.design()
    # Rounding error in the weights must not become an effect.
    combined = model.combine(values).round(9)
    t = design.t(combined.reshape(len(combined), -1))
    return bool(n_tests * design.chance(np.abs(t).max()) <= _LEVEL)


def gap(model: Model, values: np.ndarray, sides_of: np.ndarray | None = None) -> float:
    """The mean of `values` (subject, cell) on the side of the contrast where they are higher, or
    where `sides_of` is, less their mean on the other side.
    """
    higher, lower = model.sides((values if sides_of is None else sides_of)[..., None])[..., 0]
    return float(np.sum((higher - lower) * values))
