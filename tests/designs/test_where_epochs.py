"""Conditions that choose among epochs by their metadata."""

import re
from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest

import hpcconn
from hpcconn.config.conditions import Condition
from hpcconn.recordings.trials import read_epochs
from hpcconn.report.methods_text import main_methods
from hpcconn.report.methods_text.references import Citations
from tests.eeg import support as eeg
from tests.inputs import writers
from tests.support import distance_to_planted, link_inputs, write_study

# MNE reads metadata in a way that pandas 3.1 deprecates.
pytestmark = pytest.mark.filterwarnings("ignore:The inplace keyword in DataFrame")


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
