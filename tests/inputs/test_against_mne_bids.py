"""Datasets that mne-bids wrote are read as mne-bids reads them."""

import json
import shutil
from datetime import UTC, datetime

import mne
import mne_bids
import nibabel
import numpy as np
import pytest

from hpcconn.anatomy.heads import coregistration
from hpcconn.config.preprocessing import EpochsSettings
from hpcconn.errors import InputError
from hpcconn.recordings.cleaning.maxwell import check_machine_files
from hpcconn.recordings.datasets.bids import Dataset
from hpcconn.recordings.events.events import read_events
from hpcconn.recordings.formats import kit
from hpcconn.recordings.raw import meg_names, open_run
from tests.simulated.raw import head_to_mri, neuromag_info

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
KIT_FILES = [f"kit/MQKIT_125{end}" for end in ("_2sec.con", ".mrk", ".elp", ".hsp")]
NATIVE = {
    "neuromag": lambda v: mne.io.read_raw_fif(v.parent / "sample/sample_raw.fif"),
    "ctf": lambda v: mne.io.read_raw_ctf(v / "ctf/testdata_ctf_short_discontinuous.ds"),
    "kit": lambda v: mne.io.read_raw_kit(*(v / name for name in KIT_FILES)),
    "4d": lambda v: mne.io.read_raw_bti(*(v / "4d" / n for n in ("c,rfDC", "config", "hs_file"))),
}


def write_t1(folder, path, info, to_mri):
    """The session's T1w with landmarks, and the FreeSurfer volume of every session."""
    t1 = folder / "freesurfer/s/mri/T1.mgz"
    t1.parent.mkdir(parents=True, exist_ok=True)
    affine = np.array([[-1, 0, 0, 7], [0, 0, 1, 20], [0, -1, 0, -9], [0, 0, 0, 1.0]])
    nibabel.save(nibabel.MGHImage(np.zeros((8, 8, 8), np.uint8), affine), t1)
    trans = mne.Transform("head", "mri", to_mri)
    marks = mne_bids.get_anat_landmarks(t1, info, trans, "s", folder / "freesurfer")
    mne_bids.write_anat(t1, anat_of(path), landmarks=marks)
    return t1


def anat_of(path):
    return mne_bids.BIDSPath(path.subject, path.session, root=path.root)


def compare(path, t1):
    """Assert that all that is read of `path` agrees. Returns the run, its raw and its transform."""
    dataset = Dataset(path.root, session=path.session)
    (run,) = dataset.recordings("01")
    ours, theirs = open_run(run), mne_bids.read_raw_bids(path)
    if run.path.suffix == ".con":  # MNE joins KIT's trigger lines into one, which mne-bids omits
        ours.drop_channels("STI 014")
    assert ours.ch_names == theirs.ch_names
    assert ours.get_channel_types() == theirs.get_channel_types()
    assert set(ours.info["bads"]) == set(theirs.info["bads"]) != set()
    assert ours.info["line_freq"] == theirs.info["line_freq"]
    np.testing.assert_array_equal(ours.get_data(stop=20), theirs.get_data(stop=20))

    events = read_events(run, ours, EpochsSettings(), [])
    assert events.names == list(theirs.annotations.description) != []
    onsets = theirs.annotations.onset - theirs.first_time
    np.testing.assert_allclose(events.onsets, onsets, atol=2e-6)

    room = path.find_empty_room().fpath
    assert dataset.empty_room(run).path in (room, room.with_suffix(""))
    assert (run.calibration, run.cross_talk) == (
        path.meg_calibration_fpath,
        path.meg_crosstalk_fpath,
    )
    assert dataset.digitisation(run.path) is None  # it repeats the header
    marks = dataset.landmarks(run.path, t1)
    assert not marks.caveat
    in_mri = coregistration.landmarks_in_surface_frame(marks.image, marks.voxels, t1)
    return run, ours, coregistration.match_fiducials(coregistration.head_points(ours.info), in_mri)


def their_trans(folder, path):
    where = {"fs_subject": "s", "fs_subjects_dir": folder / "freesurfer"}
    return mne_bids.get_head_mri_trans(path, t1_bids_path=anat_of(path), **where)["trans"]


def write_run(raw, path, samples, **options):
    events = np.array(
        [[raw.first_samp + sample, 0, code] for code, sample in enumerate(samples, 1)]
    )
    path = mne_bids.write_raw_bids(raw, path, events, {"a": 1, "b": 2}, **options)
    mne_bids.mark_channels(path, ch_names=meg_names(raw.info)[samples[0]], status="bad")
    return path


@pytest.mark.parametrize("vendor", NATIVE)
def test_each_vendor(data, tmp_path, vendor):
    raw = NATIVE[vendor](data / "vendors").set_annotations(None)
    raw.info["line_freq"] = 50
    common = {"root": tmp_path / "bids", "datatype": "meg"}
    day = raw.info["meas_date"].strftime("%Y%m%d")
    room = mne_bids.write_raw_bids(raw, mne_bids.BIDSPath("emptyroom", day, "noise", **common))
    path = mne_bids.BIDSPath("01", "a", "x", run="01", **common)
    path = write_run(raw, path, [10, 60], empty_room=room)
    if vendor == "neuromag":
        machine = mne_bids.BIDSPath("01", "a", **common)
        mne_bids.write_meg_calibration(data / "vendors/maxwell/sss_cal_mgh.dat", machine)
        mne_bids.write_meg_crosstalk(data / "vendors/maxwell/ct_sparse_mgh.fif", machine)
    t1 = write_t1(tmp_path, path, raw.info, head_to_mri())

    run, ours, trans = compare(path, t1)
    np.testing.assert_allclose(trans, head_to_mri(), atol=1e-5)
    np.testing.assert_allclose(ours.info["dev_head_t"]["trans"], raw.info["dev_head_t"]["trans"])
    assert ours.info["dig"] == raw.info["dig"]
    if vendor in ("kit", "4d"):  # mne-bids does not read back the digitisation that it wrote
        assert not mne_bids.read_raw_bids(path).info["dig"]
    else:
        np.testing.assert_allclose(trans, their_trans(tmp_path, path), atol=1e-5)
    if vendor == "neuromag":
        assert run.calibration and run.cross_talk
        check_machine_files(run)
        with pytest.raises(InputError, match="not a MaxFilter cross_talk file"):
            check_machine_files(run.model_copy(update={"cross_talk": run.path}))


def small_raw(day, seed=0):
    info = mne.pick_info(neuromag_info(100.0), range(30))
    data = 1e-12 * np.random.default_rng(seed).standard_normal((30, 200))
    return mne.io.RawArray(data, info, 70).set_meas_date(datetime(2020, *day, 9, tzinfo=UTC))


@pytest.mark.parametrize("rooms", ["named", "in the session", "by date", "undated names"])
def test_each_session_has_its_own(tmp_path, rooms):
    common = {"root": tmp_path / "bids", "datatype": "meg"}
    fif = {"format": "FIF", "allow_preload": True}
    written = {}
    for number, session in enumerate(("pre", "post"), 1):
        raw, room = small_raw((number, 10), number), small_raw((number, 8))
        raw.info["line_freq"] = 40 + 10 * number
        where = ("01", session) if rooms == "in the session" else ("emptyroom", f"20200{number}08")
        room = mne_bids.write_raw_bids(room, mne_bids.BIDSPath(*where, "noise", **common), **fif)
        if rooms == "undated names":
            moved = room.copy().update(session=f"r{number}").mkdir()
            shutil.move(room.fpath, moved.fpath)
            shutil.rmtree(room.directory.parent)
            room = moved
        named = {"empty_room": room} if rooms == "named" else {}
        path = mne_bids.BIDSPath("01", session, "x", **common)
        path = write_run(raw, path, [number, 50 * number], **fif, **named)
        to_mri = head_to_mri() @ mne.transforms.translation(0, 0.004 * number, 0)
        t1 = write_t1(tmp_path, path, raw.info, to_mri)
        written[path.fpath] = path, room, to_mri
    for file, (path, room, to_mri) in written.items():
        run, _, trans = compare(path, t1)
        assert run.path == file
        assert Dataset(path.root).empty_room(run).path == room.fpath
        np.testing.assert_allclose(trans, their_trans(tmp_path, path), atol=1e-5)
        np.testing.assert_allclose(trans, to_mri, atol=1e-5)


def test_the_date_of_an_anonymised_recording_is_that_of_its_scans_table(tmp_path):
    common = {"root": tmp_path, "datatype": "meg"}
    fif = {"format": "FIF", "allow_preload": True}
    for month in (1, 6):
        path = mne_bids.BIDSPath("emptyroom", f"20200{month}01", "noise", **common)
        mne_bids.write_raw_bids(small_raw((month, 1)), path, **fif)
    path = mne_bids.BIDSPath("01", task="x", **common)
    path = mne_bids.write_raw_bids(small_raw((6, 2)), path, **fif)
    table = tmp_path / "sub-01/sub-01_scans.tsv"
    table.write_text(table.read_text("utf-8").replace("2020-06", "2020-01"), "utf-8")
    dataset = Dataset(tmp_path)
    found = dataset.empty_room(dataset.recordings("01")[0]).path
    assert found == path.find_empty_room().fpath and "20200101" in found.name


def test_each_kit_run_has_its_own_markers(tmp_path):
    shared = ["sub-1_acq-ELP_headshape.pos", "sub-1_acq-HSP_headshape.pos"]
    markers = [f"sub-1_task-a_acq-run{n}_markers.mrk" for n in ("01post", "01pre", "02")]
    for name in (*shared, *markers, "sub-1_task-a_markers.mrk", "sub-1_task-b_markers.mrk"):
        (tmp_path / name).write_text(json.dumps(name))

    def found(labels):
        return [each.name for each in kit.companions(tmp_path / f"sub-1_{labels}_meg.con")]

    assert found("task-a_run-01") == [*markers[:2], *shared]
    assert found("task-a_run-02") == [markers[2], *shared]
    assert found("task-a_run-03") == ["sub-1_task-a_markers.mrk", *shared]
    assert found("task-c") == []


def test_kit_points_from_fastscan_keep_their_unit_and_damage_is_named(data, tmp_path):
    native = NATIVE["kit"](data / "vendors")
    cardinal, coils, shape = (
        1000 * np.array([point["r"] for point in native.info["dig"] if point["kind"] == kind])
        for kind in (1, 2, 4)
    )
    np.savetxt(tmp_path / "elp.txt", [*cardinal[[1, 0, 2]], *coils])
    np.savetxt(tmp_path / "hsp.txt", shape)
    files = [data / "vendors" / name for name in KIT_FILES[:2]]
    raw = mne.io.read_raw_kit(*files, tmp_path / "elp.txt", tmp_path / "hsp.txt")
    mne_bids.write_raw_bids(raw, mne_bids.BIDSPath("01", task="x", datatype="meg", root=tmp_path))
    (run,) = Dataset(tmp_path).recordings("01")
    found = open_run(run).info["dev_head_t"]["trans"]
    np.testing.assert_allclose(found, native.info["dev_head_t"]["trans"], atol=1e-6)
    run.parts[-1].write_text("version https://git-lfs.github.com/spec/v1\n")
    with pytest.raises(InputError, match=r"HSP_headshape\.pos do not give the head position"):
        open_run(run)
