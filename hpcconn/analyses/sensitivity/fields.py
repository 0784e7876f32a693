"""The field of a source that is added to one subject, as imperfectly modelled as a true one."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from hpcconn.outputs.items import NamedItems

_FOLD = 0.01  # m: over this distance, the cortex turns by about a radian
_GAIN_ERROR = 0.02  # of each channel
_MODEL_ERROR, _STRAY_DIPOLES = 0.12, 20  # about what tells a sphere from a skull
_NEIGHBOURS = 30


def tilt_of(jitter: float) -> float:
    """The SD of each component of a source's direction, where its place has the SD `jitter` (m)."""
    return jitter / _FOLD


def directions(forward: NamedItems, rows: np.ndarray) -> np.ndarray:
    """(source, 3) for these `rows` of a forward model: the normal, or in a volume the best seen."""
    if (normals := forward["normal"][rows]).any():
        return normals
    fields = forward["leadfield"][rows].astype(np.float64)
    return np.linalg.eigh(fields @ fields.mT)[1][..., -1]


@dataclass(frozen=True)
class Displacement:
    """How one subject's source departs from the group's: `shift` (3,) in m, and `tilt` (3,)."""

    shift: np.ndarray
    tilt: np.ndarray

    @classmethod
    def draw(cls, rng: np.random.Generator, jitter: float) -> Self:
        return cls(rng.normal(0, jitter, 3), rng.normal(0, tilt_of(jitter), 3))

    def field(self, forward: NamedItems, source: int) -> np.ndarray:
        """(channel,) of a unit dipole beside the template's `source`, between the grid's points."""
        row, positions = np.searchsorted(forward["sources"], [source]), forward["position"]
        normal = forward["normal"][row[0]]
        place = positions[row[0]] + self.shift - (self.shift @ normal) * normal
        near = np.linalg.norm(positions - place, axis=1).argsort()[:_NEIGHBOURS]
        # A little smoothing, since two sources of a morphed grid can coincide.
        interpolate = scipy.interpolate.RBFInterpolator(
            1000 * positions[near], np.eye(len(near)), kernel="cubic", smoothing=1.0
        )
        fields = np.tensordot(interpolate(1000 * place[None])[0], forward["leadfield"][near], 1)
        direction = directions(forward, row)[0] + self.tilt
        return direction @ fields / np.linalg.norm(direction)


def as_recorded(
    fields: np.ndarray, forward: NamedItems, sensors: NamedItems, seed: int
) -> np.ndarray:
    """(source, channel) -> (source, rank), with the errors of a real head model and real sensors.

    A head model's errors are volume currents, for which the fields of random dipoles stand.
    """
    rng, every = np.random.default_rng(seed), forward["leadfield"]
    rows = (rng.random((len(fields), _STRAY_DIPOLES)) * len(every)).astype(int)
    stray = np.einsum("sdo,sdoc->sc", rng.normal(size=(*rows.shape, 3)), every[rows])
    # An average reference must come first, or the gains would scale the reference too.
    gains = sensors["projector"] * rng.normal(1, _GAIN_ERROR, fields.shape[1])
    fields, stray = (each @ gains @ sensors["transform"].T for each in (fields, stray))
    sizes = np.linalg.norm(fields, axis=1) / np.linalg.norm(stray, axis=1)
    return fields + _MODEL_ERROR * sizes[:, None] * stray
