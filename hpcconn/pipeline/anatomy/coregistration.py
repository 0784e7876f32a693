"""Where each head lies under the sensors."""

from __future__ import annotations

import mne
import numpy as np

from hpcconn.anatomy.forward import leadfields
from hpcconn.anatomy.heads import coregistration, head_surfaces, placeholders
from hpcconn.anatomy.heads.digitisation import with_sidecars
from hpcconn.anatomy.heads.landmarks import Landmarks
from hpcconn.anatomy.templates.cortex import Head, Surface, read_surface
from hpcconn.errors import InputError, note
from hpcconn.outputs.items import NamedItems
from hpcconn.recordings.datasets.heads import Placement
from hpcconn.recordings.raw import meg_names
from hpcconn.recordings.sensors.electrodes import eeg_names, electrode_positions
from hpcconn.recordings.signal_space import read_header_bytes, sensor_positions
from hpcconn.store.arrays import Arrays, Items

_LARGE_ERROR = 0.01  # m
# Of the template's size. A newborn's head measures about 0.6 of an adult's.
_USUAL_SCALES, _POSSIBLE_SCALES = (0.8, 1.15), (0.5, 1.3)


def place_head(info: mne.Info, placed: Placement) -> NamedItems:
    """`trans` (4, 4) from MRI to head coordinates, its `method`, and its `error` in m.

    The error is the head shape's median distance from the scalp; without a head shape, or when
    only the landmarks come from the subject, the landmarks' mean distance. The electrodes'
    median distance from the scalp counts where it is larger.
    Where a `scale` is given too, `trans` applies to MRI coordinates multiplied by it.
    """
    points = coregistration.head_points(info)
    to_subject = np.eye(4)
    if not (placed.own_scalp and placed.own_fiducials):
        to_subject = head_surfaces.template_to_subject(placed.template, placed.head)

    def fitted(vertices: np.ndarray, is_subjects: bool) -> np.ndarray:
        return vertices if is_subjects else mne.transforms.apply_trans(to_subject, vertices)

    scalp = fiducials = None
    if placed.scalp:
        vertices, triangles = head_surfaces.read_scalp(placed.scalp)
        scalp = fitted(vertices, placed.own_scalp), triangles
    if placed.fiducials:
        fiducials = fitted(head_surfaces.read_fiducials(placed.fiducials), placed.own_fiducials)
    marked = _marked_landmarks(placed.landmarks)
    if placed.digitisation:
        # Fiducials marked with `mne coreg` were matched to those in the recording's header.
        from_mne = marked is None and placed.own_fiducials and placed.head != placed.template
        points = with_sidecars(points, placed.digitisation, keep_fiducials=from_mne)
    exact_landmarks = marked is not None or placed.own_fiducials
    fiducials = fiducials if marked is None else marked
    trust_scalp = placed.own_scalp or not exact_landmarks
    scale = None
    if placed.scaled and fiducials is not None and (scale := _scale(points, fiducials, scalp)):
        fiducials, scalp = scale * fiducials, scalp and (scale * scalp[0], scalp[1])

    if placed.trans:
        method, to_mri = "file", np.linalg.inv(leadfields.read_trans(placed.trans)["trans"])
    elif fiducials is None:
        raise InputError(
            f"{placed.head.white[0].parents[1]} has no bem/*-fiducials.fif, nor has the template. "
            "Mark them with `mne coreg`, or name the transforms in anatomy.trans."
        )
    elif marked is None and scalp and trust_scalp and coregistration.can_fit_shape(points):
        method, to_mri = "head shape", coregistration.fit_head_shape(points, fiducials, scalp)
    else:
        method = "fiducials" if marked is None else "landmarks"
        to_mri = coregistration.match_fiducials(points, fiducials)
        if points.fiducials is None and _misses_helmet(info, placed.head, to_mri):
            method, to_mri = "assumed", coregistration.centre_in_helmet(info, fiducials)
            note(
                "a recording has no usable landmarks and an impossible head position, so the head "
                "is ASSUMED to lie in the middle of the helmet. Sources may be off by centimetres: "
                "mend the digitisation, or name a transform in anatomy.trans"
            )

    error = coregistration.shape_error(points, to_mri, scalp) if scalp and trust_scalp else None
    if error is None and fiducials is not None:
        error = coregistration.fiducial_error(points, to_mri, fiducials)
    if scalp and (names := eeg_names(info)):
        # A cap is too near a sphere to be fitted: that turned a standard one by 5 degrees.
        electrodes = mne.transforms.apply_trans(to_mri, electrode_positions(info, names))
        error = max(error or 0, _gap_to_scalp(electrodes, scalp))
    trans = np.linalg.inv(to_mri)
    drawn = scalp[0][:: max(1, len(scalp[0]) // 2000)] if scalp else np.zeros((0, 3))
    return {
        "trans": trans,
        "method": method,
        "error": error,
        "shape": points.shape,
        "scalp": mne.transforms.apply_trans(trans, drawn),
    } | ({"scale": scale} if scale else {})


def _gap_to_scalp(positions: np.ndarray, scalp: Surface) -> float:
    """The electrodes' median distance. Moving them onto the scalp would hide a wrong transform."""
    if (gap := np.median(np.abs(head_surfaces.height_above(scalp)(positions)))) > 2 * _LARGE_ERROR:
        raise InputError(
            f"its electrodes lie a median of {1e3 * gap:.0f} mm from the scalp. Check "
            "input.montage and anatomy.trans, or set anatomy.scale_template."
        )
    return float(gap)


def _scale(
    points: coregistration.HeadPoints, fiducials: np.ndarray, scalp: Surface | None
) -> float | None:
    if points.fiducials is None:
        note("a recording has no usable landmarks, so the template is not scaled to its head")
        return None
    scale = coregistration.fit_scale(points, fiducials, scalp)
    size = f"the digitised head is {scale:.2f} times the template's size"
    if not _POSSIBLE_SCALES[0] <= scale <= _POSSIBLE_SCALES[1]:
        raise InputError(
            f"{size}, which no head is. Check the units of its points, name a transform in "
            "anatomy.trans, or remove anatomy.scale_template."
        )
    if scalp is None or not coregistration.can_fit_shape(points):
        note(
            "without a head shape, the template is scaled to the fiducials alone. Where the ears "
            "were marked otherwise than the template's, that can be off by 10% or more"
        )
    if not _USUAL_SCALES[0] <= scale <= _USUAL_SCALES[1]:
        note(f"{size}, which is unusual for an adult. Check its fiducials and head shape")
    return scale


def _misses_helmet(info: mne.Info, head: Head, to_mri: np.ndarray) -> bool:
    unlocated = placeholders.unlocated_sensors(info)
    names = [name for name in meg_names(info) if name not in unlocated]
    if info["dev_head_t"] is None or not names:  # which the recording's inspection reports
        return False
    cortex = np.vstack([read_surface(path)[0] for path in head.white])
    cortex = mne.transforms.apply_trans(np.linalg.inv(to_mri), cortex[:: len(cortex) // 300 + 1])
    return leadfields.helmet_problem(cortex, sensor_positions(info, names)) is not None


def _marked_landmarks(landmarks: Landmarks | None) -> np.ndarray | None:
    if landmarks is None:
        return None
    if landmarks.caveat:
        note(landmarks.caveat)
    if not landmarks.voxels:
        return None
    for path in (landmarks.image, landmarks.t1):
        if not (path.is_file() and path.stat().st_size):
            note(f"{path} is missing or empty, so the head is fitted without the BIDS landmarks")
            return None
    return coregistration.landmarks_in_surface_frame(
        landmarks.image, landmarks.voxels, landmarks.t1
    )


def coregister(sensors: Arrays, placed: Placement) -> Items:
    found = place_head(read_header_bytes(sensors["info"]), placed)
    if (found["error"] or 0) > _LARGE_ERROR:
        note(f"the coregistration ({found['method']}) is off by {1e3 * found['error']:.0f} mm")
    return found
