"""The store's toy study in the place of `hpcconn run`, slow enough for a fault to strike.

python -m tests.cluster.paced run FOLDER/HOW, where HOW is a key of ENDS, "rank-frozen" or "none"
"""

import ctypes
import os
import signal
import socket
import time
from dataclasses import replace
from functools import partial

from hpcconn.engine.mpi import World
from hpcconn.engine.session import open_session
from tests.engine import toy as command
from tests.store import toy

FATAL_TASK = ("weights", "b", 0)
_TASK_SECONDS = 0.3


def _kill_the_rank():
    """As a limit does that ends all of a job's processes on a host."""
    os.kill(os.getppid(), signal.SIGKILL)
    toy.die()


ENDS = {"killed": toy.die, "crash": partial(ctypes.string_at, 0), "rank": _kill_the_rank}


def _slowly(root, how, name, function, **arguments):
    with open(root / f"calls-{socket.gethostname()}", "a") as file:
        file.write(f"{name}\n")
    if name == FATAL_TASK and how in ENDS:
        ENDS[how]()
    if how == "rank-frozen" and calls(root).count(str(name)) == 1 and name == FATAL_TASK:
        os.kill(os.getppid(), signal.SIGSTOP)
    time.sleep(_TASK_SECONDS)
    return function(**arguments)


def _paced(tasks, root, how):
    for task in tasks:
        yield replace(
            task,
            function=partial(_slowly, root, how, task.name, task.function),
            former_name=task.key_name,
            then=task.then and (lambda output, then=task.then: _paced(then(output), root, how)),
        )


def calls(root):
    """The tasks that have started, once for each start."""
    return [line for file in root.glob("calls-*") for line in file.read_text().splitlines()]


def without_the_fatal_task():
    """What `toy.results` gives if it fails."""
    missing = [FATAL_TASK, ("matrix", "b", 0, 0), ("matrix", "b", 0, 1), ("total",)]
    return {name: output for name, output in toy.undisturbed().items() if name not in missing}


def run(root, how, workers=None, ranks=None, stop_file=None):
    world = World(ranks)
    if world.rank > 0:
        return world.serve()
    with (
        world.coordinating(),
        open_session(toy.folder(root), world, workers, stop_file) as session,
    ):
        scheduler = session.begin({})
        graph = scheduler.run(lambda: _paced(toy.tasks(root, toy.DEFAULT), root, how))
        session.raise_failures(graph)
        session.journal.end("done")


if __name__ == "__main__":
    from tests.cluster import paced  # by the name under which workers find the tasks

    command.main(paced.run)
