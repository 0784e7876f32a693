"""How well a source shows at each place, from which the map of the chances is fitted."""

import zlib

import numpy as np

from hpcconn.analyses.sensitivity.fields import TrueFields
from hpcconn.methods.inverse.beamformer import loaded
from hpcconn.methods.inverse.orientations import along_principal_directions, orthonormal
from hpcconn.numerics.blocks import times_matrix
from hpcconn.outputs.items import Arguments
from hpcconn.pipeline.anatomy.forward import leadfield
from hpcconn.pipeline.sources.filters import condition_matrix
from hpcconn.store.arrays import Arrays, Items

_LOADING = 0.05
_USUAL_AMPLITUDE = 2  # times the median background's


def measure_background(
    cells: list[Arguments], shared_grid: Arrays, jitter: float, subject: str
) -> Items:
    """`cells` has the forward, sensors, spectra and condition of each of a subject's."""
    density, match, kept = [], [], shared_grid["kept"]
    for number, cell in enumerate(cells):
        forward, sensors = dict(cell["forward"]), dict(cell["sensors"])
        csd = condition_matrix(cell["spectra"], sensors, cell["condition"]).real
        n_channels = len(sensors["channels"])
        fitted_to = loaded(csd, _LOADING, n_channels) * np.trace(csd) / n_channels
        whitener = np.linalg.inv(np.linalg.cholesky(fitted_to)).T
        seed = zlib.crc32(subject.encode()) + number
        true = TrueFields(forward, sensors, jitter).draw(kept, seed)[0] @ whitener
        modelled = leadfield(forward, sensors, kept)
        modelled = modelled if "electrodes" in sensors else along_principal_directions(modelled)
        passed = orthonormal(times_matrix(modelled, whitener)) @ true[..., None]
        density.append(1 / np.vecdot(true, true))
        match.append(np.sum(passed**2, axis=(1, 2)) * density[-1])
    return {"density": np.array(density), "match": np.array(match)}


def find_visibility(backgrounds: list[Arrays], density: float | None) -> Items:
    """`density` is that of the added sources, in (A m)²/Hz. None follows the background."""
    if density is None:
        usual = np.median([np.median(each["density"]) for each in backgrounds])
        density = _USUAL_AMPLITUDE**2 * float(usual)
    total = np.zeros((2, backgrounds[0]["density"].shape[1]))
    for each in backgrounds:
        ratio, match = density / each["density"], each["match"]
        # A filter that is fitted to the data cancels a strong source whose field it does not match.
        cancelled = ratio * match / ((1 + ratio) * (1 + ratio * (1 - match)))
        total += np.mean([ratio * match / (1 + ratio * match), cancelled], axis=1)
    return {"density": density, "share": total / len(backgrounds)}
