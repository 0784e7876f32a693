import mne
import mne_bids
import nibabel
import numpy as np
import pytest
from mne.transforms import apply_trans, rotation, scaling, translation

from hpcconn.anatomy.heads import coregistration, head_surfaces
from hpcconn.anatomy.templates import cortex
from hpcconn.recordings.datasets.bids import Dataset
from tests.simulated.raw import head_to_mri, neuromag_info, simulate_raw, write_bids_run


def distance(first, second):
    probes = 0.08 * np.vstack([np.eye(3), -np.eye(3)])
    return np.linalg.norm(apply_trans(first, probes) - apply_trans(second, probes), axis=1).max()


def test_the_head_shape_corrects_misplaced_landmarks():
    points = coregistration.head_points(neuromag_info(100))
    scalp, fiducials = (
        head_surfaces.read_scalp(cortex.built_in_file("head")),
        head_surfaces.read_fiducials(cortex.built_in_file("fiducials")),
    )
    assert distance(coregistration.match_fiducials(points, fiducials), head_to_mri()) < 1e-6
    without = coregistration.HeadPoints(None, points.shape)
    assert distance(coregistration.match_fiducials(without, fiducials), head_to_mri()) < 1e-4

    misplaced = fiducials + np.array([[0, 0.008, 0.004], [0, 0, 0.006], [0, 0.002, 0.008]])
    coarse = coregistration.match_fiducials(points, misplaced)
    fine = coregistration.fit_head_shape(points, misplaced, scalp)
    assert distance(fine, head_to_mri()) < 0.002 < 0.006 < distance(coarse, head_to_mri())
    errors = [coregistration.shape_error(points, each, scalp) for each in (fine, coarse)]
    assert errors[0] < 0.001 < 0.003 < errors[1]


def test_bids_landmarks_give_the_transform_of_mne_bids(tmp_path):
    raw = simulate_raw(neuromag_info(100), 2, {1: 1}, artifacts=False)
    recording = write_bids_run(raw, tmp_path / "bids", "01", 1, {"a": 1})
    t1 = tmp_path / "subjects/sub-01/mri/T1.mgz"
    t1.parent.mkdir(parents=True)
    conformed = np.array([[-1, 0, 0, 5], [0, 0, 1, -20], [0, -1, 0, 9], [0, 0, 0, 1.0]])
    nibabel.save(nibabel.MGHImage(np.zeros((8, 8, 8), np.uint8), conformed), t1)
    oblique = translation(-90, -100, -80) @ rotation(0.1, 0.2, 0) @ scaling(1, 1.2, 0.9)
    image = nibabel.Nifti1Image(np.zeros((6, 7, 8), np.uint8), oblique)
    where = {"fs_subject": "sub-01", "fs_subjects_dir": tmp_path / "subjects"}
    trans = mne.Transform("head", "mri", head_to_mri())
    landmarks = mne_bids.get_anat_landmarks(image, raw.info, trans, **where)
    mne_bids.write_anat(image, mne_bids.BIDSPath("01", root=tmp_path / "bids"), landmarks)

    dataset = Dataset(tmp_path / "bids")
    marked = dataset.landmarks(dataset.recordings("01")[0].path, t1)
    image_path, voxels = marked.image, marked.voxels
    fiducials = coregistration.landmarks_in_surface_frame(image_path, voxels, t1)
    found = coregistration.match_fiducials(coregistration.head_points(raw.info), fiducials)
    expected = mne_bids.get_head_mri_trans(mne_bids.get_bids_path_from_fname(recording), **where)
    assert distance(found, expected["trans"]) < 1e-6
    assert distance(found, head_to_mri()) < 1e-5


def test_a_fitted_skull_follows_the_subject(tmp_path):
    template, head = cortex.head_files(None), cortex.head_files(tmp_path)
    affine = translation(0.004, -0.01, 0.02) @ rotation(0.2, 0, 0.1) @ scaling(0.9, 1.05, 0.95)
    order = np.random.default_rng(0).permutation(10242)
    for kind, moved in (("white", affine), ("registered_sphere", np.eye(4))):
        for source, target in zip(getattr(template, kind), getattr(head, kind), strict=True):
            points, triangles = cortex.read_surface(source)
            renumbered = apply_trans(moved, points)[order], np.argsort(order)[triangles]
            cortex.write_surface(target, *renumbered)
    assert head_surfaces.template_to_subject(template, head) == pytest.approx(affine, abs=1e-5)
    truth = apply_trans(affine, cortex.read_surface(template.inner_skull)[0])
    assert np.abs(head_surfaces.fitted_inner_skull(template, head)[0] - truth).max() < 0.001
