"""Conditions that choose among trials by an events table."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest

import hpcconn
from hpcconn import outputs as out
from hpcconn.pipeline.recordings.trial_source import stored_trials
from hpcconn.results.reader import reader
from tests.eeg import support as eeg
from tests.support import computed_last, write_study

SPOILT = 5  # the trial of each run that the cleaning rejects
FAST = {"fast": {"events": ["go"], "where": "rt < 0.5"}, "slow": {"where": "not rt < 0.5"}}
TABLED = {
    "input": {"raw": "{subject}_{run}_raw.fif", "events": "{subject}_{run}.tsv"},
    "preprocessing": {"steps": ["filter", "reject"], "reject": {"eeg_ratio": 0}},
    "epochs": {"length": None, "window": [0, 0.99]},
}


def events_table(run):
    """Out of order, with a trial beyond the end, a bad span, and second events at some onsets."""
    rng = np.random.default_rng(run)
    go = pd.DataFrame({"onset": 1.0 + 1.5 * np.arange(21), "duration": 1.0, "trial_type": "go"})
    go["rt"] = rng.uniform(0.2, 0.8, len(go)).round(3)
    go.loc[3, "rt"] = np.nan
    cues = go[::4].assign(trial_type="cue", rt=np.nan)
    bad = pd.DataFrame({"onset": [14.6], "duration": [0.2], "trial_type": ["BAD_jump"]})
    return pd.concat([cues, go, bad], ignore_index=True).sample(frac=1, random_state=run)


def write_runs(folder, tables):
    for run, table in tables.items():
        data = eeg.voltages(seed=run)
        data[3, 100 + 150 * SPOILT + 50] += 5e-3
        eeg.write_fif(folder / f"s1_{run}_raw.fif", data)
        table.to_csv(folder / f"s1_{run}.tsv", sep="\t", index=False, na_rep="n/a")


def cleaned(folder, conditions, **changes):
    changes = {"study": {"conditions": conditions}, "evoked": {"enabled": True}} | changes
    study = eeg.write_study(folder, **TABLED | changes)
    return hpcconn.run(study, workers=0, until="cleaning")


@pytest.fixture(scope="module")
def tabled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tabled")
    write_runs(folder, {run: events_table(run) for run in (1, 2)})
    return cleaned(folder, FAST)


def test_a_table_gives_the_trials_that_were_named_by_hand(tabled, tmp_path):
    tables = {run: events_table(run) for run in (1, 2)}
    for table in tables.values():
        table.loc[table["rt"] < 0.5, "trial_type"] = "fast"
        table.loc[table["rt"] >= 0.5, "trial_type"] = "slow"
    write_runs(tmp_path, tables)
    by_hand = cleaned(tmp_path, ["fast", "slow"])
    assert {"amplitude", "bad_segment", "outside"} <= set(tabled.decisions()["cause"])
    counts = ["trials_fast", "trials_slow"]
    assert tabled.quality()[counts].equals(by_hand.quality()[counts])
    np.testing.assert_array_equal(tabled.evoked("s1"), by_hand.evoked("s1"))


def test_the_metadata_follow_the_kept_trials_of_all_runs(tabled):
    stored = reader(tabled)
    runs = [stored.read_all(output, "s1") for output in (out.EPOCHS, out.CONTINUOUS)]
    metadata = stored_trials(stored.read(out.CLEANING, "s1"), *runs).metadata
    good = tabled.decisions().query("type == 'trial' and status == 'good'")
    tables = {run: events_table(run).groupby("onset")["rt"].max() for run in (1, 2)}
    expected = [tables[int(row.run)][row.onset] for row in good.itertuples()]
    np.testing.assert_array_equal(metadata["rt"], expected)


def test_a_new_where_cleans_nothing_anew_and_a_new_value_is_noticed(tabled, tmp_path):
    shutil.copytree(tabled.path.parent, folder := tmp_path / "copy")
    conditions = FAST | {"fast": {"events": ["go"], "where": "rt < 0.4"}}
    results = cleaned(folder, conditions)
    stages = set(computed_last(results)["task"].str.split().str[0])
    assert "evoked" in stages and not stages & {"continuous", "segments", "cleaning", "epochs"}
    before = results.quality()["trials_fast"][0]
    assert before < tabled.quality()["trials_fast"][0]

    table = events_table(1)
    table.loc[(table["onset"] == 5.5) & (table["trial_type"] == "go"), "rt"] = 0.1
    table.to_csv(folder / "s1_1.tsv", sep="\t", index=False, na_rep="n/a")
    assert cleaned(folder, conditions).quality()["trials_fast"][0] == before + 1


@pytest.mark.parametrize(
    "saved",
    [
        {"sep": ";", "decimal": ",", "na_rep": "", "encoding": "utf-16", "lineterminator": "\r\n"},
        {
            "sep": ",",
            "na_rep": "NA",
            "quoting": 1,
            "header": ["Onset", "Duration", "Trial_Type", " RT"],
        },
    ],
)
def test_a_table_is_read_however_it_was_saved(tmp_path, cli, saved):
    write_runs(tmp_path, {1: (table := events_table(1))})
    table.to_csv(tmp_path / "s1_1.tsv", index=False, **saved)
    code, text = cli("check", eeg.write_study(tmp_path, **TABLED, study={"conditions": FAST}))
    fast, slow = (len(table.query(f"onset < 29 and rt {x} 0.5")) for x in ("<", ">="))
    assert code == 0 and re.search(rf"fast +19 +{fast} +1 .*\n *slow +19 +{slow} +1 ", text)


def test_rows_of_one_trial_must_not_disagree(tmp_path, cli):
    table = events_table(1)
    table.loc[table["trial_type"] == "cue", "rt"] = 0.0
    write_runs(tmp_path, {1: table})
    code, text = cli("check", eeg.write_study(tmp_path, **TABLED, study={"conditions": FAST}))
    assert code == 2 and "fast.where" not in text
    assert re.search(r"slow.where: in \S+s1_1.tsv, a trial of 'cue' and 'go' has several", text)


def test_a_plain_condition_keeps_its_second_events_beside_one_without_events(tmp_path, cli):
    write_runs(tmp_path, {1: events_table(1)})
    conditions = {"go": ["go"], "slow": FAST["slow"]}
    text = cli("check", eeg.write_study(tmp_path, **TABLED, study={"conditions": conditions}))[1]
    assert re.search(r"\n *go +19 +19 +0 ", text)


def test_each_recording_chooses_by_its_table(tmp_path):
    write_runs(tmp_path, tables := {run: events_table(run) for run in (1, 2)})
    visits = {"1": {"raw": "{subject}_1_raw.fif"}, "2": {"raw": "{subject}_2_raw.fif"}}
    source = {"raw": None, "recordings": visits, "events": "{subject}_{recording}.tsv"}
    conditions = {
        "early": {"events": ["1"], "where": "rt < 0.5"},
        "late": {"events": ["2/go"], "where": "rt < 0.5"},
    }
    quality = cleaned(tmp_path, conditions, input=source).quality()
    usable = "rt < 0.5 and onset < 29 and onset not in [8.5, 14.5]"
    counts = [quality["trials_early"][0], quality["trials_late"][1]]
    assert counts == [len(table.query(usable)) for table in tables.values()]


def test_networks_pool_only_the_chosen_blocks(tmp_path):
    blocks = pd.DataFrame({"onset": [0, 10, 20], "duration": 10, "eyes": ["shut", "open", "shut"]})
    sections = {
        "input": TABLED["input"],
        "preprocessing": {"steps": []},
        "networks": {"bands": {"alpha": [8, 13]}, "n_networks": 2, "repeats": 2},
        "connectivity": {"bands": []},
    }
    write_runs(tmp_path, {1: blocks.assign(trial_type=blocks["eyes"])})
    found = [
        hpcconn.run(
            eeg.write_study(tmp_path, study={"conditions": {"shut": shut}}, **sections), workers=0
        ).band_power("s1")
        for shut in ({"where": "eyes == 'shut'"}, ["shut"])
    ]
    np.testing.assert_allclose(*found, rtol=1e-4)


def test_sources_without_a_table_are_refused(tmp_path, cli):
    eeg.write_fif(tmp_path / "s1_raw.fif", eeg.voltages(seconds=6))
    conditions = {"rest": {"events": ["all"], "where": "rt < 1"}}
    code, text = cli("check", eeg.write_study(tmp_path, study={"conditions": conditions}))
    assert code == 2 and re.search(r"rest.where: in \S+s1_raw.fif, the trials have no table", text)
    csd = {"epochs": None, "csd": "{subject}.h5"}
    text = cli("check", write_study(tmp_path, study={"conditions": conditions}, input=csd))[1]
    assert "rest.where: input.csd has no trials" in text
