"""Conditions that choose among trials with `where`."""

import operator
import re
import shutil
from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpcconn
from hpcconn import outputs as out
from hpcconn.config.conditions import Condition
from hpcconn.config.loading import load_study
from hpcconn.config.where import parse_where
from hpcconn.errors import InputError
from hpcconn.pipeline.recordings.trial_source import stored_trials
from hpcconn.recordings.trial_table import TrialTable, as_frame
from hpcconn.recordings.trials import chosen_among, read_epochs
from hpcconn.report.methods_text import main_methods
from hpcconn.report.methods_text.references import Citations
from hpcconn.results.reader import reader
from tests.eeg import support as eeg
from tests.inputs import writers
from tests.support import computed_last, distance_to_planted, link_inputs, write_study

# MNE reads metadata in a way that pandas 3.1 deprecates.
pytestmark = pytest.mark.filterwarnings("ignore:The inplace keyword in DataFrame")


def kept(where, **columns):
    count = len(next(iter(columns.values())))
    table = TrialTable(["go"] * count, list(range(count)), columns)
    return chosen_among(table.events, [table], Condition(where=where)).tolist()


# The grammar

_CELLS = pd.MultiIndex.from_product(
    [[-1, 0.5, 2, None], [0, 2, None], ["left", "right", None]], names=["a", "b", "hand"]
).to_frame(index=False)
_NULLABLE = _CELLS.astype({"a": "Float64", "b": "Float64", "hand": "string"})
_SIGNS = dict(
    zip(["==", "!=", "<", "<=", ">", ">="], ["eq", "ne", "lt", "le", "gt", "ge"], strict=True)
)


def _compared(left, sign, right):
    values = [_NULLABLE.get(side, side) for side in (left, right)]
    shown = [side if side in _NULLABLE else repr(side) for side in (left, right)]
    return 3, f"{shown[0]} {sign} {shown[1]}", getattr(operator, _SIGNS[sign])(*values)


def _bracketed(rule, level):
    return rule[1] if rule[0] >= level else f"({rule[1]})"


def _both(first, second):
    return 1, f"{_bracketed(first, 1)} and {_bracketed(second, 1)}", first[2] & second[2]


# (how tightly it binds, its text, its value by the three-valued logic of pandas)
_RULES = st.recursive(
    st.builds(
        _compared,
        st.sampled_from(["a", "b"]),
        st.sampled_from(list(_SIGNS)),
        st.sampled_from(["b", -1, 0.5, 2]),
    )
    | st.builds(_compared, st.just("hand"), st.sampled_from(["==", "!="]), st.just("left")),
    lambda rules: (
        st.builds(_both, rules, rules)
        | st.builds(lambda x, y: (0, f"{x[1]} or {y[1]}", x[2] | y[2]), rules, rules)
        | st.builds(lambda x: (2, f"not {_bracketed(x, 2)}", ~x[2]), rules)
    ),
    max_leaves=6,
)


@settings(max_examples=150)
@given(_RULES)
def test_any_rule_keeps_what_pandas_finds_true(rule):
    _, text, truth = rule
    assert kept(text, **_CELLS.to_dict("list")) == np.flatnonzero(truth.fillna(False)).tolist()


_PIECES = [*"a1-.,'`()[]<= \n\u201c", "'x'", "==", "not", "in", "is", "missing", "and", "true"]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(_PIECES), max_size=9).map(" ".join) | st.text(max_size=9))
def test_any_text_is_parsed_or_refused_with_advice(text):
    try:
        parse_where(text)
    except ValueError as error:
        assert re.search(r"\. [A-Z]", str(error))


@pytest.mark.parametrize(
    ("where", "cells", "expected"),
    [
        ("0.2 < x <= 0.5", [0.2, 0.3, 0.5, 0.6], [1, 2]),
        ("x < 0.8", np.float32([0.8, 0.7]), [1]),
        ("x == 1", ["1", "1.0", " 1 ", "01", "TRUE", True, "10"], range(6)),
        ("x == False", [True, False, "false", 0], [1, 2, 3]),
        ("x < 1.3", ["0,5", "1,234", "1,5"], [0, 1]),
        ("X >= -1e-1", ["\u22120.1", "-0.2"], [0]),
        ("x in [1, 3]", [1, 2, 3.0], [0, 2]),
        ("x not in ['a', \"b c\"]", ["a", "b c", "d", ""], [2]),
        ("x != 1", [2, None, np.nan, "", "n/a", "NA", "NaN", "None", "#N/A", "."], [0]),
        ("NOT x == 1", [2, None], [0]),
        ("x != 'a'", ["a", "none", "NA", None], [1]),
        ("x == 'na'", ["ba", "na"], [1]),
        ("x is missing or x > 1", [0, 2, "n/a"], [1, 2]),
        ("x is not missing", ["a", "", None], [0]),
        ("x == '1'", [1.0, "timeout", "1"], [0, 2]),
        ("x in ['a', 'A']", ["a", "A", "b"], [0, 1]),
        ("x == 'a' and x != 'A'", ["a", "A", "b"], [0]),
    ],
)
def test_values_are_read_as_they_were_meant(where, cells, expected):
    assert kept(where, x=list(cells)) == list(expected)


def test_columns_have_any_name_and_are_compared_with_each_other():
    columns = {"key_resp.keys": ["a", "b", None], "right key": ["a", "a", None]}
    assert kept("key_resp.keys == `Right key`", **columns) == [0]
    assert kept("a != b", a=["1.0", "2"], b=[1, 1]) == [1]
    with pytest.raises(InputError, match="holds the text 'left'"):
        kept("a != b", a=["left", "right"], b=[1, 2])


@pytest.mark.parametrize(
    ("where", "cells", "cause"),
    [
        ("x < 1", ["0.5", "slow"], "holds the text 'slow'"),
        ("x != 1", ["yes", "no"], "holds the text 'no'"),
        ("x < 2", ["1,234"], "could mean 1.234 or 1234"),
        ("x != 'left'", ["left", "Left"], "differ only in spelling"),
        ("x != '1'", ["1.0", "timeout"], "differ only in spelling"),
        ("x == left", ["left"], "no column 'left'.*Text needs quotes"),
    ],
)
def test_a_doubtful_value_is_refused(where, cells, cause):
    with pytest.raises(InputError, match=cause):
        kept(where, x=cells)


def test_a_point_beside_decimal_commas_is_not_taken_for_a_decimal_one():
    assert kept("rt > 1", onset=["1.5"], rt=["1.200"]) == [0]
    with pytest.raises(InputError, match="may mark thousands"):
        kept("rt > 1000", onset=["1,5"], rt=["1.200"])
    with pytest.raises(InputError, match="may mark thousands"):
        kept("rt > 1000", onset=["1", "2"], duration=["0,5", "0,5"], rt=["987", "1.200"])
    assert kept("rt > 1", keys=["1,2", "3,4"], rt=["0.987", "1.200"]) == [1]


def test_the_metadata_of_a_table_keep_codes_and_syllables():
    columns = {"code": ["007", "12"], "word": ["na", "ba"], "rt": ["NA", "0,5"]}
    frame = as_frame([TrialTable(["a", "a"], [0, 1], columns, is_text=True)], 2)
    assert frame.fillna(-1).to_dict("list") == columns | {"rt": [-1, 0.5]}


def test_a_subject_whose_column_is_coded_otherwise_is_named(labelled, tmp_path, cli):
    link_inputs(labelled, tmp_path)
    for subject, hands in {"s01": ["left", "right"], "s02": ["L", "R"], "s03": ["right"]}.items():
        epochs = mne.read_epochs(path := tmp_path / f"meg/{subject}-epo.fif")
        epochs.metadata["hand"] = np.resize(hands, len(epochs))
        path.unlink()
        epochs.save(path)
    study = {"subjects": ["s01", "s02", "s03"], "conditions": {"a": {"where": "hand != 'left'"}}}
    text = cli("check", write_study(tmp_path, study=study, statistics={"contrasts": {}}))[1]
    assert "none of the other subjects' values in subject s02, so" in " ".join(text.split())


@pytest.mark.parametrize(
    ("where", "advice"),
    [
        ("a = 1", "Write =="),
        ("a == 1 && b == 1", "Write `and`"),
        ("(a == 1) | (b == 1)", "Write `or`"),
        ("a ~= 1", "Write !="),
        ("a == \u2018x\u2019", "straight quotes"),
        ("a == 'x", "Close the quotation"),
        ("a < 0,8", "decimal point"),
        ("a < '0.8'", "compares numbers"),
        ("'a' == 1", "compares no column"),
        ("a != n/a", "is missing"),
        ("a != ''", "is missing"),
        ("a", "a comparison such as"),
        ("a == 1 or 2", "a comparison such as"),
        ("", "ends where"),
        ("a-b > 0", "no arithmetic"),
        ("__import__('os').getcwd() == 1", "has ( where"),
        ("(" * 2000, "nested"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_syntax_is_refused_with_its_key_and_a_fix(tmp_path, where, advice):
    study = write_study(tmp_path, study={"conditions": {"hit": {"where": where}}})
    with pytest.raises(InputError, match=rf"study.conditions.hit.where: .*{re.escape(advice)}"):
        load_study(study)


# Epochs

HIT = "correct == 1 and rt < 0.8"
CHOSEN = {"hit": {"where": HIT}, "miss": {"events": ["b"], "where": "correct == 0"}}
ANALYSES = {
    "input": {"noise_cov": "baseline"},
    "evoked": {"enabled": True},
    "statistics": {"contrasts": {"coupling": ["hit", "miss"]}},
}


@pytest.fixture(scope="module")
def labelled(group, tmp_path_factory):
    """The group's epochs. Only their metadata tell which are coupled: those that are correct."""
    folder, rng = tmp_path_factory.mktemp("labelled"), np.random.default_rng(0)
    link_inputs(group, folder)
    for path in sorted(folder.glob("meg/*-epo.fif")):
        epochs = mne.read_epochs(path)
        rt = rng.uniform(0.2, 0.9, len(epochs))
        rt[np.flatnonzero(epochs.events[:, 2] == 1)[:2]] = np.nan
        epochs.metadata = pd.DataFrame({"correct": epochs.events[:, 2] == 1, "rt": rt, "hand": "l"})
        epochs.events[:, 2] = np.where(np.arange(len(epochs)) % 8, 2, 1)
        epochs.event_id = {"a": 1, "b": 2}
        path.unlink()
        epochs.save(path)
    return folder


@pytest.fixture(scope="module")
def chosen(labelled):
    return hpcconn.run(write_study(labelled, study={"conditions": CHOSEN}, **ANALYSES), workers=0)


def test_a_link_that_lies_only_in_the_chosen_trials_is_found(chosen):
    pairs = chosen.bundle_pairs("coupling", "beta").query("bundle == 0")
    assert chosen.bundles()["p_value"].iloc[0] < 0.05 and (pairs["t"] > 0).all()
    assert distance_to_planted(chosen, pairs) < 0.04


def test_every_analysis_equals_that_of_epochs_that_mne_selected(labelled, tmp_path):
    """The epochs that no condition names stay in both files, since the noise is of those too."""
    more = {"partial_coherence": {"bands": {"beta": [16, 24]}, "penalties": [0.4]}}
    more |= ANALYSES | {"statistics": {"contrasts": {}}, "connectivity": {"bands": []}}
    conditions = {"hit": {"events": ["b"], "where": HIT}, "miss": CHOSEN["miss"]}
    found = []
    for name, listed in {"where": conditions, "cut": ["hit", "miss"]}.items():
        link_inputs(labelled, folder := tmp_path / name)
        if name == "cut":
            epochs = mne.read_epochs(path := folder / "meg/s01-epo.fif")
            hits, misses = (epochs["b"][query].selection for query in (HIT, "correct == 0"))
            epochs.events[hits, 2], epochs.events[misses, 2] = 3, 4
            epochs.event_id |= {"hit": 3, "miss": 4}
            path.unlink()
            epochs[epochs.events[:, 2] != 2].save(path)
        more["spectra"] = {"trials": 20}
        study = write_study(folder, study={"conditions": listed, "subjects": ["s01"]}, **more)
        found.append(hpcconn.run(study, workers=0))
    ours, theirs = found
    assert ours.trial_counts().equals(theirs.trial_counts())
    assert ours.quality().equals(theirs.quality())
    for read in (
        lambda results: results.csd("s01"),
        lambda results: results.csd("s01", equalized=True),
        lambda results: results.evoked("s01"),
        lambda results: results.power(),
        lambda results: results.partial_coherence()["l2"],
    ):
        values = read(theirs).values
        np.testing.assert_allclose(read(ours), values, atol=1e-5 * np.nanmax(np.abs(values)))


def test_settings_and_methods_say_how_trials_were_chosen(chosen, finished):
    reopened = hpcconn.open_results(chosen.path)
    assert reopened.settings["study"]["conditions"]["miss"] == CHOSEN["miss"]
    assert finished.settings["study"]["conditions"]["coupled"] == ["coupled"]
    text = " ".join(main_methods.chosen_trials(reopened, Citations()))
    assert f"hit had the trials for which \u201c{HIT}\u201d held" in text
    assert "miss had the trials of b for which" in text


def test_check_counts_what_each_condition_keeps(labelled, tmp_path, cli):
    link_inputs(labelled, tmp_path)
    study = {"conditions": CHOSEN, "subjects": ["s01", "s02"]}
    code, text = cli("check", write_study(tmp_path, study=study, statistics={"contrasts": {}}))
    counts = [len(mne.read_epochs(tmp_path / f"meg/{s}-epo.fif")[HIT]) for s in ("s01", "s02")]
    assert code == 0 and "lack a value: 4 in subjects s01, s02" in text
    assert re.search(rf"hit +152 +{sum(counts)} +4 +{min(counts)} \(s0", text)


def test_check_names_the_key_subject_and_cause_of_each_mistake(labelled, group, tmp_path, cli):
    link_inputs(labelled, tmp_path)
    wheres = {"a": "corect == 1", "b": "rt > 800", "c": "hand != 'r'", "d": "hand == 1"}
    study = {"conditions": {name: {"where": where} for name, where in wheres.items()}}
    path = write_study(tmp_path, study=study | {"subjects": ["s01"]}, statistics={"contrasts": {}})
    code, text = cli("check", path)
    assert code == 2 and "4 problems" in text
    assert re.search(r"a.where: in \S+s01-epo.fif, .* Did you mean 'correct'.*subject s01", text)
    assert "b.where: 'rt > 800' keeps no trial of subject s01 (2 lack a value)" in text
    assert "c.where: no trial of any subject has the text 'r' in the column 'hand'" in text
    assert re.search(r"d.where: .* holds the text 'l'", text)

    (tmp_path / "meg/s01-epo.fif").unlink()
    (tmp_path / "meg/s01-epo.fif").symlink_to(group / "meg/s01-epo.fif")
    assert re.search(r"s01-epo.fif, the trials have no table", cli("check", path)[1])


def test_the_metadata_are_those_of_the_epochs(labelled, group):
    path = labelled / "meg/s01-epo.fif"
    trials = replace(read_epochs(path), read=None)
    pd.testing.assert_frame_equal(
        trials.metadata, mne.read_epochs(path).metadata.reset_index(drop=True), check_dtype=False
    )
    assert read_epochs(group / "meg/s01-epo.fif").metadata is None


TRIALS = np.array(np.split(eeg.voltages(seconds=4), 4, axis=1))


@pytest.mark.filterwarnings("ignore:1 of the 4:hpcconn.errors.Note")
@pytest.mark.parametrize("hdf5", [False, True])
def test_eeglab_and_fieldtrip_epochs_are_chosen_by_their_fields(tmp_path, hdf5):
    fields = [
        (["cue", "go"], [-100, 0], [0.9, 0.3], ["right", "left"]),
        (["go"], [0], [0.3], ["left"]),  # which is marked as rejected
        (["go", "key"], [0, 300], [np.empty(0), 0.1], ["left", "left"]),
        (["go"], [0], [0.4], ["right"]),
    ]
    names = ("eventtype", "eventlatency", "eventrt", "eventhand")
    more = {"epoch": [dict(zip(names, each, strict=True)) for each in fields], "hdf5": hdf5}
    more |= {"xmin": -0.2, "xmax": 0.79, "reject": {"rejmanual": np.eye(4)[1]}}
    trials = read_epochs(writers.write_set(tmp_path / "a.set", TRIALS.transpose(1, 2, 0), **more))
    assert trials.chosen(Condition(where="rt < 0.5")).tolist() == [0, 2]
    assert trials.chosen(Condition(where="hand == 'left'")).tolist() == [0, 1]

    data, codes = TRIALS.copy(), np.array([[1, 0.3], [1, 0.3], [2, 0.4], [1, 0.9]])
    data[0] = np.nan
    path = writers.write_fieldtrip(tmp_path / "b.mat", data, hdf5=hdf5, trialinfo=codes)
    assert read_epochs(path).chosen(Condition(events="1", where="trialinfo2 < 0.5")).tolist() == [0]


# Events tables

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
