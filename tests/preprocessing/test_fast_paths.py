"""Our own versions of MNE's steps, against MNE."""

import mne
import numpy as np
import pytest
from scipy import signal

from benchmarks import raw_run
from benchmarks.preprocessing import preprocess, write_study
from hpcconn.config.preprocessing import IcaSettings
from hpcconn.errors import InputError
from hpcconn.methods.spectra.estimators import make_basis
from hpcconn.pipeline.recordings import preprocessing
from hpcconn.pipeline.recordings.trial_source import open_trials
from hpcconn.pipeline.spectra.coefficients import without_evoked
from hpcconn.pipeline.spectra.csds import mean_spectra
from hpcconn.recordings.cleaning import fastica, ica
from hpcconn.recordings.cleaning.filtering import band_pass, decimated
from hpcconn.recordings.cleaning.maxwell import expansion_origin
from hpcconn.recordings.cleaning.runs import Mixer
from hpcconn.recordings.cleaning.signals import Signals
from hpcconn.recordings.raw import Run, meg_names, open_raw
from hpcconn.recordings.samples import is_plain_fif, sample_blocks
from tests.preprocessing.test_steps import clean, error, in_memory
from tests.simulated.raw import neuromag_info, simulate_raw


def noise(types, n_times, sfreq=200.0):
    data = np.random.default_rng(0).standard_normal((len(types), n_times))
    return mne.io.RawArray(data + 5, mne.create_info(len(types), sfreq, types), first_samp=321)


def assert_same_sensors(raw, expected, tolerance):
    for kind in ("mag", "grad"):
        assert error(raw.get_data(kind), expected.get_data(kind)) < tolerance


def n_moments(run):
    mixing = run.rows()[1]
    return None if mixing is None else mixing.shape[1]


@pytest.mark.parametrize("fmt", ["short", "int", "single", "double"])
def test_blocks_are_what_mne_reads(fmt, tmp_path):
    raw = noise(["mag"] * 40, 30_011).apply_function(lambda x: 100 * x)
    for number, channel in enumerate(raw.info["chs"]):
        channel["cal"] = 1 + number / 7
    raw.save(tmp_path / "a_raw.fif", fmt=fmt, split_size="2MB", buffer_size_sec=3)
    whole = open_raw(tmp_path / "a_raw.fif")
    assert len(whole.filenames) > 1
    picked, cropped = whole.copy().pick([7, 3, 20]), whole.copy().crop(1, 30)
    for each, is_plain in ((whole, True), (picked, True), (cropped, False)):
        found = np.full((len(each.ch_names), each.n_times), np.nan)
        for block, data in sample_blocks(each):
            found[:, block] = data
        assert np.array_equal(found, each.get_data())
        assert is_plain_fif(each) == is_plain


@pytest.mark.parametrize("n_times", [300, 661, 662, 3436, 3437, 20_000])
@pytest.mark.parametrize("low", [None, 1])
def test_the_band_pass_is_that_of_mne(n_times, low):
    raw = noise(["mag", "misc", "mag"], n_times)
    expected = raw.copy().filter(low, 40, verbose="error")
    band_pass(signals := Signals.read(raw), np.array([0, 2]), low, 40)
    np.testing.assert_allclose(signals.data[:, :], expected.get_data(), atol=1e-12)


@pytest.mark.parametrize("n_times", [5, 107, 108, 109, 1000])
@pytest.mark.parametrize("factor", [1, 2, 9])
def test_decimation_is_that_of_scipy(n_times, factor):
    data = noise(["mag"] * 2, n_times).get_data()
    expected = signal.resample_poly(data, 1, factor, axis=1, padtype="line")
    np.testing.assert_allclose(decimated(data, factor), expected, atol=1e-12)


@pytest.mark.parametrize("length", [250, 333, 1000])
def test_welch_spectra_are_those_of_scipy(length):
    data = noise(["mag"] * 2, 1000).get_data()
    expected = signal.welch(data, 125, nperseg=length)
    for found, each in zip(ica._welch(data, 125, length), expected, strict=True):
        np.testing.assert_allclose(found, each, atol=1e-14)


def test_real_moments_give_mnes_sensors_with_calibration_and_a_bad_channel(data):
    raw = open_raw(data / "sample/sample_raw.fif")
    files = {
        "calibration": data / "vendors/maxwell/sss_cal_mgh.dat",
        "cross_talk": data / "vendors/maxwell/ct_sparse_mgh.fif",
    }
    steps = {"steps": ["maxwell", "notch", "filter", "resample"], "notch": 60, "sfreq": 100}
    run = clean(raw, recording=Run(path="x.fif", **files), **steps)
    mne.channels.fix_mag_coil_types(raw.info)
    expected = mne.preprocessing.maxwell_filter(raw, expansion_origin(raw.info), **files)
    expected.notch_filter(60).filter(1, 40).resample(100)
    assert run.bad_channels and n_moments(run) == mne.compute_rank(expected, "info")["meg"]
    assert_same_sensors(run.raw, expected, 1e-10)
    for key in ("sfreq", "highpass", "lowpass", "bads"):
        assert run.raw.info[key] == expected.info[key]


@pytest.fixture(scope="module")
def short():
    return simulate_raw(neuromag_info(100), 14, {}, artifacts=False)


@pytest.mark.parametrize(
    ("mark", "duration", "st_duration"),
    [("EDGE boundary", 0, None), ("BAD_ACQ_SKIP", 1, None), ("BAD blink", 1, 10)],
)
def test_runs_with_breaks_or_tsss_give_mnes_sensors(short, mark, duration, st_duration):
    raw = mne.io.RawArray(short.get_data(), short.info, first_samp=250)
    raw.set_annotations(mne.Annotations(2, duration, mark))
    run = clean(raw, steps=["maxwell", "filter"], maxwell={"st_duration": st_duration})
    origin = expansion_origin(raw.info)
    expected = mne.preprocessing.maxwell_filter(raw, origin, st_duration=st_duration).filter(1, 40)
    assert_same_sensors(run.raw, expected, 1e-10)
    assert (n_moments(run) is None) == (mark == "BAD_ACQ_SKIP")  # MNE leaves that second as it is
    assert run.raw.annotations.onset == expected.annotations.onset


def test_a_filtered_file_is_kept_as_moments_only_if_they_hold_all_of_it(short, tmp_path):
    mne.preprocessing.maxwell_filter(short).save(tmp_path / "a_raw.fif")
    raw = open_raw(tmp_path / "a_raw.fif")
    run = clean(raw, steps=["filter"])
    assert 60 < n_moments(run) <= 80
    assert_same_sensors(run.raw, raw.load_data().copy().filter(1, 40), 1e-7)
    raw[:306] = raw.get_data("meg") * (1 + 1e-4 * noise(["mag"] * 306, 1400).get_data())
    assert n_moments(clean(raw, steps=["filter"])) is None


def test_nan_is_named_and_stays_out_of_the_moments(short):
    raw = short.copy()
    raw[raw.ch_names.index("MEG2443"), 5] = raw[raw.ch_names.index("STI101"), 5] = np.nan
    with pytest.raises(InputError, match="MEG2443 has samples that are not numbers"):
        clean(raw, steps=["maxwell"])
    raw.info["bads"] = ["MEG2443"]
    assert np.isfinite(clean(raw, steps=["maxwell"]).raw.get_data("meg")).all()
    mixed = Mixer(np.array([[2.0, 3, 0], [0, 0, 1]]))(np.array([[1], [1], [np.nan]]))
    np.testing.assert_array_equal(mixed, [[5], [np.nan]])


def assert_components_of_mne(raw, count):
    expected = mne.preprocessing.ICA(count, max_iter=200, random_state=3).fit(raw)
    mixing, unmixing, mean = fastica.fit(raw.get_data(), raw.get_channel_types(), count, 3)
    assert error(mixing, expected.pre_whitener_ * expected.get_components()) < 1e-8
    assert error(unmixing @ (raw.get_data() - mean), expected.get_sources(raw).get_data()) < 1e-8


def test_components_are_mnes_in_its_order():
    rng = np.random.default_rng(0)
    data = rng.standard_normal((12, 8)) @ rng.laplace(size=(8, 3000)) + rng.random((12, 1))
    info = mne.create_info(12, 100.0, ["mag"] * 4 + ["grad"] * 8)
    assert_components_of_mne(
        mne.io.RawArray(data * np.repeat([[1e-13], [1e-11]], [4, 8], 0), info), 8
    )


def test_real_components_and_their_heart_scores_are_mnes(data):
    raw = mne.io.read_raw_edf(data / "eegmat/Subject00_2.edf", preload=True)
    raw.set_channel_types({"ECG ECG": "ecg"}).resample(125).filter(1, 40, picks="all")
    assert_components_of_mne(raw.copy().pick("eeg"), 15)

    # The scores are compared without the average reference, which MEG does not have.
    raw.set_channel_types(dict.fromkeys(raw.ch_names[:-1], "mag"), on_unit_change="ignore")
    run = in_memory(raw, [(20, 25)])
    found = ica.decompose([lambda: run], raw.info, IcaSettings(components=15))
    marks = ica._reduce(run, meg_names(raw.info), np.eye(20), []).guides.annotations
    raw.set_annotations(mne.Annotations(marks.onset, marks.duration, marks.description))
    usable = mne.io.RawArray(raw.get_data(reject_by_annotation="omit"), raw.info)
    expected = mne.preprocessing.ICA(15, max_iter=200, random_state=0).fit(usable)
    beats = mne.preprocessing.find_ecg_events(raw, l_freq=8, h_freq=16)[0]
    epochs = mne.Epochs(raw, beats, tmin=-0.3, tmax=0.3, baseline=None, preload=True)
    scores = expected.find_bads_ecg(epochs, threshold=1.0)[1]
    assert found.heart.max() > 0.2
    np.testing.assert_allclose(found.heart, scores * (scores > 12 / len(epochs)), atol=1e-3)


@pytest.fixture(scope="module")
def recipe(tmp_path_factory):
    """The default recipe, with stored blocks that are shorter than a trial."""
    folder = tmp_path_factory.mktemp("recipe")
    path = raw_run.write_run(folder / "s_raw.fif", seconds=30, sfreq=100)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(preprocessing, "_BLOCK_VALUES", 20_000)
        return path, preprocess(write_study(folder, ica={"components": 6}))


def test_stored_trials_are_mnes_and_take_under_half_the_file(recipe):
    path, source = recipe
    trials, stored = open_trials(source), [*source["continuous"], *source["runs"]]
    assert source["cleaning"]["removed"]
    expected = raw_run.mne_trials(path, [raw_run.NOISY, raw_run.FLAT]).get_data()
    expected[:, :306] = source["cleaning"]["matrix"] @ expected[:, :306]
    backwards = np.arange(len(expected))[::-1]
    for picks in (np.arange(0, 306, 3), np.arange(2, 306, 3), np.array([309, 306])):
        assert error(trials.read(backwards, picks), expected[backwards][:, picks]) < 1e-6
    assert sum(each.file.stamp[0] for each in stored) < 0.5 * path.stat().st_size


def test_csds_from_moments_are_those_from_channels(recipe):
    trials = open_trials(recipe[1])
    names, every = meg_names(trials.info)[::4], np.arange(len(trials.events))
    basis = make_basis(trials.times, 100, (0, 1), (17, 25), "fourier")
    assert next(trials.unmixed_batches(names, every))[1] is not None
    expected = mean_spectra(without_evoked(trials, names, every), names, [basis], [every])
    found = mean_spectra(trials, names, [basis], [every], subtract_evoked=True)
    assert error(found * (len(every) - 1), expected * len(every)) < 1e-10


def test_the_real_bad_channel_is_that_of_mne(data):
    raw = open_raw(data / "sample/sample_raw.fif")
    raw.info["bads"] = []
    noisy, flat = mne.preprocessing.find_bad_channels_maxwell(raw, duration=2.0, min_count=2)
    assert list(clean(raw, steps=["bad_channels"]).bad_channels) == noisy + flat != []


@pytest.mark.long
def test_the_default_recipe_decides_as_mne_does(tmp_path):
    path = raw_run.write_run(tmp_path / "s_raw.fif", seconds=60, sfreq=240)
    source = preprocess(write_study(tmp_path, ica={"components": 15}))
    expected = raw_run.mne_default_recipe(path, components=15)
    assert set(source["continuous"][0]["bad_channels"]) == set(expected.bad_channels)
    assert len(source["cleaning"]["removed"]) == len(expected.removed) == 2
    picks = mne.pick_types(expected.epochs.info, meg="grad")
    found = open_trials(source).read(np.arange(len(expected.epochs)), picks)
    assert error(found, expected.epochs.get_data(picks)) < 0.05
