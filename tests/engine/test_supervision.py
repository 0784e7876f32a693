"""What a run says, and how it exits, when a real process hangs, dies or crashes."""

import json
import re
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import psutil
import pytest

from hpcconn.engine.mpi import World
from hpcconn.engine.session import open_session
from hpcconn.engine.task import Task
from hpcconn.errors import RunFailed
from hpcconn.store.claim import holder
from hpcconn.store.folder import ResultsFolder
from tests.engine.toy import TOY, run, wait_for
from tests.store import toy as store_toy
from tests.support import mpiexec

LONG = pytest.mark.long
HOST = re.escape(socket.gethostname())


@contextmanager
def started(folder, kind, workers):
    launcher, options = (mpiexec(2), []) if workers == "mpi" else ([], ["--workers", str(workers)])
    with open(folder / "printed", "w") as printed:
        words = [*launcher, *TOY, "run", *options, folder / kind]
        job = psutil.Popen(words, stdout=printed, stderr=subprocess.STDOUT, cwd=folder)
    try:
        yield job, (folder / "printed").read_text
    finally:
        with suppress(psutil.NoSuchProcess):
            for process in [*job.children(recursive=True), job]:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
        job.wait()


def log(folder):
    return (folder / "results/logs/run-001.log").read_text()


def test_a_frozen_worker_is_named_by_the_run_and_by_status(tmp_path, cli):
    line = rf"In flight: stuck s01 \([1-9]\d* s on {HOST}\)"
    with started(tmp_path, "frozen", 1) as (_, printed):
        wait_for(lambda: re.search(line, printed()))
        assert re.search(line, cli("status", tmp_path / "results")[1])
        status = json.loads(cli("status", tmp_path / "results", "--json")[1])
    assert (status["state"], status["tasks"]["pending"]) == ("running", 1)
    assert [call["task"] for call in status["in_flight"]] == ["stuck s01"]
    assert re.search(line, log(tmp_path))
    assert "Workers: 1 (as asked)" in log(tmp_path)


@pytest.mark.parametrize(
    ("kind", "workers", "line"),
    [
        ("killed", 1, "A worker was killed during stuck s01"),
        ("killed", "mpi", "A worker was killed during stuck s01"),
        ("rank-killed", "mpi", f"rank 1 on {HOST} was killed during stuck s01"),
        ("killed", 0, f"the coordinator on {HOST} was killed during stuck s01"),
    ],
)
def test_a_death_names_the_task(kind, workers, line, tmp_path):
    with started(tmp_path, kind, workers) as (job, printed):
        assert job.wait(60) != 0
        wait_for(lambda: re.search(line, log(tmp_path)), 5)
        assert "out of memory" in log(tmp_path)
        if kind != "rank-killed":  # mpiexec may have closed the ranks' output by then
            wait_for(lambda: re.search(line, printed()), 5)


@pytest.mark.parametrize(
    ("kind", "workers"),
    [
        ("slow", 0),
        pytest.param("deaf", 1, marks=LONG),
        pytest.param("deaf", "mpi", marks=LONG),
        ("locked", "mpi"),
    ],
)
def test_a_stop_file_gives_75_during_a_long_call(kind, workers, tmp_path):
    with started(tmp_path, kind, workers) as (job, printed):
        wait_for((tmp_path / "began").exists)
        (tmp_path / "results/STOP").touch()
        assert job.wait(30) == 75, printed()
    assert "Stopped by the file" in printed()
    assert "killed" not in printed()


def test_an_abort_waits_until_mpiexec_has_read_the_reason(tmp_path, monkeypatch):
    monkeypatch.setenv("HPCCONN_SILENCE_SECONDS", "3")
    with started(tmp_path, "locked", "mpi") as (job, printed):
        wait_for((tmp_path / "began").exists)
        (proxy,) = job.children()  # which reads the ranks' output
        (rank,) = (each for each in proxy.children() if each.environ()["PMI_RANK"] == "1")
        rank.suspend()
        wait_for(lambda: "In flight" in printed())
        proxy.suspend()
        wait_for(lambda: "No worker answers" in log(tmp_path))
        time.sleep(0.5)
        flags = ResultsFolder(tmp_path / "results").scratch.glob("died-*.flag")
        assert not [flag for flag in flags if flag.name.count(".") == 1]  # just before the abort
        proxy.resume()
        assert job.wait(30) == 75, printed()
    assert "No worker answers" in printed()
    assert "killed" not in printed() + log(tmp_path)


@pytest.mark.parametrize(
    ("kind", "workers", "evidence"),
    [
        ("coordinator-bug", "mpi", "KeyError: 'no such key'"),
        pytest.param("coordinator-bug", 1, "KeyError: 'no such key'", marks=LONG),
        ("coordinator-segfault", "mpi", "Segmentation fault"),
        ("segfault", 0, "crashed during stuck s01"),
    ],
)
def test_a_crash_reaches_the_log_and_is_no_kill(kind, workers, evidence, tmp_path, cli):
    with started(tmp_path, kind, workers) as (job, printed):
        assert job.wait(60) not in (0, 75)
        wait_for(lambda: evidence in log(tmp_path), 5)
    assert 'toy.py", line' in log(tmp_path)
    wait_for(lambda: not holder(ResultsFolder(tmp_path / "results"), 0))  # mpiexec ends first
    status = cli("status", tmp_path / "results")[1]
    assert "The last run crashed" in status
    assert not re.search("was killed|memory", printed() + log(tmp_path) + status)
    if kind == "coordinator-segfault":  # while planning, so that the next run has the same log
        run(tmp_path, "quick", workers=0)
        assert (
            "crashed"
            not in cli("status", tmp_path / "results")[1].partition("stage")[2].partition("Log:")[0]
        )


def test_a_script_that_lost_a_rank_keeps_its_files_and_never_exits_0(tmp_path, monkeypatch):
    monkeypatch.setenv("HPCCONN_SILENCE_SECONDS", "3")
    script = (
        "import pathlib, sys; from tests.cluster import paced\n"
        "from mpi4py.MPI import COMM_WORLD\n"
        "paced.run(pathlib.Path.cwd(), 'rank-frozen')\n"
        "if COMM_WORLD.rank == 0:\n"
        "    file = open('mine', 'w'); file.write('kept'); sys.exit(3)\n"
    )
    root = store_toy.write_inputs(tmp_path)
    done = subprocess.run([*mpiexec(3), sys.executable, "-c", script], cwd=root, timeout=120)
    assert (done.returncode, (root / "mine").read_text()) == (75, "kept")
    assert store_toy.results(root) == store_toy.undisturbed()


@pytest.mark.parametrize(
    "error", [MemoryError(), ImportError("x.so: failed to map segment from shared object")]
)
def test_a_coordinator_without_room_advises_memory(error, tmp_path):
    with (
        pytest.raises(RunFailed, match="out of memory"),
        open_session(ResultsFolder(tmp_path), World(), 0, None),
    ):
        raise error


def test_a_run_that_ends_after_its_last_task_is_not_done(tmp_path, cli):
    with open_session(ResultsFolder(tmp_path), World(), 0, None) as session:
        session.begin({}).run(lambda: [Task(("only",), dict, {"value": 1})])
    printed = cli("status", tmp_path)[1]
    assert ("State: incomplete" in printed, "did not reach its end" in printed) == (True, True)
