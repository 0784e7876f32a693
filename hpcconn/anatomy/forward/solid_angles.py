"""The coefficients of a boundary element model with linear collocation (de Munck, 1992)."""

import numpy as np

from hpcconn.numerics.jit import kernel

_EDGE_ON = 2e-6 * np.pi  # a triangle with a smaller solid angle counts for nothing, as in MNE
# Up to this ratio of an edge to the summed distances of its ends, the series are good to 1e-12.
_FAR = 0.15

_Vector = tuple[float, float, float]
_Triple = tuple[_Vector, _Vector, _Vector]


def solid_angles(
    vertices: np.ndarray, triangles: np.ndarray, observers: np.ndarray | None = None
) -> np.ndarray:
    """(vertex, observer): the solid angle, weighted by each vertex's linear basis function.

    `observers` (observer, 3) lie off the surface. By default, they are its vertices.
    """
    eyes = np.array((vertices if observers is None else observers).T, np.float64, order="C")
    angles = np.zeros((len(vertices), eyes.shape[1]))
    _add_triangles(np.array(vertices, np.float64, order="C"), triangles.astype(int), eyes, angles)
    if observers is None:
        # From a smooth surface the whole is 2 pi. What the adjoining triangles hide goes half to
        # the observer, and half to their other corners.
        hidden = 2 * np.pi - angles.sum(axis=0)
        share = hidden / (4 * np.bincount(triangles.ravel()))
        for step in (1, 2):
            np.add.at(angles, (np.roll(triangles, step, axis=1), triangles), share[triangles])
        np.fill_diagonal(angles, hidden / 2)
    return angles


@kernel(inline=True)
def _less(a: _Vector, b: _Vector) -> _Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@kernel(inline=True)
def _dot(a: _Vector, b: _Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel(inline=True)
def _cross(a: _Vector, b: _Vector) -> _Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel(inline=True)
def _row(array: np.ndarray, index: int) -> _Vector:
    return array[index, 0], array[index, 1], array[index, 2]


@kernel(fastmath=True)
def _atanh(x: float) -> float:
    s = x * x
    return x * (1 + s * (1 / 3 + s * (1 / 5 + s * (1 / 7 + s * (1 / 9 + s * (1 / 11 + s / 13))))))


@kernel(fastmath=True)
def _atan(x: float) -> float:
    s = x * x
    return x * (1 - s * (1 / 3 - s * (1 / 5 - s / 7)))


@kernel(fastmath=True)
def _add_triangles(
    vertices: np.ndarray, triangles: np.ndarray, eyes: np.ndarray, angles: np.ndarray
) -> None:
    """Series serve all observers at once, in vector registers. The few near ones are then redone.

    `eyes` is (3, observer). Logarithms and arc tangents for all would take ten times as long.
    """
    n_eyes, ex, ey, ez = eyes.shape[1], eyes[0], eyes[1], eyes[2]
    first, second, third = np.empty(n_eyes), np.empty(n_eyes), np.empty(n_eyes)
    nearness = np.empty(n_eyes)
    for triangle in range(len(triangles)):
        i, j, k = triangles[triangle, 0], triangles[triangle, 1], triangles[triangle, 2]
        corners = _row(vertices, i), _row(vertices, j), _row(vertices, k)
        for n in range(n_eyes):
            eye = ex[n], ey[n], ez[n]
            first[n], second[n], third[n], nearness[n] = _seen(corners, eye, False)
        for n in range(n_eyes):
            if nearness[n] > _FAR:
                first[n], second[n], third[n], _ = _seen(corners, (ex[n], ey[n], ez[n]), True)
        for row, weights in ((angles[i], first), (angles[j], second), (angles[k], third)):
            for n in range(n_eyes):
                row[n] += weights[n]


@kernel(inline=True)
def _seen(corners: _Triple, eye: _Vector, exact: bool) -> tuple[float, float, float, float]:
    """Each corner's share of a triangle's solid angle, and the nearness that `_FAR` bounds."""
    ab, bc = _less(corners[1], corners[0]), _less(corners[2], corners[1])
    ca, normal = _less(corners[0], corners[2]), _cross(ab, bc)
    lab, lbc, lca = np.sqrt(_dot(ab, ab)), np.sqrt(_dot(bc, bc)), np.sqrt(_dot(ca, ca))
    a, b, c = _less(corners[0], eye), _less(corners[1], eye), _less(corners[2], eye)
    la, lb, lc = np.sqrt(_dot(a, a)), np.sqrt(_dot(b, b)), np.sqrt(_dot(c, c))
    volume = _dot(a, normal)
    spread = la * lb * lc + _dot(a, b) * lc + _dot(a, c) * lb + _dot(b, c) * la
    uab, ubc, uca = lab / (la + lb), lbc / (lb + lc), lca / (lc + la)
    if exact:
        angle = 2 * np.arctan2(volume, spread) if la * lb * lc > 0 else 0.0
        gab, gbc, gca = np.arctanh(uab), np.arctanh(ubc), np.arctanh(uca)
    else:
        angle = 2 * _atan(volume / spread)
        gab, gbc, gca = _atanh(uab), _atanh(ubc), _atanh(uca)
    # The means of 1 / distance along the edges, and the edges weighted by them.
    gab, gbc, gca = gab * (2 / lab), gbc * (2 / lbc), gca * (2 / lca)
    rim = (
        gab * ab[0] + gbc * bc[0] + gca * ca[0],
        gab * ab[1] + gbc * bc[1] + gca * ca[1],
        gab * ab[2] + gbc * bc[2] + gca * ca[2],
    )
    scale = 1 / _dot(normal, normal)
    first = (_dot(b, _cross(bc, normal)) * angle + volume * _dot(bc, rim)) * scale
    second = (_dot(c, _cross(ca, normal)) * angle + volume * _dot(ca, rim)) * scale
    if abs(angle) < _EDGE_ON:
        first = second = angle = 0.0
    return first, second, angle - first - second, max(uab, ubc, uca)
