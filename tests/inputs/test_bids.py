import json

import mne
import numpy as np
import pytest

from hpcconn.config.files import bids_subjects
from hpcconn.errors import InputError
from hpcconn.recordings.datasets.bids import Dataset
from hpcconn.recordings.datasets.overrides import read_overrides


def touch(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text("{}")


def test_sidecars_are_inherited_from_the_nearest_level(tmp_path):
    touch(
        tmp_path,
        "task-a_events.tsv",
        "task-b_channels.tsv",
        "sub-01/sub-01_task-a_channels.tsv",
        "sub-01/meg/sub-01_task-a_run-2_events.tsv",
        "sub-01/meg/sub-01_task-a_run-2_meg.fif",
        "sub-01/meg/sub-01_task-a_run-10_split-01_meg.fif",
        "sub-01/meg/sub-01_task-a_run-10_split-02_meg.fif",
        "sub-01/meg/sub-01_acq-crosstalk_meg.fif",
        "sub-01/meg/sub-01_acq-calibration_meg.dat",
        "sub-01/meg/sub-01_task-noise_meg.fif",
        "sub-02/anat/sub-02_T1w.nii",
    )
    (tmp_path / "task-a_meg.json").write_text(json.dumps({"PowerLineFrequency": 60}), "utf-16")
    dataset = Dataset(tmp_path)
    assert bids_subjects([tmp_path], "meg", None, None) == ["sub-01"]
    second, tenth = dataset.recordings("sub-01")
    assert (second.run, tenth.run, tenth.line_freq) == ("2", "10", 60)
    assert second.events.name == "sub-01_task-a_run-2_events.tsv"
    assert tenth.events.name == "task-a_events.tsv"
    assert tenth.channels.name == "sub-01_task-a_channels.tsv"
    assert tenth.cross_talk.name == "sub-01_acq-crosstalk_meg.fif"
    assert tenth.calibration.name == "sub-01_acq-calibration_meg.dat"
    assert dataset.empty_room(second).path.name == "sub-01_task-noise_meg.fif"
    assert dataset.recordings("1") == [second, tenth]


def test_sessions_and_tasks_are_never_pooled_unasked(tmp_path):
    touch(tmp_path, *(f"sub-1/ses-{s}/meg/sub-1_ses-{s}_task-rest_meg.fif" for s in ("01", "02")))
    with pytest.raises(InputError, match=r"more than one session \(01, 02\)"):
        Dataset(tmp_path).recordings("sub-1")
    assert len(Dataset(tmp_path, session="2").recordings("sub-1")) == 1
    with pytest.raises(InputError, match="Did you mean 'rest'"):
        Dataset(tmp_path, task="rset").recordings("sub-1")


def test_the_empty_room_nearest_in_date_is_taken(tmp_path):
    touch(
        tmp_path,
        "sub-1/meg/sub-1_task-a_meg.fif",
        *(
            f"sub-emptyroom/ses-{day}/meg/sub-emptyroom_ses-{day}_task-noise_meg.fif"
            for day in (19700101, 19700112, 19700301)
        ),
    )
    raw = mne.io.RawArray(np.zeros((1, 10)), mne.create_info(1, 100, "mag"))
    raw.set_meas_date(9 * 86400).save(tmp_path / "sub-1/meg/sub-1_task-a_meg.fif", overwrite=True)
    dataset = Dataset(tmp_path)
    assert "19700112" in dataset.empty_room(dataset.recordings("sub-1")[0]).path.name


def test_ds000117_derivatives_take_the_raw_sidecars(data):
    dataset = Dataset(data / "ds000117", "facerecognition", "meg", processing="sss")
    runs = dataset.recordings("sub-02")
    assert [each.run for each in runs] == ["01", "02", "03", "04", "05", "06"]
    for each in runs:
        assert "derivatives" in each.path.parts
        assert each.events.name == f"sub-02_ses-meg_task-facerecognition_run-{each.run}_events.tsv"
        assert each.channels.name == "sub-02_ses-meg_task-facerecognition_channels.tsv"
    assert dataset.empty_room(dataset.recordings("sub-01")[0]).path.exists()
    assert dataset.landmarks(runs[0].path, data / "T1.mgz").voxels["Nasion"] == [46, 112, 99]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1,,chanel,MEG0113,bad", "Did you mean 'channel'"),
        ("1,,channel,MEG0113,broken", "good or bad"),
        ("1,7,channel,MEG0113,bad", "no run 7"),
        ("1,,trial,3,bad", "which run"),
        ("1,1,component,3,bad", "all runs"),
        ("1,,component,-1,bad", "counted from 0"),
        ("1,1,segment,,bad", "number is missing"),
    ],
)
def test_a_wrong_override_is_explained(tmp_path, row, cause):
    (tmp_path / "o.csv").write_text(f"subject,run,type,name,status\n{row}\n")
    with pytest.raises(InputError, match=cause):
        read_overrides(tmp_path / "o.csv", "sub-01", ["01", "02"])
