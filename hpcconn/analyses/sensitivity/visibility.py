"""How much background a beamformer passes at each source, and so how well a source shows there."""

import numpy as np

from hpcconn.analyses.sensitivity.fields import directions, tilt_of
from hpcconn.methods.inverse.beamformer import hermitian_inverse, loaded
from hpcconn.numerics.blocks import times_matrix
from hpcconn.outputs.items import Arguments
from hpcconn.pipeline.anatomy.forward import leadfield
from hpcconn.pipeline.sources.filters import condition_matrix
from hpcconn.store.arrays import Arrays, Items

_LOADING = 0.05
_USUAL_AMPLITUDE = 2  # times the median background's


def measure_background(cells: list[Arguments], shared_grid: Arrays, jitter: float) -> Items:
    """`cells` has the forward, sensors, spectra and condition of each of a subject's."""
    densities, kept, variance = [], shared_grid["kept"], tilt_of(jitter) ** 2
    for cell in cells:
        forward, sensors = dict(cell["forward"]), cell["sensors"]
        fields, n_channels = leadfield(forward, sensors, kept), len(sensors["channels"])
        csd = condition_matrix(cell["spectra"], sensors, cell["condition"]).real
        gains = (
            times_matrix(fields, hermitian_inverse(loaded(csd, _LOADING, n_channels))) @ fields.mT
        )
        along = directions(forward, np.searchsorted(forward["sources"], kept))
        # The mean over the directions that a source takes in different subjects
        gain = np.einsum("so,sop,sp->s", along, gains, along) + variance * np.linalg.trace(gains)
        gain /= 1 + 3 * variance
        densities.append(np.trace(csd) / n_channels / np.maximum(gain, 1e-12 * gain.max()))
    return {"density": np.mean(densities, axis=0)}


def find_visibility(backgrounds: list[Arrays], density: float | None) -> Items:
    """`density` is that of the added sources, in (A m)²/Hz. None follows the background."""
    if density is None:
        usual = np.median([np.median(each["density"]) for each in backgrounds])
        density = _USUAL_AMPLITUDE**2 * float(usual)
    share = sum(density / (density + each["density"]) for each in backgrounds) / len(backgrounds)
    return {"density": density, "share": share}
