"""Whole studies that start from simulated raw recordings."""

import os
import shutil

import mne
import numpy as np
import pytest

import hpcconn
from hpcconn import outputs as out
from hpcconn.errors import RunFailed
from hpcconn.pipeline.recordings.trial_source import open_trials
from hpcconn.results.reader import reader
from hpcconn.userfiles.textfiles import read_table, write_table
from tests.preprocessing.support import coherence, write_study
from tests.report.support import Report
from tests.simulated import raw as simulated
from tests.support import computed_last, digests

NOISY = "MEG0723"
TRIGGERS = {2.0 + 1.5 * trial: 1 + trial % 2 for trial in range(36)}
BIDS = {
    "study": {"conditions": {"linked": ["linked"], "apart": ["apart"]}},
    "input": {"bids_root": "bids"},
    "preprocessing": {"ica": {"components": 15}},
    "epochs": {"window": [-0.4, 1.0]},
    "anatomy": {"spacing": "ico3"},
    "spectra": {"window": [0.0, 0.8]},
}
SHIFTS = {1: (0, 0, 0), 2: (0.012, 0, 0)}


def simulate_run(run, **options):
    info = simulated.neuromag_info(120, SHIFTS[run])
    return simulated.simulate_raw(info, 58, TRIGGERS, linked=[1], seed=run, **options)


def listing(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    """The default recipe on two runs with blinks, heartbeats, a noisy channel and a moved head."""
    folder = tmp_path_factory.mktemp("bids")
    for run in SHIFTS:
        raw = simulate_run(run, noisy_channel=NOISY if run == 2 else None)
        simulated.write_bids_run(raw, folder / "bids", "01", run, {"linked": 1, "apart": 2})
    before = listing(folder / "bids")
    results = hpcconn.run(write_study(folder, BIDS), workers=0)
    assert listing(folder / "bids") == before
    return results


@pytest.fixture
def again(done, tmp_path):
    shutil.copytree(done.path.parent / "bids", tmp_path / "bids", copy_function=os.symlink)
    shutil.copytree(done.path, tmp_path / "results")
    return tmp_path


def stored_trials(results, runs=("1", "2")):
    read = reader(results).read
    source = {
        "runs": [read(out.EPOCHS, "sub-01", run) for run in runs],
        "continuous": [read(out.CONTINUOUS, "sub-01", run) for run in runs],
    }
    return open_trials(source | {"cleaning": read(out.CLEANING, "sub-01")})


def link_error(results):
    """How far (m) the pair whose coherence rises most lies from the planted one."""
    values = results.connectivity().squeeze(["subject", "band"])
    rise = (values.sel(condition="linked") - values.sel(condition="apart")).compute()
    best = rise.isel(pair=int(rise.argmax("pair")))
    ends = results.sources["position"].values[[int(best["source_a"]), int(best["source_b"])]]
    return np.linalg.norm(ends - simulated.LINK_ENDS, axis=1).max()


def test_planted_artifacts_are_removed_and_the_link_is_found(done):
    bad = done.decisions().query("status == 'bad'")
    assert bad.query("type == 'channel'")[["run", "name"]].values.tolist() == [["2", NOISY]]
    # Maxwell filtering aligns the brain's fields and not the eyes', so each run has its own blink.
    assert sorted(bad.query("type == 'component'")["cause"]) == ["eye", "eye", "heart"]
    row = done.quality().iloc[0]
    assert (row["trials_linked"], row["trials_apart"], row["kept_fraction"]) == (36, 36, 1)
    assert (row["bad_channels"], row["components_removed"]) == (1, 3)
    assert 60 < row["rank"] <= 78
    assert row["run_distance"] == pytest.approx(0.006, abs=1e-5)
    assert row["coregistration"] == "head shape" and row["coregistration_error"] < 0.001
    assert link_error(done) < 0.02

    trials = stored_trials(done)
    names = trials.info["ch_names"][:306]
    cleaned = np.vstack([batch for _, batch in trials.batches(names, np.arange(36, 72))])

    def by_mne(raw):
        raw.info["bads"] = [NOISY]
        raw = mne.preprocessing.maxwell_filter(raw, destination=trials.info["dev_head_t"])
        events = mne.find_events(raw)
        return mne.Epochs(raw.filter(1, 40), events, None, -0.4, 1, None).get_data(names)

    truth, dirty = by_mne(simulate_run(2, artifacts=False)), by_mne(simulate_run(2))
    # Removing components takes some brain signal along: count that apart from what is left over.
    passed = reader(done).read(out.CLEANING, "sub-01")["matrix"] @ truth
    assert np.linalg.norm(cleaned - passed) < 0.3 * np.linalg.norm(dirty - truth)
    assert np.linalg.norm(passed - truth) < 0.3 * np.linalg.norm(truth)
    assert np.diff(trials.onsets).min() > 0


def test_the_report_and_the_export_show_what_was_done(again, cli):
    study = write_study(again, BIDS, report={"enabled": True})
    report = Report(hpcconn.run(study, workers=0).path)
    assert "could not be drawn" not in report.text and "subject_quality" in report.figures
    for words in (NOISY, "Maxwell filtered with SSS", "from 1 to 40 Hz", "run distance (mm)"):
        assert words in report.text
    assert cli("export", again / "results", "--format", "tsv", "--to", again / "tables")[0] == 0
    (decisions,) = (again / "tables").glob("decisions*")
    assert sum(row["type"] == "trial" for row in read_table(decisions)) == 72


def test_equal_inputs_give_equal_bytes(done, again):
    shutil.rmtree(again / "results")
    hpcconn.run(write_study(again, BIDS), workers=0)
    assert digests(again / "results") == digests(done.path)


def test_decisions_can_be_saved_edited_and_given_back(done, again):
    table = done.decisions("sub-01")
    table.loc[(table["type"] == "trial") & (table["name"] == "2"), "status"] = "bad"
    table.loc[table["cause"] == "heart", "status"] = "good"
    write_table(again / "mine.tsv", table.query("type != 'channel'").assign(subject=1))
    text = (again / "mine.tsv").read_text().replace("\t", ";").replace(".", ",")
    (again / "mine.tsv").write_text(text + ";;;\n", "utf-16", newline="\r\n")
    study = write_study(again, BIDS, preprocessing={"overrides": "mine.tsv"})
    results = hpcconn.run(study, workers=0)
    row = results.quality().iloc[0]
    assert (row["trials_linked"], row["components_removed"]) == (34, 2)
    assert row["rank"] == done.quality()["rank"][0] + 1
    assert not {"continuous", "ica"} & set(computed_last(results)["stage"])


@pytest.mark.parametrize("noise", ["baseline", "empty_room"])
def test_both_kinds_of_sensor_are_whitened(done, again, noise):
    room = mne.io.RawArray(np.zeros((310, 3600)), simulated.neuromag_info(120))
    levels = np.where(np.array(room.get_channel_types()) == "grad", 2e-12, 2e-14)
    room[:] = levels[:, None] * np.random.default_rng(0).standard_normal((310, 3600))
    room.info["dev_head_t"] = None
    room.save(again / "bids/sub-01/meg/sub-01_task-noise_meg.fif")
    study = write_study(again, BIDS, input={"channels": "meg", "noise_cov": noise})
    results = hpcconn.run(study, workers=0)
    sensors = reader(results).read(out.SENSORS, "sub-01")
    assert len(sensors["channels"]) == 306 and sensors["rank"] == done.quality()["rank"][0]
    assert link_error(results) < 0.02
    if noise == "baseline":
        batches = stored_trials(results).batches(sensors["channels"])
        before = np.vstack([batch[:, :, :49] for _, batch in batches])
        white = np.hstack(list(sensors["transform"] @ (before - before.mean(axis=2)[..., None])))
        assert white @ white.T / (72 * 48) == pytest.approx(np.eye(len(white)), abs=1e-6)


def test_a_condition_without_trials_fails_with_the_cause(again):
    study = write_study(again, BIDS, preprocessing={"reject": {"mag": 1e-14}})
    with pytest.raises(RunFailed, match=r"no trial of linked is left \(amplitude: 36\)"):
        hpcconn.run(study, workers=0)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"preprocessing": {"steps": []}}, "head position of sub-01 differs"),
        ({"preprocessing": {"steps": ["icca"]}}, "preprocessing.steps is 'icca'"),
        ({"preprocessing": {"band": [1, 70]}}, "below 60 Hz only"),
        ({"preprocessing": {"band": [1, 15]}}, "outside preprocessing.band"),
        ({"preprocessing": {"ecg": "EEG64"}}, "no channel 'EEG64'"),
        ({"preprocessing": {"overrides": "absent.tsv"}}, "absent.tsv does not exist"),
        ({"preprocessing": {"maxwell": {"cross_talk": "study.toml"}}}, "not a MaxFilter cross"),
        ({"study": {"subjects": [2]}}, "no MEG of '2'"),
        ({"study": {"subjects": ["01", "sub-01"]}}, "are one subject"),
        ({"study": {"conditions": {"a": ["linkd"]}}}, "Did you mean 'linked'"),
        ({"epochs": {"column": "value"}}, 'try epochs.column = "trial_type"'),
        ({"epochs": {"window": [-200, 800]}}, "milliseconds"),
        ({"epochs": {"window": None, "length": 1}}, "no duration"),
        ({"input": {"runs": [3]}}, "no run 3, only 1, 2"),
        ({"input": {"task": "lnk"}}, "Did you mean 'link'"),
        ({"input": {"channels": "meg"}}, "needs whitening"),
        ({"input": {"noise_cov": "empty_room"}}, "no empty-room recording"),
        ({"input": {"raw": "x.fif"}}, "it has raw and bids_root"),
        ({"input": {"bids_root": "bids/sub-01"}}, "no sub-*/meg folder"),
        ({"anatomy": {"use_template": False, "subjects_dir": "."}}, "anatomy.without_mri"),
    ],
)
def test_check_names_the_cause(done, tmp_path, cli, changes, cause):
    (tmp_path / "bids").symlink_to(done.path.parent / "bids")
    code, printed = cli("check", write_study(tmp_path, BIDS, **changes))
    assert code == 2 and cause in printed, printed


def test_check_names_every_unusable_recording(again, cli):
    first, second = sorted((again / "bids").glob("sub-01/meg/*run*_meg.fif"))
    content = first.read_bytes()
    first.unlink(), second.unlink()
    first.write_bytes(content[: len(content) // 2])
    second.symlink_to("../../.git/annex/objects/absent")
    (third := second.with_name(second.name.replace("run-2", "run-3"))).touch()
    code, printed = cli("check", write_study(again, BIDS))
    assert code == 2
    for path, cause in ((first, "is truncated"), (second, "is a link"), (third, "is empty")):
        assert f"{path} {cause}" in printed


def test_runs_by_pattern_equal_the_epochs_that_mne_pools(tmp_path):
    """The runs differ in bad channels, spelling and projectors, and one is split."""
    (tmp_path / "meg").mkdir()
    triggers = {time: code for time, code in TRIGGERS.items() if time < 14}
    info = simulated.neuromag_info(120)
    raws = [simulated.simulate_raw(info, 16, triggers, artifacts=False, seed=s) for s in (0, 1)]
    projectors = [mne.compute_proj_raw(raw, n_grad=1, n_mag=0)[0] for raw in raws]
    pieces = []
    for run, raw, bad, projector in zip((2, 10), raws, ("MEG0113", NOISY), projectors, strict=True):
        pooled = raw.copy().add_proj(projectors)
        pooled.info["bads"] = ["MEG0113", NOISY]
        events = mne.find_events(raw) + np.array([6, 0, 0])
        pieces.append(mne.Epochs(pooled, events, {"a": 1, "b": 2}, -0.4, 1, None))
        raw.info["bads"] = [bad]
        if run == 10:
            raw.rename_channels(lambda name: name.replace("MEG", "MEG "))
            names = projector["data"]["col_names"]
            projector["data"]["col_names"] = [name.replace("MEG", "MEG ") for name in names]
        raw.add_proj(projector)
        raw.save(tmp_path / f"meg/sub-01_{run}_raw.fif", split_size="3MB", buffer_size_sec=1)
    assert len(list((tmp_path / "meg").iterdir())) > 2
    mne.concatenate_epochs(pieces).save(tmp_path / "01-epo.fif")
    shared = {"study": {"subjects": [1], "conditions": ["a", "b"]}}
    expected = coherence(
        hpcconn.run(write_study(tmp_path, shared, input={"epochs": "{subject}-epo.fif"}), workers=0)
    )
    study = write_study(
        tmp_path,
        shared,
        input={"raw": "meg/{subject}_{run}_raw*.fif"},
        preprocessing={"steps": []},
        epochs={"window": [-0.4, 1], "trigger_delay": 0.05, "trigger_codes": {"a": 1, "b": 2}},
    )
    results = hpcconn.run(study, workers=0)
    assert list(results.decisions()["run"].unique()) == ["2", "10"]
    assert results.quality()["rank"][0] == 200
    np.testing.assert_allclose(coherence(results), expected, atol=1e-5)
