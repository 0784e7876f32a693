"""Equal trial counts between subjects, and the confounds that remain."""

from dataclasses import replace

import mne
import numpy as np
import pytest

import hpcconn
from hpcconn.errors import Note
from hpcconn.pipeline.spectra.trials import choose_trials, trial_limits
from hpcconn.recordings.trials import Trials
from tests.preprocessing.support import write_study as write_raw_study
from tests.simulated import raw as simulated
from tests.support import SMALL, warnings_of, write_study

UNCOUPLED = replace(SMALL, n_subjects=12, trials={"rest": 24}, coupling={"rest": 0})
GROUPS = {"column": "group", "groups": ["few", "many"]}


@pytest.fixture(scope="module")
def groups(tmp_path_factory):
    """Six subjects with 12 trials, s03 among them with 10, and six with 24."""
    folder = tmp_path_factory.mktemp("groups")
    UNCOUPLED.write(folder)
    rows = ["participant_id\tgroup\n"]
    for index, subject in enumerate(UNCOUPLED.subjects):
        rows.append(f"{subject}\t{'few' if index < 6 else 'many'}\n")
        if index < 6:
            path = folder / f"meg/{subject}-epo.fif"
            mne.read_epochs(path)[: 10 if subject == "s03" else 12].save(path, overwrite=True)
    (folder / "participants.tsv").write_text("".join(rows))
    return folder


def study(folder, contrasts=None, **changes):
    contrasts = {"groups": GROUPS} if contrasts is None else contrasts
    return write_study(
        folder,
        UNCOUPLED,
        study={"participants": "participants.tsv"},
        connectivity={"metrics": ["coherence", "imaginary_coherence"]},
        statistics={"contrasts": contrasts, "threshold": 4.0, "permutations": 200},
        **changes,
    )


def smallest_p(results):
    bundles = [results.bundles(metric=metric)["p_value"].min() for metric in results.metrics]
    return np.nan_to_num([*bundles, results.power_test()["p_value"].min()], nan=1)


def test_groups_with_unequal_trials_do_not_differ(groups, capsys):
    results = hpcconn.run(study(groups), workers=0)
    assert set(results.trial_counts()["used"]) == {10}
    assert (smallest_p(results) > 0.05).all()
    printed = capsys.readouterr().err
    assert "The limit is set by subject s03" in printed
    assert "differs in the way" not in printed


def test_without_equal_counts_they_do_and_the_findings_say_why(groups, cli):
    code, printed = cli("run", study(groups, spectra={"equalize_trials": False}), "--workers", "0")
    assert code == 0
    assert "the number of trials differs in the way that groups tests" in printed
    results = hpcconn.open_results(groups / "results")
    assert (smallest_p(results) <= 0.05).all()
    assert "Caution: the number of trials differs" in " ".join(warnings_of(results))


def test_a_requested_count_names_those_under_it(groups, cli):
    code, printed = cli("check", study(groups, spectra={"trials": 12}))
    assert code == 2
    assert "fewer in subject s03," in printed
    assert "Lower it to 10" in printed

    code, printed = cli("run", study(groups, {}, spectra={"trials": 12}), "--workers", "0")
    assert code == 0
    assert "rest has under 12 trials in subject s03, so" in printed
    used = hpcconn.open_results(groups / "results").trial_counts()["used"]
    assert list(used) == [12, 12, 10, *[12] * 9]


def test_the_limit_is_counted_after_rejection_and_holds_for_partial_coherence(tmp_path, capsys):
    info = simulated.neuromag_info(100.0)
    for seed in range(4):
        raw = simulated.simulate_raw(info, 12.5, {}, artifacts=False, seed=seed)
        raw.pick(raw.ch_names[:306:5])
        if seed == 2:
            raw.set_annotations(mne.Annotations(2.2, 2.5, "BAD_jump"))
        raw.save(tmp_path / f"s{seed}_raw.fif")
    (tmp_path / "ages.tsv").write_text("participant_id\tage\ns0\t20\ns1\t30\ns2\t35\ns3\t50\n")
    path = write_raw_study(
        tmp_path,
        study={"participants": "ages.tsv"},
        input={"raw": "{subject}_raw.fif"},
        preprocessing={"steps": []},
        epochs={"length": 1},
        anatomy={"spacing": "ico1"},
        statistics={"contrasts": {"age": {"column": "age"}}, "pilot": True},
        partial_coherence={"frequencies": [20], "penalties": [0.5]},
    )
    results = hpcconn.run(path, workers=0)
    counts = results.trial_counts()
    assert (list(counts["trials"]), list(counts["used"])) == ([12, 12, 9, 12], [9] * 4)
    assert set(results.partial_coherence()["samples"].values.ravel()) == {9}
    assert "The limit is set by subject s2" in capsys.readouterr().err


def test_a_rare_condition_outside_the_contrast_is_cut_to_the_fewest():
    counts = {"a": {"tested": 30, "rare": 8}, "b": {"tested": 20, "rare": 12}}
    with pytest.warns(Note, match="8 trials of rare"):
        assert trial_limits(counts, ["a", "b"], ["tested"], 14) == {"tested": 14, "rare": 8}


def test_overlapping_trials_are_drawn_as_one_stretch():
    trials = Trials(None, np.zeros(1), ["rest"] * 50, ["rest"], np.arange(50), None)
    arguments = {"all": None}, ([], 0, "s01"), {"counts": {"all": 20}}
    scattered = choose_trials(trials, *arguments)[1]["all"]
    stretch = choose_trials(trials, *arguments, consecutive=True)[1]["all"]
    assert len(scattered) == len(stretch) == 20
    assert np.ptp(stretch) == 19 < np.ptp(scattered)


@pytest.mark.parametrize(
    ("confound", "consequence"),
    [("rank", "the same source gives a power that differs"), ("length", "too few trials")],
)
@pytest.mark.long
def test_other_differences_between_groups_are_warned_of(groups, tmp_path, confound, consequence):
    for name in ("subjects", "participants.tsv"):
        (tmp_path / name).symlink_to(groups / name)
    (tmp_path / "meg").mkdir()
    for index, subject in enumerate(UNCOUPLED.subjects):
        epochs = mne.read_epochs(groups / f"meg/{subject}-epo.fif")[:6]
        if index < 6 and confound == "rank":
            epochs.add_proj(mne.compute_proj_epochs(epochs, n_grad=10))
        elif index < 6:
            epochs.crop(None, 0.5)
        epochs.save(tmp_path / f"meg/{subject}-epo.fif")
        (tmp_path / f"meg/{subject}-trans.fif").symlink_to(groups / f"meg/{subject}-trans.fif")
    changes = {"spectra": {"window": None}, "anatomy": {"spacing": "ico1"}}
    cautions = [
        text
        for text in warnings_of(hpcconn.run(study(tmp_path, **changes), workers=0))
        if text.startswith("Caution")
    ]
    assert len(cautions) == 2
    for words in (f"{confound} differs in the way that groups tests", consequence):
        assert sum(words in caution for caution in cautions) == 1
