"""CSD files, given covariances, heads without transforms or skulls, and file patterns."""

import shutil

import mne
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpcconn
from hpcconn import outputs as out
from hpcconn.anatomy.templates import cortex
from hpcconn.config import files
from hpcconn.results.reader import reader
from hpcconn.simulation.study import write_head
from tests.preprocessing.support import coherence, write_study
from tests.simulated.raw import head_to_mri, neuromag_info, simulate_raw

FROM_EPOCHS = {
    "study": {"conditions": ["a", "b"]},
    "input": {"epochs": "{subject}-epo.fif"},
    "spectra": {"window": [0.0, 0.6], "decim": 4},
}
FROM_CSD = {"epochs": None, "csd": "{subject}-{condition}-csd.h5", "info": "{subject}-epo.fif"}


@pytest.fixture(scope="module")
def files_of_one_subject(tmp_path_factory):
    folder = tmp_path_factory.mktemp("one")
    triggers = {1.0 + 1.5 * trial: 1 + trial % 2 for trial in range(20)}
    raw = simulate_raw(neuromag_info(100), 32, triggers, artifacts=False)
    raw.info["bads"] = ["MEG0113"]
    raw.add_proj(mne.compute_proj_raw(raw, n_grad=1, n_mag=1))
    epochs = mne.Epochs(raw, mne.find_events(raw), {"a": 1, "b": 2}, -0.4, 1, (0, 0.6))
    epochs.load_data().save(folder / "s1-epo.fif")
    for name in epochs.event_id:
        csd = mne.time_frequency.csd_morlet(epochs[name], np.arange(17, 28, 2), 0, 0.6, decim=4)
        csd.save(folder / f"s1-{name}-csd.h5")
    mne.compute_covariance(epochs).save(folder / "s1-cov.fif")
    return folder


@pytest.fixture
def own(files_of_one_subject, tmp_path):
    return shutil.copytree(files_of_one_subject, tmp_path / "study [1]")


def run(folder, **changes):
    return hpcconn.run(write_study(folder, FROM_EPOCHS, **changes), workers=0)


def test_csd_files_give_what_their_epochs_give_with_a_given_covariance(own):
    whitened = {"channels": "meg", "noise_cov": "{subject}-cov.fif"}
    expected = coherence(run(own, input=whitened))
    results = run(own, input=FROM_CSD | whitened)
    np.testing.assert_allclose(coherence(results), expected, atol=1e-5)
    assert results.subjects == ["s1"] and results.quality()["rank"][0] == 303
    sensors = reader(results).read(out.SENSORS, "s1")
    noise = mne.read_cov(own / "s1-cov.fif").pick_channels(sensors["channels"]).data
    transform = sensors["transform"]
    np.testing.assert_allclose(transform @ noise @ transform.T, np.eye(303), atol=1e-6)
    assert run(own, input={"rank": 50, **whitened}).quality()["rank"][0] == 50


def test_csd_files_are_enough_for_residual_coherence(own):
    metric = {"metrics": ["residual_coherence"]}
    expected = run(own, connectivity=metric).connectivity().values
    found = run(own, input=FROM_CSD, connectivity=metric).connectivity().values
    np.testing.assert_allclose(found, expected, atol=1e-3 * expected.max())


@pytest.mark.long
def test_csd_files_take_their_sensors_from_a_forward_model(own):
    surfaces = cortex.template_surfaces(None)
    for side, hemisphere in enumerate(cortex.HEMISPHERES):
        for name in ("white", "sphere"):
            surface = cortex.read_surface(getattr(surfaces, name)[side])
            cortex.write_surface(own / f"fsaverage/surf/{hemisphere}.{name}", *surface)
    space = mne.setup_source_space("fsaverage", "ico2", subjects_dir=own, add_dist=False)
    sphere = mne.make_sphere_model(head_radius=None)
    model = mne.make_forward_solution(own / "s1-epo.fif", "fsaverage", space, sphere)
    model.save(own / "s1-fwd.fif")
    ready = {"forward": "{subject}-fwd.fif"}
    expected = coherence(run(own, anatomy=ready))
    results = run(own, anatomy=ready, input=FROM_CSD | {"info": None}, report={"enabled": True})
    np.testing.assert_allclose(coherence(results), expected, atol=1e-5)
    assert "could not be drawn" not in (results.path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"input": {"info": None}}, "does not say where its sensors were"),
        ({"input": {"csd": "{subject}-a-csd.h5"}}, "has no {condition}"),
        ({"input": {"csd": "{subject}-{condition}.h5"}, "study": {"subjects": "s1"}}, "not exist"),
        ({"input": {"noise_cov": "basline"}}, 'is not "baseline"'),
        ({"spectra": {"bands": {"gamma": [31, 40]}}}, "nothing within the band"),
        ({"spectra": {"baseline": [-0.2, 0]}}, "need trials"),
        ({"connectivity": {"metrics": ["wpli"]}}, "input.csd"),
        ({"preprocessing": {"band": [1, 30]}}, "for input.raw and input.bids_root only"),
    ],
)
def test_check_names_what_csd_files_cannot_do(own, cli, changes, cause):
    code, printed = cli("check", write_study(own, FROM_EPOCHS, {"input": FROM_CSD}, **changes))
    assert code == 2 and cause in printed, printed


def test_heads_without_a_skull_or_an_mri_are_flagged(own, cli):
    for subject in ("s2", "s3"):
        shutil.copy(own / "s1-epo.fif", own / f"{subject}-epo.fif")
    for subject in ("s1", "s2"):
        write_head(own / f"mri/sub-{subject}/anat", np.random.default_rng(0))
    shutil.rmtree(own / "mri/sub-s2/anat/bem")
    before = sorted((own / "mri").rglob("*"))
    heads = {"use_template": False, "freesurfer": "mri/{subject}/anat", "without_mri": "s3"}
    code, printed = cli("run", write_study(own, FROM_EPOCHS, anatomy=heads), "--workers", 0)
    assert code == 0 and "mne watershed_bem -s anat -d" in printed
    assert sorted((own / "mri").rglob("*")) == before
    results = hpcconn.open_results(own / "results")
    assert list(results.quality()["anatomy"]) == ["own", "fitted skull", "template"]
    values = coherence(results)
    np.testing.assert_allclose(values[1], values[0], atol=1e-3)
    trans = reader(results).read(out.COREGISTRATION, "s3")["trans"]
    assert np.linalg.inv(trans) == pytest.approx(head_to_mri(), abs=1e-4)
    errors = results.quality()["coregistration_error"]
    assert errors[2] < 1e-4 < errors[0]  # the first head is smaller than the digitised one


@given(st.sampled_from(["1", "01", "sub-01", "SUB-1"]), st.sampled_from(["1", "001", "sub-01"]))
def test_a_subject_is_found_however_it_is_spelt(tmp_path_factory, typed, saved):
    folder = tmp_path_factory.mktemp("names")
    for name in (saved, "10", "sub-11"):
        (folder / f"{name}_raw.fif").touch()
    assert files.filled(folder, "{subject}_raw.fif", {"subject": typed}).name == f"{saved}_raw.fif"


def test_a_wildcard_takes_no_other_subject(tmp_path):
    for name in ("s1_b10", "s1_b2", "s10_b1", "s21_b1"):
        (tmp_path / f"{name}.fif").touch()
    for pattern, subject in (("{subject}*.fif", "s1"), ("*{subject}_b*.fif", "1")):
        found = files.matches(tmp_path, pattern, subject=subject)
        assert [path.stem for path, _ in found] == ["s1_b2", "s1_b10"]
