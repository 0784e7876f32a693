"""The template's head scaled to a subject's, and a real cortex at full resolution."""

import shutil

import mne
import numpy as np
import pytest
from mne.transforms import apply_trans

import hpcconn
from hpcconn import outputs as out
from hpcconn.anatomy.heads import coregistration
from hpcconn.anatomy.templates import cortex
from hpcconn.config.loading import load_study
from hpcconn.errors import InputError, Note
from hpcconn.pipeline.anatomy.coregistration import place_head
from hpcconn.pipeline.anatomy.forward import model_subject
from hpcconn.recordings.datasets.heads import placement
from hpcconn.recordings.signal_space import header_bytes
from hpcconn.report.methods_text import main_methods
from hpcconn.report.methods_text.references import Citations
from hpcconn.results.reader import reader
from tests.preprocessing.support import write_study
from tests.simulated.raw import head_to_mri, neuromag_info

STUDY = {
    "study": {"subjects": ["a"]},
    "input": {"epochs": "{subject}-epo.fif"},
    "anatomy": {"scale_template": True, "spacing": "ico1"},
    "spectra": {"method": "fourier"},
}


def sized_head(scale, shape=True, jitter=0.0):
    info, rng = neuromag_info(100), np.random.default_rng(0)
    points = coregistration.head_points(info)
    lpa, nasion, rpa = scale * points.fiducials
    hsp = scale * points.shape + rng.normal(0, jitter, points.shape.shape) if shape else None
    montage = mne.channels.make_dig_montage(
        lpa=lpa, nasion=nasion, rpa=rpa, hsp=hsp, coord_frame="head"
    )
    return mne.pick_info(info.set_montage(montage), mne.pick_types(info, meg="grad"))


def placed(folder, **keys):
    return placement(load_study(write_study(folder, STUDY, anatomy=keys)), "a")


def scale_by_mne(info, folder):
    (folder / "fsaverage/bem").mkdir(parents=True)
    for name in ("head", "fiducials"):
        shutil.copy(cortex.built_in_file(name), folder / "fsaverage/bem")
    fit = mne.coreg.Coregistration(info, "fsaverage", folder).set_scale_mode("uniform")
    return fit.fit_fiducials().fit_icp(20).scale[0]


def test_the_head_shape_gives_the_size_despite_misplaced_ears(tmp_path):
    info = sized_head(0.9, jitter=0.001)
    for ear in (0, 2):
        info["dig"][ear]["r"] *= 0.94
    scale = place_head(info, placed(tmp_path))["scale"]
    assert scale == pytest.approx(0.9, abs=0.005)
    assert scale == pytest.approx(scale_by_mne(info, tmp_path), abs=0.02)


def test_a_real_head_gets_about_the_scale_of_mne(data, tmp_path):
    info = mne.io.read_info(data / "sample/sample_raw.fif")
    found, unscaled = (place_head(info, placed(tmp_path, scale_template=s)) for s in (True, False))
    assert found["scale"] == pytest.approx(scale_by_mne(info, tmp_path), abs=0.03)
    assert found["error"] < unscaled["error"] / 2


def test_doubtful_scales_are_noted_and_impossible_ones_refused(tmp_path):
    head = placed(tmp_path)
    with pytest.warns(Note, match="fiducials alone"):
        assert place_head(sized_head(0.9, shape=False), head)["scale"] == pytest.approx(0.9)
    with pytest.warns(Note, match="0.70 times .* unusual"):
        place_head(sized_head(0.7), head)
    with pytest.raises(InputError, match=r"2\.54 times .* units"):
        place_head(sized_head(2.54), head)
    (bare := sized_head(1))["dig"].clear()
    with pytest.warns(Note, match="not scaled"):
        assert "scale" not in place_head(bare, head)


def test_only_a_template_without_a_transform_is_scaled(tmp_path):
    assert not placed(tmp_path, scale_template=None).scaled
    assert not placed(tmp_path, use_template=False, subjects_dir=".").scaled
    head = placed(tmp_path, trans="{subject}-trans.fif")
    assert head.scaled and head.trans is None
    shutil.copy(cortex.built_in_file("trans"), tmp_path / "a-trans.fif")
    head = placed(tmp_path, trans="{subject}-trans.fif")
    assert not head.scaled and head.trans == tmp_path / "a-trans.fif"


def test_a_source_in_a_small_head_is_found_where_it_is(tmp_path):
    """MNE gives the fields of the small head. Each source is then sought by its lead field."""
    info, template = sized_head(0.9), cortex.template_surfaces(None)
    grid = cortex.template_grid(template, "ico4")
    upper = np.flatnonzero(grid["position"][:, 2] > 0.03)
    planted = np.random.default_rng(0).choice(upper, 20, replace=False)
    vertices, triangles = cortex.read_surface(cortex.built_in_file("inner_skull-bem"))
    cortex.write_surface(tmp_path / "small/bem/inner_skull.surf", 0.9 * vertices, triangles)
    bem = mne.make_bem_solution(mne.make_bem_model("small", 2, (0.3,), tmp_path))
    trans = head_to_mri()
    trans[:3, 3] *= 0.9
    points = {"rr": 0.9 * grid["position"][planted], "nn": np.tile([0, 0, 1.0], (20, 1))}
    space = mne.setup_volume_source_space(pos=points)
    truth = mne.make_forward_solution(info, mne.Transform("head", "mri", trans), space, bem)
    fields = truth["sol"]["data"][:, 1::3]
    assert fields.shape[1] == len(planted)

    sensors, errors = {"info": header_bytes(info), "channels": info["ch_names"]}, {}
    for scaled in (False, True):
        head = placed(tmp_path, scale_template=scaled)
        found = place_head(info, head)
        model = model_subject(grid, sensors, head.head, head.template, found, "ico2", False)
        bases = np.linalg.svd(model["leadfield"], full_matrices=False)[2]
        best = model["sources"][np.linalg.norm(bases @ fields, axis=1).argmax(axis=0)]
        offsets = grid["position"][best] - grid["position"][planted]
        errors[scaled] = np.linalg.norm(offsets, axis=1).mean()
    assert errors[True] < 0.001 and errors[False] > 0.01


def test_the_scale_is_in_the_quality_table_and_the_methods(tmp_path):
    signals = 1e-12 * np.random.default_rng(0).normal(size=(4, 204, 50))
    mne.EpochsArray(signals, sized_head(0.9)).save(tmp_path / "a-epo.fif")
    results = hpcconn.run(write_study(tmp_path, STUDY), workers=0)
    assert results.quality()["template_scale"][0] == pytest.approx(0.9, abs=1e-3)
    text = " ".join(main_methods.anatomy(results, Citations()))
    assert "scaled uniformly to the digitised head shape or fiducials, by 0.9." in text


def test_a_real_cortex_at_full_resolution_runs(data, tmp_path):
    heads = {"use_template": False, "freesurfer": str(data / "subjects/individual")}
    epochs = {"epochs": str(data / "sample/sample-epo.fif")}
    results = hpcconn.run(write_study(tmp_path, STUDY, anatomy=heads, input=epochs), workers=0)
    row = results.quality().iloc[0]
    assert (row["anatomy"], row["coregistration"]) == ("own", "head shape")
    assert "template_scale" not in row
    assert row["coregistration_error"] < 0.004 and np.isfinite(results.power()).all()

    grid, model = reader(results).read(out.TEMPLATE), reader(results).read(out.FORWARD, "a")
    expected = []
    for side, hemisphere in enumerate(cortex.HEMISPHERES):
        sphere, white = (
            mne.read_surface(data / f"subjects/individual/surf/{hemisphere}.{name}")[0]
            for name in ("sphere.reg", "white")
        )
        unit = sphere / np.linalg.norm(sphere, axis=1, keepdims=True)
        expected += list(white[(unit @ grid["sphere"][grid["hemi"] == side].T).argmax(axis=0)])
    trans = reader(results).read(out.COREGISTRATION, "a")["trans"]
    assert len(model["sources"]) == len(expected)
    np.testing.assert_allclose(
        model["position"], apply_trans(trans, np.array(expected) / 1000), atol=1e-6
    )
