"""A real SIGKILL during each preprocessing stage, after which a run gives the same bytes."""

import shutil
import subprocess
import sys

import mne
import numpy as np
import pytest

import hpcconn
from tests.pipeline.test_failures import assert_resumes_to
from tests.preprocessing.support import write_study
from tests.simulated.raw import neuromag_info, simulate_raw
from tests.support import computed_last

STAGES = ["alignment", "continuous", "segments", "ica", "cleaning", "epochs", "noise"]
# A kill from outside can miss a task of a few milliseconds.
DIES_WHILE_WRITING = """
import os, signal, sys
import hpcconn

def before_renaming(event, arguments):
    if event == "os.rename" and str(arguments[1]).endswith(".zip"):
        os.truncate(arguments[0], os.path.getsize(arguments[0]) // 2)
        os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(before_renaming)
hpcconn.run("study.toml", workers=0)
"""


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder, info = tmp_path_factory.mktemp("kills"), neuromag_info(100)
    for run in (1, 2):
        raw = simulate_raw(info, 18, {}, noisy_channel="MEG0113", seed=run)
        raw.save(folder / f"a_{run}_raw.fif")
    noise = raw.get_data().std(axis=1)[:, None] * np.random.default_rng(0).normal(size=(310, 800))
    mne.io.RawArray(noise, info).save(folder / "room.fif")
    (folder / "own.csv").write_text("subject,type,name,status\na,component,0,bad\n")
    study = write_study(
        folder,
        study={"subjects": ["a"]},
        input={"raw": "a_{run}_raw.fif", "noise_cov": "empty_room", "empty_room": "room.fif"},
        epochs={"length": 1.0},
        preprocessing={"ica": {"components": 8}, "overrides": "own.csv"},
        anatomy={"spacing": "ico1"},
        spectra={"method": "fourier"},
    )
    results = hpcconn.run(study, workers=0)
    assert results.quality()["components_removed"][0] > 0
    return results


@pytest.mark.parametrize(
    "stage",
    [pytest.param(name, marks=[pytest.mark.long] * bool(n % 3)) for n, name in enumerate(STAGES)],
)
def test_sigkill_during_preprocessing(stage, uninterrupted, tmp_path):
    """Only this stage is due, so it is the one whose file the kill leaves half written."""
    folder = shutil.copytree(uninterrupted.path.parent, tmp_path / "study")
    shutil.rmtree(folder / "results/data.zarr" / stage)
    words = [sys.executable, "-c", DIES_WHILE_WRITING]
    # Reading the output to its end also waits for the run's sentinel.
    job = subprocess.run(words, cwd=folder, capture_output=True, timeout=300)
    assert job.returncode == -9 and any(folder.glob(f"results/data.zarr/{stage}/*.part"))
    assert set(computed_last(assert_resumes_to(uninterrupted, folder))["stage"]) == {stage}
