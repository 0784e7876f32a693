"""The three-layer boundary element model that EEG needs.

Surfaces are in FreeSurfer's surface coordinates, in m, from the inside out.
"""

from collections.abc import Mapping, Sequence

import mne
import numpy as np

from hpcconn.anatomy.forward.bem import dipole_sums, inside, solve_three_layers
from hpcconn.anatomy.forward.leadfields import BemModel, bem_model, model_layers
from hpcconn.anatomy.templates.cortex import Surface
from hpcconn.errors import InputError

_THICKEST_SKULL = 0.007
# Of the scalp from the inner skull. The far limit cuts off the face and the neck.
_NEAREST_SCALP, _FURTHEST_SCALP = 0.006, 0.04
_RAYS_AT_ONCE = 256


def _first_crossing(origin: np.ndarray, rays: np.ndarray, surface: Surface) -> np.ndarray:
    """(ray,) distances from `origin` to `surface` along unit `rays` (ray, 3); inf for a miss."""
    a, b, c = surface[0][surface[1].T] - origin
    # A ray meets a triangle where it is a positive mixture of the corners.
    to_corners = np.linalg.pinv(np.stack([a, b, c], axis=-1))
    distances = []
    for some in np.array_split(rays, -(-len(rays) // _RAYS_AT_ONCE)):
        shares = to_corners @ some.T
        total = np.where((shares > -1e-9).all(axis=1), shares.sum(axis=1), 0).max(axis=0)
        distances.append(np.divide(1, total, out=np.full(len(some), np.inf), where=total > 0))
    return np.concatenate(distances)


def derived_layers(inner_skull: Surface, scalp: Surface) -> list[Surface]:
    """All three on the inner skull's mesh. The outer skull is halfway to the scalp, or 7 mm."""
    vertices, triangles = inner_skull
    centre = vertices.mean(axis=0)
    radii = np.linalg.norm(vertices - centre, axis=1)
    rays = (vertices - centre) / radii[:, None]
    gap = np.clip(_first_crossing(centre, rays, scalp) - radii, _NEAREST_SCALP, _FURTHEST_SCALP)
    thickness = np.minimum(gap / 2, _THICKEST_SKULL)
    return [
        (vertices + rays * np.reshape(step, (-1, 1)), triangles) for step in (0, thickness, gap)
    ]


def checked_model(
    layers: Sequence[Surface], spacing: str, conductivity: Sequence[float]
) -> BemModel:
    try:
        return bem_model(layers, spacing, conductivity)
    except (RuntimeError, ValueError) as error:
        raise InputError(
            f"the skull and scalp make no three-layer model ({error}). Mend the surfaces, or "
            "remove bem/outer_skull.surf to have it derived from the other two."
        ) from None


def solve(model: BemModel) -> dict[str, np.ndarray]:
    """Each layer's vertices and triangles, numbered, and the `solution` for the scalp's vertices.

    Electrodes need none of the other two thirds of the whole solution.
    """
    layers = model_layers(model)
    items = {"solution": solve_three_layers(layers, [layer["sigma"] for layer in model[::-1]])}
    for number, (vertices, triangles) in enumerate(layers):
        items |= {f"vertices{number}": vertices, f"triangles{number}": triangles}
    return items


def _onto_surface(points: np.ndarray, surface: Surface) -> tuple[np.ndarray, np.ndarray]:
    """For each of `points` (point, 3), the (point, 3) corners of its triangle, and their shares.

    The triangle is the one that MNE's forward models take. Their distance to a triangle's side
    counts the product of the two sides once, where the true distance counts it twice.
    """
    first, second, third = surface[0][surface[1].T].astype(float)
    u, v = second - first, third - first
    uu, vv, uv = np.vecdot(u, u), np.vecdot(v, v), np.vecdot(u, v)
    normal = np.cross(u, v)
    axes = np.stack([u, v, normal / np.linalg.norm(normal, axis=1, keepdims=True)], axis=-1)
    to_axes, corners, shares = np.linalg.inv(axes), [], []
    for point in points:
        p, q, height = np.einsum("tij,tj->it", to_axes, point - first)
        along_u, along_v = np.clip([p + q * uv / uu / 2, q + p * uv / vv / 2], 0, 1)
        across = np.clip(((uu - uv / 2) * (1 - p) + (vv - uv / 2) * q) / (uu + vv - uv), 0, 1)
        dp, dq = np.array([[p - along_u, p, p - 1 + across], [q, q - along_v, q - across]])
        aside = np.min(dp**2 * uu + dq**2 * vv + dp * dq * uv, axis=0)
        is_above = (p >= 0) & (q >= 0) & (p + q < 1)
        nearest = np.argmin(height**2 + np.where(is_above, 0, aside))
        corners.append(surface[1][nearest])
        shares.append([1 - p[nearest] - q[nearest], p[nearest], q[nearest]])
    return np.array(corners), np.array(shares)


def electrode_leadfield(
    solved: Mapping[str, np.ndarray], electrodes: np.ndarray, trans: np.ndarray, sources: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the `sources` inside the skull, and their (source, 3, electrode) in V/(A m).

    `electrodes` (electrode, 3) and the dipoles' axes are in head coordinates, to which `trans`
    (4, 4) leads. Electrodes are moved onto the scalp. The potentials have no reference yet.
    """
    vertices = [solved[f"vertices{number}"] for number in range(3)]
    scalp = vertices[2], solved["triangles2"]
    to_mri = np.linalg.inv(trans)
    corners, shares = _onto_surface(mne.transforms.apply_trans(to_mri, electrodes), scalp)
    weights = np.einsum("ec,ecv->ve", shares, solved["solution"][corners])
    within = np.flatnonzero(inside(vertices[0], solved["triangles0"], sources)).astype(np.int32)
    fields = dipole_sums(sources[within], np.vstack(vertices), weights.astype(np.float32))
    return within, to_mri[:3, :3].T @ fields
