"""All that a test found, significant or not, so that one analysis can be looked up in another."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy

_CORE = 50  # the strongest pairs or sources, which stand for a bundle or a cluster
_SAME_PLACE = 15.0  # mm


@dataclass(frozen=True)
class Place:
    """Where a finding is, and its `sign`.

    at: a name, as of a pair of parcels, or MNI coordinates (point, end, 3).
    reach: how near to those another result must come, as the RMS over the ends. Both are in mm.
    """

    at: str | np.ndarray
    sign: float
    reach: float = _SAME_PLACE

    @classmethod
    def of_core(cls, points: np.ndarray, t: np.ndarray, sign: float) -> Self:
        return cls(points[np.argsort(-np.abs(t), kind="stable")[:_CORE]], sign)


@dataclass(frozen=True)
class Evidence:
    """An entry for each pair, source or parcel that has a p-value; all are (entry,).

    at: names, or coordinates (entry, end, 3). number: shared by the entries of one result.
    """

    at: np.ndarray
    sign: np.ndarray
    p_value: np.ndarray
    number: np.ndarray

    @classmethod
    def by_name(cls, names: list[str], t: np.ndarray, p_value: np.ndarray) -> Self:
        return cls(np.array(names), np.sign(t), np.asarray(p_value), np.arange(len(names)))

    def has(self, place: Place) -> bool:
        """False for a name that was not tested, as one of another atlas."""
        return not isinstance(place.at, str) or place.at in self._entries

    def results_at(self, place: Place) -> dict[int, float]:
        """The p-value, by number, of each result of the same sign at this place."""
        if isinstance(place.at, str):
            near = [[self._entries[place.at]] if self.has(place) else []]
        else:
            radius = place.reach * np.sqrt(place.at.shape[1])
            near = self._tree.query_ball_point(place.at.reshape(len(place.at), -1), radius)
        entries = np.unique(np.concatenate(near)).astype(int)
        is_alike = (self.sign[entries] == np.sign(place.sign)) & np.isfinite(self.p_value[entries])
        entries = entries[is_alike]
        return dict(zip(self.number[entries].tolist(), self.p_value[entries], strict=True))

    @cached_property
    def _entries(self) -> dict[str, int]:
        return {name: entry for entry, name in enumerate(self.at.tolist())}

    @cached_property
    def _tree(self) -> "scipy.spatial.KDTree":
        return scipy.spatial.KDTree(self.at.reshape(-1, 3 * self.at.shape[1]))

    @property
    def smallest_p(self) -> float:
        return float(np.nanmin(self.p_value, initial=1))
