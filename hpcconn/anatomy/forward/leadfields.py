"""Lead fields in template order: computed with a one-layer head model, or read ready-made."""

from __future__ import annotations

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

import mne
import numpy as np
import scipy

from hpcconn.anatomy.forward.bem import Solution, bem_leadfield, inside, solve_one_layer
from hpcconn.anatomy.forward.coils import coils_in_head, compensation, modelled_sensors
from hpcconn.anatomy.templates.cortex import (
    Both,
    Surface,
    morphed_vertices,
    read_surface,
    write_surface,
)
from hpcconn.errors import InputError
from hpcconn.methods.inverse.orientations import sphere_centre
from hpcconn.numerics.blocks import times_matrix
from hpcconn.userfiles.damage import opening
from hpcconn.userfiles.reader_warnings import reading
from hpcconn.userfiles.textfiles import channel_key, channels_not_among

BemModel = list[dict[str, Any]]  # MNE's surfaces, from the outside in

_LAYERS = ("inner_skull", "outer_skull", "outer_skin")


@dataclass(frozen=True)
class Forward:
    """
    sources: (source,), rising indices of the template's grid.
    leadfield: (source, 3, channel), for dipoles along the head's axes.
    position, normal: (source, 3), in head coordinates.
    """

    sources: np.ndarray
    leadfield: np.ndarray
    position: np.ndarray
    normal: np.ndarray

    def stored(self) -> dict[str, np.ndarray]:
        """With the lead field in float32, as in MNE's files."""
        return vars(self) | {"leadfield": self.leadfield.astype(np.float32, copy=False)}


def read_trans(path: Path) -> mne.Transform:
    """The transform from MRI to head coordinates, whichever way the file has it."""
    with opening(path, "holds no transform ({error}). Save it anew with MNE."), reading(path):
        trans = mne.read_trans(path)
    frames = mne.io.constants.FIFF
    if trans["from"] == frames.FIFFV_COORD_HEAD:
        trans = mne.transforms.invert_transform(trans)
    if (trans["from"], trans["to"]) != (frames.FIFFV_COORD_MRI, frames.FIFFV_COORD_HEAD):
        raise InputError(f"{path} is not between head and MRI coordinates. Coregister again.")
    if (shift := np.linalg.norm(trans["trans"][:3, 3])) > 1:
        raise InputError(f"{path} moves the head by {shift:.0f} m. Convert millimetres to metres.")
    return trans


def helmet_problem(cortex: np.ndarray, sensors: np.ndarray) -> str | None:
    """Why points of the `cortex` cannot lie under these `sensors`; both (n, 3), head frame."""
    distances = np.linalg.norm(cortex[:, None] - sensors, axis=2)
    nearest = sensors[distances.argmin(axis=1)]
    outside = np.mean(((cortex - nearest) * (nearest - sphere_centre(sensors))).sum(axis=1) > 0)
    if outside > 0.03:
        return f"puts {outside:.0%} of the brain outside the helmet"
    if (gap := np.quantile(distances.min(axis=1), 0.25)) > 0.08:
        return f"puts the brain outside the helmet, mostly over {gap * 100:.0f} cm from any sensor"
    return None


@cache
def _icosahedron(grade: int) -> Surface:
    """MNE would unpack this file twice for each surface, which takes longer than to solve it."""
    path = str(resources.files("mne").joinpath("data", "icos.fif.gz"))
    sphere = mne.read_bem_surfaces(path, s_id=9000 + grade, verbose="error")
    return sphere["rr"], sphere["tris"]


def _coarsened(surface: Surface, fine: int, grade: int) -> Surface:
    (points, triangles), coarse = _icosahedron(fine), _icosahedron(grade)
    if not np.array_equal(triangles, surface[1]):
        raise RuntimeError("its triangles are not in the order of a subdivided icosahedron")
    return surface[0][scipy.spatial.KDTree(points).query(coarse[0])[1]], coarse[1]


def bem_model(layers: Sequence[Surface], spacing: str, conductivity: Sequence[float]) -> BemModel:
    """MNE's checked model of one or three `layers`, at `spacing` if they are finer icosahedra."""
    grade = int(spacing[3:])
    finer = {10 * 4**level + 2: level for level in range(grade + 1, 8)}
    if all(len(vertices) in finer for vertices, _ in layers):
        layers = [_coarsened(layer, finer[len(layer[0])], grade) for layer in layers]
    with tempfile.TemporaryDirectory() as folder:
        for name, surface in zip(_LAYERS, layers, strict=False):
            write_surface(Path(folder, "s", "bem", f"{name}.surf"), *surface)
        return mne.make_bem_model("s", None, conductivity, folder, verbose="error")


def model_layers(model: BemModel) -> list[Surface]:
    """The meshes of MNE's model, from the inside out."""
    return [(np.array(s["rr"], np.float64), np.array(s["tris"], np.int32)) for s in model[::-1]]


def head_model(inner_skull: Surface, spacing: str) -> Surface:
    """The skull's mesh at `spacing` where it is a finer icosahedron, checked by MNE."""
    return model_layers(bem_model([inner_skull], spacing, (0.3,)))[0]


def sensors_inside(info: mne.Info, skull: Surface) -> list[str]:
    """The sensors with a point of their coil inside the `skull`, which is in head coordinates."""
    if info["dev_head_t"] is None or not (names := modelled_sensors(info)):
        return []
    coils = coils_in_head(info, names)
    within = np.add.reduceat(inside(*skull, coils.points), coils.starts[:-1])
    return [name for name, count in zip(names, within, strict=True) if count]


def compute_forward(
    info: mne.Info,
    channels: list[str],
    trans: mne.Transform,
    skull: Surface,
    positions: np.ndarray,
    normals: np.ndarray,
    solution: Solution | None = None,
) -> Forward:
    """For the sources inside the skull. It, `positions` and `normals` are in MRI coordinates.

    `solution` is that of the skull at any size, where it is at hand.
    """
    sources = np.flatnonzero(inside(*skull, positions)).astype(np.int32)
    vertices, positions = (
        np.ascontiguousarray(mne.transforms.apply_trans(trans, points))
        for points in (skull[0], positions[sources])
    )
    names, mixing = compensation(info, channels)
    coils = coils_in_head(info, names)
    if inside(vertices, skull[1], coils.points).any():
        raise InputError("a sensor lies inside the skull. Check the coregistration.")
    axes = mne.transforms.apply_trans(trans, np.eye(3), move=False)
    if not np.allclose(axes @ axes.T, np.eye(3), atol=1e-5):  # it changes the skull's shape
        solution = solve_one_layer(vertices, skull[1])
    solution = solution or solve_one_layer(*skull)
    fields = bem_leadfield(vertices, skull[1], solution, coils, positions)
    return Forward(
        sources,
        fields if mixing is None else times_matrix(fields, mixing.T),
        positions,
        mne.transforms.apply_trans(trans, normals[sources], move=False),
    )


def in_template_order(model: mne.Forward, channels: list[str], sources: np.ndarray) -> Forward:
    rows = {channel_key(name): row for row, name in enumerate(model["sol"]["row_names"])}
    gain = model["sol"]["data"][[rows[channel_key(name)] for name in channels]]
    order = np.argsort(sources)
    normals = np.vstack([space["nn"][space["vertno"]] for space in model["src"]])
    return Forward(
        sources[order].astype(np.int32),
        np.ascontiguousarray(gain.T.reshape(len(sources), 3, -1)[order], np.float64),
        np.array(model["source_rr"][order], np.float64),
        np.array(normals[order], np.float64),
    )


def lacking_channels(path: Path | str, absent: list[str]) -> str:
    return (
        f"{path} lacks {len(absent)} of the recording's good channels, such as {absent[0]}. "
        "Make it from this recording, or mark them bad."
    )


def open_forward(path: Path, channels: list[str]) -> mne.Forward:
    """MNE's forward model along the head's axes, refused unless it can serve `channels`."""
    with opening(path, "is not a whole forward model ({error}). Save it anew."), reading(path):
        model = mne.read_forward_solution(path)
    if mne.forward.is_fixed_orient(model) or model["src"].kind != "surface":
        raise InputError(f"{path} must be a free-orientation model of two cortical surfaces.")
    if model["coord_frame"] != mne.io.constants.FIFF.FIFFV_COORD_HEAD:
        raise InputError(f"{path} is not in head coordinates. Make it anew with MNE-Python.")
    if absent := channels_not_among(channels, model["sol"]["row_names"]):
        raise InputError(lacking_channels(path, absent))
    return mne.convert_forward_solution(model, surf_ori=False, copy=False, verbose="error")


def template_sources(
    path: Path, model: mne.Forward, template: Mapping[str, Any], name: str, registered: Both
) -> np.ndarray:
    """The template's source (source,) for each of a ready-made model's, in the model's order."""
    hemi, spaces = template["hemi"], model["src"]
    if spaces[0]["subject_his_id"] == name:
        vertex = template["vertex"]
        sizes = template["n_vertices"]
        # fsaverage's coarser copies keep its first vertices, so their sizes may differ.
        fits = name == "fsaverage" or sizes == [space["np"] for space in spaces]
    else:
        vertex = morphed_vertices(hemi, template["sphere"], registered)
        fits = [len(read_surface(file)[0]) for file in registered] == [s["np"] for s in spaces]
    source_of = {key: source for source, key in enumerate(zip(hemi, vertex, strict=True))}
    keys = [(side, number) for side, space in enumerate(spaces) for number in space["vertno"]]
    if not fits or not all(key in source_of for key in keys):
        raise InputError(
            f"{path} (subject {spaces[0]['subject_his_id']}) is not on the grid of {name}. Make "
            "its source space on the template with anatomy.spacing, and morph that to the subject "
            "with mne.morph_source_spaces."
        )
    return np.array([source_of[key] for key in keys])
