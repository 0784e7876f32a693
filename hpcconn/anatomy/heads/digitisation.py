"""The landmarks and head shape that a BIDS dataset keeps beside a recording.

Units are told from the head's size: mne-bids writes metres for CTF, and calls them "cm".
"""

from __future__ import annotations

import re
from pathlib import Path

import mne
import numpy as np
from pydantic import BaseModel

from hpcconn.anatomy.heads.coregistration import (
    FEWEST_SHAPE_POINTS,
    HeadPoints,
    are_at_ears_and_nose,
    match_fiducials,
    three_points,
    without_face,
)
from hpcconn.errors import InputError, note
from hpcconn.userfiles.textfiles import JsonObject, read_json, read_text

_LANDMARKS = (("lpa", "left"), ("nas", "nasion", "na", "nz"), ("rpa", "right"))
_COILS = (("hpi-l",), ("hpi-n",), ("hpi-r",))
_X_TO_THE_NOSE = ("ctf", "4dbti", "kityokogawa")
_Y_TO_THE_NOSE = ("elektaneuromag", "neuromagelektamegin", "chietiitab", "captrak")
_QUARTER_TURN = np.array([[0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1.0]])
_ON_AXIS = 0.001  # m


class Digitisation(BaseModel, frozen=True):
    """A run's coordsystem.json files, from the farthest to the nearest, and its head shape."""

    sidecars: tuple[Path, ...]
    head_shape: Path | None


def merged_json(paths: tuple[Path, ...] | list[Path]) -> JsonObject:
    """JSON objects, of which the last one wins."""
    merged: JsonObject = {}
    for path in paths:
        merged |= read_json(path)
    return merged


def adds_points(files: Digitisation) -> bool:
    """Whether the files may say more than a recording's header does."""
    try:
        landmarks = _landmarks(merged_json(files.sidecars), None, files)
    except InputError:  # which the head's inspection reports
        return True
    return files.head_shape is not None or (landmarks is not None and _off_axes(landmarks))


def with_sidecars(points: HeadPoints, files: Digitisation, keep_fiducials: bool) -> HeadPoints:
    """`points` with the anatomical landmarks where they are not the recording's fiducials (a CTF
    system's are its head coils), and with the head shape if the recording has none."""
    sidecar = merged_json(files.sidecars)
    fiducials, shape = points.fiducials, points.shape
    landmarks = _landmarks(sidecar, fiducials, files)
    if landmarks is None or not (fiducials is None or _off_axes(landmarks)):
        landmarks = fiducials
    if files.head_shape and len(shape) < FEWEST_SHAPE_POINTS:
        try:
            shape = without_face(_head_shape(files.head_shape, sidecar, fiducials, landmarks))
        except InputError as error:
            note(f"the head is placed without its shape: {error}")
    return HeadPoints(fiducials if keep_fiducials and fiducials is not None else landmarks, shape)


def _off_axes(landmarks: np.ndarray) -> bool:
    """Landmarks on the head's axes are the fiducials that define them."""
    return bool(np.abs([*landmarks[[0, 2], 1], landmarks[1, 0], *landmarks[:, 2]]).max() > _ON_AXIS)


def _three(named: object, names: tuple[tuple[str, ...], ...] = _LANDMARKS) -> np.ndarray | None:
    """(LPA, nasion, RPA) by 3 in m, or None if `named` has no such points of a head's size."""
    if (found := three_points(named, names)) is None:
        return None
    unit = _unit(float(np.linalg.norm(found[0] - found[2])) / 2)
    return found * unit if unit and np.isfinite(found).all() else None


def _unit(radius: float) -> float | None:
    """The m in one unit, if `radius` is that of a head in m, cm or mm."""
    return next((unit for unit in (1, 0.01, 0.001) if 0.03 < radius * unit < 0.16), None)


def _frame_of(fiducials: np.ndarray) -> np.ndarray:
    """(4, 4) to the head coordinates that (LPA, nasion, RPA) define."""
    return mne.transforms.get_ras_to_neuromag_trans(*fiducials[[1, 0, 2]])


def _from_ctf_axes(fiducials: np.ndarray | None) -> np.ndarray:
    """(4, 4) to head coordinates, from an origin midway between the ears and x to the nasion."""
    if fiducials is None:
        return _QUARTER_TURN
    origin = fiducials[[0, 2]].mean(axis=0)
    forward = fiducials[1] - origin
    turn = mne.transforms.rotation(z=np.arctan2(forward[1], forward[0]))
    return mne.transforms.translation(*origin) @ turn


def _system(sidecar: JsonObject, of: str) -> str:
    return str(sidecar.get(f"{of}CoordinateSystem", sidecar.get("MEGCoordinateSystem", ""))).lower()


def _coils(sidecar: JsonObject, system: str) -> np.ndarray | None:
    named = sidecar.get("HeadCoilCoordinates") if _system(sidecar, "HeadCoil") == system else None
    return _three(named)


def _landmarks(
    sidecar: JsonObject, fiducials: np.ndarray | None, files: Digitisation
) -> np.ndarray | None:
    """The anatomical landmarks in head coordinates, if the sidecar relates them to those."""
    found = _three(sidecar.get("AnatomicalLandmarkCoordinates"))
    if found is None:
        return None
    system = _system(sidecar, "AnatomicalLandmark")
    if (coils := _coils(sidecar, system)) is not None:
        to_head = _frame_of(coils)
    elif system in _X_TO_THE_NOSE + _Y_TO_THE_NOSE:
        # mne-bids writes MNE's axes under every system's name.
        to_head = _from_ctf_axes(fiducials) if found[1, 0] > found[1, 1] else np.eye(4)
    else:
        to_head = _frame_of(found)
    found = mne.transforms.apply_trans(to_head, found)
    if not are_at_ears_and_nose(found):
        raise InputError(
            f"{files.sidecars[-1]}: AnatomicalLandmarkCoordinates are not at the left ear, the "
            "nose and the right ear. Mend or remove them, or name a transform in anatomy.trans."
        )
    return found


def _read_points(path: Path) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """(point, 3) of a Polhemus file or a list of x, y, z, and the means of its labelled points."""
    points, labelled = [], dict[str, list[list[float]]]()
    isotrak_order = iter(("nasion", "lpa", "rpa"))
    for line in read_text(path).replace("\u2212", "-").replace('"', "").split("\n"):
        # Commas separate cells only where nothing else does.
        words = re.split(r"[\s;]+", re.sub(r",\s", " ", line).strip())
        words = words[0].split(",") if len(words) == 1 else [w.replace(",", ".") for w in words]
        columns = [word.lower() for word in words]
        is_header = {"x", "y", "z"} <= set(columns) and not line.startswith(("%", "/"))
        if is_header and columns[-3:] != ["x", "y", "z"]:
            raise InputError(f"{path} must have x, y and z as its last columns, in that order.")
        try:
            x, y, z = (float(word) for word in words[-3:])
        except ValueError:
            continue
        label = words[-4].lower() if len(words) > 3 else ""
        label = next(isotrak_order, "") if label == "%f" else label
        if any(label in names for names in _LANDMARKS + _COILS):
            labelled.setdefault(label, []).append([x, y, z])
        elif len(words) < 6 and not line.startswith(("%", "#", "/")) and "hpi" not in label:
            points.append([x, y, z])
    found = np.reshape(points, (-1, 3))
    means = {label: np.mean(each, axis=0) for label, each in labelled.items()}
    return found[np.isfinite(found).all(axis=1)], means


def _head_shape(
    path: Path, sidecar: JsonObject, fiducials: np.ndarray | None, landmarks: np.ndarray | None
) -> np.ndarray:
    """(point, 3) in head coordinates. Coils or landmarks in the file place it best."""
    points, labelled = _read_points(path)
    unit = None
    if len(points) >= FEWEST_SHAPE_POINTS:
        unit = _unit(float(np.median(np.linalg.norm(points - np.median(points, axis=0), axis=1))))
    if unit is None:
        raise InputError(f"{path} does not list x, y and z of a head in m, cm or mm.")
    system = _system(sidecar, "DigitizedHeadPoints")
    if (coils := _three(labelled, _COILS)) is not None:
        to_head = _frame_of(coils)
    elif (marked := _three(labelled)) is not None:
        to_head = np.linalg.inv(match_fiducials(HeadPoints(landmarks, points), marked))
    elif system in _X_TO_THE_NOSE:
        to_head = _from_ctf_axes(fiducials)
    elif system in _Y_TO_THE_NOSE:
        to_head = np.eye(4)
    elif (coils := _coils(sidecar, system)) is not None:
        to_head = _frame_of(coils)
    else:
        raise InputError(
            f"{path} has no labelled fiducials. Set DigitizedHeadPointsCoordinateSystem in "
            "coordsystem.json to CTF or ElektaNeuromag, whichever its axes are."
        )
    return mne.transforms.apply_trans(to_head, unit * points)
