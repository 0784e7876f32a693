"""All that a test found, significant or not, so that one analysis can be looked up in another."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

_SAME_PLACE = 20.0  # mm


@dataclass(frozen=True)
class Place:
    """Where a finding is clearest, and its `sign`.

    at: a name, as of a pair of parcels, or MNI coordinates (end, 3) in mm.
    """

    at: str | np.ndarray
    sign: float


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
    def by_name(cls, names: list[str], t: np.ndarray, p_value: np.ndarray) -> "Evidence":
        return cls(np.array(names), np.sign(t), np.asarray(p_value), np.arange(len(names)))

    def results_at(self, place: Place) -> dict[int, float]:
        """The p-value, by number, of each result of the same sign at this place."""
        if isinstance(place.at, str):
            entries = np.array([self._entries[place.at]] if place.at in self._entries else [], int)
        else:
            entries = np.flatnonzero(np.abs(self.at[:, 0, 0] - place.at[0, 0]) <= _SAME_PLACE)
            gaps = np.linalg.norm(self.at[entries] - place.at, axis=2).max(axis=1)
            entries = entries[gaps <= _SAME_PLACE]
        is_alike = (self.sign[entries] == np.sign(place.sign)) & np.isfinite(self.p_value[entries])
        entries = entries[is_alike]
        return dict(zip(self.number[entries].tolist(), self.p_value[entries], strict=True))

    @cached_property
    def _entries(self) -> dict[str, int]:
        return {name: entry for entry, name in enumerate(self.at.tolist())}

    @property
    def smallest_p(self) -> float:
        return float(np.nanmin(self.p_value, initial=1))
