"""Lead fields and source maps as MNE's objects, numbered by the template's vertices or voxels."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import mne
import numpy as np
import scipy

from hpcconn.anatomy.forward.leadfields import Forward

Template = Mapping[str, Any]  # as from `template_grid` or `volume_grid`


def source_estimate(
    template: Template, name: str, values: np.ndarray
) -> mne.SourceEstimate | mne.VolSourceEstimate:
    """`values` (source,) as one time point, on the template that has this `name`."""
    data, vertex = np.array(values, float)[:, None], template["vertex"].astype(np.int64)
    if "affine" in template:
        # Its base class is slow to import.
        from hpcconn.anatomy.forward.volume_estimate import WholeGridEstimate

        return WholeGridEstimate(data, [vertex], 0, 1, name)
    vertices = [vertex[template["hemi"] == side] for side in range(2)]
    return mne.SourceEstimate(data, vertices, 0, 1, name)


def forward_solution(template: Template, name: str, model: Forward, info: mne.Info) -> mne.Forward:
    """With free orientations, in head coordinates. `info` has just the channels of `model`."""
    forward, count = _one_dipole_model(), len(model.sources)
    gain = np.array(model.leadfield, np.float64).reshape(3 * count, -1).T
    # MNE keeps a second copy of the gain, from which it changes orientations and saves.
    for key, value in forward.items():
        if isinstance(value, np.ndarray) and np.array_equal(value, forward["sol"]["data"]):
            forward[key] = gain.copy()
    names = list(info["ch_names"])
    forward["sol"].update(data=gain, nrow=len(names), ncol=3 * count, row_names=names)
    trans = _rigid_fit(template["position"][model.sources], model.position)
    header = {key: info[key] for key in ("chs", "ch_names", "nchan", "dev_head_t")}
    make_spaces = _volume_space if "affine" in template else _cortical_spaces
    spaces = make_spaces(template, model, forward["src"][0] | {"subject_his_id": name})
    forward.update(
        nchan=len(names),
        nsource=count,
        source_rr=np.array(model.position),
        source_nn=np.tile(np.eye(3), (count, 1)),
        src=mne.SourceSpaces(spaces),
        mri_head_t=trans,
        info=mne.Info({**forward["info"], **header, "mri_head_t": trans}),
    )
    return forward


def _one_dipole_model() -> mne.Forward:
    """MNE has no constructor for a given gain, so a model of its making supplies the keys."""
    info = mne.create_info(["sensor"], 1.0, "mag")
    info["dev_head_t"] = mne.Transform("meg", "head")
    info["chs"][0]["loc"][:] = [0, 0, 0.1, *np.eye(3).ravel()]
    dipole = {"rr": np.array([[0.01, 0.02, 0.05]]), "nn": np.array([[0.0, 0.0, 1.0]])}
    space = mne.setup_volume_source_space(pos=dipole, verbose="error")
    sphere = mne.make_sphere_model(head_radius=None, verbose="error")
    return mne.make_forward_solution(info, None, space, sphere, verbose="error")


def _rigid_fit(on_template: np.ndarray, in_head: np.ndarray) -> mne.Transform:
    """The coregistration itself, where the subject's head is the template's."""
    start, end = on_template.mean(axis=0), in_head.mean(axis=0)
    turn = scipy.linalg.orthogonal_procrustes(on_template - start, in_head - end)[0].T
    matrix = np.eye(4)
    matrix[:3] = np.column_stack([turn, end - turn @ start])
    return mne.Transform("mri", "head", matrix)


def _points(size: int, used: np.ndarray, position: np.ndarray, normal: np.ndarray) -> dict:
    """The keys that every source space has. Only the `used` of its points have a place."""
    places, normals, in_use = np.zeros((size, 3)), np.zeros((size, 3)), np.zeros(size, int)
    places[used], normals[used], in_use[used] = position, normal, 1
    counts = {"np": size, "nuse": len(used)}
    return counts | {"rr": places, "nn": normals, "inuse": in_use, "vertno": used.astype(int)}


def _cortical_spaces(template: Template, model: Forward, blank: dict) -> list[dict]:
    frames, spaces = mne.io.constants.FIFF, []
    hemi, vertex, triangles = template["hemi"], template["vertex"], template["triangles"]
    for side, number in enumerate(
        (frames.FIFFV_MNE_SURF_LEFT_HEMI, frames.FIFFV_MNE_SURF_RIGHT_HEMI)
    ):
        here, size = hemi[model.sources] == side, template["n_vertices"][side]
        points = _points(
            size, vertex[model.sources[here]], model.position[here], model.normal[here]
        )
        mesh = vertex[triangles[hemi[triangles[:, 0]] == side]]
        surface = {"type": "surf", "id": number, "use_tris": mesh, "nuse_tri": len(mesh)}
        spaces.append(blank | points | surface)
    return spaces


def _volume_space(template: Template, model: Forward, blank: dict) -> list[dict]:
    """MNE counts voxels with the first axis fastest, so its axes are the template's in reverse."""
    shape, size = tuple(template["shape"][::-1]), int(np.prod(template["shape"]))
    to_scanner = np.diag([1e-3, 1e-3, 1e-3, 1]) @ template["affine"][:, [2, 1, 0, 3]]
    first_voxel = np.unravel_index(template["vertex"][0], shape, order="F")
    offset = mne.transforms.apply_trans(to_scanner, first_voxel) - template["position"][0]
    shift = mne.transforms.translation(*offset)
    to_mri = mne.Transform("mri_voxel", "mri", np.linalg.inv(shift) @ to_scanner)
    upwards = np.array([0.0, 0.0, 1.0])
    image = dict(zip(("mri_width", "mri_height", "mri_depth"), shape, strict=True)) | {
        "type": "vol",
        "shape": shape,
        "src_mri_t": to_mri,
        "vox_mri_t": to_mri,
        "mri_ras_t": mne.Transform("mri", "ras", shift),
        "interpolator": scipy.sparse.eye_array(size, format="csr"),
    }
    used = template["vertex"][model.sources]
    return [blank | _points(size, used, model.position, upwards) | image]
