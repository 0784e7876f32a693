"""Formats, names and positions."""

import mne
import mne_bids
import numpy as np
import pytest

from hpcconn.config.loading import load_study
from hpcconn.errors import InputError, Note
from hpcconn.recordings.datasets.runs import runs
from hpcconn.recordings.raw import later_files, open_run
from hpcconn.recordings.sensors.electrodes import eeg_names, electrode_positions
from tests.eeg import support
from tests.eeg.support import opened, voltages, write_edf, write_fif, write_study
from tests.simulated.eeg import CLINICAL, OLD_NAMES, standard_montage

DATA = voltages(seconds=4)
PLACED = support.as_raw(DATA).set_montage(standard_montage()).info
POSITIONS = electrode_positions(PLACED, CLINICAL)


def positions(raw):
    return electrode_positions(raw.info, eeg_names(raw.info))


@pytest.mark.parametrize(
    ("name", "write", "n_parts"),
    [
        ("a.edf", write_edf, 0),
        ("a.EDF", write_edf, 0),
        ("a.bdf", write_edf, 0),
        ("a.vhdr", support.write_brainvision, 2),
        ("a.set", support.write_eeglab, 1),
        ("a_raw.fif", write_fif, 0),
    ],
)
def test_every_format_gives_the_same(tmp_path, name, write, n_parts):
    write(tmp_path / name, DATA)
    raw = opened(tmp_path / name)
    np.testing.assert_allclose(raw.get_data(), DATA, atol=1e-10)
    np.testing.assert_allclose(positions(raw), POSITIONS, atol=1e-6)
    assert sum(part.exists() for part in later_files(tmp_path / name)) == n_parts


@pytest.mark.parametrize(
    "spell",
    [
        "EEG {}".format,
        str.upper,
        "{:.<4}".format,
        "{}-REF".format,
        "EEG {}-LE".format,
        "{}-A1".format,
    ],
)
def test_names_as_files_spell_them(tmp_path, spell):
    write_edf(tmp_path / "a.edf", DATA, [spell(OLD_NAMES.get(name, name)) for name in CLINICAL])
    np.testing.assert_allclose(positions(opened(tmp_path / "a.edf")), POSITIONS, atol=1e-6)


def test_other_channels_are_typed_or_named_and_left_out(tmp_path):
    others = ["EEG A2-A1", "ECG ECG", "EOG left", "EMG chin", "Resp"]
    write_edf(tmp_path / "a.edf", np.vstack([DATA, DATA[:5]]), CLINICAL + others)
    with pytest.warns(Note, match="left out: EEG A2-A1$"):
        raw = opened(tmp_path / "a.edf")
    assert eeg_names(raw.info) == CLINICAL
    assert raw.get_channel_types(others) == ["misc", "ecg", "eog", "emg", "misc"]


def test_digitised_positions_win_over_names_and_a_montage_over_both(tmp_path):
    moved = POSITIONS + np.random.default_rng(0).normal(0, 0.004, POSITIONS.shape)
    montage = mne.channels.make_dig_montage(
        dict(zip(CLINICAL, moved, strict=True)), coord_frame="head"
    )
    support.as_raw(DATA).set_montage(montage).save(path := tmp_path / "a_raw.fif")
    np.testing.assert_allclose(positions(opened(path)), moved, atol=1e-6)
    np.testing.assert_allclose(
        positions(opened(path, montage="standard_1005")), POSITIONS, atol=1e-6
    )


def write_table(path, places, names=CLINICAL):
    rows = ("\t".join([name, *map(str, place)]) for name, place in zip(names, places, strict=True))
    path.write_text("name\tx\ty\tz\n" + "\n".join(rows))
    return path


def test_a_table_of_positions(tmp_path):
    write_edf(path := tmp_path / "a.edf", DATA)
    table = write_table(tmp_path / "cap.tsv", 1.03 * POSITIONS)
    np.testing.assert_allclose(positions(opened(path, montage=table)), 1.03 * POSITIONS, atol=1e-6)
    with pytest.raises(InputError, match="unit cannot be right"):
        opened(path, montage=write_table(table, 1000 * POSITIONS))
    with pytest.raises(InputError, match="several rows for 'Fp2'"):
        opened(path, montage=write_table(table, POSITIONS, ["Fp2", *CLINICAL[1:]]))
    for wrong in (POSITIONS[:, [1, 0, 2]], POSITIONS * [-1, 1, 1]):
        with pytest.raises(InputError, match="x must point right"):
            opened(path, montage=write_table(table, wrong))
    with pytest.warns(Note, match="moved up onto a head"):
        centred = opened(path, montage=write_table(table, POSITIONS - [0, 0.015, 0.045]))
    assert np.abs(positions(centred) - POSITIONS).max() < 0.008


def truncated(path):
    write_edf(path, DATA)
    path.write_bytes(path.read_bytes()[:-3000])


BIPOLAR = [f"{a}-{b}" for a, b in zip(CLINICAL, np.roll(CLINICAL, 1), strict=True)]


@pytest.mark.parametrize(
    ("write", "changes", "cause"),
    [
        (truncated, {}, "is truncated"),
        (lambda p: write_edf(p, DATA, unit=""), {}, "unit cannot be right"),
        (lambda p: write_edf(p, DATA, BIPOLAR), {}, "Bipolar"),
        (lambda p: write_edf(p, DATA, list(map(str, range(19)))), {}, "input.montage"),
        (lambda p: write_edf(p, DATA[:4], CLINICAL[:4]), {}, "has 4 EEG channels"),
        (None, {"input": {"channels": "grad"}}, 'set input.channels = "eeg"'),
        (None, {"input": {"channels": "meg+eeg"}}, "has no MEG channels"),
        (None, {"input": {"montage": "biosemi46"}}, "biosemi64"),
        (None, {"input": {"noise_cov": "empty_room"}}, "an empty room has no EEG"),
        (None, {"anatomy": {"forward": "a-fwd.fif"}}, "cannot serve EEG"),
        (None, {"anatomy": {"conductivity": [1, 80, 1]}}, "brain, skull and scalp"),
    ],
)
def test_check_refuses(tmp_path, cli, write, changes, cause):
    (write or (lambda path: write_edf(path, DATA)))(tmp_path / "a.edf")
    source = {"raw": "{subject}.edf"} | changes.get("input", {})
    code, printed = cli("check", write_study(tmp_path, **changes | {"input": source}))
    assert code == 2 and cause in printed


def test_an_unbroken_edf_plus_d_is_read(tmp_path):
    write_edf(tmp_path / "a.edf", DATA, onsets=range(4))
    np.testing.assert_allclose(opened(tmp_path / "a.edf").get_data(), DATA, atol=1e-10)


@pytest.mark.parametrize("has_positions", [True, False])
def test_bids_as_mne_bids_reads_it(tmp_path, has_positions):
    support.write_brainvision(tmp_path / "x1.vhdr", np.vstack([DATA, DATA[:1]]), [*CLINICAL, "Oz"])
    raw = mne.io.read_raw_brainvision(tmp_path / "x1.vhdr").set_channel_types({"Oz": "misc"})
    raw.info["bads"] = ["C4"]
    if has_positions:
        raw.set_montage(standard_montage())
        moved = raw.get_montage()
        for number, point in enumerate(moved.dig[3:]):
            point["r"] += 0.0003 * number
        raw.set_montage(moved)
    path = mne_bids.BIDSPath("01", "a", "rest", datatype="eeg", root=tmp_path / "bids")
    theirs = mne_bids.read_raw_bids(mne_bids.write_raw_bids(raw, path))
    study = load_study(write_study(tmp_path, input={"raw": None, "bids_root": "bids"}))
    ours = open_run(runs(study, study.subjects[0])[0])
    assert (eeg_names(ours.info), ours.info["bads"]) == (CLINICAL, theirs.info["bads"])
    expected = electrode_positions(theirs.info, CLINICAL) if has_positions else POSITIONS
    np.testing.assert_allclose(positions(ours), expected, atol=1e-6)


def test_a_table_s_fiducials_give_its_axes(tmp_path):
    write_edf(path := tmp_path / "a.edf", DATA)
    marks = [point["r"] for point in PLACED["dig"][:3]]
    turn = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]])
    places = np.vstack([POSITIONS, marks]) @ turn + 0.05
    table = write_table(tmp_path / "cap.tsv", places, [*CLINICAL, "LPA", "NAS", "RPA"])
    np.testing.assert_allclose(positions(opened(path, montage=table)), POSITIONS, atol=1e-6)
    without = opened(path, montage=write_table(table, POSITIONS)).info["dig"][:3]
    np.testing.assert_allclose([point["r"] for point in without], marks, atol=1e-6)


def test_a_larger_cap_with_the_same_names_is_refused(tmp_path):
    names = mne.channels.make_standard_montage("biosemi128").ch_names
    write_fif(path := tmp_path / "a_raw.fif", np.zeros((128, 10)), names)
    assert len(positions(opened(path, montage="biosemi128"))) == 128
    with pytest.raises(InputError, match="128 of the 256 electrodes"):
        opened(path, montage="biosemi256")


def test_eeglab_positions_with_the_nose_elsewhere_are_not_used(tmp_path):
    support.write_eeglab(
        tmp_path / "a.set", DATA, places=1e3 * POSITIONS, chaninfo={"nosedir": "+Y"}
    )
    with pytest.warns(Note, match=r"nose points along \+Y"):
        np.testing.assert_allclose(positions(opened(tmp_path / "a.set")), POSITIONS, atol=1e-6)


def test_a_dead_electrode_in_epochs_is_refused(tmp_path, cli):
    data = DATA * (np.array(CLINICAL) != "C4")[:, None]
    mne.make_fixed_length_epochs(support.as_raw(data), 2.0).save(tmp_path / "a-epo.fif")
    source = {"raw": None, "epochs": "{subject}-epo.fif"}
    code, printed = cli("check", write_study(tmp_path, input=source, epochs={"length": None}))
    assert code == 2 and "C4 is flat" in printed


@pytest.mark.parametrize("is_dead", [True, False])
def test_an_electrode_of_noise_alone_in_epochs_is_named(is_dead, tmp_path, cli):
    data = voltages() - 2 * voltages(seed=1)[9]  # against a distant reference
    if is_dead:
        data[CLINICAL.index("C4")] = np.random.default_rng(0).normal(0, 1e-6, data.shape[1])
    mne.make_fixed_length_epochs(support.as_raw(data), 2.0).save(tmp_path / "a-epo.fif")
    source = {"raw": None, "epochs": "{subject}-epo.fif"}
    code, printed = cli("check", write_study(tmp_path, input=source, epochs={"length": None}))
    assert (code, "C4 follows none of its neighbours" in " ".join(printed.split())) == (0, is_dead)
