"""Files that can be opened and still be misread: placeholders, jumps, parts and mixed labels."""

import re
import shutil
import struct

import mne
import numpy as np
import pytest

import hpcconn
from hpcconn.anatomy.heads.placeholders import has_placeholder_position
from hpcconn.config.files import filled, matches
from hpcconn.config.loading import read_study
from hpcconn.config.preprocessing import PreprocessingSettings
from hpcconn.errors import InputError, Note
from hpcconn.recordings.cleaning.continuous import clean_run
from hpcconn.recordings.cleaning.pooling import align_runs
from hpcconn.recordings.csd import CsdFile, with_csd_channels
from hpcconn.recordings.datasets.bids import Dataset
from hpcconn.recordings.formats import ctf
from hpcconn.recordings.raw import Run, meg_names, note_jumps, open_raw, open_run, run_at
from hpcconn.recordings.signal_space import channel_facts
from hpcconn.recordings.trials import read_epochs, split_parts
from tests.preprocessing.support import write_study
from tests.simulated.raw import neuromag_info

DISCONTINUOUS = "vendors/ctf/testdata_ctf_short_discontinuous.ds"


def noise(seconds=3, every=7):
    info = mne.pick_info(neuromag_info(100.0), range(0, 306, every))
    samples = np.random.default_rng(0).standard_normal((info["nchan"], 100 * seconds))
    return mne.io.RawArray(1e-13 * samples, info)


def save(raw, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    raw.save(path)
    return path


@pytest.fixture
def check(cli, tmp_path):
    def call(**sections):
        code, text = cli("check", write_study(tmp_path, {"epochs": {"length": 1.0}}, **sections))
        return code, " ".join(text.split())

    return call


def test_subjects_with_different_tasks_are_refused_and_sessions_named(tmp_path, check):
    save(noise(), tmp_path / "b/sub-1/ses-x/meg/sub-1_ses-x_task-rest_meg.fif")
    second = save(noise(), tmp_path / "b/sub-2/ses-y/meg/sub-2_ses-y_task-motor_acq-z_meg.fif")
    code, text = check(input={"bids_root": "b"})
    assert code == 2 and "different tasks (sub-1: rest, sub-2: motor)" in text
    second.rename(second.with_name(second.name.replace("motor", "rest")))
    code, text = check(input={"bids_root": "b"})
    assert code == 0 and "session (sub-1: x, sub-2: y)" in text
    assert "acquisition (sub-1: none, sub-2: z)" in text


def test_a_bad_row_that_fits_no_channel_is_not_skipped(tmp_path):
    raw = noise()
    raw.info["bads"] = [raw.ch_names[1]]
    run = Run(path=save(raw, tmp_path / "a_raw.fif"), channels=tmp_path / "channels.tsv")
    first, rows = raw.ch_names[0], "".join(f"{name}\tgood\n" for name in raw.ch_names[1:])
    run.channels.write_text(f"name\tstatus\n{first.replace('0', '', 1)}\tbad\n{rows}")
    with pytest.raises(InputError, match=f"channels.tsv marks .* Did you mean '{first}'"):
        open_run(run)
    run.channels.write_text(f"name\tstatus\n{first}\tbad\nMEG9999\tbad\n{rows}")
    with pytest.warns(Note, match="'MEG9999' bad"), pytest.warns(Note, match="taken for bad"):
        assert set(open_run(run).info["bads"]) == set(raw.ch_names[:2])


@pytest.mark.parametrize(
    ("naming", "pattern"), [("bids", "{subject}_epo.fif"), ("neuromag", "{subject}.fif")]
)
def test_the_parts_of_split_epochs_are_one_subject(tmp_path, naming, pattern):
    epochs = mne.make_fixed_length_epochs(noise(100), 1.0, preload=True)
    epochs[:2].save(tmp_path / "a_epo.fif")
    parts = epochs.save(tmp_path / "b_epo.fif", split_size="2MB", split_naming=naming)
    assert len(parts) > 1
    study = read_study(write_study(tmp_path, input={"epochs": pattern}))[0]
    assert [name[0] for name in study.subjects] == ["a", "b"]
    first = study.path(pattern, subject=study.subjects[1])
    assert split_parts(first) == parts and len(read_epochs(first).events) == 100
    parts[-1].unlink()
    with pytest.raises(InputError, match=first.name):
        read_epochs(first)


def test_parts_are_told_from_subjects_and_runs(tmp_path):
    names = ["p_raw.fif", "p-1_raw.fif", "q_split-01_raw.fif", "q_split-02_raw.fif"]
    names += ["r/s_run1_split-02_meg.fif", "sub-1/meg/sub-1_task-a_split-02_meg.fif"]
    for name in names:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    study = read_study(write_study(tmp_path, input={"raw": "{subject}_raw.fif"}))[0]
    assert study.subjects == ("p", "p-1", "q")
    assert filled(tmp_path, "q_raw.fif", {}) == tmp_path / names[2]
    # A first part that is missing is asked for, and the others do not stand in for it.
    first = tmp_path / "r/s_run1_split-01_meg.fif"
    assert matches(tmp_path, "r/{subject}_run{run}_meg.fif", subject="s") == [(first, {"run": "1"})]
    assert matches(tmp_path, "r/*.fif") == [(first, {})]
    assert "split-01" in Dataset(tmp_path).recordings("1")[0].path.name


@pytest.mark.parametrize("source", ["raw", "epochs"])
def test_a_sensor_without_a_position_counts_as_if_it_were_not_there(tmp_path, source):
    raw = noise()
    name = raw.copy().pick("grad").ch_names[3]
    twin = raw.copy().drop_channels(name)
    raw.info["chs"][raw.ch_names.index(name)]["loc"][:] = np.nan
    for subject, own in (("a", raw), ("b", twin)):
        own = own if source == "raw" else mne.make_fixed_length_epochs(own, 1.0)
        own.save(tmp_path / f"{subject}_x.fif")
    sections = {"input": {source: "{subject}_x.fif"}, "anatomy": {"spacing": "ico1"}}
    if source == "raw":
        sections |= {"epochs": {"length": 1.0}, "preprocessing": {"steps": ["filter"]}}
    first, second = hpcconn.run(write_study(tmp_path, sections), workers=0).power().values
    np.testing.assert_allclose(first, second, rtol=1e-5)


@pytest.mark.parametrize("placeholder", [np.nan, 0.0])
def test_a_sensor_without_a_position_is_named(placeholder):
    info = noise().pick("grad").info
    whole = info.copy()
    info["chs"][2]["loc"][:3] = placeholder
    name = info["ch_names"][2]
    with pytest.warns(Note, match=f"position in a.fif, and so left out: {name}$"):
        assert name not in channel_facts(info, "grad", "a.fif").channels
    assert with_csd_channels(info, [CsdFile("c.h5", info["ch_names"], [], None, [])])["bads"] == [
        name
    ]
    with pytest.warns(Note, match=f"s, run 2, and so left out: {name}$"):
        align_runs("s", {"1": whole, "2": info}, PreprocessingSettings())
    for channel in info["chs"]:
        channel["loc"][:3] = placeholder
    with pytest.raises(InputError, match="sensors have no position"):
        channel_facts(info, "grad", "a.fif")


def test_maxwell_filtering_with_a_real_calibration_leaves_such_a_sensor_out(data, tmp_path):
    raw = mne.io.read_raw_fif(data / "sample/sample_raw.fif").crop(0, 0.5).pick("meg")
    machine = {
        "calibration": data / "vendors/maxwell/sss_cal_mgh.dat",
        "cross_talk": data / "vendors/maxwell/ct_sparse_mgh.fif",
    }
    name, twin = raw.ch_names[4], raw.copy()
    raw.info["chs"][4]["loc"][:] = np.nan
    run = Run(path=save(raw, tmp_path / "a_raw.fif"), **machine)
    settings, raw = PreprocessingSettings(steps=["maxwell"]), open_run(run)
    alignment = align_runs("s", {"1": raw.info}, settings)
    found = clean_run(raw, run, settings, alignment).raw
    twin.fix_mag_coil_types().info["bads"] += [name]
    expected = mne.preprocessing.maxwell_filter(twin, alignment.origin, **machine)
    expected = expected.drop_channels(name).get_data("grad")
    assert np.abs(found.get_data("grad") - expected).max() < 1e-3 * np.abs(expected).max()


def test_an_identity_for_the_head_position_is_refused_unless_it_can_be_meant(tmp_path, check):
    raw = noise()
    measured = raw.info.copy()
    raw.info["dev_head_t"] = mne.Transform("meg", "head")
    save(raw, tmp_path / "a_raw.fif")
    code, text = check(input={"raw": "{subject}_raw.fif"})
    assert code == 2 and "a_raw.fif has only a placeholder for its head position" in text
    with pytest.warns(Note, match="right only if your transform"):
        channel_facts(raw.info, "grad", "a_raw.fif")
    with pytest.raises(InputError, match="s, run 2 has only a placeholder"):
        align_runs("s", {"1": measured, "2": raw.info}, PreprocessingSettings())
    worn, exported = raw.info.copy(), raw.info.copy()
    for opm, moved in zip(worn["chs"], exported["chs"], strict=True):
        opm["coil_type"] = mne.io.constants.FIFF.FIFFV_COIL_QUSPIN_ZFOPM_MAG2
        moved["loc"][:3] = mne.transforms.apply_trans(measured["dev_head_t"], moved["loc"][:3])
    assert not any(map(has_placeholder_position, (measured, worn, exported)))


def test_vendor_files_without_their_head_position_are_refused(data, tmp_path, check):
    for name in ("4d/c,rfDC", "4d/config", "kit/MQKIT_125_2sec.con"):
        shutil.copyfile(data / "vendors" / name, tmp_path / name.split("/")[1])
    code, text = check(study={"subjects": ["a"]}, input={"raw": "MQKIT_125_2sec.con"})
    assert code == 2 and "placeholder" in text and ".mrk" in text
    assert has_placeholder_position(open_raw(tmp_path / "c,rfDC").info)
    assert not has_placeholder_position(open_raw(data / "vendors/4d").info)
    # A CTF system that did not find the coils stores their nominal places as measured.
    folder = tmp_path / "somMDYO-18av.ds"
    shutil.copytree(data / "vendors/ctf" / folder.name, folder, copy_function=shutil.copyfile)
    assert not has_placeholder_position(open_raw(folder).info)
    lines = (coils := folder / "somMDYO-18av.hc").read_text().splitlines(keepends=True)
    for start in (1, 5, 9):
        lines[start + 12 : start + 15] = lines[start : start + 3]
    for start, point in ((25, (4, 0, 0)), (29, (0, 4, 0)), (33, (0, -4, 0))):
        lines[start : start + 3] = [f"\t{x} = {v}\n" for x, v in zip("xyz", point, strict=True)]
    coils.write_text("".join(lines))
    assert has_placeholder_position(open_raw(folder).info)


@pytest.mark.parametrize(
    ("starts", "before_trigger", "expected"),
    [
        ([10, 60, 110], 2, ()),
        ([10, 60, 120], 0, (10,)),
        ([2**32 - 45, 5, 0], 0, ()),  # the clock wraps round, and the recording is aborted
        (None, 0, ()),
        (None, 2, (5, 10)),
    ],
)
def test_ctf_trials_are_separate_where_the_clock_jumps(tmp_path, starts, before_trigger, expected):
    (folder := tmp_path / "a.ds").mkdir()
    header = bytearray(1846)
    struct.pack_into(">ih2xddh2xi", header, 1288, 5, 2, 100.0, 0.15, 3, before_trigger)
    names = [b"MLC11", b"SCLK01-177" if starts else b"STIM"]
    (folder / "a.res4").write_bytes(header + b"".join(name.ljust(32, b"\0") for name in names))
    trials = np.zeros((3, 2, 5), ">u4")
    trials[:, 1] = np.add.outer(starts or [0] * 3, 10 * np.arange(5))
    (folder / "a.meg4").write_bytes(b"MEG41CP\0" + trials[:2].tobytes())
    (folder / "a.1_meg4").write_bytes(b"MEG41CP\0" + trials[2:].tobytes())
    assert run_at(folder, "1").jumps == expected


def test_nothing_spans_the_jump_of_a_ctf_recording(data, tmp_path):
    run = run_at(data / DISCONTINUOUS, "1")
    whole = mne.io.read_raw_ctf(run.path)
    clock = whole.get_data("SCLK01-177")[0]
    assert run.jumps == tuple(np.flatnonzero(np.diff(clock) > 1) + 1) == (1201,)
    settings, raw = PreprocessingSettings(steps=["filter"], band=[10, 40]), open_run(run)
    with pytest.warns(Note, match="discontinuous"):
        note_jumps(raw, run)
    cleaned = clean_run(raw, run, settings, align_runs("s", {"1": raw.info}, settings))
    assert cleaned.bad_segments["marked"] == [(1201 / 1200, 1201 / 1200)]
    name = meg_names(raw.info)[0]
    alone = mne.filter.filter_data(whole.get_data(name, 1201), 1200, 10, 40)
    np.testing.assert_allclose(cleaned.raw.get_data(name, 1201), alone, atol=1e-20)

    converted = Run(path=save(whole, tmp_path / "a_raw.fif"))
    with pytest.warns(Note, match=re.escape("clock jumps at 1.001 s")):
        note_jumps(open_run(converted), converted)


def test_an_averaged_ctf_dataset_is_refused(data):
    path = data / "vendors/ctf/somMDYO-18av.ds"
    assert ctf.trials_averaged(data / DISCONTINUOUS) == 0
    with pytest.raises(InputError, match=r"18av\.ds is an average of 302 trials"):
        open_run(run_at(path, "1"))
