"""Each format gives what was put into it, and what is wrong with a file is named."""

import re
import shutil

import mne
import numpy as np
import pytest

from hpcconn.anatomy.heads import coregistration
from hpcconn.config.files import bids_recordings
from hpcconn.config.loading import load_study
from hpcconn.config.preprocessing import PreprocessingSettings
from hpcconn.errors import InputError, Note
from hpcconn.pipeline.recordings.preprocessing import align
from hpcconn.recordings.cleaning.continuous import clean_run
from hpcconn.recordings.cleaning.pooling import Alignment
from hpcconn.recordings.csd import read_header
from hpcconn.recordings.datasets.runs import runs_and_overrides
from hpcconn.recordings.events.triggers import trigger_channel
from hpcconn.recordings.raw import Run, later_files, meg_names, open_raw, open_run
from hpcconn.recordings.sensors.electrodes import electrode_positions
from hpcconn.recordings.stretches import stretch_lengths
from hpcconn.recordings.trials import matching, read_epochs, split_parts
from tests.eeg.support import SFREQ, as_raw, opened, voltages, write_study
from tests.inputs import writers
from tests.simulated.eeg import CLINICAL, standard_montage

pytestmark = pytest.mark.filterwarnings("error::hpcconn.errors.Note")
DATA, OTHER = voltages(seconds=6), voltages(seconds=6, seed=1)
TRIALS = np.array(np.split(DATA, 6, axis=1))
TONES = [[("tone", 0)]] * 6
POSITIONS = electrode_positions(as_raw(DATA).set_montage(standard_montage()).info, CLINICAL)


def samples(trials):
    return trials.read(np.arange(len(trials.events)), np.arange(trials.info["nchan"]))


@pytest.mark.parametrize("hdf5", [False, True])
def test_an_eeglab_epoch_is_of_the_event_at_its_time_zero(tmp_path, hdf5):
    events = [
        [("face", 0), ("house", 600)],
        [("face", -150), ("house", 0), ("press", 8)],
        [("face", 4)],  # as after resampling
        [("famous", 0), ("face", 0)],
        [("press", 300)],
        [(5, 0), (6, 500)],
    ]
    path = writers.write_set_of_epochs(tmp_path / "a.set", TRIALS, events, hdf5=hdf5)
    with pytest.warns(Note, match="1 of the 6 epochs .* no event at their time zero"):
        trials = read_epochs(path)
    found = {name: matching(trials.events, [name]).tolist() for name in trials.event_names}
    expected = {"face": [0, 2, 3], "house": [1], "famous": [3], "unknown": [4], "5": [5]}
    assert expected.items() <= found.items() and "press" not in found
    np.testing.assert_allclose(samples(trials), TRIALS, atol=1e-10)


def test_an_only_event_names_its_epoch_where_the_latencies_are_not_from_zero(tmp_path):
    events = [[(name, 100 * at)] for at, name in enumerate("ababab")]
    path = writers.write_set_of_epochs(tmp_path / "a.set", TRIALS, events)
    assert read_epochs(path).events == list("ababab")


def test_eeglab_epochs_that_are_marked_or_cut_are_left_out(tmp_path):
    marks = {"rejmanual": np.eye(6)[1], "icarejkurt": np.eye(6)[4], "gcompreject": np.ones(6)}
    events = [*TONES[:5], [("tone", 0), ("boundary", 305)]]
    path = writers.write_set_of_epochs(tmp_path / "a.set", TRIALS, events, reject=marks)
    with pytest.warns(Note, match="2 of the 6 .* marked|1 of the 6 .* span a boundary"):
        np.testing.assert_allclose(samples(read_epochs(path)), TRIALS[[0, 2, 3]], atol=1e-10)
    writers.write_set_of_epochs(path, TRIALS, TONES, reject={"rejthresh": np.ones(6)})
    with pytest.raises(InputError, match="every epoch is marked"):
        read_epochs(path)


def test_epochs_are_joined_only_where_they_followed_each_other(tmp_path):
    zeros = np.array([20, 120, 220, 520, 620, 900])
    spans = np.column_stack([zeros - 19, zeros + 80])
    for path, expected in [
        (writers.write_set_of_epochs(tmp_path / "a.set", TRIALS, TONES, [*zeros]), [3, 2, 1]),
        (writers.write_fieldtrip(tmp_path / "a.mat", TRIALS, sampleinfo=spans), [3, 2, 1]),
        (writers.write_set_of_epochs(tmp_path / "b.set", TRIALS, TONES), [1] * 6),
        (writers.write_fieldtrip(tmp_path / "b.mat", TRIALS), [1] * 6),
    ]:
        trials = read_epochs(path)
        assert stretch_lengths(trials, np.arange(6)).tolist() == expected
        assert len(expected) == 6 or np.allclose(trials.onsets, zeros / SFREQ)


def test_continuous_eeglab_in_matlabs_hdf5(tmp_path):
    events = [(5, 101), (6, 301)]
    path = writers.write_set(tmp_path / "a.set", DATA, events, True, chaninfo={"nosedir": "+Y"})
    with pytest.warns(Note, match=r"nose points along \+Y"):
        raw = open_raw(path)
    np.testing.assert_allclose(raw.get_data(), DATA, atol=1e-10)
    assert [(each["onset"], each["description"]) for each in raw.annotations] == [
        (1, "5"),
        (3, "6"),
    ]


def swap(folder, suffixes):
    for suffix in suffixes:
        for old, new in (("a", "c"), ("b", "a"), ("c", "b")):
            (folder / f"{old}{suffix}").rename(folder / f"{new}{suffix}")


def test_renamed_brainvision_files_stay_together(tmp_path):
    writers.write_vhdr(tmp_path / "b.vhdr", DATA, [("Stimulus,mine", 100)])
    path = writers.write_vhdr(tmp_path / "a.vhdr", OTHER, [("Stimulus,other", 100)])
    swap(tmp_path, [".vhdr"])
    with pytest.raises(InputError, match="unclear whose samples are whose"):
        open_raw(path)
    swap(tmp_path, [".eeg", ".vmrk"])
    with pytest.warns(Note, match=r"a\.vhdr was renamed, and still names b\.eeg"):
        raw = open_raw(path)
    np.testing.assert_allclose(raw.get_data(), DATA, atol=1e-10)
    assert list(raw.annotations.description) == ["Stimulus/mine"]
    assert [part.name for part in later_files(path)] == ["a.eeg", "a.vmrk"]
    for other in tmp_path.glob("b.*"):
        other.unlink()
    np.testing.assert_allclose(open_raw(path).get_data(), DATA, atol=1e-10)


@pytest.mark.parametrize("is_epoched", [False, True])
def test_renamed_eeglab_files_stay_together(tmp_path, is_epoched):
    def write(name, data):
        if is_epoched:
            return writers.write_set_of_epochs(tmp_path / name, np.array(np.hsplit(data, 6)), TONES)
        return writers.write_set(tmp_path / name, data)

    def read(path):
        return np.hstack(samples(read_epochs(path))) if is_epoched else open_raw(path).get_data()

    write("b.set", DATA)
    path = write("a.set", OTHER)
    swap(tmp_path, [".set", ".fdt"])
    with pytest.warns(Note, match=r"a\.set was renamed, and still names b\.fdt"):
        np.testing.assert_allclose(read(path), DATA, atol=1e-10)
    (tmp_path / "a.fdt").unlink()
    with pytest.warns(Note, match=r"read with b\.fdt, which belongs to b\.set"):
        read(path)
    assert tmp_path / "b.fdt" in split_parts(path)  # so that tasks are keyed on it


def cut_short(file, n_bytes):
    file.write_bytes(file.read_bytes()[:-n_bytes])


FRAME = 2 * len(CLINICAL)  # bytes of one sample in BrainVision's integers


@pytest.mark.parametrize(
    ("name", "write", "part", "n_bytes"),
    [
        ("a.vhdr", lambda p: writers.write_vhdr(p, DATA), "a.eeg", 1001),
        ("a.vhdr", lambda p: writers.write_vhdr(p, DATA, [], "DataPoints=600"), "a.eeg", FRAME),
        ("a.vhdr", lambda p: writers.write_vhdr(p, DATA, [("A,B", 550)]), "a.eeg", 200 * FRAME),
        ("a.set", lambda p: writers.write_set(p, DATA), "a.fdt", 2 * FRAME),
        ("a.bdf", lambda p: writers.write_edf(p, DATA), "a.bdf", 3),
        ("a.edf", lambda p: writers.write_edf(p, DATA), "a.edf", 600 * FRAME + 1000),
        ("a_meg.bin", lambda p: writers.write_fil(p, 1e-7 * DATA, POSITIONS), "a_meg.bin", 8),
        ("a.mff", lambda p: writers.write_mff(p, [np.ones((33, 300))]), "a.mff/signal1.bin", 400),
    ],
)
def test_truncated_recordings_are_refused(tmp_path, name, write, part, n_bytes):
    write(tmp_path / name)
    cut_short(tmp_path / part, n_bytes)
    with pytest.raises(InputError, match=rf"{part.split('/')[0]}.*truncated.*again"):
        open_raw(tmp_path / name)


def test_whole_files_in_the_wrong_place_are_not_called_damaged(tmp_path):
    as_raw(DATA).save(tmp_path / "raw.fif")
    mne.make_fixed_length_epochs(as_raw(DATA)).save(tmp_path / "a-epo.fif")
    mne.make_ad_hoc_cov(as_raw(DATA).info).save(tmp_path / "a-cov.fif")
    writers.write_set(tmp_path / "raw.set", DATA)
    writers.write_set_of_epochs(tmp_path / "epochs.set", TRIALS, TONES)
    writers.write_edf(tmp_path / "a.edf", DATA)
    writers.write_vhdr(tmp_path / "mean.vhdr", DATA, [], "Averaged=YES")
    writers.write_fieldtrip(tmp_path / "one.mat", [DATA])
    writers.write_fieldtrip(tmp_path / "uneven.mat", [DATA, TRIALS[0]])
    writers.write_fieldtrip(tmp_path / "meg.mat", TRIALS, grad={"label": CLINICAL})
    writers.write_mat(tmp_path / "other.mat", {"x": DATA})
    np.save(tmp_path / "a.npy", TRIALS)
    for read, name, cause in [
        (open_raw, "a-epo.fif", "input.epochs"),
        (open_raw, "epochs.set", "input.epochs"),
        (open_raw, "one.mat", "input.epochs"),
        (open_raw, "a-cov.fif", "covariance file"),
        (open_raw, "mean.vhdr", "an average"),
        (open_raw, "mean.eeg", "Name mean.vhdr"),
        (read_epochs, "raw.fif", "input.raw"),
        (read_epochs, "raw.set", "input.raw"),
        (read_epochs, "a.edf", "input.raw"),
        (read_epochs, "one.mat", "one stretch"),
        (read_epochs, "uneven.mat", "differ in their time axes"),
        (read_epochs, "meg.mat", "meg-info.fif"),
        (read_epochs, "other.mat", "no FieldTrip trials"),
        (read_epochs, "a.npy", "no format that input.epochs takes"),
    ]:
        with pytest.raises(InputError, match=f"{name}.*{cause}") as caught:
            read(tmp_path / name)
        assert not re.search("truncated|again|not a whole", str(caught.value))


def test_only_the_electrodes_filters_limit_an_edfs_band(tmp_path):
    names, data = [*CLINICAL, "EMG chin", "Resp"], [*DATA, DATA[0], DATA[1, ::10]]
    filters = ["HP:0.5Hz LP:45Hz N:50Hz"] * 19 + ["HP:10Hz LP:45Hz", "HP:DC LP:3Hz"]
    raw = opened(writers.write_edf(tmp_path / "a.edf", data, names, filters))
    assert (raw.info["highpass"], raw.info["lowpass"]) == (0.5, 45)
    filters[3] = "HP: 0,1s LP: 30 Hz"
    with pytest.warns(Note, match="electrodes of .* different filters"):
        raw = opened(writers.write_edf(tmp_path / "a.edf", data, names, filters))
    assert (raw.info["highpass"], raw.info["lowpass"]) == pytest.approx((1.59, 30), abs=0.01)


def test_a_faster_channel_leaves_the_electrodes_as_they_are(tmp_path):
    data = [*DATA, np.repeat(DATA[0], 2)]
    raw = opened(writers.write_edf(tmp_path / "a.edf", data, [*CLINICAL, "ECG"]))
    assert (raw.info["sfreq"], raw.info["lowpass"]) == (2 * SFREQ, SFREQ / 2)
    whole = mne.io.read_raw_edf(tmp_path / "a.edf", preload=True).get_data(CLINICAL)
    np.testing.assert_array_equal(raw.get_data(CLINICAL, 301, 500), whole[:, 301:500])


@pytest.mark.parametrize(("hdf5", "unit"), [(False, 1), (True, 1e-6)])
def test_fieldtrip_trials_of_eeg(tmp_path, hdf5, unit):
    moved = POSITIONS + np.random.default_rng(0).normal(0, 0.003, POSITIONS.shape)
    nose_first = 100 * moved[::-1, [1, 0, 2]] * [1, -1, 1]
    elec = {"label": CLINICAL[::-1], "chanpos": nose_first, "unit": "cm", "coordsys": "ctf"}
    stored, codes = TRIALS / unit, np.array([[1, 2, 1, 2, 1, 2.5], np.arange(6) / 10]).T
    stored[0] = np.nan
    path = writers.write_fieldtrip(
        tmp_path / "a.mat", stored, hdf5=hdf5, elec=elec, trialinfo=codes
    )
    with pytest.warns(Note, match="1 of the 6 trials .* all NaN"):
        trials = read_epochs(path)
    assert trials.events == ["2", "1", "2", "1", "2.5"] and trials.times[0] == pytest.approx(-0.2)
    np.testing.assert_allclose(samples(trials), TRIALS[1:], atol=1e-12)
    np.testing.assert_allclose(electrode_positions(trials.info, CLINICAL), moved, atol=1e-6)


def test_fieldtrip_trials_of_meg_get_the_original_header(data, tmp_path):
    original = mne.read_epochs(data / "sample/sample-epo.fif", proj=False).pick("meg")
    labels = [name.replace(" ", "") for name in original.ch_names[::-1]]
    values, sfreq = original.get_data()[:, ::-1], original.info["sfreq"]
    path = writers.write_fieldtrip(
        tmp_path / "a.mat", values, labels, sfreq, grad={"label": labels}
    )
    mne.io.write_info(split_parts(path)[1], original.info)
    info = read_header(path)
    assert info.ch_names == original.ch_names[::-1] and info["bads"] == original.info["bads"]
    np.testing.assert_array_equal(info["chs"][0]["loc"], original.info["chs"][-1]["loc"])
    np.testing.assert_array_equal(samples(read_epochs(path)), values)
    mne.io.write_info(split_parts(path)[1], original.pick("grad").info, overwrite=True)
    with pytest.raises(InputError, match=r"a-info\.fif lacks 101 channels"):
        read_epochs(path)


def test_fieldtrip_and_its_header_must_agree_on_ctfs_compensation(data, tmp_path):
    raw = mne.io.read_raw_fif(data / "vendors/ctf_raw.fif")
    names = meg_names(raw.info)
    grad = {"label": names, "balance": {"current": "invcomp", "previous": ["comp", "G3BR"]}}
    trials = np.hsplit(raw.get_data(names, 0, 20), 2)
    path = writers.write_fieldtrip(tmp_path / "a.mat", trials, names, 1200, grad=grad)
    mne.io.write_info(tmp_path / "a-info.fif", raw.info)
    with pytest.raises(InputError, match=r"of order 3, and a-info\.fif of order 0"):
        read_epochs(path)


@pytest.mark.parametrize("dtype", [">f4", ">f8"])
def test_the_fils_opm_files(tmp_path, dtype):
    (folder := tmp_path / "sub-1/meg").mkdir(parents=True)
    shift, fields = np.array([5, -20, 30]), 1e-7 * DATA
    on_axes = {"LPA": [-70, 0, 0], "NAS": [0, 95, 0], "RPA": [70, 0, 0]}
    fiducials = {name: (place + shift * 1.0).tolist() for name, place in on_axes.items()}
    path = folder / "sub-1_task-rest_meg.bin"
    writers.write_fil(path, fields, POSITIONS + shift / 1000, dtype, fiducials)
    assert bids_recordings([tmp_path], "sub-1") == [path]
    assert set(folder.iterdir()) == {path, *later_files(path)}
    raw = open_run(Run(path=path))
    np.testing.assert_allclose(raw.get_data(), fields, rtol=1e-6, atol=1e-20)
    places = [channel["loc"][:3] for channel in raw.info["chs"]]
    in_head = mne.transforms.apply_trans(raw.info["dev_head_t"], places)
    np.testing.assert_allclose(in_head, POSITIONS, atol=1e-6)
    found = coregistration.head_points(raw.info).fiducials
    np.testing.assert_allclose(1000 * found, list(on_axes.values()), atol=1e-3)
    later_files(path)[-1].unlink()
    with pytest.warns(Note, match="taken for head coordinates"):
        open_raw(path)


def test_4d_channels_go_by_their_own_names_too(data, tmp_path):
    for name in ("c,rfDC", "config", "hs_file"):
        shutil.copyfile(data / "vendors/4d" / name, tmp_path / name)
    path = tmp_path / "c,rfDC"
    native = mne.io.read_raw_bti(path, tmp_path / "config", None, rename_channels=False)
    rows = "".join(f"{name}\t{'bad' if name == 'A60' else 'good'}\n" for name in native.ch_names)
    (table := tmp_path / "channels.tsv").write_text(f"name\tstatus\n{rows}")
    raw = open_run(Run(path=path, channels=table))
    np.testing.assert_array_equal(raw.get_data(raw.info["bads"]), native.get_data("A60"))
    assert trigger_channel(path, raw, "RESPONSE") == raw.ch_names[native.ch_names.index("RESPONSE")]
    (tmp_path / "mine.csv").write_text("subject,type,name,status\na,channel,A60,bad\n")
    study = write_study(
        tmp_path,
        study={"subjects": ["a"]},
        input={"raw": path.name, "channels": "mag"},
        preprocessing={"overrides": "mine.csv"},
    )
    assert [each.name for each in runs_and_overrides(load_study(study), "a")[1]] == raw.info["bads"]


def test_a_bad_ctf_reference_stays_out_of_the_sensors(data, tmp_path):
    raw = mne.io.read_raw_fif(data / "vendors/ctf_raw.fif").crop(0, 0.5).load_data()
    raw.info["bads"] = ["G11-4304"]
    settings, cleaned = PreprocessingSettings(steps=["references"]), []
    for size in (0, 1e-9):
        noise = size * np.random.default_rng(0).normal(size=raw.n_times)
        raw["G11-4304"] = raw["G11-4304"][0] + noise
        run = Run(path=raw.save(tmp_path / "a_raw.fif", overwrite=True)[0])
        with pytest.warns(Note, match=r"no gradient compensation.*G11-4304"):
            alignment = Alignment(**align("a", [run], settings))
        cleaned.append(clean_run(open_run(run), run, settings, alignment).raw.get_data("mag"))
    np.testing.assert_array_equal(*cleaned)
    assert cleaned[0].std(axis=1).mean() < 0.9 * raw.get_data("mag").std(axis=1).mean()


def test_a_number_names_its_event_however_matlab_stored_it():
    assert matching(["11.0", "11", "1.5", "110"], ["11"]).tolist() == [0, 1]
    assert matching(["11.0", "11", "1.5", "110"], ["11.0"]).tolist() == [0, 1]


@pytest.mark.parametrize(("written", "renamed"), [("a.edf", "a.bdf"), ("a.bdf", "a.edf")])
def test_an_edf_or_bdf_under_the_other_ending(tmp_path, written, renamed):
    writers.write_edf(tmp_path / written, DATA)
    with pytest.raises(InputError, match=f"Rename it to {written}"):
        open_raw((tmp_path / written).rename(tmp_path / renamed))


def test_brainvision_in_windows_code_page_and_without_positions(tmp_path):
    path = writers.write_vhdr(tmp_path / "a.vhdr", DATA, [("Comment,geöffnet", 100)])
    zeros = "".join(f"Ch{number}=0,0,0\n" for number in range(1, len(DATA) + 1))
    path.write_text(f"{path.read_text()}[Coordinates]\n{zeros}")
    for file in (path, path.with_suffix(".vmrk")):
        file.write_text(file.read_text().replace("UTF-8", "ANSI"), encoding="cp1252")
    raw = opened(path)
    assert "Comment/geöffnet" in raw.annotations.description
    np.testing.assert_allclose(raw.get_data("eeg"), DATA, atol=1e-7)
    np.testing.assert_allclose(electrode_positions(raw.info, CLINICAL), POSITIONS)


def test_a_missing_marker_file_is_named(tmp_path, cli):
    writers.write_vhdr(tmp_path / "a.vhdr", DATA).with_suffix(".vmrk").unlink()
    changes = {"input": {"raw": "{subject}.vhdr"}, "epochs": {"length": None, "window": [0, 1]}}
    code, printed = cli("check", write_study(tmp_path, **changes))
    assert code and "It holds the events of a.vhdr" in printed


def test_check_counts_each_of_two_events_at_time_zero(tmp_path, cli):
    events = [[("tone", 0), ("press", 0)]] * 2 + [[("tone", 0)]] * 4
    writers.write_set_of_epochs(tmp_path / "a.set", TRIALS, events)
    source = {"raw": None, "epochs": "{subject}.set"}
    _, printed = cli("check", write_study(tmp_path, input=source, epochs={"length": None}))
    assert re.findall(r"(?m)^(tone|press) +(\d+)", printed) == [("tone", "6"), ("press", "2")]
