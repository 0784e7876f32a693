"""A study of a few tiny tasks for the real engine and store, and what an undisturbed run stores."""

import os
import signal
import tempfile
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path

import numpy as np

from hpcconn.engine.inspection import inspect
from hpcconn.engine.mpi import World
from hpcconn.engine.session import open_session
from hpcconn.engine.signals import catching_signals
from hpcconn.engine.task import Need, Task
from hpcconn.errors import InputError
from hpcconn.store.chunks import PIECE, Chunk
from hpcconn.store.folder import OUTPUT, ResultsFolder
from hpcconn.store.journal import Journal

SUBJECTS = ("a", "b", "c")


@dataclass(frozen=True)
class Settings:
    """`gains` are those of two bands, so that swapping them swaps the bands' files."""

    offset: int = 0
    gains: tuple[int, int] = (1, 2)
    threshold: int = 3


DEFAULT = Settings()


def look(file):
    return {"size": len(file.read_bytes())}


def load(file, offset):
    return {"values": np.frombuffer(file.read_bytes(), np.uint8) + float(offset)}


def grid(loaded):
    return {"n": PIECE + int(sum(each["values"].sum() for each in loaded)) % 7 + 1}


def weights(loaded, gain):
    return {"weight": gain * loaded["values"].sum()}


def matrix(weight, start, stop):
    return weight["weight"] + np.arange(start, stop, dtype=np.float32)[None]


def total(chunks, threshold, extra):
    sums = [float(chunk.read().sum()) for chunk in chunks]
    return {"sums": np.array(sums) + threshold, "extra": extra.read_text()}


def tasks(root, settings):
    def later(shared):
        chunks = []
        for subject in SUBJECTS:
            for band in range(2):
                arguments = {"weight": Need(("weights", subject, band))}
                for index in range(2):
                    chunks.append(Need(name := ("matrix", subject, band, index)))
                    yield Task(name, matrix, arguments, chunk=Chunk(index, PIECE, shared["n"]))
        arguments = {"chunks": chunks, "threshold": settings.threshold, "extra": root / "extra"}
        yield Task(("total",), total, arguments)

    for subject in SUBJECTS:
        yield Task(("load", subject), load, {"file": root / subject, "offset": settings.offset})
    yield Task(("grid",), grid, {"loaded": [Need(("load", s)) for s in SUBJECTS]}, then=later)
    for band, gain in enumerate(settings.gains):
        for subject in SUBJECTS:
            arguments = {"loaded": Need(("load", subject)), "gain": gain}
            yield Task(("weights", subject, band), weights, arguments)


def write_inputs(root, edition=0):
    root.mkdir(exist_ok=True)
    for name in (*SUBJECTS, "extra"):
        text = name * 5 + "!" * edition * (name == "b")
        if not (root / name).exists() or (root / name).read_text() != text:
            (root / name).write_text(text)
    return root


def folder(root):
    return ResultsFolder(root / "results")


def run(root, settings=DEFAULT, workers=0):
    """As `hpcconn run` does. Returns how many tasks were computed."""
    with catching_signals(), open_session(folder(root), World(), workers, None) as session:
        looks = [Task(("look", name), look, {"file": root / name}) for name in SUBJECTS]
        _, problems = inspect(looks, session.pool, session.fingerprints, session.journal.inspected)
        if problems:
            raise InputError(*problems)
        scheduler = session.begin({"settings": asdict(settings)})
        session.raise_failures(scheduler.run(lambda: tasks(root, settings)))
        session.journal.end("done")
    return scheduler.n_computed


def killed(action):
    """Call `action` in a child, which it may end with `die`. Returns whether it did.

    A killed run's sentinel still writes in the folder. It has ended once it has closed stderr.
    """
    reading, writing = os.pipe()
    if not (child := os.fork()):
        code = 1
        try:
            os.dup2(writing, 2)
            action()
            code = 0
        finally:
            os._exit(code)
    os.close(writing)
    with open(reading, "rb") as stderr:
        stderr.read()
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert code in (0, -signal.SIGKILL)
    return code != 0


def die(*_):
    os.kill(os.getpid(), signal.SIGKILL)


def on_disk(root):
    """The bytes of every task's file, by its path."""
    data = folder(root).data
    files = {str(path.relative_to(data)): path for path in data.rglob("*")}
    return {name: path.read_bytes() for name, path in files.items() if OUTPUT.fullmatch(name)}


def results(root):
    """The path and bytes of each output of the latest run, by task."""
    journal = Journal.read(folder(root))
    return {
        name: (record.path, (journal.folder.data / record.path).read_bytes())
        for name, record in journal.current.items()
    }


@cache
def undisturbed(settings=DEFAULT, edition=0):
    with tempfile.TemporaryDirectory() as name:
        run(write_inputs(Path(name), edition), settings)
        return results(Path(name))


def needed(settings=DEFAULT, edition=0):
    """What `on_disk` gives after an undisturbed run."""
    return dict(undisturbed(settings, edition).values())


def identities(root):
    """What tells each recorded file from one that was written again."""
    journal = Journal.read(folder(root))
    files = {name: journal.folder.data / name for name in journal.stored}
    return {n: (p.stat().st_ino, p.stat().st_mtime_ns) for n, p in files.items() if p.exists()}
