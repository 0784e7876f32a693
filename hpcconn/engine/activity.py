"""What each worker is busy with. It says so itself, in a file, before it can hang or be killed."""

import os
import socket
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

_RECORD_BYTES = 1024
_STARTING = 10  # s that a healthy worker may take to say what it has


@dataclass(frozen=True)
class InFlight:
    """A call that was handed out. `host` is None while no worker says that it has it."""

    task: str
    seconds: float
    host: str | None

    def __str__(self) -> str:
        age = f"{self.seconds:.0f} s" if self.seconds < 120 else f"{self.seconds / 60:.0f} min"
        if self.host is None:
            silence = ", and no worker reports it" if self.seconds > _STARTING else ""
            return f"{self.task} (handed out {age} ago{silence})"
        return f"{self.task} ({age} on {self.host})"


def listed(calls: Sequence[InFlight], at_most: int) -> str:
    more = f", and {len(calls) - at_most} more" if calls[at_most:] else ""
    return ", ".join(map(str, calls[:at_most])) + more


def hosts_listed(hosts: Iterable[str]) -> str:
    names = sorted(set(hosts))
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more hosts" if names[8:] else "")


def worker_file(scratch: Path) -> str:
    return f"{scratch}/busy-{socket.gethostname()}-{os.getpid()}"


def announce(file: str, task: str = "", number: int = -1, key: str = "") -> None:
    """Say that this process starts the run's call `number`, or by default that it is idle."""
    lines = [" ".join(task[:100].split()), socket.gethostname(), number, time.time(), key, ""]
    record = "\n".join(map(str, lines)).encode(errors="replace").ljust(_RECORD_BYTES)
    # In place, so that it needs no free space; reopened, so that NFS shows it to others.
    with suppress(OSError):
        descriptor = os.open(file, os.O_WRONLY | os.O_CREAT, 0o666)
        try:
            os.write(descriptor, record)
        finally:
            os.close(descriptor)


def started(scratch: Path) -> dict[int, InFlight]:
    """The calls that workers are busy with, by number, oldest first."""
    found = {number: call for number, _, call in _announced(scratch)}
    return dict(sorted(found.items(), key=lambda item: -item[1].seconds))


def keys(scratch: Path) -> set[str]:
    return {key for _, key, _ in _announced(scratch)}


def forget(scratch: Path) -> None:
    for file in _worker_files(scratch):
        with suppress(OSError):
            file.unlink()


def _announced(scratch: Path) -> Iterator[tuple[int, str, InFlight]]:
    for file in _worker_files(scratch):
        with suppress(OSError, ValueError):
            task, host, number, since, key, _ = file.read_text("utf-8").split("\n")
            if task:
                yield int(number), key, InFlight(task, max(0, time.time() - float(since)), host)


def _worker_files(scratch: Path) -> list[Path]:
    with suppress(OSError):
        return list(scratch.glob("busy-*"))
    return []
