"""F tests and unequal variances: designs whose statistic needs several dot products.

With `u` the products of a row's regressors and the standardized values, each statistic's square is
`|numerator @ u|² / (1 - u' explained u)`. An F test's statistic is the root of F, which takes the
place of t everywhere, and equals |t| where there are two levels.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.special import betaincinv, fdtrc, stdtr

from hpcconn.numerics.blocks import matrix_power
from hpcconn.statistics.designs import Design, Permutations, Tail, residualised

Variance = Literal["pooled", "unequal"]
FEWEST_FOR_A_VARIANCE = 3
_LEAST_RESIDUAL = 1e-6  # of a subject's degree of freedom


@dataclass(frozen=True)
class RatioDesign(Design):
    """`effect` is (observation, tested), and `regressors` are (row, product, observation)."""

    @property
    def numerator(self) -> np.ndarray:
        return np.eye(self.n_tested) * math.sqrt(self.df / self.n_tested)

    @property
    def explained(self) -> np.ndarray:
        return np.eye(self.n_tested)

    @property
    def is_signed(self) -> bool:
        return False

    @property
    def smallest_p(self) -> float:
        return 1 / self.n_rows

    def from_products(self, products: np.ndarray) -> np.ndarray:
        effects = self.numerator @ products
        size = effects[:, 0] if self.is_signed else np.linalg.norm(effects, axis=1)
        left = 1 - np.sum(products * (self.explained @ products), axis=1)
        return size / np.sqrt(np.maximum(left, 1e-15))

    @property
    def _t_df(self) -> float:
        """That of a t-test on the same subjects."""
        return self.df

    @property
    def _error_df(self) -> float:
        return self._t_df

    def level(self, threshold: float) -> float:
        """The root of the F that chance exceeds as often as |t| exceeds `threshold`."""
        if self.n_tested == 1:
            return threshold
        df, chance = self._error_df, 2 * stdtr(self._t_df, -threshold)
        left = max(betaincinv(df / 2, self.n_tested / 2, chance), 1e-300)
        return math.sqrt(df / self.n_tested * (1 - left) / left)

    def chance(self, t: np.ndarray | float) -> np.ndarray:
        return fdtrc(self.n_tested, self._error_df, np.square(t))

    def effect_size(self, values: np.ndarray) -> np.ndarray:
        """Partial eta squared (n,)."""
        basis = np.linalg.qr(self.effect)[0]
        return np.sum((basis.T @ Design.standardize(self, values)) ** 2, axis=0)

    @property
    def effect_size_name(self) -> str:
        return "eta2"


@dataclass(frozen=True)
class AcrossConditions(RatioDesign):
    """Repeated-measures F. The observations are by subject, then condition.

    The null shuffles each subject's conditions. Doing so alike in all subjects changes nothing, so
    enumeration holds the last one fixed.
    """

    @classmethod
    def of(
        cls, n_subjects: int, n_conditions: int, permutations: Permutations, seed: int
    ) -> "AcrossConditions":
        if min(n_subjects, n_conditions) < 2:
            raise ValueError("an F test within subjects needs two subjects and two conditions")
        differences = np.linalg.qr(np.eye(n_conditions)[:, 1:] - 1 / n_conditions)[0]
        effect = np.tile(differences, (n_subjects, 1)) / math.sqrt(n_subjects)
        means = np.repeat(np.eye(n_subjects), n_conditions, axis=0) / math.sqrt(n_conditions)
        return cls(effect, means, False, "both", permutations, seed)

    @property
    def n_subjects(self) -> int:
        return self.nuisance.shape[1]

    @property
    def _shape(self) -> tuple[int, int]:
        return self.n_subjects, self.n_tested + 1

    @property
    def _t_df(self) -> float:
        return self.n_subjects - 1

    @property
    def _error_df(self) -> float:
        return self.df

    @cached_property
    def n_distinct(self) -> int:
        return math.factorial(self._shape[1]) ** (self.n_subjects - 1)

    def regressors(self, rows: range) -> np.ndarray:
        n_subjects, n_conditions = self._shape
        if self.exhaustive:
            every = np.array(list(itertools.permutations(range(n_conditions))))
            orders = every[
                np.array(rows)[:, None] // len(every) ** np.arange(n_subjects) % len(every)
            ]
        else:
            orders = self._uniform(rows).reshape(-1, *self._shape).argsort(axis=2)
        return self.effect[orders.reshape(len(rows), -1)].mT


@dataclass(frozen=True)
class AcrossGroups(RatioDesign):
    """One-way F between groups, with one variance. The null shuffles subjects."""

    @cached_property
    def _levels(self) -> np.ndarray:
        return np.unique(np.round(self.effect, 9) + 0.0, axis=0, return_inverse=True)[1].ravel()

    @cached_property
    def n_distinct(self) -> int:
        return math.factorial(len(self.effect)) // _orders_within(np.bincount(self._levels))

    @property
    def smallest_p(self) -> float:
        # Groups of one size can trade their names. Covariates tell them apart.
        sizes = Counter(np.bincount(self._levels).tolist()).values()
        twins = _orders_within(list(sizes)) if self.nuisance.shape[1] == 1 else 1
        return max(1 / self.n_rows, twins / self.n_distinct)

    def regressors(self, rows: range) -> np.ndarray:
        if self.exhaustive:
            by_level = np.argsort(self._levels, kind="stable")
            places = _placements(tuple(by_level), np.bincount(self._levels).tolist())
            taken = np.array(list(itertools.islice(places, rows.start, rows.stop)))
            orders = by_level[taken.argsort(axis=1)]
        else:
            orders = self._uniform(rows).argsort(axis=1)
        arranged = self.effect[orders].mT
        arranged -= arranged @ self.nuisance @ self.nuisance.T
        return matrix_power(arranged @ arranged.mT, -0.5) @ arranged


def _orders_within(sizes: np.ndarray | list[int]) -> int:
    return math.prod(math.factorial(size) for size in sizes)


def _placements(free: tuple[int, ...], sizes: list[int]) -> Iterator[tuple[int, ...]]:
    """Each way to deal the `free` subjects into runs of these sizes; first, as they stand."""
    if not sizes:
        yield ()
        return
    for chosen in itertools.combinations(free, sizes[0]):
        rest = tuple(subject for subject in free if subject not in chosen)
        yield from (chosen + others for others in _placements(rest, sizes[1:]))


@dataclass(frozen=True)
class UnequalVariances(RatioDesign):
    """Welch's t for two groups, and Brown and Forsythe's F for more.

    Shuffling subjects would mix the variances. The null instead flips the signs of the values'
    residuals from the model without the groups, which leaves each group's sum of squares as it is.

    groups: (subject,), numbered from 0.
    """

    groups: np.ndarray

    @cached_property
    def _tested(self) -> np.ndarray:
        return self.effect @ matrix_power((self.effect.T @ self.effect)[None], -0.5)[0]

    @cached_property
    def _model(self) -> np.ndarray:
        return np.hstack([self.nuisance, self._tested])

    @cached_property
    def _shares(self) -> tuple[np.ndarray, np.ndarray]:
        """By group: its part in the effect's variance, and its degrees of freedom."""
        part = np.bincount(self.groups, np.sum(self._tested**2, axis=1))
        return part, np.bincount(self.groups, 1 - np.sum(self._model**2, axis=1))

    @cached_property
    def _weights(self) -> np.ndarray:
        """(subject,): what each squared residual adds to the effect's variance."""
        return np.divide(*self._shares)[self.groups]

    @cached_property
    def _basis(self) -> np.ndarray:
        """(subject, product): all that the effect and the weighted residuals depend on."""
        weighted = self._model * (self._weights / self._weights.max())[:, None]
        axes, sizes, _ = np.linalg.svd(np.hstack([self._model, weighted]), full_matrices=False)
        return axes[:, sizes > 1e-10]

    @cached_property
    def numerator(self) -> np.ndarray:
        return self._tested.T @ self._basis

    @cached_property
    def explained(self) -> np.ndarray:
        left = self._basis - self._model @ (self._model.T @ self._basis)
        return (self._basis.T * self._weights) @ self._basis - (left.T * self._weights) @ left

    @property
    def is_signed(self) -> bool:
        return self.n_tested == 1

    @property
    def _t_df(self) -> float:
        """Satterthwaite's, were the variances equal."""
        part, df = self._shares
        return float(part.sum() ** 2 / np.sum(part**2 / df))

    def _variance(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """With Welch's degrees of freedom."""
        is_member = np.eye(self.groups.max() + 1)[:, self.groups]
        by_group = (is_member * self._weights) @ residuals**2
        variance, spread = by_group.sum(axis=0), (1 / self._shares[1]) @ by_group**2
        return variance, variance**2 / np.where(spread > 0, spread, np.nan)

    def regressors(self, rows: range) -> np.ndarray:
        return self._basis.T * self._signs(rows)[:, None]

    def standardize(self, values: np.ndarray) -> np.ndarray:
        values = super().standardize(values)
        lengths = np.sqrt(self._weights @ values**2)
        return values / np.where(lengths > 0, lengths, np.inf)

    def effect_size(self, values: np.ndarray) -> np.ndarray:
        if not self.is_signed:
            return super().effect_size(values)
        pooled = Design(self.effect[:, 0], self.nuisance, False, self.tail, 1, 0)
        t = pooled.t(values)[0]
        return t / np.linalg.norm(self.effect)

    @property
    def effect_size_name(self) -> str:
        return "d" if self.is_signed else "eta2"


@dataclass(frozen=True)
class UnequalSlope(UnequalVariances):
    """A slope's t with a variance for each subject (HC2), as if each were a group."""

    @classmethod
    def of(
        cls,
        predictor: np.ndarray,
        covariates: np.ndarray | None,
        tail: Tail,
        permutations: Permutations,
        seed: int,
    ) -> "UnequalSlope":
        effect, nuisance = residualised(len(predictor), predictor, covariates)
        each_alone = np.arange(len(effect))
        design = cls(effect[:, None], nuisance, True, tail, permutations, seed, each_alone)
        if design._shares[1].min() < _LEAST_RESIDUAL:
            raise ValueError("one subject alone decides the slope or a covariate, with no variance")
        return design

    def _variance(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """One residual says too little of a subject's variance to give the degrees of freedom."""
        return self._weights @ residuals**2, self._t_df

    def effect_size(self, values: np.ndarray) -> np.ndarray:
        return Design(self.effect[:, 0], self.nuisance, False, self.tail, 1, 0).effect_size(values)

    @property
    def effect_size_name(self) -> str:
        return Design(self.effect[:, 0], self.nuisance, False, self.tail, 1, 0).effect_size_name


def between_groups(
    groups: np.ndarray,
    covariates: np.ndarray | None,
    variance: Variance,
    tail: Tail,
    permutations: Permutations,
    seed: int,
) -> Design:
    """`groups` (subject,) are numbered from 0. Of two, the test is of group 1 minus group 0."""
    groups = np.asarray(groups).astype(int)
    sizes = np.bincount(groups)
    if len(sizes) == 2 and variance == "pooled":
        return Design.build(len(groups), groups, covariates, tail, permutations, seed)
    if len(sizes) < 2:
        raise ValueError("all subjects are in one group")
    effect, nuisance = residualised(len(groups), np.eye(len(sizes))[groups, 1:], covariates)
    tail = tail if len(sizes) == 2 else "both"
    if variance == "pooled":
        return AcrossGroups(effect, nuisance, False, tail, permutations, seed)
    if sizes.min() < FEWEST_FOR_A_VARIANCE:
        raise ValueError(
            f"a group of {sizes.min()} has no variance of its own: it needs "
            f"{FEWEST_FOR_A_VARIANCE} subjects or more"
        )
    design = UnequalVariances(effect, nuisance, True, tail, permutations, seed, groups)
    if design._shares[1].min() < 0.5:
        raise ValueError("the covariates leave a group no variance of its own")
    return design
