"""Events tables, triggers and derivatives, against mne-bids and MNE."""

import json
import warnings

import mne
import mne_bids
import numpy as np
import pytest

from hpcconn.config.preprocessing import EpochsSettings
from hpcconn.errors import InputError, Note
from hpcconn.recordings.cleaning import epochs
from hpcconn.recordings.cleaning.runs import RunData
from hpcconn.recordings.datasets.bids import Dataset
from hpcconn.recordings.datasets.overrides import Override
from hpcconn.recordings.events.events import check_inherited_onsets, read_events, tabled_spans
from hpcconn.recordings.raw import Run, open_raw
from hpcconn.recordings.trials import matching
from hpcconn.userfiles.textfiles import read_table
from tests.preprocessing.support import write_study

SFREQ = 100.0
WINDOW = EpochsSettings(window=(0, 0.5))
SAMPLES = np.arange(51)
STEM = "sub-01/meg/sub-01_task-a"


def ramp(pulses=(), first_samp=700):
    """20 s whose MEG channel counts the samples. `pulses` are (start, stop, bits)."""
    data = np.array([np.arange(2000), np.zeros(2000, int)])
    for start, stop, bits in pulses:
        data[1, start:stop] |= bits
    info = mne.create_info(["MEG 0111", "STI101"], SFREQ, ["mag", "stim"])
    return mne.io.RawArray(data, info, first_samp)


def write_rows(path, *rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))
    return Run(path="x.fif", events=path)


def trials_of(run, raw, wanted, settings=WINDOW):
    events = read_events(run, raw, settings, wanted)
    spans = tabled_spans(run, raw, settings.column, wanted)
    return epochs.list_trials(events, wanted, SAMPLES, SFREQ, raw.n_times, spans)


def kept_onsets(*arguments):
    return [trial.onset for trial in trials_of(*arguments) if trial.status == "kept"]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("column", ["trial_type", "stim_type", "value"])
def test_events_and_bad_spans_are_those_of_mne_bids(tmp_path, column):
    words = ["he", '"come', "here", 'now"', '"', '"', '5"', '"and', "so"]
    rows = [(1 + index, 0, "word", word) for index, word in enumerate(words)]
    rows += [(2.1, 0.2, "bad blink", "x"), (3.9, 0.2, "BAD", "x"), (6.2, "n/a", "Bad_jump", "x")]
    rows += [(7.6, 0.3, "badly seated", "x"), (8.2, 0.1, "not bad", "bad")]
    rows += [("n/a", 0, "word", "x"), ("NaN", 0, "word", "x"), (12, 0, "n/a", "x")]
    write_rows(tmp_path / f"{STEM}_events.tsv", ("onset", "duration", column, "text"), *rows)
    ramp().save(tmp_path / f"{STEM}_meg.fif")
    theirs = mne_bids.read_raw_bids(
        mne_bids.BIDSPath("01", task="a", datatype="meg", root=tmp_path)
    )
    (run,) = Dataset(tmp_path).recordings("01")
    raw, settings = open_raw(run.path), EpochsSettings(window=(0, 0.5), column=column)

    found, codes = mne.events_from_annotations(theirs)
    events = read_events(run, raw, settings, [])
    assert [codes[name] for name in events.names] == found[:, 2].tolist()
    np.testing.assert_allclose(events.onsets, (found[:, 0] - raw.first_samp) / SFREQ)
    kept = mne.Epochs(theirs, found, codes["word"], 0, 0.5, None).get_data()[:, 0, 0] / SFREQ
    assert kept_onsets(run, raw, ["word"], settings) == kept.tolist() == [1, 3, 5, 7, 8, 9]


def test_a_condition_may_be_named_bad_and_trials_keep_their_numbers(tmp_path):
    rows = [(1, 1, "good"), (3, 1, "bad"), (4, 0, "BAD_x"), (5.1, 0, "bad blink"), (5, 1, "good")]
    run = write_rows(tmp_path / "e.tsv", ("onset", "duration", "trial_type"), *rows, (7, 1, "good"))
    assert kept_onsets(run, ramp(), ["bad", "good"]) == [1, 3, 7]
    assert [trial.number for trial in trials_of(run, ramp(), [])] == [0, 2, 4]


def test_a_word_in_another_column_is_no_mark(tmp_path):
    rows = [(1, 0.3, "word", "badge", 5), (2, 0.3, "word", "cat", 6), (2.2, 1, "n/a", "BAD_x", 0)]
    run = write_rows(tmp_path / "e.tsv", ("onset", "duration", "trial_type", "w", "value"), *rows)
    assert kept_onsets(run, ramp(), [], EpochsSettings(column="w")) == [1]
    assert kept_onsets(run, ramp(), ["word/6"]) == [2]


@pytest.mark.parametrize("separator", ["\t", ",", ";"])
@pytest.mark.parametrize(
    "rows",
    [
        ['1|"so|x', "2|it|x", '3|is"|x'],
        ['1|x|"', '2|x|"', "3|x|x"],
        ['1|x|"so', '2|is"|x', "3|x|x"],
        ['1|"so', '2|is"', "3|x|x"],
        ['1|x|"so', "2|x|x"],
    ],
)
def test_quotes_swallow_no_rows_of_any_table(tmp_path, separator, rows):
    (tmp_path / "t").write_text("\n".join(["a|b|c", *rows]).replace("|", separator))
    with pytest.raises(InputError, match="line 2: a quotation mark"):
        read_table(tmp_path / "t", ["a"])


@pytest.mark.parametrize("separator", ["\t", ",", ";"])
@pytest.mark.parametrize("lone_quotes", [False, True])
def test_cells_that_a_spreadsheet_quoted_are_whole(tmp_path, separator, lone_quotes):
    text = 'a|b|c\n1|x|"moved,\nsee ""log"""\n2|"p|q"|5"\n'
    (tmp_path / "t").write_text(text.replace("|", separator))
    assert read_table(tmp_path / "t", ["a"], lone_quotes=lone_quotes) == [
        {"a": "1", "b": "x", "c": 'moved,\nsee "log"'},
        {"a": "2", "b": f"p{separator}q", "c": '5"'},
    ]


def test_names_on_one_sample_are_one_trial_of_each_condition():
    raw = ramp()
    names = ["face", "face", "famous/old", "face", "face", "cue"]
    raw.set_annotations(mne.Annotations([1, 2, 2.001, 3, 3.002, 3], 0, names))
    trials = trials_of(Run(path="x"), raw, ["face", "famous"])
    events = [trial.event for trial in trials]
    assert matching(events, ["face", "famous"]).tolist() == [0, 1, 2]
    assert matching(events, ["old"]).tolist() == [1]
    assert not len(matching(events, ["face/old"]))
    assert len(trials_of(Run(path="x"), raw, [])) == 3

    data, second_name = (
        RunData(raw.info, raw.get_data(), []),
        Override(type="trial", name="2", bad=True),
    )
    cut = epochs.cut_trials(data, trials, SAMPLES, raw.info, np.eye(1), None, [second_name])
    assert [trial[0, 0] for trial in cut] == [100, 300]


def test_triggers_under_a_button_do_not_vanish():
    stimuli = [(start, start + 10, 5) for start in (100, 300, 500)]
    run, held = Run(path="x"), ramp([*stimuli, (280, 330, 4096)])
    for settings, wanted in ((WINDOW, ["5"]), (EpochsSettings(trigger_codes={"a": 5}), [])):
        with pytest.raises(InputError, match=r"1 of .*5 as 4101.*trigger_mask = 255"):
            read_events(run, held, settings, wanted)
    assert kept_onsets(run, held, ["5"], EpochsSettings(trigger_mask=255)) == [1, 3, 5]
    assert kept_onsets(run, held, ["5"], EpochsSettings(trigger_mask=65535)) == [1, 5]
    for doubtful in ((280, 330, 32), (300, 310, 4096)):
        with pytest.warns(Note, match="If those bits are buttons"):
            read_events(run, ramp([*stimuli, doubtful]), WINDOW, ["5"])
    with warnings.catch_warnings(action="error"):
        pressed_later = ramp([*stimuli, (305, 330, 4096), (700, 710, 13)])
        assert kept_onsets(run, pressed_later, ["5"]) == [1, 3, 5]


ONSETS = [4.0, 6.3, 9.1, 13.7]


def derive(root, derivative, entity="_proc-sss", original="_meg.fif", onsets=ONSETS):
    rows = [(onset, 0, "go") for onset in onsets]
    write_rows(root / f"{STEM}_events.tsv", ("onset", "duration", "trial_type"), *rows)
    if original:
        ramp().save(root / f"{STEM}{original}")
    else:
        (root / f"{STEM}_meg.fif").symlink_to("not-downloaded")
    path = root / f"derivatives/clean/{STEM}{entity}_meg.fif"
    path.parent.mkdir(parents=True)
    derivative.save(path)
    (run,) = Dataset(root / "derivatives/clean").recordings("01")
    return run, open_raw(path)


def triggered(onsets=ONSETS):
    """The stimuli come 30 ms after their triggers."""
    return ramp([(round(100 * onset) - 3, round(100 * onset) + 5, 1) for onset in onsets])


@pytest.mark.parametrize("entity", ["_proc-sss", "_desc-clean", "_proc-sss_desc-clean", ""])
@pytest.mark.parametrize("original", ["_meg.fif", "_split-01_meg.fif"])
def test_a_cropped_derivative_has_the_samples_of_its_original(tmp_path, entity, original):
    run, raw = derive(tmp_path, ramp().crop(3, 18), entity, original)
    starts = np.round(np.array(kept_onsets(run, raw, ["go"])) * SFREQ).astype(int)
    assert raw.get_data()[0, starts].tolist() == [400, 630, 910, 1370]


def test_a_derivative_that_hides_its_cuts_is_refused(tmp_path):
    joined = mne.concatenate_raws([ramp().crop(0, 5), ramp().crop(8)])
    with pytest.raises(InputError, match="not a stretch"):
        kept_onsets(*derive(tmp_path / "a", joined), ["go"])
    run, raw = derive(tmp_path / "b", mne.io.RawArray(triggered().get_data(start=300), ramp().info))
    ramp(first_samp=0).save(run.original, overwrite=True)
    with pytest.raises(InputError, match=r"triggers come 3\.03 s before"):
        check_inherited_onsets(run, raw, None)


def test_without_its_original_a_derivative_is_judged_by_triggers_and_duration(tmp_path):
    def judge(name, derivative, duration=None, onsets=ONSETS):
        run, raw = derive(tmp_path / name, derivative, original=None, onsets=onsets)
        check_inherited_onsets(run, raw, duration)

    with pytest.raises(InputError, match=r"triggers come 3\.03 s before.*download the original"):
        judge("a", triggered().crop(3))
    with pytest.raises(InputError, match=r"is 3\.0 s shorter"):
        judge("b", ramp().crop(3), 19.99)
    with pytest.warns(Note, match="only if its start was not cropped"):
        judge("c", ramp().crop(3))
    even = [1, 3, 5, 7, 9]
    with pytest.warns(Note, match="only if its start was not cropped"):
        judge("d", triggered(even).crop(2), onsets=even)
    with warnings.catch_warnings(action="error", category=Note):
        judge("e", triggered())
        judge("f", ramp(), 19.99)


def test_check_takes_the_duration_from_the_sidecar(tmp_path, cli):
    derive(tmp_path / "bids", ramp().crop(3), original=None)
    (tmp_path / f"bids/{STEM}_meg.json").write_text(json.dumps({"RecordingDuration": 19.99}))
    code, printed = cli(
        "check", write_study(tmp_path, input={"bids_root": "bids", "processing": "sss"})
    )
    assert code == 2 and "3.0 s shorter" in printed, printed
