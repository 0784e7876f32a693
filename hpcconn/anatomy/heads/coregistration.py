"""The head-to-MRI transform, from landmarks and the digitised head shape. Units are m."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
import scipy

from hpcconn.anatomy.heads.head_surfaces import height_above
from hpcconn.anatomy.heads.placeholders import USUAL_HELMET_CENTRE, helmet_centre
from hpcconn.anatomy.templates.cortex import Surface
from hpcconn.errors import InputError
from hpcconn.userfiles.textfiles import JsonObject

_LANDMARK_NAMES = (("lpa",), ("nas", "nasion"), ("rpa",))
FEWEST_SHAPE_POINTS = 20
_LANDMARK_WEIGHT = 0.02


@dataclass(frozen=True)
class HeadPoints:
    """What was digitised, in head coordinates."""

    fiducials: np.ndarray | None  # (LPA, nasion, RPA) by 3
    shape: np.ndarray  # (point, 3)


def head_points(info: mne.Info) -> HeadPoints:
    fiff = mne.io.constants.FIFF
    points = [each for each in info["dig"] or [] if each["coord_frame"] == fiff.FIFFV_COORD_HEAD]
    cardinal = {p["ident"]: p["r"] for p in points if p["kind"] == fiff.FIFFV_POINT_CARDINAL}
    fiducials = None
    if {1, 2, 3} <= cardinal.keys():
        found = np.array([cardinal[ident] for ident in (1, 2, 3)], float)
        fiducials = found if are_at_ears_and_nose(found) else None
    shape = np.reshape([p["r"] for p in points if p["kind"] == fiff.FIFFV_POINT_EXTRA], (-1, 3))
    return HeadPoints(fiducials, without_face(shape))


def are_at_ears_and_nose(landmarks: np.ndarray) -> bool:
    """(LPA, nasion, RPA) define the head's axes, so points elsewhere are mislabelled."""
    lpa, nasion, rpa = landmarks
    return bool(lpa[0] < -0.03 and nasion[1] > 0.03 and rpa[0] > 0.03)


def without_face(shape: np.ndarray) -> np.ndarray:
    """Faces are often removed from MRIs, and a template's is nobody's."""
    on_face = (shape[:, 2] < 0) & (shape[:, 1] > 0)
    return shape[~on_face].astype(float)


def three_points(named: object, aliases: tuple[tuple[str, ...], ...]) -> np.ndarray | None:
    """(3, 3): the first point in the dict `named` for each group of `aliases`, if all are there."""
    by_name = {key.lower(): at for key, at in named.items()} if isinstance(named, dict) else {}
    try:
        found = [next(by_name[name] for name in names if name in by_name) for names in aliases]
        return np.array(found, float).reshape(3, 3)
    except (StopIteration, ValueError, TypeError):
        return None


def landmarks_in_surface_frame(image: Path, voxels: JsonObject, t1: Path) -> np.ndarray:
    """(LPA, nasion, RPA) by 3, from BIDS landmarks in voxels of `image` and FreeSurfer's `t1`."""
    import nibabel

    if (marked := three_points(voxels, _LANDMARK_NAMES)) is None:
        raise InputError(
            f"The sidecar of {image} needs LPA, RPA and NAS in AnatomicalLandmarkCoordinates, "
            f"with three numbers each. It has {dict(voxels)}."
        )
    try:
        scanner = mne.transforms.apply_trans(nibabel.load(image).affine, marked)
        header = nibabel.load(t1).header
    except Exception as error:
        raise InputError(f"{image} or {t1} is not a readable image ({error}).") from error
    return (
        mne.transforms.apply_trans(header.get_vox2ras_tkr() @ header.get_ras2vox(), scanner) / 1000
    )


def match_fiducials(points: HeadPoints, mri_fiducials: np.ndarray) -> np.ndarray:
    """The rigid (4, 4) head-to-MRI transform that best matches the three landmarks.

    Without digitised landmarks, the axes that they define are matched.
    """
    lpa, nasion, rpa = mri_fiducials
    if points.fiducials is None:
        return np.linalg.inv(mne.transforms.get_ras_to_neuromag_trans(nasion, lpa, rpa))
    head_centre, mri_centre = points.fiducials.mean(axis=0), mri_fiducials.mean(axis=0)
    rotation = scipy.spatial.transform.Rotation.align_vectors(
        mri_fiducials - mri_centre, points.fiducials - head_centre
    )[0]
    trans = np.eye(4)
    trans[:3, :3] = rotation.as_matrix()
    trans[:3, 3] = mri_centre - rotation.apply(head_centre)
    return trans


def centre_in_helmet(info: mne.Info, mri_fiducials: np.ndarray) -> np.ndarray:
    """The (4, 4) head-to-MRI transform that puts the head upright in the middle of the helmet."""
    device_to_head = mne.transforms.translation(*(USUAL_HELMET_CENTRE - helmet_centre(info)))
    to_mri = match_fiducials(HeadPoints(None, np.zeros((0, 3))), mri_fiducials)
    return to_mri @ device_to_head @ np.linalg.inv(info["dev_head_t"]["trans"])


def can_fit_shape(points: HeadPoints) -> bool:
    return points.fiducials is not None and len(points.shape) >= FEWEST_SHAPE_POINTS


def fit_head_shape(points: HeadPoints, mri_fiducials: np.ndarray, scalp: Surface) -> np.ndarray:
    """The (4, 4) transform from the landmarks, refined by fitting the head shape to the scalp.

    Distances are to the surface. `mne.coreg.Coregistration` measures them to its vertices, and on
    a coarse scalp such as fsaverage's stops several mm from the best fit.
    """
    return _fit(points, mri_fiducials, scalp, None)[0]


def fit_scale(points: HeadPoints, mri_fiducials: np.ndarray, scalp: Surface | None) -> float:
    """The size of the digitised head over the MRI's: from its shape, or else its landmarks."""
    assert points.fiducials is not None
    head, mri = (
        np.linalg.norm(each - each.mean(axis=0)) for each in (points.fiducials, mri_fiducials)
    )
    if scalp is None or not can_fit_shape(points):
        return float(head / mri)
    return _fit(points, mri_fiducials, scalp, float(head / mri))[1]


def _fit(
    points: HeadPoints, mri_fiducials: np.ndarray, scalp: Surface, first_scale: float | None
) -> tuple[np.ndarray, float]:
    """The transform to the scaled MRI, and that scale, which stays 1 without `first_scale`."""
    fiducials = points.fiducials
    assert fiducials is not None
    start = match_fiducials(points, (first_scale or 1.0) * mri_fiducials)
    heights = height_above(scalp)

    def transform(change: np.ndarray) -> tuple[np.ndarray, float]:
        step = mne.transforms.translation(*change[3:6])
        angles = change[:3] / 0.1  # the changes are arcs, in m
        step[:3, :3] = scipy.spatial.transform.Rotation.from_rotvec(angles).as_matrix()
        return start @ step, float(first_scale * np.exp(change[6] / 0.1)) if first_scale else 1.0

    def misfit(change: np.ndarray) -> np.ndarray:
        trans, scale = transform(change)
        landmarks = mne.transforms.apply_trans(trans, fiducials) - scale * mri_fiducials
        shape = mne.transforms.apply_trans(trans, points.shape)
        return np.r_[scale * heights(shape / scale), weight * landmarks.ravel()]

    # A head is nearly a sphere, so the landmarks must keep a say however many points there are.
    weight = _LANDMARK_WEIGHT * np.sqrt(len(points.shape))
    unchanged = np.zeros(7 if first_scale else 6)
    fit = scipy.optimize.least_squares(
        misfit, unchanged, loss="soft_l1", f_scale=0.003, x_scale=0.001, gtol=None
    )
    return transform(fit.x)


def shape_error(points: HeadPoints, trans: np.ndarray, scalp: Surface) -> float | None:
    """The median distance of the head shape from the scalp, or None without a head shape."""
    if len(points.shape) < FEWEST_SHAPE_POINTS:
        return None
    heights = height_above(scalp)(mne.transforms.apply_trans(trans, points.shape))
    return float(np.median(np.abs(heights)))


def fiducial_error(
    points: HeadPoints, trans: np.ndarray, mri_fiducials: np.ndarray
) -> float | None:
    """The mean distance between the digitised landmarks and the MRI's."""
    if points.fiducials is None:
        return None
    offsets = mne.transforms.apply_trans(trans, points.fiducials) - mri_fiducials
    return float(np.linalg.norm(offsets, axis=1).mean())
