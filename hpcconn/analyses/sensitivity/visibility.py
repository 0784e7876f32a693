"""How much background a beamformer passes at each source, and so how well a source shows there."""

import numpy as np

from hpcconn.analyses.sensitivity.sources import nearby_chances, source_fields
from hpcconn.methods.inverse.beamformer import hermitian_inverse, loaded
from hpcconn.outputs.items import Arguments
from hpcconn.pipeline.sources.filters import condition_matrix
from hpcconn.statistics.hits import split_rows
from hpcconn.store.arrays import Arrays, Items

_LOADING = 0.05
_SOURCES_AT_ONCE = 256


def measure_background(cells: list[Arguments], shared_grid: Arrays) -> Items:
    """`cells` has the forward, sensors, spectra and condition of each of a subject's."""
    densities = []
    for cell in cells:
        sensors = cell["sensors"]
        fields = source_fields(cell["forward"], sensors, shared_grid["kept"])
        csd = condition_matrix(cell["spectra"], sensors, cell["condition"]).real
        n_channels = len(sensors["channels"])
        gain = np.vecdot(fields @ hermitian_inverse(loaded(csd, _LOADING, n_channels)), fields)
        densities.append(np.trace(csd) / n_channels / np.maximum(gain, 1e-12 * gain.max()))
    return {"density": np.mean(densities, axis=0)}


def find_visibility(
    backgrounds: list[Arrays], shared_grid: Arrays, density: float | None, jitter: float
) -> Items:
    """Without a `density`, the added sources have twice the median background's amplitude."""
    if density is None:
        density = 4 * float(np.median([np.median(each["density"]) for each in backgrounds]))
    share = sum(density / (density + each["density"]) for each in backgrounds) / len(backgrounds)
    positions = shared_grid["position"]
    parts = split_rows(range(len(positions)), _SOURCES_AT_ONCE)
    blurred = [nearby_chances(positions, np.array(part), jitter) @ share for part in parts]
    return {"density": density, "share": np.concatenate(blurred)}
