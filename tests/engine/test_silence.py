"""A silent worker's task goes to another, a busy one's does not, and a late copy does no harm."""

import os
import pickle
import queue
import signal
import threading
import time
from pathlib import Path

import psutil
import pytest

from hpcconn.engine.mpi import World
from hpcconn.engine.session import open_session
from hpcconn.engine.task import Need, Task
from hpcconn.engine.worker import Outcome
from hpcconn.engine.workers.crew import Crew, Order
from hpcconn.engine.workers.process import Answer, Beat
from hpcconn.errors import InputError
from tests.engine.toy import wait_for
from tests.store import toy


@pytest.fixture(autouse=True)
def short_silence(monkeypatch):
    monkeypatch.setenv("HPCCONN_SILENCE_SECONDS", "2")


def freeze_once(marker, late_value):
    if os.path.exists(marker):
        return {"value": 1}
    Path(marker).write_text(str(os.getpid()))
    os.kill(os.getpid(), signal.SIGSTOP)
    return {"value": late_value}


def double(first):
    return {"value": 2 * first["value"]}


@pytest.mark.parametrize(("late_value", "n_again"), [(1, 0), (5, 1)], ids=["equal", "other CPU"])
def test_a_late_copy_changes_no_result(late_value, n_again, tmp_path, capsys):
    """One with other bytes is taken for damage, and is never read."""
    marker = tmp_path / "frozen"
    first = Task(("first",), freeze_once, {"marker": str(marker), "late_value": late_value})
    second = Task(("second",), double, {"first": Need(first.name)})
    with open_session(toy.folder(tmp_path), World(), 2, None) as session:
        scheduler, journal = session.begin({}), session.journal
        scheduler.run(lambda: [first])
        file = journal.folder.data / journal.current[first.name].path
        written, content = file.stat().st_ino, file.read_bytes()
        os.kill(int(marker.read_text()), signal.SIGCONT)
        wait_for(lambda: file.stat().st_ino != written)
        scheduler.run(lambda: [first, second])
        assert journal.open(journal.current[second.name])["value"] == 2
    assert (scheduler.n_computed, file.read_bytes()) == (2 + n_again, content)
    assert "has given no sign for 2 s. It goes to another worker" in capsys.readouterr().err


def test_a_run_ends_without_its_frozen_worker(tmp_path):
    task = Task(("first",), freeze_once, {"marker": str(tmp_path / "frozen"), "late_value": 1})
    with open_session(toy.folder(tmp_path), World(), 2, None) as session:
        assert session.begin({}).run(lambda: [task]).nodes[task.name].state == "done"
    wait_for(lambda: not psutil.pid_exists(int((tmp_path / "frozen").read_text())))
    assert not list(tmp_path.rglob("*.part"))


def spin(seconds):
    """One long call that keeps the interpreter's lock, as a library's may."""
    started = time.monotonic()
    sum(range(10**6))
    sum(range(int(10**6 * seconds / (time.monotonic() - started))))
    while time.monotonic() < started + seconds:
        pass
    return {"value": 1}


def test_a_busy_worker_is_not_silent(tmp_path, capsys):
    with open_session(toy.folder(tmp_path), World(), 2, None) as session:
        session.begin({}).run(lambda: [Task(("long",), spin, {"seconds": 5})])
    assert "no sign" not in capsys.readouterr().err


@pytest.mark.parametrize("text", ["0", "2 min", "-5"])
def test_a_bad_silence_is_named(text, tmp_path, monkeypatch):
    monkeypatch.setenv("HPCCONN_SILENCE_SECONDS", text)
    with pytest.raises(InputError, match=f"HPCCONN_SILENCE_SECONDS is '{text}'"):
        toy.run(toy.write_inputs(tmp_path), workers=1)
    assert not (tmp_path / "results").exists()


class Stage:
    """A link on which the test plays the workers."""

    def __init__(self, *hosts):
        self.hosts, self.given, self.interrupted = list(hosts), [], []
        self.crew = Crew(self, 10)
        wait_for(lambda: hasattr(self, "hear"))
        self.crew.submit(Order(0, "task", b"job"))
        self.settle()

    def send(self, worker, _):
        self.given.append(worker)

    def interrupt(self, worker):
        self.interrupted.append(worker)

    def listen(self, hear):
        self.hear = hear
        return 1

    def settle(self):
        self.crew._inbox.put((reached := threading.Event()).set)
        assert reached.wait(60)

    def let_pass(self, seconds, lost=()):
        """Those that hold the task stall, unless they are `lost` and say nothing at all."""
        for _ in range(seconds):
            for worker in set(range(len(self.hosts))) - set(lost):
                self.hear(worker, Beat(has_advanced=False))
            self.crew.tick(1)
            self.settle()

    def answer(self, worker, state):
        self.hear(worker, Answer.of(Outcome(state)))
        self.settle()

    def states(self):
        self.crew.close()
        self.crew.events.put(None)
        events = iter(self.crew.events.get, None)
        return [pickle.loads(event[1]).state for event in events if not isinstance(event, str)]


def test_copies_go_to_other_hosts_and_are_few():
    stage = Stage("a", "a", "a", "b", "b", "c", "d")
    stage.let_pass(100)
    assert [stage.hosts[worker] for worker in stage.given] == ["a", "b", "c"]
    said = [stage.crew.events.get_nowait().partition(" s. ")[2] for _ in stage.given]
    assert said == [*["It goes to another worker."] * 2, "The run waits for it."]
    stage.answer(stage.given[0], "done")
    stage.answer(stage.given[2], "done")
    assert stage.states() == ["done"]


def test_nothing_is_sent_to_a_lost_host():
    stage = Stage("a", "b", "b", "c")
    stage.let_pass(12, lost=[1, 2])
    assert (stage.given, stage.crew.unheard()) == ([0, 3], {1: "b", 2: "b"})
    stage.crew.interrupt()
    stage.settle()
    assert sorted(stage.interrupted) == [0, 3]
    stage.crew.close()


def test_copies_on_lost_hosts_do_not_count():
    """As when a switch fails, and its hosts' last signs came a little apart."""
    stage = Stage("a", "b", "c", "d", "e")
    for n_lost in range(1, 5):
        stage.let_pass(1, lost=range(n_lost))
    stage.let_pass(11, lost=range(4))
    assert stage.given == [0, 1, 2, 3, 4]
    stage.crew.close()


def test_a_waking_hosts_failure_does_not_beat_a_sound_copy():
    stage = Stage("a", "b")
    stage.let_pass(12, lost=[0])
    stage.answer(0, "failed")
    stage.answer(1, "done")
    assert stage.states() == ["done"]


def test_a_task_that_always_waits_and_then_fails_comes_to_an_end():
    stage = Stage("a", "b")
    for worker in range(2):
        stage.let_pass(12)
        stage.answer(worker, "failed")
    assert stage.states() == ["failed"]


def test_a_pause_of_the_whole_job_makes_nobody_silent():
    stage = Stage("a", "b")
    stage.crew.tick(3600)
    stage.settle()
    assert (stage.given, stage.crew.unheard()) == ([0], {})
    with pytest.raises(queue.Empty):
        stage.crew.events.get_nowait()
    stage.crew.close()
