"""Before any work, the ranks show that they see what the coordinator sees."""

import os
import queue
import socket
import threading
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import TypeVar

from hpcconn.engine.activity import hosts_listed
from hpcconn.engine.fingerprints import fingerprint, input_stamp
from hpcconn.store.files import digest_file, digest_text
from hpcconn.store.folder import ResultsFolder
from hpcconn.store.patience import if_present, patiently, remove
from hpcconn.store.sharing import share
from hpcconn.version import __version__

T = TypeVar("T")

_PACKAGE = Path(__file__).parents[1]
_UNREADABLE = "unreadable"
_MOUNT_IT = "Keep it on a file system that all nodes mount at this path; an image needs --bind."


@dataclass(frozen=True)
class Roll:
    """What the coordinator sees: a `proof` that it has just made, and the stamps of `inputs`."""

    folder: ResultsFolder
    proof: Path
    code: str
    inputs: dict[Path, list[list[int]] | None]
    silence: float  # s that a look at a file may take


@dataclass
class Answer:
    """`digests` are of the inputs that look different on `host`, as equal copies may."""

    host: str
    problems: list[str] = field(default_factory=list)
    digests: dict[Path, str] = field(default_factory=dict)
    hangs: bool = False


@contextmanager
def posted(folder: ResultsFolder, inputs: Iterable[Path], silence: float) -> Iterator[Roll]:
    """On the coordinator."""
    # The name is new, so that no node can answer from its cache.
    proof = folder.scratch / f"roll-{uuid.uuid4().hex}.flag"
    patiently(proof.touch)
    share(proof)
    try:
        stamps = {path: _stamps(path) for path in set(inputs)}
        yield Roll(folder, proof, _code_digest(), stamps, silence)
    finally:
        with suppress(OSError):
            remove(proof)


def answer(roll: Roll, with_inputs: bool) -> Answer:
    """On any other rank."""
    found = Answer(socket.gethostname())
    if _code_digest() != roll.code:
        found.problems.append(
            f"The hpcconn in {_PACKAGE} (version {__version__}) is not the code that the "
            "coordinator runs. Start all ranks from one installation or image."
        )
    try:
        found.problems += _within(roll.silence, lambda: list(_folder_problems(roll)))
        for path, stamps in roll.inputs.items() if with_inputs else ():
            if _within(roll.silence, partial(_stamps, path)) != stamps:
                found.digests[path] = _digest(path)
    except queue.Empty:
        found.hangs = True
    return found


def _within(seconds: float, look: Callable[[], T]) -> T:
    """Raises queue.Empty after that time. An executor would wait for a hung thread at exit."""
    seen: queue.Queue[T] = queue.Queue()
    threading.Thread(target=lambda: seen.put(look()), daemon=True).start()
    return seen.get(timeout=seconds)


def problems(answers: Iterable[Answer]) -> list[str]:
    """On the coordinator: each problem once, after the hosts that have it."""
    hosts, digest_here = defaultdict(set), cache(_digest)
    for each in answers:
        wrong = sorted(path for path, digest in each.digests.items() if digest != digest_here(path))
        for text in [*each.problems, *_input_problems(wrong, each.digests)]:
            hosts[text].add(each.host)
    return [f"On {hosts_listed(names)}: {text}" for text, names in hosts.items()]


def _folder_problems(roll: Roll) -> Iterator[str]:
    root = roll.folder.root
    try:
        if if_present(os.stat, roll.proof) is None:
            state = "is another folder than the coordinator's" if root.exists() else "is not there"
            yield f"The results folder {root} {state}. {_MOUNT_IT}"
        elif not os.access(roll.folder.scratch, os.W_OK):
            yield f"The results folder {root} cannot be written. Name one that all nodes can write."
    except OSError as error:
        yield f"The results folder {root} cannot be reached ({error.strerror}). Check its mount."


def _input_problems(wrong: list[Path], digests: dict[Path, str]) -> Iterator[str]:
    if wrong:
        states = {"absent": "is not there", _UNREADABLE: "cannot be read"}
        state = states.get(digests[wrong[0]], "is not what the coordinator sees")
        more = f", and {len(wrong) - 1} more differ" if wrong[1:] else ""
        yield f"The input {wrong[0]} {state}{more}. {_MOUNT_IT}"


def _stamps(path: Path) -> list[list[int]] | None:
    with suppress(OSError):
        return input_stamp(path)
    return None


def _digest(path: Path) -> str:
    with suppress(OSError):
        return fingerprint(path)[1]
    return _UNREADABLE


def _code_digest() -> str:
    """A version alone would not tell two checkouts apart."""
    return digest_text("".join(digest_file(file) for file in sorted(_PACKAGE.rglob("*.py"))))
