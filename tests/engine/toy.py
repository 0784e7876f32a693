"""A stand-in for `hpcconn run` that starts quickly: the real engine on one task that misbehaves.

python -m tests.engine.toy run [--workers N] FOLDER/KIND
"""

import argparse
import ctypes
import os
import signal
import sys
import time
from pathlib import Path

from hpcconn.engine import launcher, pool, signals, supervision
from hpcconn.engine.mpi import World
from hpcconn.engine.session import open_session
from hpcconn.engine.task import Task
from hpcconn.errors import HpcconnError
from hpcconn.store.folder import ResultsFolder

TOY = [sys.executable, "-m", "tests.engine.toy"]


def misbehave(kind, folder):
    if kind in ("deaf", "locked"):  # as in a library's long call, which no signal ends
        signal.pthread_sigmask(signal.SIG_BLOCK, signals.STOP_SIGNALS)
    Path(folder, "began").touch()
    if kind == "killed":
        os.kill(os.getpid(), signal.SIGKILL)
    elif kind == "rank-killed":
        os.kill(os.getppid(), signal.SIGKILL)
        time.sleep(100)
    elif kind == "frozen":
        os.kill(os.getpid(), signal.SIGSTOP)
    elif kind == "segfault":
        ctypes.string_at(0)
    elif kind == "locked":
        ctypes.PyDLL(None).sleep(100)  # which keeps the interpreter's lock
    elif kind != "quick":
        time.sleep(100)
    return {"value": 1}


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def run(folder, kind, workers=None, ranks=None, stop_file=None):
    world = World(ranks)
    if world.rank > 0:
        return world.serve()
    results = ResultsFolder(folder / "results")
    inputs = [folder / "input"]
    with (
        world.coordinating(),
        open_session(results, world, workers, stop_file, inputs=inputs) as session,
    ):
        tasks = [Task(("stuck", "s01"), misbehave, {"kind": kind, "folder": str(folder)})]
        scheduler = session.begin({})
        if kind == "coordinator-segfault":
            ctypes.string_at(0)
        if kind == "coordinator-bug":  # while a worker is busy
            tasks[0].arguments["kind"] = "deaf"
            session.pool._should_stop = lambda: (folder / "began").exists() and {}["no such key"]
        session.raise_failures(scheduler.run(lambda: tasks))
        session.journal.end("done")


def main(run=run):
    parser = argparse.ArgumentParser()
    parser.add_argument("study", type=Path)
    parser.add_argument("--stop-file")
    for name in ("--workers", "--ranks"):
        parser.add_argument(name, type=int)
    options = vars(parser.parse_args(sys.argv[2:]))
    study = options.pop("study")
    signals.catch_signals()
    try:
        run(study.parent, study.name, **options)
    except HpcconnError as error:
        print(f"hpcconn: {error}", file=sys.stderr)
        launcher.leave(error.exit_code)
    launcher.leave(0)


if __name__ == "__main__":
    from tests.engine.toy import main  # by the name under which workers find the task

    pool._GRACE_SECONDS = supervision._IN_FLIGHT_SECONDS = 0.5
    main()
