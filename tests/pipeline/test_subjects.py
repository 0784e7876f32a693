"""What `check` says of the subjects: who was found, who nearly was, and who is there twice."""

import shutil

import mne
import numpy as np
import pytest

from hpcconn.commands.subject_list import subject_lines
from hpcconn.config.loading import load_study
from hpcconn.pipeline.facts import Known, RecordingFacts, as_facts
from hpcconn.pipeline.recordings.subjects import inspect_csd_files
from hpcconn.recordings.copies import copies_among, run_signature
from hpcconn.recordings.datasets.near_misses import bids_near_misses, near_misses
from hpcconn.recordings.signal_space import ChannelFacts
from tests.eeg import support
from tests.eeg.support import as_raw, voltages, write_edf, write_study
from tests.simulated.eeg import CLINICAL


def touch(folder, names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


@pytest.mark.parametrize(
    ("pattern", "harmless", "missed"),
    [
        (
            "eeg/{subject}_rest.edf",
            "eeg/s1_rest.edf eeg/s1_rest_old.edf eeg/s1_rest.bdf eeg/s9_task.edf eeg/s9_rest.json",
            "eeg/s2_rest.EDF eeg/s3_Rest.edf eeg/s4_rest.bdf eeg/s5_rest(1).edf eeg/s6-rest.edf "
            "eeg/s7_rest.edf.gz eeg/s8_rest.edf.edf",
        ),
        ("{subject}.vhdr", "s1.vhdr s1.eeg s1.vmrk s1-trans.fif cap.fif", "s2.eeg"),
        ("{subject}_1.edf", "s_1_1.edf s_1_2.edf s_2_10.edf", "s_3_1.EDF"),
        ("{subject}_r{run}.set", "s1_r1.set s1_r1.fdt", "s1_r2.SET"),
        ("{subject}*.edf", "s1a.edf s11a.EDF", "s1b.EDF"),
        ("{subject}_raw.fif", "s1_raw.fif s1_raw-1.fif s1_raw_sss.fif", "s2_raw_sss.fif"),
        ("{subject}/eeg/a.edf", "s1/eeg/a.edf results/log.txt", "s2/EEG/a.edf s3"),
    ],
)
def test_files_that_nearly_fit(tmp_path, pattern, harmless, missed):
    touch(tmp_path, harmless.split() + [n if "." in n else f"{n}/x" for n in missed.split()])
    found = near_misses(tmp_path, pattern, ["s_1" if "s_1" in harmless else "s1"])
    assert [str(miss.path.relative_to(tmp_path)) for miss in found] == missed.split()


def test_bids_files_that_nearly_fit(tmp_path):
    missed = ["sub-1/eeg/sub-1_task-a_run-2_EEG.vhdr", "sub-2/ses-1/eeg/sub-2_task-a_eeg.EDF"]
    touch(tmp_path, [f"sub-1/eeg/sub-1_task-a_run-1_eeg.{e}" for e in ("vhdr", "eeg", "json")])
    touch(tmp_path, [*missed, "sub-3/eeg/sub-3_task-b_eeg.edf", "sub-4/anat/sub-4_T1w.nii"])
    found = bids_near_misses(tmp_path, "eeg", ["sub-1"])
    assert [str(miss.path.relative_to(tmp_path)) for miss in found] == [*missed, "sub-3"]


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ({"raw": "eeg/{subject}_b.edf"}, "s1_b.EDF differs in upper or lower case"),
        ({"raw": "egg/{subject}_a.edf"}, "holds eeg, study.toml."),
        (
            {"raw": None, "recordings": {n: {"raw": f"eeg/{{subject}}_{n}.edf"} for n in "ab"}},
            "s1_b.EDF differs in upper or lower case. Rename them, or change [input].\n"
            "  - input.recordings.b is missing for subject s1",
        ),
    ],
)
def test_a_refusal_says_what_there_is_instead(tmp_path, cli, source, expected):
    touch(tmp_path, ["eeg/s1_a.edf", "eeg/s1_b.EDF"])
    code, printed = cli("check", write_study(tmp_path, input=source))
    assert code == 2 and expected in printed


def test_check_lists_the_subjects_and_their_oddities(tmp_path, cli):
    for name, seconds, seed in [("s1", 12, 1), ("s2", 12, 2), ("s3", 6, 1), ("s4 (1)", 12, 4)]:
        data = voltages(seconds=12, seed=seed)[:, : seconds * support.SFREQ]
        write_edf(tmp_path / f"{name}.edf", data)
    write_edf(tmp_path / "s2.edf", voltages(seconds=12, seed=2), [*CLINICAL[:-1], "spare"])
    touch(tmp_path, ["s5.bdf"])
    study = write_study(tmp_path, input={"raw": "{subject}.edf"})
    code, printed = cli("check", study)
    printed = printed.replace(f"{tmp_path}/", "")
    assert code == 0
    for expected in [
        "Found 4 subjects:\n  3 subjects with 18 to 19 EEG channels, 100 Hz, 12 s\n"
        "    s1, s2, s4 (1)\n  1 subject with 19 EEG channels, 100 Hz, 6 s\n    s3\n",
        "are not used: s5.bdf has another ending.",
        "the same recording: s1.edf (s1), s3.edf (s3).",
        "subject s4 (1) may be a stray copy",
        "left out: spare (subject s2)",
    ]:
        assert expected in printed
    write_study(tmp_path, input={"raw": "{subject}.edf"}, study={"subjects": ["s1", "s2"]})
    code, printed = cli("check", study)
    assert code == 0 and "s5.bdf" not in printed and "same recording" not in printed


def test_200_subjects_take_few_lines(tmp_path):
    subjects = [f"sub-{number:03}" for number in range(200)]
    known = Known()
    for number, subject in enumerate(subjects):
        channels = ChannelFacts(["x"] * (204 - number % 5), [], [], False, 60)
        recorded = RecordingFacts(["a", "b"], [], 600 if number == 77 else 1000, 500 + number / 4)
        known.facts[subject] = as_facts(channels, recorded)
    lines = subject_lines(load_study(write_study(tmp_path, study={"subjects": subjects})), known)
    assert len(lines) < 25 and all(subject in "".join(lines) for subject in subjects)
    assert "199 subjects with 200 to 204 MEG channels, 1000 Hz, 500 to 550 s in 2 runs" in lines[1]
    assert "600 Hz" in lines[-2] and lines[-1].strip() == "sub-077"


def copies(*recordings):
    return list(copies_among([run_signature(as_raw(data), CLINICAL) for data in recordings]))


def test_a_copy_may_have_another_reference_unit_order_and_end():
    first, second = voltages(seconds=20), voltages(seconds=20, seed=1)
    exported = 1e-7 * np.round(2e7 * (first - first[4]))[::-1, :900]
    assert copies(first, second, exported) == [[0, 2]]


def test_hum_a_calibration_and_flat_files_make_no_copies():
    hum = 1e-2 * np.outer(np.arange(19), np.sin(0.37 * np.arange(2000)))
    assert not copies(*(voltages(seconds=20, seed=seed) + hum for seed in range(4)))
    start = voltages(seconds=5, seed=9)
    assert not copies(*(np.hstack([start, voltages(seconds=15, seed=seed)]) for seed in range(2)))
    assert not copies(*np.zeros((2, 19, 2000)))


def test_no_two_real_recordings_are_copies(data):
    opened = map(mne.io.read_raw_edf, sorted(data.glob("eegmmidb*/S00[1-4]*.edf")))
    signatures = [run_signature(raw, raw.ch_names) for raw in opened]
    # The one person of eegmmidb is in the group too.
    assert [len(group) for group in copies_among(signatures)] == [2, 2, 2]


def test_copied_csd_files(tmp_path):
    for name, content in zip("abc", ("one", "two", "one"), strict=True):
        (tmp_path / name).write_text(content)
    facts = inspect_csd_files([tmp_path / name for name in "abc"])["RecordingFacts"]
    assert list(copies_among(facts["signatures"])) == [[0, 2]]


@pytest.mark.parametrize("kind", ["epochs", "raw"])
def test_bands_against_the_files_filter_and_one_file_as_two_conditions(tmp_path, cli, kind):
    raw = as_raw(voltages(seconds=8)).filter(2, 20)
    ending = "_raw.fif" if kind == "raw" else "-epo.fif"
    (raw if kind == "raw" else mne.make_fixed_length_epochs(raw, 2)).save(tmp_path / f"s_a{ending}")
    shutil.copy(tmp_path / f"s_a{ending}", tmp_path / f"s_b{ending}")
    source = {"raw": None, "recordings": {n: {kind: f"{{subject}}_{n}{ending}"} for n in "ab"}}

    def check(**bands):
        cutting = {"length": 2.0 if kind == "raw" else None}
        return cli(
            "check", write_study(tmp_path, input=source, epochs=cutting, spectra={"bands": bands})
        )

    code, printed = check(alpha=[8, 13], gamma=[30, 38])
    assert code == 2 and "gamma lies outside the 2 to 20 Hz" in printed and "alpha" not in printed
    code, printed = check(alpha=[8, 13], beta=[15, 25])
    assert code == 0 and "beta reaches outside the 2 to 20 Hz" in printed and "alpha" not in printed
    assert f"{ending} (s/a), {tmp_path}/s_b{ending} (s/b)" in printed


def test_subjects_that_tie_in_natural_order_have_one_order(tmp_path):
    subjects = ("s00001", "s0001", "s001", "s01", "s1", "s2", "s10")
    touch(tmp_path, [f"{subject}-epo.fif" for subject in subjects])
    (tmp_path / "study.toml").write_text('[input]\nepochs = "{subject}-epo.fif"\n')
    assert load_study(tmp_path / "study.toml").subjects == subjects
