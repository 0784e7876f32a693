"""Where a link is added, and the pairs around it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcconn.anatomy.templates.atlas_networks import is_in_region
from hpcconn.errors import InputError
from hpcconn.outputs.items import NamedItems
from hpcconn.store.arrays import Arrays, Items


def _kept_in(grid: Arrays, atlas: Arrays, parcels: tuple[str, ...]) -> np.ndarray:
    is_inside = np.append(is_in_region(atlas["names"], parcels), False)[atlas["parcel"]]
    if not len(found := np.flatnonzero(is_inside[grid["kept"]])):
        raise InputError(
            f"no source of {', '.join(parcels)} forms pairs, so no link can be found there. "
            "Raise anatomy.max_sensor_distance."
        )
    return found


def possible_ends(regions: list[tuple[str, ...]], shared_grid: Arrays, atlas: Arrays) -> Items:
    """`regions` has the parcels of each end, or nothing for anywhere."""
    if not regions:
        return dict.fromkeys(("first", "second"), np.arange(shared_grid["n_kept"]))
    first, second = (_kept_in(shared_grid, atlas, parcels) for parcels in regions)
    positions = shared_grid["position"]
    longest = max(
        np.linalg.norm(positions[second] - each, axis=1).max() for each in positions[first]
    )
    if not longest > shared_grid["min_distance"]:
        raise InputError(
            "the regions of --between have no pair that is connectivity.min_distance apart, so no "
            "link can be found there. Name others."
        )
    return {"first": first, "second": second}


def draw_ends(rng: np.random.Generator, grid: NamedItems, possible: Arrays) -> np.ndarray:
    """Two kept sources that form a pair."""
    among = possible["first"], possible["second"]
    while True:
        ends = np.array([rng.choice(each) for each in among])
        if np.linalg.norm(np.subtract(*grid["position"][ends])) > grid["min_distance"]:
            return ends


@dataclass(frozen=True)
class Surroundings:
    """The `pairs` (2, pair) around a link, which index its `sources` of the shared grid.

    The first `n_rows` sources are those around its first end.
    """

    sources: np.ndarray
    n_rows: int
    is_pair: np.ndarray

    @classmethod
    def of(cls, grid: NamedItems, ends: np.ndarray, count: int) -> "Surroundings":
        positions = grid["position"]
        distances = np.linalg.norm(positions - positions[ends, None], axis=2)
        nearest = distances.argsort(axis=1, kind="stable")[:, :count]
        rows, columns = (
            near[distances.argmin(axis=0)[near] == n] for n, near in enumerate(nearest)
        )
        lengths = np.linalg.norm(positions[rows, None] - positions[columns], axis=2)
        return cls(np.concatenate([rows, columns]), len(rows), lengths >= grid["min_distance"])

    @cached_property
    def pairs(self) -> np.ndarray:
        """(2, pair), of the shared grid."""
        rows, columns = np.nonzero(self.is_pair)
        return self.sources[np.array([rows, self.n_rows + columns])]
