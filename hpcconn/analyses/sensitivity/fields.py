"""The fields of sources that are added to one subject, as imperfectly modelled as true ones."""

import numpy as np
import scipy

from hpcconn.outputs.items import NamedItems

_FOLD = 0.01  # m: over this distance, the cortex turns by about a radian
_GAIN_ERROR = 0.02  # of each channel
MODEL_ERROR, _STRAY_DIPOLES = 0.12, 20  # about what tells a sphere from a skull
_NEIGHBOURS = 30


class TrueFields:
    """Of one recording. A seed gives the same sources in each of a subject's recordings."""

    def __init__(self, forward: NamedItems, sensors: NamedItems, jitter: float) -> None:
        self._forward, self._sensors, self._jitter = dict(forward), sensors, jitter
        fields, positions = self._forward["leadfield"], self._forward["position"]
        self._tree = scipy.spatial.KDTree(positions)
        # A little smoothing, since two sources of a morphed grid can coincide.
        self._interpolate = scipy.interpolate.RBFInterpolator(
            1000 * positions,
            fields.reshape(len(fields), -1),
            _NEIGHBOURS,
            smoothing=1.0,
            kernel="cubic",
        )

    def draw(self, sources: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Unit dipoles beside the template's `sources`, each as (source, rank).

        The first has their true fields, and the second those of the nearest sources of the grid.
        """
        forward, rng = self._forward, np.random.default_rng(seed)
        rows = np.searchsorted(forward["sources"], sources)
        normal, (shift, tilt) = (
            forward["normal"][rows],
            rng.normal(0, self._jitter, (2, len(rows), 3)),
        )
        places = forward["position"][rows] + shift - np.vecdot(shift, normal)[:, None] * normal
        if not normal.any():  # a volume has none, and takes the best-seen direction
            fields = forward["leadfield"][rows].astype(np.float64)
            normal = np.linalg.eigh(fields @ fields.mT)[1][..., -1]
        directions = normal + tilt / _FOLD
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        between = self._interpolate(1000 * places).reshape(len(rows), 3, -1)
        nearest = forward["leadfield"][self._tree.query(places)[1]]
        true, modelled = (np.einsum("so,soc->sc", directions, each) for each in (between, nearest))
        return self._with_errors(true, rng), modelled @ self._sensors["transform"].T

    def _with_errors(self, fields: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(source, channel) -> (source, rank), through a real head and real sensors.

        A head model's errors are volume currents, for which the fields of random dipoles stand.
        """
        every, sensors, stray = self._forward["leadfield"], self._sensors, np.zeros_like(fields)
        for _ in range(_STRAY_DIPOLES):
            rows = (rng.random(len(fields)) * len(every)).astype(int)
            stray += np.einsum("so,soc->sc", rng.normal(size=(len(rows), 3)), every[rows])
        # An average reference must come first, or the gains would scale the reference too.
        gains = sensors["projector"] * rng.normal(1, _GAIN_ERROR, fields.shape[1])
        fields, stray = (each @ gains @ sensors["transform"].T for each in (fields, stray))
        sizes = np.linalg.norm(fields, axis=1) / np.linalg.norm(stray, axis=1)
        return fields + MODEL_ERROR * sizes[:, None] * stray
