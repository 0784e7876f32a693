"""A contrast at another number of subjects, its side that gets the link, and its noise alone."""

from collections.abc import Sequence

import numpy as np
import scipy
from scipy.special import stdtrit

from hpcconn.numerics.blocks import matrix_power
from hpcconn.pipeline.contrasts import Model
from hpcconn.statistics.designs import Design


def resized(model: Model, n_subjects: int) -> Model:
    """With the groups in the same proportions, or with the predictor's range evenly covered."""
    order = np.arange(len(model.subjects))
    if model.predictor is not None:
        order = np.argsort(model.predictor, kind="stable")
    rows = order[((np.arange(n_subjects) + 0.5) * len(order) / n_subjects).astype(int)]

    def taken(column: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(column[row] for row in rows)

    changes: dict[str, object] = {
        "subjects": tuple(map(str, range(n_subjects))),
        "predictor": model.predictor and taken(model.predictor),
        "covariates": tuple(map(taken, model.covariates)),
    }
    if model.permutations == "all" and n_subjects > len(model.subjects):
        changes["permutations"] = max(1000, model.design().n_rows)
    return model.model_copy(update=changes)


def linked_cells(model: Model) -> np.ndarray:
    """(cell,): whether it has the link, which must show in the tail that is tested."""
    weights = model.cell_weights
    if model.tail == "less" and model.predictor is None:
        weights = -weights
    is_linked = weights > 0 if (weights > 0).any() else weights < 0
    if is_linked[: len(model.weights)].any():
        is_linked[len(model.weights) :] = False  # a baseline has no link
    return is_linked


def linked_subjects(model: Model) -> np.ndarray:
    """(subject,): how much of the link each has. With a predictor, from none to all of it."""
    if model.predictor is None:
        return np.ones(len(model.subjects))
    share = (model.predictor - np.min(model.predictor)) / np.ptp(model.predictor)
    rises = model.cell_weights @ linked_cells(model) > 0
    return share if rises == (model.tail != "less") else 1 - share


def model_basis(model: Model) -> np.ndarray:
    """(subject, k): the tested effect, and all that the design adjusts for."""
    design = model.design()
    return np.column_stack([design.nuisance, design.effect / np.linalg.norm(design.effect)])


class NoiseModel(Model, frozen=True):
    """Flips the signs of `n_residuals` of a contrast's residuals, in which its effect is gone.

    Plain residuals add up to zero, which makes chance bundles heavier. Theil's BLUS residuals are
    uncorrelated, and each stays close to one subject's.
    """

    n_residuals: int

    def design(self) -> Design:
        return Design.build(self.n_residuals, None, None, self.tail, self.permutations, self.seed)

    def observations(self, combined: np.ndarray) -> np.ndarray:
        basis = model_basis(Model(**dict(self)))
        residuals = np.eye(len(basis)) - basis @ basis.T
        rows = scipy.linalg.qr(residuals, pivoting=True)[2][: self.n_residuals]
        return (
            matrix_power(residuals[np.ix_(rows, rows)][None], -0.5)[0] @ residuals[rows] @ combined
        )


def noise_model(
    model: Model, larger: Model, thresholds: Sequence[float]
) -> tuple[NoiseModel, list[float]]:
    """The null that stands for that of `larger`, a `resized` model, and its thresholds.

    Where the study has too few subjects for that, the thresholds rise until chance passes as few
    pairs. Copies of subjects would share their noise, and give bundles that are too heavy.
    """
    design = larger.design()
    n_residuals = min(design.df + 1, model.design().df)
    drawn = {"permutations": design.n_rows if design.exhaustive else design.permutations}
    matched = -stdtrit(n_residuals - 1, design.chance(np.array(thresholds)) / 2)
    return NoiseModel(**dict(model) | drawn, n_residuals=n_residuals), matched.round(3).tolist()
