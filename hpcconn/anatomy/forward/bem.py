"""Lead fields in boundary element models, by linear collocation: one layer for MEG, three for EEG.

The models are those of `mne.make_forward_solution`, which the tests hold them to. There they would
be most of a study's time (docs/performance.md). The conductivity of a single layer cancels.
Surfaces are closed, with outward normals.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from hpcconn.anatomy.forward.solid_angles import solid_angles
from hpcconn.numerics.jit import kernel

_MU_0_OVER_4_PI = 1e-7
_BLOCK_SOURCES = 256
# Where volume currents cancel more of a dipole's primary field, float32's rounding exceeds 6e-7.
_MOST_CANCELLED = 3
_ISOLATING_SKULL = 0.1  # of the brain's conductivity, as in MNE

# The float32 LU factors (vertex, vertex) of a model's equations, and their pivots (vertex,).
Solution = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Coils:
    """Integration points. Channel i has those from `starts[i]` to `starts[i + 1]`.

    points: (point, 3), m. directions: (point, 3), the coil's normal times the point's weight.
    """

    points: np.ndarray
    directions: np.ndarray
    starts: np.ndarray


def _equations(angles: np.ndarray) -> np.ndarray:
    """(observer, vertex) in LAPACK's order, in the place of `angles` (vertex, observer)."""
    angles *= -1 / (2 * np.pi)
    angles += 1 / len(angles)  # fixes the potential's free constant
    angles[np.diag_indices(len(angles))] += 1
    return angles.T


def solve_one_layer(vertices: np.ndarray, triangles: np.ndarray) -> Solution:
    """It depends on the shape alone, and so serves the surface at any place and size."""
    equations = _equations(solid_angles(vertices, triangles)).astype(np.float32)
    factors, pivots = scipy.linalg.lu_factor(equations, overwrite_a=True, check_finite=False)
    return factors.T, pivots


def solve_three_layers(
    layers: Sequence[tuple[np.ndarray, np.ndarray]], conductivity: Sequence[float]
) -> np.ndarray:
    """Float32 (scalp vertex, vertex of any layer): potentials from those of `dipole_sums`.

    `layers` (vertices, triangles) and their `conductivity` in S/m go from the inside out.
    """

    def solved(angles: np.ndarray, right: np.ndarray) -> np.ndarray:
        factors = scipy.linalg.lu_factor(_equations(angles), overwrite_a=True, check_finite=False)
        return scipy.linalg.lu_solve(factors, right, trans=1, overwrite_b=True, check_finite=False)

    sizes = [len(vertices) for vertices, _ in layers]
    spans = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
    within, beyond = np.array(conductivity), np.array([*conductivity[1:], 0])
    angles = np.empty((sum(sizes), sum(sizes)))
    for seen, seeing in np.ndindex(3, 3):
        block = solid_angles(*layers[seen], None if seen == seeing else layers[seeing][0])
        contrast = (within - beyond)[seen] / (within + beyond)[seeing]
        np.multiply(block, contrast, out=angles[spans[seen], spans[seeing]])
    weights = solved(angles, np.eye(len(angles), sizes[2], sizes[2] - len(angles), order="F"))
    del angles
    if (ratio := within[1] / within[0]) <= _ISOLATING_SKULL:
        # Little current leaves such a skull, so the brain is solved alone first
        # (Hamalainen and Sarvas, 1989).
        weights[spans[0]] -= 2 * solved(solid_angles(*layers[0]), weights[spans[0]].copy())
        weights *= ratio
    weights *= np.repeat(1 / (2 * np.pi * (within + beyond)), sizes)[:, None]
    return weights.T.astype(np.float32)


def dipole_sums(sources: np.ndarray, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(source, 3, n): sums by `weights` (point, n) of each dipole's free potential.

    That is offset / distance³, from `sources` (source, 3) to `points` (point, 3). The sums have
    the precision of the weights.
    """
    sources, points = (np.array(each, np.float64, order="C") for each in (sources, points.T))
    weights = np.ascontiguousarray(weights)
    sums = np.empty((len(sources), 3, weights.shape[1]), weights.dtype)
    potentials = np.empty((_BLOCK_SOURCES, 3, len(weights)), weights.dtype)
    for start in range(0, len(sources), _BLOCK_SOURCES):
        into = sums[start : start + _BLOCK_SOURCES]
        _free_potential(sources[start : start + _BLOCK_SOURCES], points, potentials)
        rows = potentials[: len(into)].reshape(-1, len(weights))
        np.matmul(rows, weights, out=into.reshape(len(rows), -1))
    return sums


def bem_leadfield(
    vertices: np.ndarray,
    triangles: np.ndarray,
    solution: Solution,
    coils: Coils,
    sources: np.ndarray,
) -> np.ndarray:
    """(source, 3, channel) in T/(Am) or T/(Am²), for `sources` (source, 3) inside the surface.

    The surface is in the frame of the coils and sources.
    """
    a, b, c = vertices[triangles.T]
    areas = np.zeros_like(vertices)
    np.add.at(areas, triangles.ravel(), np.repeat(np.cross(b - a, c - a) / 6, 3, axis=0))
    points = np.ascontiguousarray(coils.points.T)
    directions = np.ascontiguousarray(coils.directions.T)
    # A patch of potential V has the field of a current dipole of -V times its area vector.
    from_patches = -areas[:, None, :] @ _free_field(vertices, points, directions, coils.starts)
    factors = solution[0].T, solution[1].copy()  # SciPy writes to the pivots
    right = (from_patches[:, 0] / (2 * np.pi)).astype(np.float32)
    transfer = scipy.linalg.lu_solve(factors, right, trans=1, check_finite=False)

    fields = _free_field(sources, points, directions, coils.starts)
    secondary = dipole_sums(sources, vertices, transfer)
    fields += secondary
    deep = _power(secondary) > _MOST_CANCELLED**2 * _power(fields)
    fields[deep] += dipole_sums(sources[deep], vertices, transfer.astype(float)) - secondary[deep]
    fields *= _MU_0_OVER_4_PI
    return fields


def _power(fields: np.ndarray) -> np.ndarray:
    return np.einsum("soc,soc->s", fields, fields)


@kernel(fastmath=True)
def _free_field(
    sources: np.ndarray, points: np.ndarray, directions: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    fields = np.zeros((len(sources), 3, len(starts) - 1))
    fx, fy, fz = np.empty(starts[-1]), np.empty(starts[-1]), np.empty(starts[-1])
    px, py, pz = points[0], points[1], points[2]
    nx, ny, nz = directions[0], directions[1], directions[2]
    for source in range(len(sources)):
        sx, sy, sz = sources[source]
        for k in range(len(px)):
            x, y, z = px[k] - sx, py[k] - sy, pz[k] - sz
            squared = x * x + y * y + z * z
            scale = 1 / (squared * np.sqrt(squared))
            fx[k] = (y * nz[k] - z * ny[k]) * scale
            fy[k] = (z * nx[k] - x * nz[k]) * scale
            fz[k] = (x * ny[k] - y * nx[k]) * scale
        for channel in range(len(starts) - 1):
            x = y = z = 0.0
            for k in range(starts[channel], starts[channel + 1]):
                x, y, z = x + fx[k], y + fy[k], z + fz[k]
            fields[source, 0, channel] = x
            fields[source, 1, channel] = y
            fields[source, 2, channel] = z
    return fields


@kernel(fastmath=True)
def _free_potential(sources: np.ndarray, surface: np.ndarray, potentials: np.ndarray) -> None:
    px, py, pz = surface[0], surface[1], surface[2]
    for source in range(len(sources)):
        sx, sy, sz = sources[source]
        vx, vy, vz = potentials[source, 0], potentials[source, 1], potentials[source, 2]
        for k in range(len(px)):
            x, y, z = px[k] - sx, py[k] - sy, pz[k] - sz
            squared = x * x + y * y + z * z
            scale = 1 / (squared * np.sqrt(squared))
            vx[k], vy[k], vz[k] = x * scale, y * scale, z * scale


def inside(vertices: np.ndarray, triangles: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Whether each of `points` (point, 3) lies inside the closed surface."""
    # A ray along an oblique axis, so that it meets no edge of a regular mesh exactly.
    oblique = np.linalg.qr(np.sqrt([[2, 3, 5], [13, 7, 11], [17, 23, 19]]))[0]
    corners = np.ascontiguousarray((vertices @ oblique)[triangles].transpose(1, 2, 0))
    return _crossings(corners, points @ oblique) % 2 == 1


@kernel()
def _crossings(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    counts = np.zeros(len(points), np.int64)
    for point in range(len(points)):
        x, y, z = points[point]
        count = 0
        for t in range(corners.shape[2]):
            ax, ay = corners[0, 0, t] - x, corners[0, 1, t] - y
            bx, by = corners[1, 0, t] - x, corners[1, 1, t] - y
            cx, cy = corners[2, 0, t] - x, corners[2, 1, t] - y
            u, v, w = bx * cy - by * cx, cx * ay - cy * ax, ax * by - ay * bx
            height = (
                u * (corners[0, 2, t] - z) + v * (corners[1, 2, t] - z) + w * (corners[2, 2, t] - z)
            )
            count += (u * v > 0) & (v * w > 0) & (height * u > 0)
        counts[point] = count
    return counts
