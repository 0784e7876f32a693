"""A subject's skull, scalp and landmarks: from its MRI, or else fitted from the template.

Everything is in FreeSurfer's surface coordinates ("MRI"), in m.
"""

import shlex
from collections.abc import Callable
from pathlib import Path

import mne
import numpy as np
import scipy

from hpcconn.anatomy.templates.cortex import (
    Head,
    Surface,
    built_in_file,
    read_surface,
    vertex_normals,
)
from hpcconn.errors import InputError
from hpcconn.userfiles.damage import opening
from hpcconn.userfiles.reader_warnings import reading

_SCALP_FILES = ("bem/*-head.fif", "bem/outer_skin.surf", "bem/*-head-dense.fif", "surf/lh.seghead")
_SKULL_MARGIN = 0.002  # between the white surface and a fitted skull
_MOST_GROWTH = 1.2


def scalp_file(folder: Path | None) -> Path | None:
    """Of a FreeSurfer subject, or of the built-in fsaverage for None."""
    return _first(folder, _SCALP_FILES, "head")


def fiducials_file(folder: Path | None) -> Path | None:
    return _first(folder, ("bem/*-fiducials.fif",), "fiducials")


def _first(folder: Path | None, patterns: tuple[str, ...], built_in: str) -> Path | None:
    found = (
        [path for pattern in patterns for path in sorted(folder.glob(pattern))] if folder else []
    )
    if not found and (folder is None or folder.name == "fsaverage"):
        return built_in_file(built_in)
    return next((path for path in found if not path.name.startswith(".")), None)


def read_scalp(path: Path) -> Surface:
    return read_surface(path, mne.io.constants.FIFF.FIFFV_BEM_SURF_ID_HEAD)


def read_fiducials(path: Path) -> np.ndarray:
    """(LPA, nasion, RPA) by 3, from an MNE fiducials file."""
    with opening(path, "is not a whole fiducials file ({error}). Save it anew."), reading(path):
        points, frame = mne.io.read_fiducials(path)
    in_mri = frame == mne.io.constants.FIFF.FIFFV_COORD_MRI
    if not in_mri or sorted(point["ident"] for point in points) != [1, 2, 3]:
        raise InputError(f"{path} must hold the three landmarks in MRI coordinates. Save it anew.")
    return np.array([point["r"] for point in sorted(points, key=lambda p: p["ident"])], float)


def height_above(surface: Surface) -> Callable[[np.ndarray], np.ndarray]:
    """A function: how far (point, 3) lie from the tangent planes of their nearest vertices."""
    vertices, tree, normals = surface[0], scipy.spatial.KDTree(surface[0]), vertex_normals(*surface)

    def heights(points: np.ndarray) -> np.ndarray:
        nearest = tree.query(points)[1]
        return np.sum((points - vertices[nearest]) * normals[nearest], axis=1)

    return heights


def template_to_subject(template: Head, head: Head) -> np.ndarray:
    """The (4, 4) affine map that best takes the template's cortex to the subject's.

    FreeSurfer's spherical registration says which points correspond.
    """
    if template.white == head.white:
        return np.eye(4)
    sources, targets = [], []
    for side in (0, 1):
        spheres = [read_surface(each.registered_sphere[side])[0] for each in (template, head)]
        unit = [points / np.linalg.norm(points, axis=1)[:, None] for points in spheres]
        step = max(1, len(unit[0]) // 2500)
        matches = scipy.spatial.KDTree(unit[1]).query(unit[0][::step])[1]
        sources.append(read_surface(template.white[side])[0][::step])
        targets.append(read_surface(head.white[side])[0][matches])
    source = np.vstack(sources)
    affine = np.eye(4)
    affine[:3] = np.linalg.lstsq(np.c_[source, np.ones(len(source))], np.vstack(targets))[0].T
    return affine


def watershed_command(head: Head) -> str:
    folder = head.white[0].parents[1]
    return shlex.join(["mne", "watershed_bem", "-s", folder.name, "-d", str(folder.parent)])


def fitted_inner_skull(template: Head, head: Head) -> Surface:
    """The template's inner skull, shaped to the subject's cortex and grown to enclose it."""
    vertices, triangles = read_surface(template.inner_skull)
    vertices = mne.transforms.apply_trans(template_to_subject(template, head), vertices)
    centre = vertices.mean(axis=0)
    skull = vertices - centre
    cortex = np.vstack([read_surface(path)[0] for path in head.white]) - centre
    walls, depths = np.linalg.norm(skull, axis=1), np.linalg.norm(cortex, axis=1)
    behind = scipy.spatial.KDTree(skull / walls[:, None]).query(cortex / depths[:, None])[1]
    growth = max(1.0, np.max((depths + _SKULL_MARGIN) / walls[behind]))
    if growth > _MOST_GROWTH:
        raise InputError(
            f"{head.inner_skull} does not exist, and the template's skull does not fit this "
            f"cortex. Make it with FreeSurfer's mri_watershed: {watershed_command(head)}"
        )
    return centre + growth * skull, triangles


def inner_skull(head: Head, template_head: Head) -> Surface:
    """The subject's inner skull, or else the template's, fitted to the subject's cortex."""
    if head.inner_skull.is_symlink() or head.inner_skull.exists():
        return read_surface(head.inner_skull)
    return fitted_inner_skull(template_head, head)
