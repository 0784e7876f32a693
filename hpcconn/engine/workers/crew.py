"""Hands calls to workers, and hands them over when a worker falls silent.

A thread does this, so that no worker waits while the coordinator plans or writes. That thread
touches no file, since a mount may hang.
"""

import os
import queue
import threading
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from hpcconn.engine.worker import Outcome
from hpcconn.engine.workers.process import Answer, Beat
from hpcconn.errors import InputError

BEATS_A_SILENCE = 10
_SILENCE_SECONDS = 120
# A call that stalls wherever it goes, as on a file that is on tape, must not take every worker.
_MOST_COPIES = 3

# A worker's number, and what it says
Hear = Callable[[int, Answer | Beat], None]


def silence_seconds() -> float:
    """How long a worker may give no sign before its call goes to another."""
    text = os.environ.get("HPCCONN_SILENCE_SECONDS") or str(_SILENCE_SECONDS)
    if not text.isdecimal() or not int(text):
        raise InputError(f"HPCCONN_SILENCE_SECONDS is {text!r}. Give whole seconds, such as 300.")
    return int(text)


class Link(Protocol):
    """The way to the workers, which are numbered like `hosts`. None of its calls may block."""

    hosts: list[str]

    def send(self, worker: int, job: bytes) -> None: ...

    def interrupt(self, worker: int) -> None:
        """Have it drop its call."""

    def listen(self, hear: Hear) -> float:
        """Pass on what has come. Returns the seconds after which to ask again."""


@dataclass(eq=False)
class Order:
    """A call. It goes to none of `hosts`, which have had it, while there are others."""

    number: int
    name: str
    job: bytes
    hosts: set[str] = field(default_factory=set)
    has_failed: bool = False
    is_settled: bool = False


@dataclass(eq=False)
class _Worker:
    number: int
    host: str
    order: Order | None = None
    # On the crew's clock: its last sign of life, and of progress
    heard: float = 0.0
    advanced: float = 0.0
    is_silent: bool = False


class Crew:
    """`events` gives each order's first answer, texts for the user, and the thread's crash."""

    def __init__(self, link: Link, silence: float) -> None:
        # No SimpleQueue: its `get` can miss a short timeout, and then waits for the next item.
        self.events: queue.Queue[tuple[int, bytes] | str | BaseException] = queue.Queue()
        self.link, self._silence = link, silence
        self._workers = [_Worker(*each) for each in enumerate(link.hosts)]
        # The last one is taken first, so that few local processes start for few calls.
        self._idle = self._workers[::-1]
        self._sound_hosts = set(link.hosts)
        self._waiting: deque[Order] = deque()
        self._clock, self._is_interrupted = 0.0, False
        self._inbox: queue.Queue[Callable[[], None] | None] = queue.Queue()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def size(self) -> int:
        return len(self._workers)

    def unheard(self) -> dict[int, str]:
        """The hosts of the workers that give no sign of life, by worker.

        Nothing is sent to those: MPI may crash on a connection that has timed out.
        """
        since = self._clock - self._silence
        return {each.number: each.host for each in self._workers if each.heard < since}

    def submit(self, order: Order) -> None:
        self._inbox.put(lambda: self._waiting.append(order))

    def interrupt(self) -> None:
        self._inbox.put(self._interrupt)

    def keep(self, size: int) -> None:
        """Use only the first `size` workers. None may be busy."""
        self._workers = self._workers[:size]
        self._inbox.put(self._sort_workers)

    def tick(self, seconds: float) -> None:
        """Count time in which the coordinator was sound. A long gap says nothing of workers."""
        self._clock += min(seconds, self._silence / BEATS_A_SILENCE)
        self._inbox.put(self._find_silent)

    def close(self) -> None:
        self._inbox.put(None)
        self._thread.join(self._silence)

    def _run(self) -> None:
        try:
            while True:
                pause = self.link.listen(self._hear_later)
                try:
                    action = self._inbox.get(timeout=pause)
                except queue.Empty:
                    continue
                if action is None:
                    return
                action()
                self._hand_out()
        except BaseException as error:
            self.events.put(error)

    def _hear_later(self, number: int, message: Answer | Beat) -> None:
        self._inbox.put(lambda: self._hear(number, message))

    def _hear(self, number: int, message: Answer | Beat) -> None:
        if number >= self.size:
            return
        worker = self._workers[number]
        worker.heard = self._clock
        if isinstance(message, Beat) and worker.order and not message.has_advanced:
            return
        worker.advanced = self._clock
        if isinstance(message, Answer) and (order := worker.order):
            worker.order = None
            self._idle.append(worker)
            self._settle(order, message)
        if worker.is_silent:
            worker.is_silent = False
            self._sort_workers()
            if not any(other.is_silent and other.host == worker.host for other in self._workers):
                self.events.put(f"The workers on {worker.host} answer again.")

    def _settle(self, order: Order, answer: Answer) -> None:
        """One failure may be its host's, so a sound copy may go on. A second one counts."""
        if order.is_settled:
            return
        if answer.is_done or order.has_failed or not self._has_sound_copy(order):
            order.is_settled = True
            self.events.put((order.number, answer.outcome))
        else:
            order.has_failed = True

    def _has_sound_copy(self, order: Order) -> bool:
        holders = (each for each in self._workers if each.order is order)
        return order in self._waiting or not all(each.is_silent for each in holders)

    def _find_silent(self) -> None:
        overdue = [
            worker
            for worker in self._workers
            if not worker.is_silent and self._clock - worker.advanced > self._silence
        ]
        for worker in overdue:
            worker.is_silent = True
        if overdue:
            self._sort_workers()
        for worker in overdue:
            if worker.order and not worker.order.is_settled:
                self._hand_over(worker.order, worker.host)

    def _hand_over(self, order: Order, host: str) -> None:
        lost = self.unheard()
        n_stalled = sum(each.order is order and each.number not in lost for each in self._workers)
        may_copy = n_stalled < _MOST_COPIES
        if may_copy and not self._has_sound_copy(order):
            self._waiting.appendleft(order)
        goes = may_copy and self._sound_hosts
        self.events.put(
            f"{order.name} on {host} has given no sign for {self._silence:.0f} s. "
            + ("It goes to another worker." if goes else "The run waits for it.")
        )

    def _sort_workers(self) -> None:
        sound = [worker for worker in self._workers if not worker.is_silent]
        self._idle = [worker for worker in reversed(sound) if worker.order is None]
        self._sound_hosts = {worker.host for worker in sound}

    def _hand_out(self) -> None:
        passed_over = []
        while self._waiting and (self._idle or self._is_interrupted):
            order = self._waiting.popleft()
            if self._is_interrupted:
                self._settle(order, Answer.of(Outcome("dropped")))
            elif order.is_settled:
                continue
            elif worker := self._idle_worker_for(order):
                self._idle.remove(worker)
                worker.order = order
                order.hosts.add(worker.host)
                self.link.send(worker.number, order.job)
            else:
                passed_over.append(order)
        self._waiting.extendleft(reversed(passed_over))

    def _idle_worker_for(self, order: Order) -> _Worker | None:
        shunned = set() if order.hosts >= self._sound_hosts else order.hosts
        return next((each for each in reversed(self._idle) if each.host not in shunned), None)

    def _interrupt(self) -> None:
        self._is_interrupted = True
        for worker in set(range(self.size)).difference(self.unheard()):
            self.link.interrupt(worker)
