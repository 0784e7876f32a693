"""Ranks that see another folder, other inputs or another hpcconn than the coordinator."""

import os
import shutil
import socket
import subprocess
from pathlib import Path

import pytest

import hpcconn
from tests.engine.toy import TOY
from tests.support import HPCCONN, mpiexec

ON_THIS_HOST = f"On {socket.gethostname()}: "


def with_mount(source, target, options="rw"):
    """Words that start a command which alone sees `source` in the place of `target`."""
    if subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode:
        pytest.skip("a rank with its own mounts needs root")
    script = 'mount --bind -o "$1" "$2" "$3" && shift 3 && exec "$@"'
    return ["unshare", "--mount", "sh", "-c", script, "sh", options, source, target]


def run(command, prefix):
    """Two ranks, of which the worker starts through `prefix`."""
    words = [*mpiexec(1), *command, ":", "-n", "1", *prefix, *command]
    done = subprocess.run(words, capture_output=True, text=True, timeout=120)
    assert "Traceback" not in done.stderr, done.stderr
    return done.returncode, done.stderr


@pytest.fixture
def places(tmp_path):
    """The coordinator's folder with the toy's input, and an equal copy."""
    here, there = tmp_path / "here", tmp_path / "there"
    for folder in (here, there):
        folder.mkdir()
        (folder / "input").write_text("right")
    return here, there


@pytest.mark.parametrize(
    ("has_folder", "state"), [(True, "is another folder"), (False, "is not there")]
)
def test_a_rank_without_the_results_folder_is_refused(has_folder, state, places):
    here, there = places
    if has_folder:
        (there / "results/running").mkdir(parents=True)
    before = sorted(there.rglob("*"))
    code, printed = run([*TOY, "run", here / "quick"], with_mount(there, here))
    assert code == 2
    assert f"{ON_THIS_HOST}The results folder {here}/results {state}" in printed
    assert (os.listdir(here), sorted(there.rglob("*"))) == (["input"], before)


def test_a_rank_that_cannot_write_is_refused(places):
    here, _ = places
    code, printed = run([*TOY, "run", here / "quick"], with_mount(here, here, "ro"))
    assert (code, f"{here}/results cannot be written" in printed) == (2, True)


def test_an_input_is_compared_by_its_content(places):
    here, there = places
    words = [*TOY, "run", here / "quick"], with_mount(there / "input", here / "input")
    assert run(*words)[0] == 0
    (there / "input").write_text("wrong")
    shutil.copystat(here / "input", there / "input")  # the same size and date
    code, printed = run(*words)
    assert (code, f"The input {here}/input is not what the coordinator sees" in printed) == (
        2,
        True,
    )


def test_a_studys_missing_recordings_are_named_with_their_host(folder, tmp_path_factory):
    nothing = tmp_path_factory.mktemp("nothing")
    code, printed = run(
        [*HPCCONN, "run", folder / "study.toml"], with_mount(nothing, folder / "meg")
    )
    assert code == 2
    assert f"{ON_THIS_HOST}The input {folder}/meg/s01-" in printed
    assert "is not there, and " in printed
    assert not (folder / "results").exists()


def test_the_code_is_compared_wherever_it_lies(places, monkeypatch):
    here, there = places
    package = Path(hpcconn.__file__).parent
    shutil.copytree(package, there / "hpcconn", ignore=shutil.ignore_patterns("*.nbc"))
    monkeypatch.chdir(here)
    words = [*TOY, "run", here / "quick"], ["env", f"PYTHONPATH={there}:{package.parent}"]
    assert run(*words)[0] == 0
    with open(there / "hpcconn/statistics/hits.py", "a") as file:
        file.write("# edited\n")
    code, printed = run(*words)
    assert (code, f"{ON_THIS_HOST}The hpcconn in {there}/hpcconn" in printed) == (2, True)
