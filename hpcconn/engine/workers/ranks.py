"""Workers on MPI ranks. A rank only relays, since a launcher ends the job when a rank dies."""

import os
import queue
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal, Protocol

from hpcconn.engine import activity, signals
from hpcconn.engine.workers.crew import BEATS_A_SILENCE, Hear
from hpcconn.engine.workers.process import Answer, Beat, WorkerProcess
from hpcconn.errors import RunStopped
from hpcconn.store.claim import SILENCE_SECONDS, Pulse

# A job or a word goes to a rank, and a rank answers, beats, or says that it has ended.
Message = bytes | Literal["interrupt", "end"] | Answer | Beat

_COORDINATOR = 0
# MPI has no wait that leaves the core to others, so it is asked again after a pause.
_IDLE_PAUSE, _BUSY_PAUSE = 0.001, 0.05
_DIED_SECONDS = 1.0
_ENDING_SECONDS = 20.0


class Mail(Protocol):
    """Messages between ranks. Neither call waits for the other side."""

    def send(self, rank: int, message: Message) -> None: ...

    def received(self) -> Iterator[tuple[int, Message]]: ...

    @property
    def is_settled(self) -> bool:
        """Whether no message is half way."""


@dataclass(frozen=True)
class Terms:
    """What the coordinator tells the ranks before their first call."""

    hosts: dict[int, str]  # by rank, of those that work
    flags: signals.Flags
    pulse: Pulse
    silence: float


def _pause(last_news: float) -> float:
    """Shorter soon after `last_news` (monotonic s), when the next is likely to follow."""
    return min(_IDLE_PAUSE, (time.monotonic() - last_news) / 10)


class Ranks:
    """On the coordinator: a `crew.Link` to the ranks that work."""

    def __init__(self, mail: Mail, host_by_rank: dict[int, str]) -> None:
        self._mail, self._ranks, self.hosts = mail, list(host_by_rank), list(host_by_rank.values())
        self._worker_by_rank = {rank: worker for worker, rank in enumerate(self._ranks)}
        self._last_news = 0.0

    def send(self, worker: int, job: bytes) -> None:
        self._mail.send(self._ranks[worker], job)
        self._last_news = time.monotonic()

    def interrupt(self, worker: int) -> None:
        self._mail.send(self._ranks[worker], "interrupt")

    def listen(self, hear: Hear) -> float:
        for rank, message in self._mail.received():
            if isinstance(message, Answer | Beat):
                hear(self._worker_by_rank[rank], message)
        return _pause(self._last_news)

    def end(self, lost: dict[int, str]) -> list[str]:
        """Tell the workers to end, but for the `lost`. Returns the hosts of those that stay."""
        staying = {worker: host for worker, host in enumerate(self.hosts) if worker not in lost}
        for worker in staying:
            self._mail.send(self._ranks[worker], "end")
        deadline = time.monotonic() + _ENDING_SECONDS
        while (staying or not (lost or self._mail.is_settled)) and time.monotonic() < deadline:
            for rank, message in self._mail.received():
                if message == "end":
                    del staying[self._worker_by_rank[rank]]
            time.sleep(_IDLE_PAUSE)
        return list((lost | staying).values())


class Relay:
    """On any other rank: runs the coordinator's calls in a child, and vouches for its host.

    It beats only after it has read the results folder, so a hung mount makes it silent too.
    """

    def __init__(self, mail: Mail, terms: Terms) -> None:
        self._mail, self._terms = mail, terms
        self._beat_seconds = terms.silence / BEATS_A_SILENCE
        self._outbox: queue.Queue[Answer | Beat | RunStopped] = queue.Queue()
        self._process = WorkerProcess(activity.worker_file(terms.flags.scratch), self._reply)
        self._ended = threading.Event()

    def serve(self) -> None:
        """Until the coordinator says to end. Raises RunStopped if it falls silent."""
        self._outbox.put(self._process.beat())  # which connects, while both sides are surely there
        threading.Thread(target=self._beat, daemon=True).start()
        try:
            with signals.every(_DIED_SECONDS, self._leave_a_dead_run):
                self._relay()
        finally:
            self._ended.set()
            self._process.dismiss()
            self._process.wait()
        self._mail.send(_COORDINATOR, "end")
        while not self._mail.is_settled:
            list(self._mail.received())
            time.sleep(_IDLE_PAUSE)

    def _relay(self) -> None:
        is_busy, last_news = False, 0.0
        while True:
            for _, message in self._mail.received():
                if message == "end":
                    return
                if isinstance(message, bytes):
                    is_busy = True
                    self._process.start(message)
                else:
                    self._process.interrupt()
            if signals.stop.reason:
                self._process.interrupt()
            with suppress(queue.Empty):
                news = self._outbox.get(timeout=_BUSY_PAUSE if is_busy else _pause(last_news))
                if isinstance(news, RunStopped):
                    raise news
                is_busy = is_busy and isinstance(news, Beat)
                self._mail.send(_COORDINATOR, news)
                last_news = time.monotonic()

    def _leave_a_dead_run(self) -> None:
        if os.path.exists(self._terms.flags.died):
            os._exit(1)

    def _reply(self, answer: Answer) -> None:
        # A host that has lost the folder would fail every call. It keeps quiet instead.
        while not answer.is_done and self._terms.pulse.read() is None:
            if self._ended.wait(self._beat_seconds):
                return
        self._outbox.put(answer)

    def _beat(self) -> None:
        last, n_equal = None, 0
        while n_equal < BEATS_A_SILENCE or n_equal * self._beat_seconds < SILENCE_SECONDS:
            if self._ended.wait(self._beat_seconds):
                return
            if (pulse := self._terms.pulse.read()) is not None:
                last, n_equal = pulse, n_equal + 1 if pulse == last else 0
                self._outbox.put(self._process.beat())
        self._outbox.put(
            RunStopped(
                "The coordinator has fallen silent: its host is down, or has lost the results "
                "folder. Finished work is kept, and the same command resumes."
            )
        )
