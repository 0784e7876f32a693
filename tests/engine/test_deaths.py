"""A task that kills its worker, or its whole run, costs only itself and what needs it."""

import os
import subprocess
import tempfile
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpcconn.engine import activity
from hpcconn.engine.mpi import World
from hpcconn.engine.session import open_session
from hpcconn.engine.task import Task
from hpcconn.engine.workers.deaths import Deaths
from tests.cluster import paced
from tests.cluster.campaign import PACED
from tests.store import toy
from tests.support import mpiexec

FATAL = str(paced.FATAL_TASK)


def run(root, how, workers):
    launcher, options = (mpiexec(3), []) if workers == "mpi" else ([], ["--workers", str(workers)])
    words = [*launcher, *PACED, "run", *options, root / how]
    done = subprocess.run(words, capture_output=True, text=True, timeout=200)
    return done.returncode, done.stderr


@pytest.mark.parametrize(
    ("how", "workers", "said"),
    [("killed", 3, "out of memory"), ("crash", "mpi", "Its worker crashed")],
)
def test_a_fatal_task_fails_alone_in_one_run(how, workers, said, tmp_path, cli):
    root = toy.write_inputs(tmp_path)
    code, printed = run(root, how, workers)
    assert (code, said in printed, "Failed: weights b 0" in printed) == (1, True, True), printed
    assert toy.results(root) == paced.without_the_fatal_task()
    assert paced.calls(root).count(FATAL) == 2
    assert paced.calls(root)[-1] == FATAL
    assert not os.listdir(toy.folder(root).scratch)
    assert not list(root.rglob("*.part"))
    assert "The last run crashed" not in cli("status", root / "results")[1]
    assert ('paced.py", line' in toy.folder(root).log(1).read_text()) == (how == "crash")
    toy.run(root)
    assert toy.results(root) == toy.undisturbed()


def die_once(marker):
    if not os.path.exists(marker):
        Path(marker).touch()
        toy.die()
    return {"value": 1}


def test_one_death_is_no_failure(tmp_path, capsys):
    task = Task(("fragile",), die_once, {"marker": str(tmp_path / "died")})
    with open_session(toy.folder(tmp_path), World(), 1, None) as session:
        graph = session.begin({}).run(lambda: [task])
    assert graph.nodes[task.name].state == "done"
    assert "A worker was killed during fragile, which runs again last" in capsys.readouterr().err


def process_id(_):
    return {"value": os.getpid()}


def test_a_worker_that_is_killed_while_idle_is_no_tasks_fault(tmp_path, capsys):
    with open_session(toy.folder(tmp_path), World(), 1, None) as session:
        scheduler = session.begin({})
        for number in range(2):
            scheduler.run(lambda number=number: [Task(("id",), process_id, {"_": number})])
            child = session.journal.open(session.journal.current["id",])["value"]
            os.kill(child, 9)
            os.waitid(os.P_PID, child, os.WEXITED | os.WNOWAIT)
    assert "was killed" not in capsys.readouterr().err


@pytest.mark.parametrize(("how", "workers"), [("killed", 0), ("rank", 4)])
def test_a_task_that_kills_the_whole_run_runs_last_and_then_fails(how, workers, tmp_path):
    root = toy.write_inputs(tmp_path)
    assert run(root, how, workers)[0] == -9
    assert run(root, how, workers)[0] == -9
    code, printed = run(root, how, workers)
    assert (code, "Two runs died while it was in flight" in printed) == (1, True), printed
    assert toy.results(root) == paced.without_the_fatal_task()
    assert paced.calls(root).count(FATAL) == 2
    toy.run(root)  # as with more memory
    assert toy.results(root) == toy.undisturbed()
    assert not os.listdir(toy.folder(root).scratch)


@given(st.integers(1, 300), st.randoms())
def test_of_many_in_flight_only_the_fatal_one_fails(n_workers, rng):
    """The worst case: it always starts at once with as many other suspects as it may."""
    innocent = [str(number) for number in range(n_workers - 1)]
    with tempfile.TemporaryDirectory() as name:
        room, n_runs = n_workers, 0
        while not Deaths(Path(name)).is_fatal("fatal"):
            for number, key in enumerate(["fatal", *rng.sample(innocent, room - 1)]):
                activity.announce(f"{name}/busy-{number}", "task", number, key)
            deaths, n_runs = Deaths(Path(name)), n_runs + 1
            assert not any(map(deaths.is_fatal, innocent))
            room = deaths.room("fatal")
    assert 2 <= n_runs <= 5  # well within the job script's ten requeues


@pytest.mark.parametrize("content", ["", "[1]", '{"a": 1}', '{"a": [1, true, 3]}'])
def test_a_damaged_record_of_deaths_costs_nothing(content, tmp_path):
    root = toy.write_inputs(tmp_path)
    toy.folder(root).create()
    (toy.folder(root).scratch / "deaths.json").write_text(content)
    toy.run(root)
    assert toy.results(root) == toy.undisturbed()
