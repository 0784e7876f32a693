"""Workers on this host."""

import socket
import time
from functools import partial
from pathlib import Path

from hpcconn.engine import activity
from hpcconn.engine.workers.crew import BEATS_A_SILENCE, Hear
from hpcconn.engine.workers.process import Answer, WorkerProcess


class LocalWorkers:
    """A `crew.Link` to `size` child processes."""

    def __init__(self, size: int, scratch: Path, silence: float) -> None:
        self.hosts = [socket.gethostname()] * size
        self._processes = [
            WorkerProcess(f"{activity.worker_file(scratch)}-{n}", partial(self._reply, n))
            for n in range(size)
        ]
        self._beat_seconds, self._next_beat = silence / BEATS_A_SILENCE, 0.0

    def send(self, worker: int, job: bytes) -> None:
        self._processes[worker].start(job)

    def interrupt(self, worker: int) -> None:
        self._processes[worker].interrupt()

    def listen(self, hear: Hear) -> float:
        self._hear = hear
        if time.monotonic() > self._next_beat:
            self._next_beat = time.monotonic() + self._beat_seconds
            for number, process in enumerate(self._processes):
                hear(number, process.beat())
        return self._beat_seconds

    def keep(self, size: int) -> None:
        """End all but the first `size` processes."""
        for process in self._processes[size:]:
            process.dismiss()
        for process in self._processes[size:]:
            process.wait()

    def _reply(self, number: int, answer: Answer) -> None:
        self._hear(number, answer)
