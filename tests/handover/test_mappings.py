"""A study as a dictionary."""

import copy
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import hpcconn
from tests.support import computed_last, digests, mpiexec, write_study


def sections(folder):
    return tomllib.loads((folder / "study.toml").read_text())


def test_it_is_the_same_study_as_its_file(resumed, finished, monkeypatch, cli):
    monkeypatch.chdir(resumed)
    study = sections(resumed)
    (resumed / "study.toml").unlink()
    study["study"]["subjects"] = np.array(finished.subjects)
    study["input"] |= {"epochs": Path("meg") / "{subject}-epo.fif", "rank": None}
    study["spectra"] |= {"window": (np.int64(0), np.float32(0.6)), "equalize_trials": np.True_}
    study["spectra"]["bands"] = {np.str_("beta"): np.array([16, 24])}
    before = copy.deepcopy(study)
    results = hpcconn.run(study, workers=0)
    assert repr(study) == repr(before)
    assert computed_last(results).empty
    assert results.settings == finished.settings
    assert results.title == "study"
    assert cli("status", "results")[0] == cli("clean", "results")[0] == 0
    assert cli("export", "results", "--format", "stc", "--to", "maps", "--group-only")[0] == 0


def test_its_mistakes_are_those_of_a_file(folder, monkeypatch):
    monkeypatch.chdir(folder)
    file = write_study(folder, spectra={"windw": [0, 1], "n_cycles": -1}, anatomy={"spacing": "x"})
    study, problems = sections(folder), []
    for source in (file, study):
        with pytest.raises(hpcconn.InputError) as raised:
            hpcconn.run(source, workers=0)
        problems.append([text.replace("study.toml:", "study:") for text in raised.value.problems])
    assert problems[0] == problems[1] and len(problems[0]) >= 3
    assert study == sections(folder)
    with pytest.raises(hpcconn.InputError, match=r"study\.subjects is a set"):
        hpcconn.run({"study": {"subjects": {"a", "b"}}})
    study["study"] = study
    with pytest.raises(hpcconn.InputError, match="nested more than"):
        hpcconn.run(study)


@pytest.mark.parametrize("ranks", [0, 2], ids=["a worker process", "MPI"])
def test_other_processes_compute_its_tasks(ranks, resumed, finished):
    tasks = finished.provenance()["tasks"]
    lost = tasks.query("stage == 'spectra'").iloc[0]
    (resumed / "results/data.zarr" / lost["file"]).unlink()
    program = f"import hpcconn; hpcconn.run({sections(resumed)!r}, workers=1)"
    words = [*(mpiexec(ranks) if ranks else []), sys.executable, "-c", program]
    subprocess.run(words, cwd=resumed, check=True, timeout=300)
    assert list(computed_last(hpcconn.open_results(resumed / "results"))["task"]) == [lost["task"]]
    assert digests(resumed / "results") == digests(finished.path)
