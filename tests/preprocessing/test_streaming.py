"""Work on a recording in parts, against the same work on all of it."""

import errno
import os
from dataclasses import asdict

import mne
import numpy as np
import pytest

from hpcconn.config.preprocessing import IcaSettings, PreprocessingSettings
from hpcconn.errors import Note
from hpcconn.pipeline.recordings.preprocessing import measure_noise
from hpcconn.pipeline.recordings.stored_runs import StoredRows
from hpcconn.recordings import spool
from hpcconn.recordings.cleaning import artifacts, components, continuous, ica
from hpcconn.recordings.cleaning.filtering import band_pass, notch
from hpcconn.recordings.cleaning.pooling import align_runs
from hpcconn.recordings.cleaning.runs import RunData
from hpcconn.recordings.cleaning.signals import Signals
from hpcconn.recordings.raw import Run, open_raw
from hpcconn.recordings.signal_space import header_bytes
from hpcconn.recordings.spool import Spool
from tests.eeg import support as eeg
from tests.inputs.writers import write_edf
from tests.preprocessing.test_steps import clean, error, in_memory
from tests.simulated.eeg import CLINICAL
from tests.simulated.raw import neuromag_info, simulate_raw

KEYS = [
    (slice(None), slice(None)),
    (3, slice(5, 60)),
    ([4, 0, 4], slice(30, 1000)),
    (np.arange(5) % 2 == 0, slice(99, None)),
]


@pytest.fixture
def in_parts(monkeypatch):
    """Calls a function with single channels, and spans of a few hundred samples."""

    def call(function):
        with monkeypatch.context() as patch:
            patch.setattr(spool, "_PART_VALUES", 1000)
            patch.setattr(spool, "_TILE", 170)
            patch.setattr(artifacts, "_SECONDS_AT_ONCE", 3)
            patch.setattr(components, "_WINDOWS_AT_ONCE", 3)
            return function()

    return call


@pytest.fixture(scope="module")
def meg():
    return simulate_raw(neuromag_info(100), 30, {})


@pytest.fixture
def electrodes(tmp_path):
    data = eeg.with_artefacts(eeg.voltages(seconds=60))
    data[:, 4100:4200] *= 8
    eeg.write_brainvision(tmp_path / "a.vhdr", data)
    return eeg.opened(tmp_path / "a.vhdr")


@pytest.mark.parametrize("key", KEYS)
def test_spooled_and_stored_rows_are_read_as_an_array_is(key, in_parts):
    data = np.random.default_rng(0).normal(size=(5, 257))
    blocks = np.split(data, range(30, 257, 30), axis=1)
    spooled = in_parts(lambda: Spool(5, 257).fill(blocks))
    stored = StoredRows({"n_times": 257} | {f"data{at}": each for at, each in enumerate(blocks)})
    np.testing.assert_array_equal(stored[key], data[key], strict=True)
    np.testing.assert_array_equal(spooled[key], data[key], strict=True)
    spooled[key] = data[key] = -data[key]
    np.testing.assert_array_equal(spooled[:, :], data)


def test_a_spool_is_not_left_partly_filled():
    with pytest.raises(ValueError, match="hold 9 samples, and not 10"):
        Spool(2, 10).fill([np.ones((2, 9))])


def test_samples_stay_in_memory_if_the_temporary_folder_is_full(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "posix_fallocate", refuse, raising=False)
    data = np.arange(30.0).reshape(3, 10)
    with pytest.warns(Note, match="TMPDIR"):
        spooled = Spool(3, 10)
    spooled[[2, 1, 0], :] = data[::-1]
    np.testing.assert_array_equal(spooled[:, :], data)


def test_a_slower_channel_of_an_edf_is_resampled_in_one_piece(tmp_path):
    data = eeg.voltages(seconds=100)
    path = write_edf(tmp_path / "a.edf", [*data, data[0, ::2]], [*CLINICAL, "EOG"])
    raw = eeg.opened(path)
    assert "EOG" in raw.ch_names and not raw.preload
    np.testing.assert_array_equal(Signals.read(raw).data[:, :], raw.load_data().get_data())


def test_a_split_file_is_cleaned_as_mne_cleans_all_of_it(tmp_path, in_parts):
    data = np.random.default_rng(0).normal(size=(5, 60_001))
    data[4] = np.arange(60_001) % 700 < 9
    info = mne.create_info(5, 200.0, ["mag", "misc", "mag", "eog", "stim"])
    info["dev_head_t"] = neuromag_info(200)["dev_head_t"]
    mne.io.RawArray(data, info, 123).save(tmp_path / "a_raw.fif", split_size="1.6MB")
    raw = open_raw(tmp_path / "a_raw.fif")
    assert len(raw.filenames) > 1
    steps = {"steps": ["notch", "filter", "resample"], "notch": 30, "sfreq": 90}
    found = in_parts(lambda: clean(raw, **steps).raw)
    raw.load_data().notch_filter(30, [0, 2, 3]).filter(1, 40, [0, 2, 3]).resample(90)
    np.testing.assert_allclose(found.get_data(), raw.get_data(), atol=1e-12)
    assert (found.first_samp, found.info["sfreq"]) == (raw.first_samp, 90)


@pytest.mark.parametrize(
    "marks",
    [
        [(0, 2.004, "BAD_ACQ_SKIP"), (9.996, 0, "EDGE boundary"), (12, 3, "BAD blink")],
        [(5, 4, "bad_acq_skip"), (7, 4, "BAD_ACQ_SKIP"), (20, 1, "edge"), (27, 3, "BAD_ACQ_SKIP")],
    ],
)
def test_stretches_are_filtered_apart_as_by_mne(marks, in_parts):
    data = np.random.default_rng(0).normal(size=(3, 3000))
    raw = mne.io.RawArray(data, mne.create_info(3, 100.0, "mag"), first_samp=321)
    raw.set_annotations(mne.Annotations(*zip(*marks, strict=True)))
    signals, picks = Signals.read(raw), np.array([0, 2])
    in_parts(lambda: (notch(signals, picks, [20]), band_pass(signals, picks, 1, 40)))
    raw.notch_filter(20, picks, verbose="error").filter(1, 40, picks, verbose="error")
    np.testing.assert_array_equal(signals.data[:, :], raw.get_data())


def test_eeg_is_cleaned_alike_in_parts(electrodes, in_parts):
    electrodes.annotations.append(20.5, 0, "EDGE boundary")
    steps = {"steps": ["bad_channels", "filter", "resample", "bad_segments"], "sfreq": 90}
    whole, found = clean(electrodes, **steps), in_parts(lambda: clean(electrodes, **steps))
    np.testing.assert_array_equal(found.raw.get_data(), whole.raw.get_data())
    assert list(found.bad_channels) == ["O1"]
    assert np.abs(found.raw.copy().drop_channels("O1").get_data().mean(axis=0)).max() < 1e-15
    assert [round(start) for start, _ in found.bad_segments["detected"]] == [41]


def test_ctf_compensation_is_that_of_mne(data, monkeypatch):
    monkeypatch.setattr(continuous, "_COMPENSATED_AT_ONCE", 100)
    raw = mne.io.read_raw_fif(data / "vendors/ctf_raw.fif").crop(0, 0.5).load_data()
    signals = Signals.read(raw.copy().apply_gradient_compensation(1))
    continuous._compensate(signals, 3)
    assert signals.info.compensation_grade == 3
    expected = raw.apply_gradient_compensation(3).get_data("mag")
    assert error(signals.loaded().get_data("mag"), expected) < 1e-10


@pytest.mark.parametrize("kind", ["eeg", "meg", "meg without an ECG"])
def test_components_are_found_and_described_alike_in_parts(kind, meg, electrodes, in_parts):
    raw = clean(electrodes, steps=["filter"]).raw if kind == "eeg" else meg.copy()
    if kind == "meg without an ECG":
        raw.pick(["meg", "eog"])
    run = in_memory(raw, [(7, 8)])
    runs = [lambda: run, lambda: RunData(run.info, run.data[:, 130:], [])]

    def fit():
        return ica.decompose(runs, raw.info, IcaSettings(components=10))

    def describe():
        return components.describe(runs, raw.info, whole.mixing, whole.unmixing)

    whole = fit()
    assert whole.eye.max() > 0.5 and (kind == "eeg" or whole.heart.max() > 0.2)
    for expected, found, tolerance in (
        (whole, in_parts(fit), 1e-9),
        (describe(), in_parts(describe), 1e-4),  # in single precision
    ):
        for name, value in asdict(expected).items():
            size = np.abs(np.nan_to_num(value)).max()
            np.testing.assert_allclose(getattr(found, name), value, 0, tolerance * size)


def test_an_empty_rooms_covariance_is_that_of_all_its_unmarked_samples(meg, tmp_path, in_parts):
    room = meg.copy().set_annotations(mne.Annotations([2.345, 10], [1, 10], "BAD"))
    room.save(tmp_path / "room_raw.fif", fmt="double")
    settings, like = PreprocessingSettings(steps=[]), meg.copy().filter(2, 30).info
    alignment = vars(align_runs("s", {"1": like}, settings))
    recording, cleaning = Run(path=tmp_path / "room_raw.fif"), {"info": header_bytes(like)}
    found = in_parts(lambda: measure_noise(recording, settings, alignment, cleaning, []))
    pieces = [room.copy().filter(2, 30).get_data("meg", at, at + 1000, "omit") for at in (0, 2000)]
    expected = np.average(list(map(np.cov, pieces)), 0, [each.shape[1] - 1 for each in pieces])
    assert error(found["covariance"], expected) < 1e-10
