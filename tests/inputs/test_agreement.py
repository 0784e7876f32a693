"""Inputs that must agree with the data, and what `check` must refuse because `run` would fail."""

import shutil

import mne
import numpy as np
import pytest
from mne.transforms import rotation, translation

from hpcconn import outputs as out
from hpcconn.anatomy.templates import cortex
from hpcconn.config.preprocessing import PreprocessingSettings
from hpcconn.errors import Note
from hpcconn.pipeline.recordings.sensors import channels_in_use, describe_sensors, open_noise
from hpcconn.recordings.cleaning.empty_room import clean_empty_room
from hpcconn.recordings.cleaning.pooling import align_runs
from hpcconn.recordings.raw import EMPTY_ROOM, Run, meg_names
from hpcconn.recordings.signal_space import signal_space
from hpcconn.results.opening import open_results
from hpcconn.results.reader import reader
from hpcconn.simulation.study import write_head
from tests.preprocessing.support import write_study
from tests.simulated.raw import neuromag_info

BASE = {
    "study": {"subjects": ["a"]},
    "input": {"epochs": "a-epo.fif"},
    "anatomy": {"spacing": "ico1"},
    "spectra": {"method": "fourier"},
}
RAW = {
    "input": {"epochs": None, "raw": "a_raw.fif"},
    "epochs": {"length": 1.0},
    "preprocessing": {"steps": []},
}
ROOM = {"input": {"noise_cov": "empty_room", "empty_room": "room_raw.fif"}}
COVARIANCE = {"input": {"noise_cov": "a-cov.fif"}}
CSD = {"input": {"epochs": None, "csd": "a-csd.h5", "info": "a-epo.fif"}}
READY = {"anatomy": {"forward": "a-fwd.fif"}}


@pytest.fixture(scope="module")
def whole():
    info = neuromag_info(100)
    return mne.pick_info(info, mne.pick_types(info, meg=True))


@pytest.fixture
def info(whole):
    """41 gradiometers, without the head shape that takes time to fit."""
    few = mne.pick_info(whole, mne.pick_types(whole, meg="grad")[::5])
    del few["dig"][3:]
    return few


@pytest.fixture
def check(tmp_path, cli):
    def call(*bases, code=2, **changes):
        found, printed = cli("check", write_study(tmp_path, BASE, *bases, **changes))
        assert found == code, printed
        return printed

    return call


@pytest.fixture(scope="module")
def space(tmp_path_factory):
    folder, surfaces = tmp_path_factory.mktemp("space"), cortex.template_surfaces(None)
    for side, hemisphere in enumerate(cortex.HEMISPHERES):
        for name in ("white", "sphere"):
            surface = cortex.read_surface(getattr(surfaces, name)[side])
            cortex.write_surface(folder / f"fsaverage/surf/{hemisphere}.{name}", *surface)
    return mne.setup_source_space("fsaverage", "ico1", subjects_dir=folder, add_dist=False)


def noise(info, seconds=16, seed=0):
    sizes = np.where(np.array(info.get_channel_types()) == "grad", 1e-12, 4e-14)[:, None]
    shape = info["nchan"], round(seconds * info["sfreq"])
    return mne.io.RawArray(sizes * np.random.default_rng(seed).normal(size=shape), info.copy())


def save(raw, folder):
    raw.save(folder / "a_raw.fif", overwrite=True)
    epochs = mne.make_fixed_length_epochs(raw, 1.0, preload=True, proj=False)
    epochs.save(folder / "a-epo.fif", overwrite=True)
    return epochs


def save_forward(info, space, folder):
    model = mne.make_forward_solution(
        info, "fsaverage", space, mne.make_sphere_model(head_radius=None), eeg=False
    )
    model.save(folder / "a-fwd.fif", overwrite=True)


def damaged_room(info):
    """Its fourth channel is nearly dead and marked, and one field is projected out."""
    room = noise(info, seed=1)
    room[3] = 0.05 * room.get_data(3)
    room.info["bads"] = [room.ch_names[3]]
    return room.add_proj(mne.compute_proj_raw(room, n_grad=1, n_mag=0)).apply_proj()


def assert_whitens_as_mne(sensors, info, covariance):
    info = info.copy()
    info["bads"] = [info["ch_names"][3]]
    whitener, names, rank = mne.cov.compute_whitener(covariance, info, pca=True, return_rank=True)
    assert sensors["channels"] == names
    assert sensors["rank"] == rank == info["nchan"] - 2
    found, expected = sensors["transform"].T @ sensors["transform"], whitener.T @ whitener
    assert np.linalg.norm(found - expected) < 0.01 * np.linalg.norm(expected)


@pytest.mark.parametrize("active", [True, False])
def test_a_covariance_brings_its_bad_channels_and_projectors(active, info, tmp_path):
    save(noise(info), tmp_path)
    covariance = mne.compute_raw_covariance(damaged_room(info), picks=info["ch_names"])
    covariance["projs"][0]["active"] = active
    covariance.save(file := tmp_path / "a-cov.fif")
    with pytest.warns(Note, match=f"left out of the analysis: {info['ch_names'][3]}"):
        sensors = describe_sensors([tmp_path / "a-epo.fif"], "grad", None, file)
    assert_whitens_as_mne(sensors, info, covariance)
    assert channels_in_use(info, "grad", open_noise(file)) == sensors["channels"]


def test_an_empty_room_brings_its_bad_channels_and_projectors(info, tmp_path, cli):
    save(noise(info), tmp_path)
    (room := damaged_room(info)).save(tmp_path / "room_raw.fif")
    study = write_study(tmp_path, BASE, RAW, ROOM)
    code, printed = cli("run", study, "--workers", 0)
    assert code == 0 and f"left out of the analysis: {info['ch_names'][3]}" in printed
    sensors = reader(open_results(tmp_path / "results")).read(out.SENSORS, "a")
    assert_whitens_as_mne(sensors, info, mne.compute_raw_covariance(room))


def cleaned_room(room, like, bad_in_runs=()):
    settings = PreprocessingSettings(steps=())
    alignment = align_runs("a", {"1": like}, settings)
    recording = Run(path="room_raw.fif", run=EMPTY_ROOM)
    return clean_empty_room(room.copy(), recording, settings, alignment, like, bad_in_runs).loaded()


def test_an_empty_room_is_filtered_as_the_runs_were(whole):
    room, origin = noise(whole, 4), (0, 0.01, 0.05)
    room[7] = 100 * room.get_data(7)
    runs = noise(whole, 1)
    runs.info["bads"] = [runs.ch_names[7]]
    expected = mne.preprocessing.maxwell_filter_prepare_emptyroom(room, raw=runs)
    expected = mne.preprocessing.maxwell_filter(expected, origin=origin).filter(4, 30)
    like = mne.preprocessing.maxwell_filter(runs, origin=origin).filter(4, 30).info
    found = cleaned_room(room, like, runs.info["bads"]).get_data()
    assert np.linalg.norm(found - expected.get_data()) < 1e-4 * np.linalg.norm(found)


def test_check_refuses_a_room_that_cannot_be_made_like_the_runs(info, tmp_path, check):
    save(noise(info), tmp_path)
    filtered = {"preprocessing": {"steps": ["filter"]}}
    marked = noise(info).set_annotations(mne.Annotations(0.1, 16, "bad"))
    for room, steps, cause in [
        (noise(info).resample(60), filtered, "60 Hz, too slowly"),
        (noise(info).filter(None, 10), {}, "nothing of 17 to 25 Hz"),
        (marked, {}, "10 samples that are not marked bad"),
    ]:
        room.save(tmp_path / "room_raw.fif", overwrite=True)
        assert cause in check(RAW, ROOM, steps)


def test_maxwell_filtering_on_one_side_only(whole, tmp_path, check):
    plain = noise(whole, 14)
    filtered = mne.preprocessing.maxwell_filter(plain, origin=(0, 0, 0.04))
    rank = mne.compute_rank(filtered, rank="info")["meg"]

    def covariance_of(raw):
        matrix = mne.Covariance(np.cov(raw.get_data()), raw.ch_names, [], [], raw.n_times)
        matrix.save(tmp_path / "a-cov.fif", overwrite=True)

    save(plain, tmp_path)
    covariance_of(filtered)
    for source in ({}, RAW):
        assert f"fills {rank} of the data's 204 dimensions" in check(source, COVARIANCE)

    epochs = save(filtered, tmp_path)
    covariance_of(plain)
    assert "has a rank of 204" in check(COVARIANCE, code=0)
    for source in ({}, RAW):
        assert f"have at most {rank}" in check(source, input={"rank": rank + 1})
    plain.add_proj(mne.compute_proj_raw(plain, n_grad=1, n_mag=0)).apply_proj()
    plain.save(tmp_path / "room_raw.fif")
    assert "cannot be Maxwell filtered as the runs are" in check(RAW, ROOM)

    matrix = np.cov(np.hstack(list(epochs.get_data())))
    upper = matrix[np.triu_indices(len(matrix))][:, None]
    csd = mne.time_frequency.CrossSpectralDensity(upper, epochs.ch_names, [20.0], 100)
    csd.save(tmp_path / "a-csd.h5")
    save(plain, tmp_path)
    assert "as after Maxwell filtering" in check(CSD, code=0)


def test_csd_files_are_compared_with_their_header_and_covariance(info, tmp_path, check):
    epochs, names = save(noise(info), tmp_path), info["ch_names"]
    mne.time_frequency.csd_fourier(epochs, 17, 25, picks=names[1:]).save(tmp_path / "a-csd.h5")
    covariance = mne.make_ad_hoc_cov(info)
    covariance["bads"] = [names[5]]
    covariance.save(tmp_path / "a-cov.fif")
    printed = check(CSD, COVARIANCE, code=0)
    assert f"left out of all conditions: {names[0]}" in printed
    assert f"left out of the analysis: {names[5]}" in printed
    assert "have at most 39" in check(CSD, COVARIANCE, input={"rank": 40})
    save(noise(info).filter(None, 10), tmp_path)
    assert "nothing of the band" in check(CSD)


def test_a_rank_above_the_datas(info, tmp_path, check):
    raw = noise(info)
    raw[:] = raw.get_data() - raw.get_data().mean(axis=0)  # which no projector tells of
    save(raw, tmp_path)
    assert "input.rank is 41, but the data have at most 40" in check(input={"rank": 41})
    check(input={"rank": 40}, code=0)
    with pytest.warns(Note, match="cleaning left a rank of 40"):
        arguments = info["ch_names"], np.eye(41), np.cov(raw.get_data()), raw.n_times, 41
        assert len(signal_space(info, *arguments, may_lower=True)) == 40
    short = {"noise_cov": "baseline", "noise_window": [0, 0.02]}
    save(noise(info, 4), tmp_path)
    assert "8 independent samples" in check(input=short)


def test_a_forward_model_must_be_of_the_same_sensors(info, space, tmp_path, check):
    save(noise(info), tmp_path)

    def modelled(head=None, sensor=None, bads=()):
        other = info.copy()
        other["bads"] = list(bads)
        if head is not None:
            other["dev_head_t"]["trans"] = head @ other["dev_head_t"]["trans"]
        if sensor is not None:
            other["chs"][2]["loc"] = sensor.ravel()
        save_forward(other, space, tmp_path)

    name, frame = info["ch_names"][2], info["chs"][2]["loc"].reshape(4, 3)
    modelled(translation(0, 0.012, 0.009))
    for source in ({}, RAW):
        assert "a head position 15.0 mm from" in check(source, READY)
    modelled(rotation(0, 0, 0.2))
    assert "head position" in check(READY)
    modelled(sensor=frame[[0, 2, 1, 3]])
    assert f"{name}, which is turned by 90 degrees" in check(READY)
    modelled(sensor=frame + np.outer([1, 0, 0, 0], [0.01, 0, 0]))
    assert f"{name}, which lies 10 mm away" in check(READY)
    modelled(translation(0.002, 0, 0), bads=[name])
    printed = check(READY, code=0)
    assert "2.0 mm from" in printed and f"therefore used: {name}" in printed


def test_compensated_data_need_their_references(info, tmp_path, check):
    for channel in info["chs"]:
        channel.update(coil_type=5001 + (3 << 16), unit=mne.io.constants.FIFF.FIFF_UNIT_T)
    save(noise(info), tmp_path)
    for source in ({}, RAW):
        assert "order 3, but have lost the reference channels" in check(source)


def test_ctf_inputs_share_one_compensation(data, space, tmp_path, check):
    raw = mne.io.read_raw_fif(data / "vendors/ctf_raw.fif").pick(["meg", "ref_meg"]).load_data()
    raw.save(tmp_path / "a_raw.fif")
    save_forward(raw.info, space, tmp_path)
    references = {"preprocessing": {"steps": ["references"]}}
    assert "order 0, and the data are analysed at order 3" in check(RAW, READY, references)
    third = raw.copy().apply_gradient_compensation(3)
    save_forward(third.info, space, tmp_path)
    bare = third.copy().pick("mag")
    mne.make_fixed_length_epochs(bare, 0.5, preload=True).save(tmp_path / "a-epo.fif")
    check(READY, code=0)
    found = cleaned_room(raw, bare.info).get_data(meg_names(bare.info))
    np.testing.assert_allclose(found, bare.get_data(), rtol=1e-6, atol=1e-20)
    raw.copy().pick("mag").save(tmp_path / "room_raw.fif")
    assert "from order 0 to the runs' 3" in check(RAW, ROOM, references)


def test_a_sensor_inside_the_skull_is_refused_unless_it_is_bad(info, tmp_path, check):
    name, trans = info["ch_names"][10], {"trans": "a-trans.fif"}
    shutil.copy(cortex.built_in_file("trans"), tmp_path / "a-trans.fif")
    info["chs"][10]["loc"][:3] *= 0.4
    save(noise(info), tmp_path)
    assert f"inside the skull, such as {name}" in check(anatomy=trans)
    info["bads"] = [name]
    save(noise(info), tmp_path)
    check(anatomy=trans, code=0)


@pytest.mark.parametrize(
    ("file", "damage", "cause"),
    [
        ("bem/inner_skull.surf", lambda v, t: (v, t[:-400]), "cannot serve as a head model"),
        ("bem/inner_skull.surf", lambda v, t: (v + 0.08, t), "of the cortex lies outside"),
        ("surf/lh.white", lambda v, t: (np.r_[v, v[:1]], t), "differ in their number of vertices"),
    ],
)
def test_check_refuses_unusable_surfaces(file, damage, cause, info, tmp_path, check):
    save(noise(info), tmp_path)
    write_head(tmp_path / "a", np.random.default_rng(0))
    path = tmp_path / "a" / file
    cortex.write_surface(path, *damage(*cortex.read_surface(path)))
    assert cause in check(anatomy={"use_template": False, "subjects_dir": "."})


def test_check_refuses_what_the_cleaning_would(info, tmp_path, check):
    raw, name = noise(info), info["ch_names"][4]
    raw[4, 700] = np.nan
    raw.save(tmp_path / "a_raw.fif")
    assert f"{name} has samples that are not numbers" in check(RAW)
    rows = f"subject,type,name,status\na,channel,{name},bad\n"
    (tmp_path / "own.csv").write_text(rows)
    own = {"overrides": "own.csv", "steps": ["ica"]}
    check(RAW, preprocessing=own, code=0)
    (tmp_path / "own.csv").write_text(rows + "a,component,900,bad\n")
    printed = check(RAW, preprocessing=own)
    assert "has no component 900" in printed and "too few for an ICA" in printed


def test_check_tries_the_machine_files(data, whole, tmp_path, check):
    raw = noise(whole, 2).rename_channels({whole["ch_names"][0]: "MEG9993"})
    raw.save(tmp_path / "a_raw.fif")
    files = {"cross_talk": str(data / "vendors/maxwell/ct_sparse_mgh.fif")}
    printed = check(RAW, preprocessing={"steps": ["maxwell"], "maxwell": files})
    assert "Maxwell filtering of" in printed
