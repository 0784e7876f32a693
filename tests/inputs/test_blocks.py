"""Resting data in annotated blocks, the events that `check` lists, and epochs that must join."""

import re

import mne
import numpy as np
import pytest

import hpcconn
from hpcconn.config.preprocessing import EpochsSettings
from hpcconn.errors import Note
from hpcconn.recordings.cleaning import epochs
from hpcconn.recordings.events.events import read_events
from hpcconn.recordings.raw import Run
from hpcconn.recordings.stretches import joining_problem
from hpcconn.recordings.trials import matching, read_epochs
from hpcconn.report.methods_text.preprocessing import _trials
from tests.preprocessing.support import write_study
from tests.simulated.raw import neuromag_info

SFREQ = 64.0
BLOCKS = [(1, 10.5, "open"), (12, 9, "closed"), (22, 6.5, "open"), (30, 8, "closed")]
STUDY = {
    "study": {"conditions": ["open", "closed"]},
    "input": {"raw": "{subject}_raw.fif"},
    "preprocessing": {"steps": []},
    "epochs": {"length": 2},
    "anatomy": {"spacing": "ico1"},
    "spectra": {"bands": {"alpha": [9, 11]}},
}
NETWORKS = {"bands": {"alpha": [8, 13]}, "n_networks": 0}


def annotations(rows):
    return mne.Annotations(*zip(*rows, strict=True))


@pytest.fixture(scope="module")
def noise():
    info = neuromag_info(SFREQ)
    info = mne.pick_info(info, mne.pick_types(info, meg="grad")[::12])
    data = 1e-12 * np.random.default_rng(0).standard_normal((info["nchan"], round(40 * SFREQ)))
    return mne.io.RawArray(data, info, first_samp=320)


def pieces_of(raw, wanted, settings, table=None):
    sfreq = raw.info["sfreq"]
    blocks = read_events(Run(path="x", events=table), raw, settings, wanted)
    events = epochs.block_events(blocks, wanted, settings, sfreq, raw.n_times)
    samples = epochs.trial_samples(settings, sfreq)
    return epochs.list_trials(events, wanted, samples, sfreq, raw.n_times, [])


@pytest.mark.parametrize(("sfreq", "overlap"), [(100, 0), (100, 0.5), (300.3, 0), (300.3, 1.3)])
@pytest.mark.parametrize("source", ["annotations", "table"])
def test_a_blocks_pieces_are_those_of_mne(tmp_path, sfreq, overlap, source):
    raw = mne.io.RawArray(np.arange(int(36 * sfreq))[None], mne.create_info(1, sfreq, "mag"), 55)
    table = tmp_path / "events.csv" if source == "table" else None
    if table:
        rows = [f"{onset};{duration};{name}".replace(".", ",") for onset, duration, name in BLOCKS]
        table.write_text("\n".join(["onset;duration;trial_type", *rows, "5;brief;cue"]))
    else:
        raw.set_annotations(annotations(BLOCKS), emit_warning=False)
    expected = []
    for onset, duration, name in BLOCKS:
        inside = raw.get_data()[:, round(onset * sfreq) : round((onset + duration) * sfreq)]
        cut = mne.make_fixed_length_epochs(mne.io.RawArray(inside, raw.info), 2, overlap=overlap)
        expected += [(first, name, "kept") for first in cut.get_data()[:, 0, 0]]
    trials = pieces_of(raw, ["open", "closed"], EpochsSettings(length=2, overlap=overlap), table)
    assert [(round(t.onset * sfreq), t.event, t.status) for t in trials] == expected


def test_blocks_that_overlap_count_nothing_twice(noise):
    rows = [(0, 10, "rest"), (3, 6, "closed"), (9, 5, "rest")]
    raw = noise.copy().set_annotations(annotations(rows))
    trials = pieces_of(raw, ["rest", "closed"], EpochsSettings(length=2))
    assert [trial.onset for trial in trials] == [0, 2, 4, 6, 8, 10, 12]
    assert matching([trial.event for trial in trials], ["closed"]).tolist() == [2, 3]


def test_conditions_hold_what_was_planted_in_their_blocks(noise, tmp_path):
    """Each kind of block has a rhythm on a channel of its own, and the rest of the run a third."""
    owner = np.full(noise.n_times, 2)
    for onset, duration, name in BLOCKS:
        owner[(noise.times >= onset) & (noise.times < onset + duration)] = name == "closed"
    owner[(noise.times >= 14.5) & (noise.times < 15)] = 2
    data = noise.get_data()
    data[owner, np.arange(noise.n_times)] += 1e-10 * np.sin(2 * np.pi * 10 * noise.times)
    raw = mne.io.RawArray(data, noise.info, noise.first_samp)
    raw.set_annotations(annotations([*BLOCKS, (14.5, 0.5, "bad blink")]))
    raw.save(tmp_path / "a_raw.fif")
    results = hpcconn.run(write_study(tmp_path, STUDY, networks=NETWORKS), workers=0)

    assert results.trial_counts()["trials"].tolist() == [8, 7]
    for channel, condition in enumerate(("open", "closed")):
        csd = results.csd("a").sel(condition=condition).values.squeeze()
        power = np.diag(csd).real
        assert power[channel] > 1000 * np.delete(power, channel).max()
    times = results.band_power("a")["time"].values
    within = [(times > start + 1) & (times < start + length - 1) for start, length, _ in BLOCKS]
    assert np.any(within, axis=0).all() and np.sum(np.any(within, axis=1)) >= 3
    assert list(_trials(results)) == [
        "The blocks marked as closed and open were cut into trials of 2 s."
    ]


@pytest.mark.parametrize(
    ("rows", "changes", "cause"),
    [
        ([*BLOCKS, (39, 0, "open")], {}, "'open' at 39 s has no duration in the annotations"),
        ([(1, 1, "BAD")], {}, "Mark them with annotations"),
        (BLOCKS, {"epochs": {"length": 10}}, "closed has no trials. Shorten epochs.length"),
        (BLOCKS, {"study": {"conditions": ["opne"]}}, "Did you mean 'open'"),
        (BLOCKS, {"networks": NETWORKS | {"smoothing": 6}}, "most 10 s. Name longer blocks"),
    ],
)
def test_check_refuses_unusable_blocks(noise, tmp_path, cli, rows, changes, cause):
    noise.copy().set_annotations(annotations(rows)).save(tmp_path / "a_raw.fif")
    code, printed = cli("check", write_study(tmp_path, STUDY, **changes))
    assert code == 2 and cause in printed, printed


def listed(printed):
    assert "in order" in printed, printed
    table = printed.split("rejection:\n")[1].split("\n\n")[0]
    return [re.split(" {2,}", line) for line in table.splitlines()[1:]]


def test_shared_onsets_are_listed_and_run_as_one_trial(noise, tmp_path, cli):
    rows = [(onset, 0, "face") for onset in (1, 3, 5, 7, 39.5)]
    rows += [(3, 0, "famous"), (5, 0, "famous"), (2, 0, "button"), (20, 1, "BAD")]
    noise.copy().set_annotations(annotations(rows)).save(tmp_path / "a_raw.fif")
    study = write_study(
        tmp_path,
        STUDY,
        study={"conditions": {"faces": ["face", "famous"], "known": ["famous"]}},
        epochs={"length": None, "window": [0, 1.5]},
    )
    assert listed(cli("check", study)[1]) == [
        ["face", "5", "4", "in faces"],
        ["famous", "2", "2", "in faces, known"],
        ["button", "1", "0", "ignored"],
        ["BAD", "1", "0", "bad span"],
    ]
    results = hpcconn.run(study, workers=0)
    assert results.trial_counts()["trials"].tolist() == [4, 2]
    events = results.decisions().query("type == 'trial'")["event"].tolist()
    assert events == ["face", "face + famous", "face + famous", "face", "face"]
    assert "one trial" in " ".join(_trials(results))


def test_check_lists_the_codes_that_have_no_name(noise, tmp_path, cli):
    codes = np.zeros((1, noise.n_times))
    codes[0, [100, 300, 500]] = 5, 9, 5
    line = mne.io.RawArray(codes, mne.create_info(["STI101"], SFREQ, "stim"))
    noise.copy().add_channels([line], force_update_info=True).save(tmp_path / "a_raw.fif")
    cutting = {"length": None, "window": [0, 1.5], "trigger_codes": {"go": [5]}}
    study = write_study(tmp_path, STUDY, study={"conditions": None}, epochs=cutting)
    assert listed(cli("check", study)[1]) == [
        ["go", "2", "2", "in all"],
        ["9", "1", "0", "ignored"],
    ]


def test_epochs_join_only_where_their_events_are_true(noise, tmp_path):
    def problem(cut):
        cut.save(tmp_path / "a-epo.fif", overwrite=True)
        return joining_problem(read_epochs(tmp_path / "a-epo.fif"), np.arange(len(cut)))

    plain = mne.make_fixed_length_epochs(noise, 4, preload=True)
    halves = mne.make_fixed_length_epochs(noise, 4, overlap=2, preload=True)
    assert problem(plain) is problem(halves.copy().apply_baseline((None, None))) is None
    assert problem(mne.concatenate_epochs([halves[:5], halves[5:]])) is None

    rebuilt = mne.EpochsArray(plain.get_data(), plain.info)
    assert "placeholders" in problem(rebuilt) and "= 256 * np.arange" in problem(rebuilt)
    rebuilt.events[:, 0] = 256 * np.arange(len(rebuilt))
    assert problem(rebuilt) is None
    rebuilt.events[:, 0] = 100 * np.arange(len(rebuilt))
    assert "epochs 0 and 1 overlap, but they hold different data" in problem(rebuilt)
    # At half the rate, epochs that overlap by half seem to follow one another.
    assert "joined wrongly" in problem(halves.copy().resample(SFREQ / 2))
    with pytest.warns(Note, match="stretched"):
        assert problem(plain.copy().resample(SFREQ / 2)) is None


def test_placeholder_events_are_refused_for_networks_alone(noise, tmp_path, cli):
    data = mne.make_fixed_length_epochs(noise, 10).get_data()
    mne.EpochsArray(data[[0, 1, 2, 3, 0]], noise.info).save(tmp_path / "a-epo.fif")
    source = {"input": {"epochs": "{subject}-epo.fif"}, "anatomy": STUDY["anatomy"]}
    code, printed = cli("check", write_study(tmp_path, source))
    assert code == 0 and "1 epochs of" in printed and "are copies" in printed, printed
    code, printed = cli("check", write_study(tmp_path, source, networks=NETWORKS))
    assert code == 2 and "a-epo.fif, but its events are one sample apart" in printed, printed
