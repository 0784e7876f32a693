"""The estimates of disk and memory follow the inputs. `benchmarks/estimates.py` has the peaks."""

import re
import tempfile
import weakref
from collections import Counter
from pathlib import Path

import mne
import numpy as np
import pytest

import hpcconn
from hpcconn.analyses.connectivity import summaries
from hpcconn.cluster import job
from hpcconn.commands.check import check_study
from hpcconn.commands.memory import Memory
from hpcconn.config.loading import load_study
from hpcconn.engine.allocation import is_in_memory
from hpcconn.engine.session import Session
from hpcconn.methods.spectra import estimators, response
from hpcconn.pipeline.plan import grid_tasks, study_tasks
from hpcconn.recordings import spool
from hpcconn.simulation.study import to_toml
from tests.eeg import support as eeg
from tests.simulated.raw import neuromag_info, simulate_raw
from tests.support import digests, write_study


def estimated(path):
    """The needs, and the bytes of disk by stage."""
    study = load_study(path)
    needs, disk = check_study(study, []), Counter()
    for task in (*study_tasks(study), *grid_tasks(study, needs.size)):
        disk[task.stage] += task.disk
    return needs, disk


def written(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def keep_40_channels(folder):
    for path in folder.glob("meg/*-epo.fif"):
        epochs = mne.read_epochs(path)
        path.unlink()
        epochs.pick(epochs.ch_names[:200:5]).save(path)


def test_forty_channels_need_less_than_204_and_what_a_run_writes(folder):
    many, of_many = estimated(folder / "study.toml")
    keep_40_channels(folder)
    few, of_few = estimated(folder / "study.toml")
    assert of_few["spectra"] / of_many["spectra"] == pytest.approx((40 / 204) ** 2)
    assert few.disk < many.disk / 3
    results = hpcconn.run(folder / "study.toml", workers=0)
    assert few.disk == pytest.approx(written(results.path), rel=0.3)


def test_a_raw_study_is_estimated_by_its_samples_and_not_by_its_files(tmp_path):
    path = eeg.write_study(tmp_path, connectivity={"metrics": ["wpli"]})
    eeg.write_fif(tmp_path / "a_raw.fif", eeg.voltages(seconds=30))  # in 64 bits
    _, short = estimated(path)
    eeg.write_fif(tmp_path / "a_raw.fif", eeg.voltages(seconds=300))
    _, long = estimated(path)
    stored = hpcconn.run(path, workers=0).path / "data.zarr"
    for stage in ("continuous", "samples"):
        assert long[stage] / short[stage] == pytest.approx(10, rel=0.05)
        assert long[stage] == pytest.approx(written(stored / stage), rel=0.15)


@pytest.mark.parametrize("pause", [2, 2.5], ids=["saved as zeros", "saved with its samples"])
def test_the_size_of_a_maxwell_filtered_run_with_a_pause(pause, tmp_path):
    raw = simulate_raw(neuromag_info(200), 30, {})
    sections = {
        "study": {"subjects": ["a"]},
        "input": {"raw": "{subject}_raw.fif"},
        "preprocessing": {"steps": ["maxwell"]},
        "epochs": {"length": 2},
        "anatomy": {"use_template": True, "spacing": "ico2", "skull_spacing": "ico2"},
        "spectra": {"bands": {"beta": [16, 24]}},
    }
    (study := tmp_path / "study.toml").write_text(to_toml(sections))
    raw.annotations.append(10, pause, "BAD_ACQ_SKIP")
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    expected = estimated(study)[1]["continuous"]
    stored = hpcconn.run(study, workers=0, until="cleaning").path / "data.zarr/continuous"
    assert expected == pytest.approx(written(stored), rel=0.15)


def test_many_tapers_are_counted_or_refused(folder, monkeypatch, cli):
    study = write_study(folder, spectra={"method": "multitaper", "bandwidth": 4})
    few = estimated(study)[0].memory
    write_study(folder, spectra={"method": "multitaper", "bandwidth": 60})
    assert estimated(study)[0].memory.worker > few.worker
    monkeypatch.setattr(estimators, "tapered_basis", lambda *_: np.empty(2**50))
    code, printed = cli("check", study)
    assert (code, "do not fit in memory. Shorten the trials" in printed) == (2, True)


def test_independent_samples_are_the_same_in_parts(monkeypatch):
    basis = estimators.make_basis(
        np.arange(200) / 100, 100, None, (5, 20), "multitaper", bandwidth=4
    )
    columns = basis.blocks[0][1].view(float)
    covariance = columns @ columns.T
    monkeypatch.setattr(response, "_PRODUCT_ROWS", 7)
    expected = np.trace(covariance) ** 2 / (2 * np.sum(covariance**2))
    assert response.independent_samples(basis) == pytest.approx(expected)


def test_temporary_files_are_counted_and_are_memory_in_a_tmpfs(tmp_path, monkeypatch):
    path = eeg.write_study(tmp_path, preprocessing={"steps": ["filter", "ica"]})
    eeg.write_fif(tmp_path / "a_raw.fif", eeg.voltages(seconds=60))
    held, totals, reserve = weakref.WeakKeyDictionary(), [], spool._reserved

    def counted(size):
        held[file := reserve(size)] = size
        totals.append(sum(each for file, each in held.items() if not file.closed))
        return file

    monkeypatch.setattr(spool, "_reserved", counted)
    hpcconn.run(path, workers=0)
    on_disk = estimated(path)[0].memory
    assert max(totals) <= on_disk.temporary <= 3 * max(totals)
    if is_in_memory(tempfile.gettempdir()) or not Path("/dev/shm").is_dir():
        pytest.skip("needs one folder on a disk, and one in memory")
    monkeypatch.setattr(tempfile, "tempdir", "/dev/shm")
    assert estimated(path)[0].memory.worker == on_disk.worker + on_disk.temporary


def test_the_coordinator_grows_with_the_tasks_and_can_decide_a_ranks_memory(folder):
    study = load_study(folder / "study.toml")
    tasks = list(study_tasks(study))
    few, many = Memory.of(study, tasks), Memory.of(study, tasks * 5000)
    assert many.coordinator - few.coordinator > 1000 * 5000 * len(tasks)
    assert few.coordinator < few.worker < few.of_a_rank(16)
    assert many.of_a_rank(16) == many.coordinator
    assert few.of_a_rank(1) == few.worker + few.coordinator


def test_check_submit_and_run_use_the_inspected_inputs(folder, cli, monkeypatch):
    keep_40_channels(folder)
    study = write_study(folder, anatomy={"spacing": "ico5"})
    scripts, fitted = [], []
    monkeypatch.setattr(job, "submit_problems", lambda _: [])
    monkeypatch.setattr(job, "submit", scripts.append)
    printed = [cli("submit", study)[1], cli("submit", study, "--no-check")[1]]
    advised, inspected, guessed = (
        int(re.search(r"--mem-per-cpu=(\d+)M", text)[1])
        for text in (cli("check", study)[1], *scripts)
    )
    assert advised == inspected < guessed
    assert f"--mem-per-cpu={advised}M" in cli("submit", study, "--dry-run", "--check")[1]
    assert ["inputs were not read" in text for text in printed] == [False, True]

    monkeypatch.setattr(Session, "fit_workers", lambda _, bytes_each: fitted.append(bytes_each()))
    assert cli("run", study, "--workers", 0, "--until", "cleaning")[0] == 0
    assert fitted == [estimated(study)[0].memory.worker]


def test_a_summary_made_a_subject_at_a_time_has_the_same_bytes(folder, finished, monkeypatch):
    monkeypatch.setattr(summaries, "_MEANS_AT_ONCE", 1)
    assert digests(hpcconn.run(folder / "study.toml", workers=0).path) == digests(finished.path)
