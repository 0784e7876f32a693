"""A rerun computes what changed, nothing else, and says why."""

import json
import os
import shutil

import mne
import numpy as np
import pytest

import hpcconn
from hpcconn.pipeline.recordings import sensor_checks
from tests.release.support import write_everything, write_recordings
from tests.support import SMALL, computed_last, digests, write_study

AT_FINDINGS = ["spread-sums", "end-powers"]  # each subject's, at the pairs that the group gives
STATISTICS = {"hits", "null", "bundles", "sums", "effects", "links"}
STATISTICS |= {"finding-pairs", *AT_FINDINGS, "shares"}


def rerun(folder, **changes):
    return computed_last(hpcconn.run(write_study(folder, **changes), workers=0))


def replace_epochs(folder, subject, change):
    path = folder / f"meg/{subject}-epo.fif"
    epochs = mne.read_epochs(path)
    change(epochs)
    path.unlink()
    epochs.save(path)


def test_a_moved_study_recomputes_nothing(resumed):
    assert rerun(resumed).empty


def test_a_new_threshold_reruns_only_statistics_and_the_old_one_comes_back(
    resumed, finished, capsys
):
    assert set(rerun(resumed, statistics={"threshold": 4.0})["stage"]) == STATISTICS
    assert "Recomputing hits: threshold changed from 5.0 to 4.0" in capsys.readouterr().err
    assert rerun(resumed).empty
    assert digests(resumed / "results") == digests(finished.path)


def test_a_new_band_computes_only_that_band(resumed):
    computed = rerun(resumed, spectra={"bands": {"gamma": [30, 34], "beta": [16, 24]}})
    others = computed[~computed["task"].str.contains("gamma")]
    of_all_bands = {"power-test", "parcel-test", "makeup", "makeup-confounds"}
    assert set(others["stage"]) == {
        *of_all_bands,
        "finding-pairs",
        "cancelling",
    }  # which read those
    assert (computed["stage"] == "connectivity").sum() == 24


def test_a_new_subject_leaves_the_others_alone(folder):
    rerun(folder, study={"subjects": SMALL.subjects[:2]}, statistics={"contrasts": {}})
    computed = rerun(folder, study={"subjects": SMALL.subjects[:3]}, statistics={"contrasts": {}})
    assert set(computed["subject"].dropna()) == {"s03"}


def test_a_changed_grid_is_said(resumed, capsys):
    computed = rerun(resumed, anatomy={"reference_subject": "s02"})
    assert (
        "Recomputing connectivity: filters changed, shared grid changed" in capsys.readouterr().err
    )
    assert not {"spectra", "forward", "power"} & set(computed["stage"])


def test_a_changed_recording_redoes_that_subject_even_with_its_old_time(resumed, finished):
    rerun(resumed)
    before = os.stat(resumed / "meg/s03-epo.fif")
    replace_epochs(resumed, "s03", lambda epochs: epochs.apply_function(lambda x: x[::-1]))
    os.utime(resumed / "meg/s03-epo.fif", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert set(rerun(resumed).query("stage not in @AT_FINDINGS")["subject"].dropna()) == {"s03"}
    same = (
        hpcconn.open_results(resumed / "results").connectivity() == finished.connectivity()
    ).values
    assert list(same.all(axis=(1, 2, 3))) == [True, True, False, True, True, True]


def test_a_bad_subject_stops_only_the_group_statistics(folder, finished, cli, monkeypatch):
    replace_epochs(folder, "s01", lambda epochs: epochs.apply_function(lambda x: 0 * x))
    assert cli("run", folder / "study.toml", "--workers", 0)[0] == 2
    # As for a fault that the checks cannot foresee
    monkeypatch.setattr(sensor_checks, "rehearsed_rank", lambda *_: 204)
    code, printed = cli("run", folder / "study.toml", "--workers", 0)
    assert code == 1
    assert "sensors s01: every channel is flat" in printed
    assert "every channel is flat" in max(folder.glob("results/logs/run-*.log")).read_text()

    results = hpcconn.open_results(folder / "results")
    assert not results.complete
    assert np.isfinite(results.connectivity()[1:].values).all()
    for unfinished in (results.connectivity().compute, results.bundles, results.power):
        with pytest.raises(hpcconn.IncompleteResults, match="not finished"):
            unfinished()
    status = json.loads(cli("status", folder / "study.toml", "--json")[1])
    assert status["state"] == "failed"
    assert [failure["subject"] for failure in status["failures"]] == ["s01"]
    # Its three tasks for the shares wait for the group's findings.
    assert status["subjects"]["s02"] == {"done": 18, "pending": 0, "failed": 0, "blocked": 3}
    assert status["stages"]["bundles"]["blocked"] == 1

    (folder / "meg/s01-epo.fif").unlink()
    shutil.copy(finished.path.parent / "meg/s01-epo.fif", folder / "meg")
    assert cli("run", folder / "study.toml", "--workers", 0)[0] == 0
    assert digests(folder / "results") == digests(finished.path)


def test_status_before_and_after(resumed, cli):
    assert "State: done" in cli("status", resumed / "study.toml")[1]
    changed = json.loads(cli("status", write_study(resumed, statistics={"seed": 1}), "--json")[1])
    assert (changed["state"], changed["stages"]["hits"]["pending"]) == ("incomplete", 2)
    assert changed["stages"]["connectivity"]["pending"] == 0
    assert "State: not started" in cli("status", write_study(resumed, study={"output": "new"}))[1]
    assert not (resumed / "new").exists()


def test_results_open_alone_in_another_place(finished, tmp_path):
    moved = hpcconn.open_results(shutil.copytree(finished.path, tmp_path / "elsewhere"))
    assert moved.connectivity().equals(finished.connectivity())
    assert moved.bundles().equals(finished.bundles())
    provenance = moved.provenance()
    assert provenance["settings"]["connectivity"]["reg"] == 0.05
    assert provenance["runs"][0]["versions"]["mne"] == mne.__version__
    assert any(path.endswith("s01-epo.fif") for path in provenance["inputs"])
    assert (provenance["tasks"][["seconds", "peak_bytes"]] > 0).all(axis=None)


def test_clean_deletes_only_earlier_outputs(resumed, cli):
    rerun(resumed, connectivity={"reg": 0.1})
    before = digests(resumed / "results")
    (resumed / "results/data.zarr/connectivity/notes.txt").write_text("mine")
    assert cli("clean", resumed / "results")[0] == 0
    assert digests(resumed / "results") == before
    assert len(list((resumed / "results").glob("data.zarr/connectivity/*/c.*"))) == 24
    assert (resumed / "results/data.zarr/connectivity/notes.txt").exists()
    assert cli("verify", resumed / "study.toml")[0] == 0


def test_preview_leaves_no_p_value_in_any_analysis(tmp_path, cli):
    write_recordings(tmp_path, 3, 12, sfreq=64.0, every=12)
    np.save(tmp_path / "connectome.npy", np.eye(64, k=1))
    fits = {"frequencies": [20], "segment": 0.5, "penalties": [0.5], "connectome": "connectome.npy"}
    study = write_everything(
        tmp_path / "study.toml",
        statistics={"contrasts": {"faces": ["face", "scrambled"]}},
        connectivity={"metrics": ["coherence"], "external_channels": None},
        partial_coherence=fits | {"shuffles": 1},
        rhythms={"range": [4, 30], "window": [-0.5, 1]},
    )
    assert cli("preview", study, "--workers", 0)[0] == 0
    results = hpcconn.open_results(tmp_path / "results")
    tests = [name for name in dir(results) if name.endswith("_test") and name[0] != "_"]
    assert len(tests) >= 5
    for name in (*tests, "bundles", "bundle_pairs", "null", "partial_coherence_summary"):
        with pytest.raises(hpcconn.IncompleteResults):
            getattr(results, name)()
    assert np.isfinite(results.parcel_coupling()).any()


def test_clean_after_a_preview_of_other_settings_keeps_the_finished_run(resumed, cli):
    other = write_study(resumed, connectivity={"reg": 0.1})
    assert cli("preview", other, "--workers", 0)[0] == 0
    assert cli("clean", resumed / "results")[0] == 0
    assert rerun(resumed).empty


def test_preview_counts_without_testing(folder, finished, cli):
    code, printed = cli("preview", folder / "study.toml", "--workers", 0)
    assert code == 0
    expected = [
        len(finished.bundle_pairs()),
        len(finished.bundles()),
        finished.bundles()["size"].max(),
    ]
    rows = [line.split()[3:] for line in printed.splitlines() if line.startswith("coupling")]
    assert ["5.0", "0.04", *map(str, expected)] in rows
    with pytest.raises(hpcconn.IncompleteResults):
        hpcconn.open_results(folder / "results").bundles()
    assert "connectivity" not in set(rerun(folder)["stage"])
