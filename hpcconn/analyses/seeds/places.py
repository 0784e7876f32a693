"""The sources that stand for each seed."""

import numpy as np

from hpcconn.anatomy.templates import cortex
from hpcconn.config.connectivity import Seed
from hpcconn.errors import InputError, note, suggest
from hpcconn.outputs.items import NamedItems
from hpcconn.store.arrays import Arrays, Items

_FURTHEST_SEED = 0.025  # m from the source that stands for it
_NOTED_DISTANCE = 0.01


def _position(seed: Seed, white: cortex.Both) -> np.ndarray:
    if seed.hemi is None or seed.vertex is None:
        return np.array(seed.position)
    path = white[cortex.HEMISPHERES.index(seed.hemi)]
    vertices = cortex.read_surface(path)[0]
    if seed.vertex >= len(vertices):
        raise InputError(
            f"{path} has vertices 0 to {len(vertices) - 1}, and no {seed.vertex}. Give a position."
        )
    return vertices[seed.vertex]


def _sources(seed: Seed, template: NamedItems, atlas: NamedItems, white: cortex.Both) -> np.ndarray:
    if seed.parcel is not None:
        if seed.parcel not in (names := atlas["names"]):
            raise InputError(
                f"the grid has no parcel {seed.parcel!r}. {suggest(seed.parcel, names)}"
            )
        return np.flatnonzero(atlas["parcel"] == names.index(seed.parcel))
    distances = np.linalg.norm(template["position"] - _position(seed, white), axis=1)
    if seed.hemi:
        distances[template["hemi"] != cortex.HEMISPHERES.index(seed.hemi)] = np.inf
    if (gap := distances.min()) > _FURTHEST_SEED:
        raise InputError(
            f"the nearest source is {gap * 1000:.0f} mm away. Give template MRI coordinates in "
            "metres, or use a finer grid."
        )
    if gap > _NOTED_DISTANCE:
        note(f"a seed is {gap * 1000:.0f} mm from the source that stands for it")
    return np.array([distances.argmin()])


def locate_seeds(
    template: NamedItems, atlas: NamedItems, seeds: dict[str, Seed], white: cortex.Both
) -> list[np.ndarray]:
    """Each seed's sources, as indices of the template's grid."""
    located, problems = [], []
    for name, seed in seeds.items():
        try:
            located.append(_sources(seed, template, atlas, white))
        except InputError as error:
            problems.append(f"connectivity.seeds.{name}: {error}")
    if problems:
        raise InputError(*problems)
    return located


def place_seeds(
    template: Arrays, atlas: Arrays, white: cortex.Both, shared_grid: Arrays, seeds: dict[str, Seed]
) -> Items:
    kept, rows = shared_grid["kept"], []
    for name, sources in zip(seeds, locate_seeds(template, atlas, seeds, white), strict=True):
        rows.append(np.flatnonzero(np.isin(kept, sources)).tolist())
        if not rows[-1]:
            raise InputError(
                f"connectivity.seeds.{name} is too far from the sensors, or outside a subject's "
                "skull. Raise anatomy.max_sensor_distance, or move the seed."
            )
    return {"rows": rows}
