from itertools import chain

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpcconn.config.preprocessing import (
    BadChannelSettings,
    EpochsSettings,
    IcaSettings,
    PreprocessingSettings,
    RejectSettings,
)
from hpcconn.errors import InputError
from hpcconn.recordings.cleaning import epochs, head, ica
from hpcconn.recordings.cleaning.artifacts import find_bad_channels, overruled
from hpcconn.recordings.cleaning.continuous import clean_run
from hpcconn.recordings.cleaning.pooling import align_runs, pooled_info
from hpcconn.recordings.cleaning.runs import RunData
from hpcconn.recordings.datasets.overrides import Override
from hpcconn.recordings.events.events import Events
from hpcconn.recordings.raw import Run, open_raw
from hpcconn.results.quality import flag_outliers
from tests.simulated.raw import HEART_CHANNEL, neuromag_info, simulate_raw


def clean(raw, others=(), recording=None, overrides=(), **keys):
    settings = PreprocessingSettings(**keys)
    infos = {str(run): each.info for run, each in enumerate([raw, *others])}
    recording = recording or Run(path="x.fif")
    return clean_run(raw.copy(), recording, settings, align_runs("s", infos, settings), overrides)


def in_memory(raw, bad_segments=()):
    return RunData(raw.info, raw.get_data().astype(np.float32), list(bad_segments))


def error(data, truth):
    return np.linalg.norm(data - truth) / np.linalg.norm(truth)


@pytest.fixture(scope="module")
def quiet():
    return simulate_raw(neuromag_info(200), 8, {}, artifacts=False)


def test_each_kind_of_bad_channel_is_found_and_no_other(quiet):
    assert find_bad_channels(quiet, BadChannelSettings(), []) == {}
    raw = quiet.copy()
    noise = np.random.default_rng(0).standard_normal(raw.n_times)
    raw.apply_function(lambda x: 0 * x, "MEG0113")
    raw.apply_function(lambda x: x + 20 * x.std() * noise, "MEG0723")
    raw.apply_function(lambda x: 100 * x, "MEG2031")
    raw.apply_function(lambda x: np.roll(x, 700), "MEG1131")
    raw.apply_function(lambda x: np.r_[np.nan, x[1:]], "MEG2443")
    found = find_bad_channels(raw, BadChannelSettings(), [])
    assert found.pop("MEG1131") in ("uncorrelated", "noisy")
    assert found == {
        "MEG0113": "flat",
        "MEG0723": "noisy",
        "MEG2031": "noisy",
        "MEG2443": "not finite",
    }
    with pytest.raises(InputError, match="MEG2443 has samples that are not numbers"):
        clean(raw, steps=[])
    decisions = [Override(type="channel", name="MEG 0723", bad=False)]
    run = clean(raw, steps=["bad_channels", "filter"], overrides=decisions)
    assert "MEG0723" not in run.raw.info["bads"]
    assert np.isfinite(run.raw.get_data()).all()


def test_the_channel_that_the_sample_marks_is_the_one_detected(data):
    raw = open_raw(data / "sample/sample_raw.fif")
    marked, raw.info["bads"] = raw.info["bads"], []
    assert list(find_bad_channels(raw, BadChannelSettings(), [])) == marked
    for path in (data / "vendors").glob("*.*"):
        assert find_bad_channels(open_raw(path), BadChannelSettings(), []) == {}


def test_filters_equal_mne_and_bursts_are_marked(quiet):
    raw = quiet.copy().apply_function(lambda x: x * np.where(quiet.times // 1 == 3, 9, 1), "meg")
    run = clean(raw, steps=["bad_segments", "resample", "filter", "notch"], sfreq=125)
    expected = raw.notch_filter(50).filter(1, 40).resample(125)
    assert error(run.raw.get_data("meg"), expected.get_data("meg")) < 1e-10
    assert (run.raw.info["highpass"], run.raw.info["lowpass"]) == (1, 40)
    assert run.bad_segments["detected"] == [(3, pytest.approx(4, abs=0.01))]


def brain_only(*shift):
    return simulate_raw(neuromag_info(200, shift), 8, {}, artifacts=False, sensor_noise=False)


def test_maxwell_filtering_aligns_runs_and_rebuilds_channels():
    quiet, moved = brain_only(0, 0, 0), brain_only(0.012, 0, -0.008)
    with pytest.raises(InputError, match=r"head position of s differs.*7\.2 mm.*maxwell"):
        clean(quiet, [moved], steps=[])
    moved.info["bads"] = ["MEG0723"]
    moved.apply_function(lambda x: 1e3 * x, "MEG0723")
    first = clean(quiet, [moved], steps=["maxwell", "filter"])
    second = clean(moved, [quiet], steps=["maxwell", "filter"])
    assert second.bad_channels == {"MEG0723": "marked"} and not second.raw.info["bads"]
    assert error(moved.get_data("mag"), quiet.get_data("mag")) > 0.3
    assert error(second.raw.get_data("mag"), first.raw.get_data("mag")) < 0.1
    again = clean(first.raw, steps=["maxwell"])
    assert np.array_equal(again.raw.get_data(), first.raw.get_data())
    with pytest.raises(InputError, match="Maxwell filtered"):
        clean(first.raw, [quiet])


def test_movement_within_a_run_is_compensated(tmp_path):
    quiet, moved = brain_only(0, 0, 0), brain_only(0.012, 0, 0)
    raw = quiet.copy()
    raw[:, 800:] = moved.get_data(start=800)
    rows = [
        [time, 0, 0, 0, *each.info["dev_head_t"]["trans"][:3, 3], 1, 0, 0]
        for time, each in ((0, quiet), (3.99, quiet), (4, moved))
    ]
    mne.chpi.write_head_pos(tmp_path / "run.pos", np.array(rows))
    tracked = Run(path="x.fif", head_positions=tmp_path / "run.pos")
    steps = {"steps": ["maxwell", "filter"]}
    run = clean(raw, recording=tracked, **steps)
    truth = clean(quiet, **steps).raw.get_data("mag")
    assert run.movement == pytest.approx(0.012, abs=1e-5)
    assert head.movement(run.raw, None) == pytest.approx(0.012, abs=1e-5)
    assert error(run.raw.get_data("mag"), truth) < 0.1 < 0.2 < error(raw.get_data("mag"), truth)


def test_temporal_sss_removes_what_plain_sss_leaves(quiet):
    # Interference from close by has a pattern too fine for either expansion.
    rng = np.random.default_rng(0)
    pattern = quiet.get_data("meg").std(axis=1, keepdims=True) * rng.standard_normal((306, 1))
    raw = quiet.copy()
    raw[:306] = quiet.get_data("meg") + 10 * pattern * np.sin(2 * np.pi * 7 * raw.times)
    truth = clean(quiet, steps=["maxwell"]).raw.get_data("grad")
    plain = clean(raw, steps=["maxwell"]).raw.get_data("grad")
    temporal = clean(raw, steps=["maxwell"], maxwell={"st_duration": 10}).raw.get_data("grad")
    assert error(temporal, truth) < 0.1 < 1 < error(plain, truth)


def test_runs_at_different_rates_or_with_active_shielding_are_refused(quiet):
    with pytest.raises(InputError, match=r"run 0: 200 Hz, run 1: 100 Hz.*resample"):
        clean(quiet, [quiet.copy().resample(100)])
    shielded = mne.Info(**quiet.info, maxshield=True)
    with pytest.raises(InputError, match="active shielding"):
        align_runs("s", {"1": shielded}, PreprocessingSettings(steps=[]))


def test_reference_sensors_are_regressed_out():
    rng = np.random.default_rng(0)
    brain, room = rng.standard_normal((5, 5000)), rng.standard_normal((3, 5000))
    info = mne.create_info(8, 100, ["mag"] * 5 + ["ref_meg"] * 3)
    info["dev_head_t"] = mne.Transform("meg", "head")
    raw = mne.io.RawArray(np.vstack([brain + 10 * rng.random((5, 3)) @ room, room]), info)
    cleaned = clean(raw, steps=["references"]).raw.get_data("mag")
    assert error(cleaned - cleaned.mean(axis=1, keepdims=True), brain) < 0.05


def test_ctf_runs_share_one_compensation(data):
    raw = open_raw(data / "vendors/ctf_raw.fif")
    third = raw.copy().load_data().apply_gradient_compensation(3)
    for run in (clean(raw, steps=["references"]), clean(raw, [third], steps=[])):
        assert run.raw.compensation_grade == 3
        assert error(run.raw.get_data("mag"), third.get_data("mag")) < 1e-9
    assert 0 < run.movement < 0.002


@pytest.mark.parametrize("has_ecg", [True, False])
def test_ica_removes_blinks_and_beats_and_nothing_else(has_ecg):
    settings = IcaSettings(components=15)
    runs = []
    for artifacts in (True, False):
        raw = simulate_raw(neuromag_info(150), 45, {}, artifacts=artifacts).filter(1, 40)
        runs.append(raw if has_ecg else raw.drop_channels(HEART_CHANNEL))
    dirty, truth = runs
    info = pooled_info([dirty.info], np.eye(4))
    found = ica.decompose([lambda: in_memory(truth)], info, settings)
    assert ica.choose_components(found, settings, [], "s") == {}
    found = ica.decompose([lambda: in_memory(dirty)], info, settings)
    chosen = ica.choose_components(found, settings, [], "s")
    assert sorted(chosen.values()) == ["eye", "heart"]
    matrix, _ = epochs.cleaning(info, found.mixing[:, list(chosen)], found.unmixing[list(chosen)])
    before, expected = dirty.get_data("meg"), truth.get_data("meg")
    assert error(matrix @ before, expected) < 0.35 * error(before, expected)
    first, second = chosen
    decisions = [
        Override(type="component", name=str(first), bad=False),
        Override(type="component", name="14", bad=True),
    ]
    assert set(ica.choose_components(found, settings, decisions, "s")) == {second, 14}


@given(st.floats(100, 1200), st.floats(0.3, 2), st.floats(0, 0.8))
def test_resting_pieces_are_those_of_mne(sfreq, length, share):
    raw = mne.io.RawArray(np.arange(3000.0)[None], mne.create_info(1, sfreq, "mag"))
    expected = mne.make_fixed_length_epochs(raw, length, overlap=share * length).get_data()
    settings = EpochsSettings(length=length, overlap=share * length)
    run, samples = in_memory(raw), epochs.trial_samples(settings, sfreq)
    trials = epochs.list_trials(
        epochs.resting_events(settings, sfreq, 3000), (), samples, sfreq, 3000, []
    )
    cut = epochs.cut_trials(run, trials, samples, raw.info, np.eye(1), None, [])
    assert np.array_equal(list(cut), expected)


def test_trials_are_those_of_mne_and_can_be_overruled(quiet):
    raw = quiet.copy().pick("meg")
    raw[5, 610] = 1e-9
    raw.info["bads"] = [raw.ch_names[7]]
    raw[7, 210] = 1e-8
    raw.add_proj(mne.compute_proj_raw(quiet, n_grad=1, n_mag=1))
    raw.set_annotations(mne.Annotations(4.2, 0.1, "BAD"))
    onsets = [0.1, 1.0, 2.002, 3.0, 4.0, 5.0, 7.9]
    events = np.array([[round(200 * onset), 0, 1] for onset in onsets])
    expected = mne.Epochs(raw, events, None, -0.2, 0.5, None, reject={"grad": 3e-10, "mag": 4e-12})
    run = in_memory(raw, [(4.2, 4.3)])
    samples = epochs.trial_samples(EpochsSettings(window=(-0.2, 0.5)), 200)
    matrix, info = epochs.cleaning(raw.info, np.zeros((305, 0)), np.zeros((0, 305)))

    def cut(*overrides):
        spans = list(chain(*overruled({"marked": run.bad_segments}, overrides).values()))
        trials = epochs.list_trials(Events(onsets, ["a"] * 7, ""), ["a"], samples, 200, 1600, spans)
        data = epochs.cut_trials(run, trials, samples, info, matrix, RejectSettings(), overrides)
        return np.array(list(data)), [trial.status for trial in trials][1:-1]

    data, status = cut()
    assert status == ["kept", "kept", "amplitude", "bad_segment", "kept"]
    assert error(data, expected.get_data()) < 1e-6
    _, status = cut(
        Override(type="trial", name="1", bad=True),
        Override(type="trial", name="3", bad=False),
        Override(type="segment", span=(4, 4.5), bad=False),
        Override(type="segment", span=(5, 5.1), bad=True),
    )
    assert status == ["override", "kept", "kept", "kept", "bad_segment"]


def test_only_a_subject_far_on_the_bad_side_is_flagged():
    table = pd.DataFrame(
        {
            "trials_face": [100, 98, 101, 40, 160],
            "bad_channels": [0, 0, 1, 0, 12],
            "head_movement": [np.nan, 0.001, 0.002, 0.02, 0.001],
        }
    )
    assert flag_outliers(table) == ["", "", "", "trials_face, head_movement", "bad_channels"]


@pytest.mark.long
def test_head_positions_are_fitted_to_the_coils(data):
    header = mne.io.read_info(data / "sample/sample_raw.fif")
    status = [
        {"event_bits": np.array([256 << coil, 0, 256 << coil, 256 << coil])} for coil in range(4)
    ]
    for number, coil in enumerate(header["hpi_meas"][0]["hpi_coils"]):
        coil["coil_freq"] = 83.0 + 60 * number
    subsystem = {"ncoil": 4, "event_channel": "STI 016", "hpi_coils": status}
    info = mne.Info(**{**header, "sfreq": 1000.0, "lowpass": 330.0, "hpi_subsystem": subsystem})
    raw = mne.io.RawArray(np.zeros((info["nchan"], 2000)), info)
    assert head.fit_head_positions(raw) is None
    start = info["dev_head_t"]["trans"]
    still = np.r_[mne.transforms.rot_to_quat(start[:3, :3]), start[:3, 3], 1, 0, 0]
    moved = still + np.eye(9)[3] * 0.004
    mne.simulation.add_chpi(raw, np.array([np.r_[0, still], np.r_[1, moved]]), interp="zero")
    assert head.movement(raw, head.fit_head_positions(raw)) == pytest.approx(0.004, abs=3e-4)
