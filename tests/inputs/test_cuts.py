"""Nothing is filtered across a cut or a pause, and no trial spans one, in any format."""

import shutil
import struct

import mne
import numpy as np
import pytest

import hpcconn
from hpcconn.config.loading import load_study
from hpcconn.config.preprocessing import EpochsSettings, PreprocessingSettings
from hpcconn.errors import InputError, Note
from hpcconn.pipeline.recordings import trial_source
from hpcconn.recordings.cleaning import epochs
from hpcconn.recordings.cleaning.continuous import clean_run
from hpcconn.recordings.cleaning.filtering import resample
from hpcconn.recordings.cleaning.pooling import align_runs
from hpcconn.recordings.cleaning.signals import Signals
from hpcconn.recordings.datasets.runs import runs
from hpcconn.recordings.events.events import annotated_spans, read_events
from hpcconn.recordings.formats import cuts
from hpcconn.recordings.raw import Run, note_jumps, open_raw, open_run, run_at
from hpcconn.recordings.sensors.electrodes import eeg_names
from hpcconn.recordings.stretches import stretch_lengths
from tests.eeg.support import SFREQ, as_raw, voltages, write_study
from tests.inputs import writers

CUT = 5 * SFREQ
OFFSETS = 5e-5 * np.random.default_rng(1).integers(-9, 9, (19, 1))
DATA = voltages(seconds=12) + OFFSETS * (np.arange(12 * SFREQ) >= CUT)
PAUSED = [*range(5), *range(65, 72)]


def fif_with(name, onset):
    def write(path):
        as_raw(DATA).set_annotations(mne.Annotations(onset, 0, name)).save(path, fmt="double")

    return write


def with_table(name):
    def write(path):
        writers.write_vhdr(path, DATA)
        path.with_suffix(".tsv").write_text(f"onset\tduration\ttrial_type\n5.0\t0\t{name}\n")

    return write


def new_epoch(path):
    status = np.zeros(12 * SFREQ, int)
    status[:20] = status[CUT : CUT + 20] = 1 << 16
    writers.write_edf(path, DATA, status=status)


WRITERS = {
    "boundary.set": lambda p: writers.write_set(p, DATA, [("boundary", 0.5), ("boundary", 500.5)]),
    "erplab.set": lambda p: writers.write_set(p, DATA, [(7, 30), (-99, 500.5)], hdf5=True),
    "paused.vhdr": lambda p: writers.write_vhdr(p, DATA, [("New Segment,", CUT)]),
    "reset.vhdr": lambda p: writers.write_vhdr(p, DATA, [("DC Correction,", CUT)]),
    "exported.vhdr": lambda p: writers.write_vhdr(p, DATA, [("Comment,BAD boundary", CUT)]),
    "tabled.vhdr": with_table("boundary"),
    "joined.vhdr": with_table("EDGE boundary"),
    "paused.edf": lambda p: writers.write_edf(p, DATA, starts=PAUSED),
    "paused.bdf": new_epoch,
    "eeglab.fif": fif_with("boundary", 4.995),
    "brainvision.fif": fif_with("New Segment/", 5),
    "joined.fif": fif_with("EDGE boundary", 5),
}


def only_run(path, **changes):
    source = {"raw": path.name}
    if path.with_suffix(".tsv").exists():
        source["events"] = path.with_suffix(".tsv").name
    study = {"subjects": ["a"]} | changes
    return runs(load_study(write_study(path.parent, input=source, study=study)), "a")[0]


def filtered(run):
    raw, settings = open_run(run), PreprocessingSettings(steps=["filter"], band=[2, 30])
    return clean_run(raw, run, settings, align_runs("a", {"1": raw.info}, settings))


def alone(stretch):
    return mne.filter.filter_data(stretch - stretch.mean(axis=0), SFREQ, 2, 30)


@pytest.mark.parametrize("name", WRITERS)
def test_the_two_sides_of_a_cut_stay_apart(tmp_path, name):
    WRITERS[name](tmp_path / name)
    run = only_run(tmp_path / name)
    with pytest.warns(Note, match="Its 2 stretches") as caught:
        note_jumps(open_run(run), run)
    assert [each.category for each in caught].count(Note) == 1
    cleaned = filtered(run)
    expected = np.hstack([alone(DATA[:, :CUT]), alone(DATA[:, CUT:])])
    np.testing.assert_allclose(cleaned.raw.get_data("eeg"), expected, atol=1e-9)
    pieces = epochs.resting_events(EpochsSettings(length=2), SFREQ, 12 * SFREQ)
    spans = cleaned.bad_segments["marked"]
    trials = epochs.list_trials(pieces, [], np.arange(2 * SFREQ), SFREQ, 12 * SFREQ, spans)
    assert [trial.onset for trial in trials if trial.status == "kept"] == [0, 2, 6, 8, 10]


@pytest.mark.parametrize("pause", [0, 1.01, 1.02])
def test_egi_pauses_and_padding(tmp_path, capsys, pause):
    rng = np.random.default_rng(0)
    first, second = (
        rng.normal(0, 1e-5, (33, n)) + rng.normal(0, 0.01, (33, 1)) for n in (501, 400)
    )
    padded = np.hstack([second, np.zeros((33, 11))])
    path = writers.write_mff(tmp_path / "a.mff", [first, padded], pause, [("stim", 7.5)])
    run, resumed = only_run(path), 501 + round(pause * SFREQ)
    raw = open_run(run)
    assert cuts.count_stretches(raw) == 2 and len(eeg_names(raw.info)) == 33
    found = read_events(run, raw, EpochsSettings(), [])
    assert (found.onsets, found.names) == ([7.5], ["stim"])
    cleaned = filtered(run).raw.get_data()
    np.testing.assert_allclose(cleaned[:, :501], alone(first), atol=1e-8)
    np.testing.assert_allclose(cleaned[:, resumed:-11], alone(second), atol=1e-8)
    assert not capsys.readouterr().out


def test_a_segmented_export_is_cut_at_each_segment(tmp_path):
    header = "SegmentationType=MARKERBASED\nSegmentDataPoints=400"
    assert cuts.marked(open_raw(writers.write_vhdr(tmp_path / "a.vhdr", DATA, [], header))) == [
        400,
        800,
    ]


def test_events_of_a_paused_edf_lie_on_their_samples(tmp_path):
    notes = [(1.5, 0, "go"), (4, 62, "block"), (30, 0, "unrecorded"), (70.25, 0, "go")]
    path = writers.write_edf(tmp_path / "a.edf", DATA, starts=PAUSED, notes=notes)
    found = read_events(Run(path=path), open_raw(path), EpochsSettings(), [])
    assert found.names == ["go", "block", "go"]
    assert (found.onsets, found.durations) == ([1.5, 4, 10.25], [0, 2, 0])
    (table := tmp_path / "a.tsv").write_text("onset\ttrial_type\n8\tgo\n")
    with pytest.raises(InputError, match=r"a\.edf was paused.*may count the pauses"):
        read_events(Run(path=path, events=table), open_raw(path), EpochsSettings(), [])


def test_a_cut_is_no_event_unless_a_condition_names_it(tmp_path):
    events = [("go", 101), ("boundary", 500.5), ("go", 701)]
    path = writers.write_set(tmp_path / "a.set", DATA, events)
    found = read_events(Run(path=path), open_raw(path), EpochsSettings(), [])
    assert (found.onsets, found.numbers) == ([1, 7], [0, 2])  # as overrides count them
    run = only_run(path, conditions={"new_scene": ["boundary"]})
    raw = open_run(run)
    assert not cuts.marked(raw)
    assert "boundary" in read_events(run, raw, EpochsSettings(), ["boundary"]).names


def test_resampling_takes_nothing_across_a_cut():
    wave = np.sin(2 * np.pi * 3 * np.arange(1200) / SFREQ)
    raw = as_raw(np.array([wave + 1000 * (np.arange(1200) >= CUT)]), ["Cz"])
    cuts.mark(raw, [CUT])
    resample(signals := Signals.read(raw), 40)
    raw = signals.loaded()
    expected = np.sin(2 * np.pi * 3 * np.arange(480) / 40) + 1000 * (np.arange(480) >= 200)
    np.testing.assert_allclose(raw.get_data()[0], expected, atol=0.15)
    np.testing.assert_allclose(raw.get_data()[0, 230:450], expected[230:450], atol=0.01)


def test_pieces_that_meet_at_a_cut_are_not_joined(tmp_path, monkeypatch):
    """The offsets also jump there, which must not pass for a wrong unit."""
    jumping = DATA + 0.1 * np.linspace(-1, 1, 19)[:, None] * (np.arange(1200) >= 400)
    writers.write_set(tmp_path / "a.set", jumping, [("boundary", 400.5)])
    seen, stored_trials = [], trial_source.stored_trials

    def stop_at_the_trials(**outputs):
        trials = stored_trials(**outputs)
        seen.append(stretch_lengths(trials, np.arange(len(trials.events))).tolist())
        raise InputError("seen")

    monkeypatch.setattr(trial_source, "stored_trials", stop_at_the_trials)
    steps = {"steps": ["filter", "resample"], "sfreq": 80, "band": [2, 30]}
    study = write_study(tmp_path, input={"raw": "{subject}.set"}, preprocessing=steps)
    with pytest.raises(hpcconn.RunFailed, match="seen"):
        hpcconn.run(study, workers=0)
    assert seen[0] == [4, 8]


@pytest.fixture
def ctf(data, tmp_path):
    name = "testdata_ctf_short_discontinuous.ds"
    return shutil.copytree(
        data / "vendors/ctf" / name, tmp_path / name, copy_function=shutil.copyfile
    )


def test_trials_that_ctf_calls_bad_are_bad_spans(ctf):
    classes = [("Average", "+0"), ("BAD", "+1"), ("Other", "")]
    (ctf / "ClassFile.cls").write_text(
        "".join(
            f"CLASSGROUPID:\n3\nNAME:\n{name}\nLIST OF TRIALS:\nTRIAL NUMBER\n   {numbers}\n\n\n"
            for name, numbers in classes
        )
    )
    spans = annotated_spans(open_run(run_at(ctf, "1")))
    assert [span for span in spans if span[1] > span[0]] == [
        pytest.approx((1201 / 1200, 2401 / 1200))
    ]


def test_a_ctf_dataset_that_lacks_whole_trials_is_refused(ctf):
    header = ctf / f"{ctf.stem}.res4"
    content = bytearray(header.read_bytes())
    struct.pack_into(">h", content, 1312, 3)
    header.write_bytes(content)
    with pytest.raises(InputError, match="truncated: it has 2 of its 3 trials"):
        open_raw(ctf)


@pytest.mark.parametrize("missing", ["n/a", "NaN", "NA", "."])
def test_missing_values_in_a_table_do_not_hide_its_cuts(missing, tmp_path):
    rows = [f"{missing}\t0\tresponse", "5.0\t0\tboundary", f"8.0\t{missing}\tBAD_ACQ_SKIP"]
    table = tmp_path / "events.tsv"
    table.write_text("\n".join(["onset\tduration\ttrial_type", *rows]))
    assert cuts.tabled(table) == (5.0, 8.0)
