"""The directions along which a source's dipoles lie."""

from typing import Literal

import numpy as np

from hpcconn.numerics.blocks import fix_sign, matrix_power

Orientation = Literal["tangential", "principal", "normal", "free"]


def sphere_centre(points: np.ndarray) -> np.ndarray:
    """The centre (3,) of the least-squares sphere through `points` (point, 3)."""
    design = np.column_stack([2 * points, np.ones(len(points))])
    return np.linalg.lstsq(design, (points**2).sum(axis=1), rcond=None)[0][:3]


def tangential_directions(positions: np.ndarray, centre: np.ndarray | None = None) -> np.ndarray:
    """(source, 3) -> (source, 2, 3) unit vectors, tangential to a sphere about `centre`.

    Without a centre, the sphere is fitted to the sources.
    """
    radial = positions - (sphere_centre(positions) if centre is None else centre)
    radial /= np.linalg.norm(radial, axis=1, keepdims=True)
    first = np.cross(radial, np.eye(3)[np.abs(radial).argmin(axis=1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    return np.stack([first, np.cross(radial, first)], axis=1)


def along_principal_directions(leadfield: np.ndarray) -> np.ndarray:
    """(source, 3, channel) -> (source, 2, channel), for the two best-seen directions."""
    return strongest_plane(leadfield, leadfield @ leadfield.mT)


def orthonormal(leadfield: np.ndarray) -> np.ndarray:
    """Each source's dipoles mixed so that all directions have a field of the same size."""
    return matrix_power(leadfield @ leadfield.mT, -0.5) @ leadfield


def strongest_plane(vectors: np.ndarray, power: np.ndarray) -> np.ndarray:
    """(source, 3, channel) -> (source, 2, channel), by the largest of `power` (source, 3, 3)."""
    return fix_sign(np.linalg.eigh(power)[1].mT[:, :0:-1]) @ vectors


def orient(
    orientation: Orientation,
    leadfield: np.ndarray,
    positions: np.ndarray,
    normals: np.ndarray,
    centre: np.ndarray | None = None,
) -> np.ndarray:
    """The lead field (source, 3, channel) -> (source, 2, channel), 1 for "normal", 3 for "free".

    "tangential" is to a sphere about `centre`, or fitted to `positions` (source, 3). "normal" is
    along unit `normals` (source, 3).
    """
    if orientation == "tangential":
        return tangential_directions(positions, centre) @ leadfield
    if orientation == "principal":
        return along_principal_directions(leadfield)
    return leadfield if orientation == "free" else normals[:, None, :] @ leadfield
