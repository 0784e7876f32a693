"""A link at a random place, added to real resting EEG, through a whole run."""

import numpy as np

from tests.eeg import real_noise
from tests.links.groups import Resolved
from tests.truth.group import cortex

SETS = {
    "Real EEG, 64 electrodes": real_noise.OPEN_EYES,
    "Real EEG, 19 electrodes": real_noise.EEGMAT,
}


def upper_vertices(rng):
    """One in each hemisphere, on the upper and outer cortex, and at least 7 cm apart."""
    positions = cortex()[0]
    is_outer = (np.linalg.norm(positions - [0, -0.02, 0], axis=2) > 0.06) & (
        positions[..., 2] > 0.01
    )
    while True:
        vertices = [rng.choice(np.flatnonzero(each)) for each in is_outer]
        if np.linalg.norm(np.subtract(*positions[[0, 1], vertices])) > 0.07:
            return vertices


def resolve(folder, data, rest, seed):
    vertices = upper_vertices(np.random.default_rng(seed))
    subjects = real_noise.people(data, rest)
    results, planted = real_noise.added_link(folder, data, subjects, rest=rest, vertices=vertices)
    links, bundles = results.links(), results.bundles()
    ends = results.sources["position"].values[links[["source_a", "source_b"]].to_numpy(int)]
    radius = links[["radius_a", "radius_b"]].to_numpy() / 1000
    counts = bundles["significant"].sum(), bundles["ghost_of"].count()
    return Resolved(*counts, links.attrs["diffuse"], ends, radius, planted[None])
