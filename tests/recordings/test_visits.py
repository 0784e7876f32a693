"""Subjects who were recorded before and after, with their heads 15 mm apart."""

import json

import mne
import mne_bids
import numpy as np
import pytest

import hpcconn
from hpcconn import outputs as out
from hpcconn.anatomy.templates import cortex
from hpcconn.results.reader import reader
from hpcconn.simulation.study import head_position
from tests.preprocessing.support import write_study
from tests.simulated import raw as simulated
from tests.support import SMALL, computed_last, distance_to_planted, warnings_of
from tests.truth import group

N_SUBJECTS, N_TRIALS = 8, 30
# By visit: its coupling, and whether the head has sunk or has moved any way at all
VISITS = {"before": (0.0, None), "after": (0.9, "any"), "same": (0.0, "any"), "sunk": (0.0, "down")}
STUDY = {
    "anatomy": {"trans": str(cortex.built_in_file("trans"))},
    "spectra": {"method": "fourier", "bands": {"beta": group.BAND}},
    "statistics": {"max_spread": 0.04, "threshold": 4.5},
}


def write_visit(path, rng, info, gain, coupling):
    moments = rng.normal(size=(N_TRIALS, gain.shape[1], len(group.TIMES)))
    moments[:, :2] = group.planted_signals(rng, group.Condition(coupling, 0.01), N_TRIALS)
    data = group.MOMENT * gain @ moments
    data += group.SENSOR_NOISE * rng.normal(size=data.shape)
    events = np.column_stack([200 * np.arange(N_TRIALS), [0] * N_TRIALS, np.arange(N_TRIALS) % 2])
    mne.EpochsArray(data, info, events, group.TIMES[0], {"face": 0, "house": 1}).save(path)


@pytest.fixture(scope="module")
def visits(tmp_path_factory):
    folder = tmp_path_factory.mktemp("visits")
    positions, normals = (each.reshape(-1, 3) for each in group.cortex())
    planted = np.array(SMALL.planted()[0]) + np.array([0, len(positions) // 2])
    info = mne.pick_info(group.helmet(), range(0, 204, 3))
    for subject in range(N_SUBJECTS):
        rng = np.random.default_rng(subject)
        active, first = [*planted, *rng.choice(len(positions), 40)], head_position(rng)
        for visit, (coupling, movement) in VISITS.items():
            direction = {None: np.zeros(3), "down": np.array([0, 0, 1.0])}.get(movement)
            if direction is None:  # to either side, which keeps the head inside the helmet
                direction = np.array([(-1) ** subject, (-1) ** (subject // 2), 0]) / np.sqrt(2)
            info["dev_head_t"] = first.copy()
            info["dev_head_t"]["trans"][:3, 3] += 0.015 * direction
            gain = group.fields(rng, info, positions[active], normals[active])
            write_visit(folder / f"s{subject}_{visit}-epo.fif", rng, info, gain, coupling)
    rows = "".join(f"s{n}\t{'ab'[n % 2]}\t{20 + n * n}\n" for n in range(N_SUBJECTS))
    (folder / "participants.tsv").write_text(f"participant_id\tgroup\tage\n{rows}")
    return folder


def recordings(*names):
    return {"recordings": {name: {"epochs": "{subject}_{recording}-epo.fif"} for name in names}}


@pytest.fixture(scope="module")
def compared(visits):
    contrasts = {name: [name, "before"] for name in ("after", "same", "sunk")}
    changes = {"study": {"output": "all"}, "statistics": {"contrasts": contrasts}}
    return hpcconn.run(write_study(visits, STUDY, input=recordings(*VISITS), **changes), workers=0)


def test_a_planted_change_is_found_and_movement_is_absent_or_warned_of(compared):
    assert compared.conditions == list(VISITS)
    found = compared.bundle_pairs("after").query("p_value <= 0.05 and bundle == 0")
    assert (found["t"] > 0).all()
    assert distance_to_planted(compared, found) < 0.03
    assert not compared.bundles("same")["significant"].any()
    assert not (compared.power_test("same")["p_value"] <= 0.05).any()
    assert (compared.power_test("sunk")["p_value"] <= 0.05).any()  # which is why it must be named
    # It stands at the top, and again beside the bundle that it threatens.
    caution, of_power, beside = [t for t in warnings_of(compared) if t.startswith("Caution:")]
    assert beside == caution and "the same source gives a power" in of_power and "sunk" in of_power
    assert "head position, by 15 mm on average, differs in the way that sunk tests" in caution


def test_the_quality_table_has_each_recordings_distance(compared):
    distances = compared.quality().pivot(index="subject", columns="recording")["recording_distance"]
    np.testing.assert_allclose(distances["before"], 0)
    np.testing.assert_allclose(distances[["after", "sunk"]], 0.015, rtol=1e-4)


@pytest.mark.parametrize("visit", ["before", "after"])
def test_a_visit_has_the_values_of_a_study_of_that_visit_alone(visits, compared, visit):
    changes = {
        "study": {"subjects": ["s3"], "output": visit},
        "input": {"epochs": f"{{subject}}_{visit}-epo.fif"},
        "statistics": {"contrasts": {}},
        "anatomy": {"max_sensor_distance": 0.5},
    }
    alone = hpcconn.run(write_study(visits, STUDY, **changes), workers=0)
    own = {"subject": "s3", "condition": visit}
    np.testing.assert_allclose(compared.power().sel(own), alone.power()[0, 0], rtol=1e-9)
    np.testing.assert_array_equal(compared.csd("s3").sel(condition=visit), alone.csd()[0])
    together = {"subjects": ["s3"], "output": f"with-{visit}"}
    changes |= {"study": together, "input": recordings("before", "after")}
    both = hpcconn.run(write_study(visits, STUDY, **changes), workers=0)
    np.testing.assert_array_equal(both.connectivity().sel(own), alone.connectivity()[0, 0])


def test_channels_rank_and_trials_are_matched(visits, tmp_path, capsys):
    before, after = (mne.read_epochs(visits / f"s0_{v}-epo.fif") for v in ("before", "after"))
    before.info["bads"] = [before.ch_names[3]]
    after.add_proj(mne.compute_proj_epochs(after, n_grad=4))
    after.drop_channels([after.ch_names[7]]).reorder_channels(after.ch_names[::-1])
    for subject in ("a", "b"):
        before.save(tmp_path / f"{subject}_before-epo.fif")
        after[:20].save(tmp_path / f"{subject}_after-epo.fif")
    statistics = {"contrasts": {"change": ["after", "before"]}, "pilot": True}
    changes = {"input": recordings("before", "after"), "anatomy": {"spacing": "ico1"}}
    results = hpcconn.run(write_study(tmp_path, STUDY, **changes, statistics=statistics), workers=0)
    shared = [name for index, name in enumerate(before.ch_names) if index not in (3, 7)]
    assert list(results.csd("a")["channel_a"]) == shared
    assert set(results.quality()["rank"]) == {len(shared) - 4}
    assert set(results.trial_counts()["used"]) == {20}
    projected = before.copy().pick(shared).add_proj(after.info["projs"]).apply_proj()
    expected = mne.time_frequency.csd_fourier(projected, *group.BAND)
    found = results.csd("a").sel(condition="before", band="beta")
    assert (
        np.corrcoef(found.values.real.ravel(), expected.mean().get_data().real.ravel())[0, 1] > 0.99
    )
    printed = capsys.readouterr().err
    assert f"left out of all: {before.ch_names[3]}, {before.ch_names[7]}" in printed


@pytest.mark.long
def test_every_analysis_design_and_export(visits, cli, tmp_path):
    conditions = {f"{e}{n}": [f"{v}/{e}"] for e in ("face", "house") for n, v in enumerate(VISITS)}
    conditions = {name: conditions[name] for name in ("face0", "face1", "house0", "house1")}
    contrasts = {
        "visit": [["face1", "house1"], ["face0", "house0"]],
        "aging": {"conditions": ["face1", "face0"], "column": "age"},
    }
    path = write_study(
        visits,
        STUDY,
        study={
            "subjects": ["s0", "s1", "s2"],
            "conditions": conditions,
            "participants": "participants.tsv",
            "output": str(tmp_path / "results"),
        },
        input=recordings("before", "after"),
        anatomy={"spacing": "ico1"},
        spectra={"window": [0, 0.9], "baseline": [-0.4, 0]},
        connectivity={
            "common_filter": True,
            "parcel_metrics": ["psi"],
            "seeds": {"end": {"parcel": "part01-lh"}},
        },
        partial_coherence={"frequencies": [20], "segment": 0.5, "penalties": [0.5]},
        statistics={"contrasts": contrasts, "pilot": True},
        report={"enabled": True},
    )
    results = hpcconn.run(path, workers=0)
    assert list(results.evoked("s1")["condition"]) == list(conditions)
    expected = mne.read_epochs(visits / "s1_after-epo.fif")["face"].average().data
    np.testing.assert_allclose(results.evoked("s1").sel(condition="face1"), expected, rtol=1e-4)
    relative = results.power() / results.baseline_power()
    difference = relative.sel(condition="face1") - relative.sel(condition="face0")
    np.testing.assert_allclose(results.power_contrast("aging"), difference)
    logs = np.log(relative).squeeze("band").transpose("condition", ...).values
    change = (logs[1] + logs[3] - logs[0] - logs[2]) / 2
    t = change.mean(axis=0) / change.std(axis=0, ddof=1) * np.sqrt(3)
    np.testing.assert_allclose(results.power_test("visit")["t"], t, rtol=1e-6)

    page = (results.path / "report.html").read_text("utf-8")
    assert "could not be drawn" not in page
    assert "Each subject had the recordings before and after" in page
    for name in ("tsv", "stc", "cifti", "conpy", "mne-connectivity"):
        arguments = "--format", name, "--to", tmp_path / name, "--subject", "s1"
        assert cli("export", results.path, *arguments)[0] == 0
    assert (tmp_path / "tsv/power-baseline_s1_after_beta.tsv").exists()
    status = json.loads(cli("status", path, "--json")[1])
    assert (status["state"], list(status["subjects"])) == ("done", ["s0", "s1", "s2"])


def test_bids_sessions_equal_their_raw_files(tmp_path):
    for session, shift in (("01", 0), ("02", 0.015)):
        info = simulated.neuromag_info(100.0, (0, shift, 0))
        raw = simulated.simulate_raw(info, 12, {}, artifacts=False, seed=int(session))
        raw.pick(raw.ch_names[:306:7]).save(tmp_path / f"{session}_raw.fif")
        target = mne_bids.BIDSPath("01", session, "rest", datatype="meg", root=tmp_path / "bids")
        mne_bids.write_raw_bids(mne.io.read_raw_fif(tmp_path / f"{session}_raw.fif"), target)
    (tmp_path / "mine.tsv").write_text(
        "subject\trecording\ttype\tname\tstatus\n01\tafter\ttrial\t0\tbad\n"
    )
    resting = {
        "preprocessing": {"steps": [], "overrides": "mine.tsv"},
        "epochs": {"length": 1},
        "anatomy": {"spacing": "ico1"},
        "networks": {"bands": {"beta": [17, 25]}, "n_networks": 2},
    }
    sessions = {"before": {"session": "01"}, "after": {"session": "02"}}
    path = write_study(tmp_path, resting, input={"bids_root": "bids", "recordings": sessions})
    from_bids = hpcconn.run(path, workers=0)
    assert list(from_bids.trial_counts()["trials"]) == [12, 11]
    assert list(from_bids.decisions().query("status == 'bad'")["recording"]) == ["after"]
    assert from_bids.quality()["recording_distance"][1] == pytest.approx(0.015, rel=1e-3)
    times = [from_bids.band_power(f"sub-01/{name}")["time"].min() for name in sessions]
    assert times[0] < times[1]

    files = {name: {"raw": f"{own['session']}_raw.fif"} for name, own in sessions.items()}
    study = {"subjects": ["01"], "output": "files"}
    from_files = hpcconn.run(
        write_study(tmp_path, resting, study=study, input={"recordings": files}), workers=0
    )
    np.testing.assert_allclose(from_bids.connectivity(), from_files.connectivity(), atol=1e-5)

    mne.io.read_raw_fif(tmp_path / "01_raw.fif").crop(0.5).save(tmp_path / "03_raw.fif")
    files["later"] = {"raw": "03_raw.fif"}
    added = hpcconn.run(
        write_study(tmp_path, resting, study=study, input={"recordings": files}), workers=0
    )
    recomputed = computed_last(added)
    assert set(
        recomputed["task"].str.contains("later")[
            recomputed["stage"].isin(["epochs", "connectivity"])
        ]
    ) == {True}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"study": {"conditions": ["face"]}}, 'as in "before/face"'),
        ({"study": {"conditions": {"a": ["before/face", "after/face"]}}}, "from one of the"),
        ({"study": {"conditions": ["before"]}}, "no condition uses input.recordings.after"),
        (
            {"study": {"conditions": ["before/fase", "after"]}},
            "before: study.conditions.before/fase",
        ),
        ({"input": {"epochs": "{subject}-epo.fif"}}, "takes the place of"),
        ({"input": {"recordings": {"a": {"raw": "x"}, "b": {"epochs": "y"}}}}, "cleaned alike"),
        ({"input": {"recordings": {"a": {"session": "1"}}}}, "recordings.a: give one of"),
        ({"input": recordings("before", "absent")}, "s0_absent-epo.fif does not exist"),
        ({"input": {"recordings": {n: {"epochs": "s0_same-epo.fif"} for n in "ab"}}}, "same files"),
    ],
)
def test_check_names_mistakes(visits, cli, changes, cause):
    base = {"study": {"subjects": ["s0"]}, "input": recordings("before", "after")}
    code, printed = cli("check", write_study(visits, base, **changes))
    assert code == 2 and cause in printed, printed


def test_recordings_that_were_sampled_or_filtered_differently_are_refused(visits, tmp_path, cli):
    epochs = mne.read_epochs(visits / "s0_before-epo.fif")
    epochs.save(tmp_path / "s0_before-epo.fif")
    epochs.copy().resample(80).save(tmp_path / "s0_slower-epo.fif")
    epochs.filter(None, 20).save(tmp_path / "s0_duller-epo.fif")
    for other, cause in (("slower", "differ in sampling rate"), ("duller", "filtered differently")):
        code, printed = cli("check", write_study(tmp_path, input=recordings("before", other)))
        assert code == 2 and cause in printed, printed


def test_an_ica_made_elsewhere_with_another_bad_channel(visits, tmp_path, capsys):
    """Dropping a channel hides the emptied dimension, and a filter would then look only there."""
    epochs = mne.read_epochs(visits / "s0_before-epo.fif")
    epochs.save(tmp_path / "s0_plain-epo.fif")
    pattern = np.random.default_rng(0).normal(size=len(epochs.ch_names))
    pattern /= np.linalg.norm(pattern)
    epochs.apply_function(
        lambda x: x - pattern[:, None] * (pattern @ x)[:, None], channel_wise=False
    )
    epochs.save(tmp_path / "s0_ica-epo.fif")
    epochs.info["bads"] = [epochs.ch_names[np.argsort(np.abs(pattern))[34]]]
    epochs.save(tmp_path / "s0_dropped-epo.fif")
    sections = {name: STUDY[name] for name in ("anatomy", "spectra")}

    file = write_study(tmp_path, sections, input={"epochs": "s0_{subject}-epo.fif"})
    ranks = hpcconn.run(file, workers=0).quality().set_index("subject")["rank"]
    assert ranks.to_dict() == {"dropped": 66, "ica": 67, "plain": 68}
    file = write_study(tmp_path, sections, input=recordings("plain", "ica", "dropped"))
    results = hpcconn.run(file, workers=0)
    assert set(results.quality()["rank"]) == {66}
    assert "differ in rank (plain: 67, ica: 66, dropped: 66)" in capsys.readouterr().err
    assert "made elsewhere" in reader(results).read(out.MATCHING, "s0")["warnings"][0]


def test_a_projector_of_one_recording_is_applied_to_all(visits, tmp_path):
    epochs = mne.read_epochs(visits / "s0_before-epo.fif")
    epochs.save(tmp_path / "s0_plain-epo.fif")
    epochs.add_proj(mne.compute_proj_epochs(epochs, n_grad=2)).apply_proj()
    epochs.save(tmp_path / "s0_projected-epo.fif")
    sections = {name: STUDY[name] for name in ("anatomy", "spectra")}
    file = write_study(tmp_path, sections, input=recordings("plain", "projected"))
    power = hpcconn.run(file, workers=0).power()
    np.testing.assert_allclose(power.sel(condition="plain"), power.sel(condition="projected"), 1e-3)
