"""Workers behind one interface: local processes, this process, or MPI ranks."""

import itertools
import os
import pickle
import queue
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

from hpcconn.engine import activity, launcher, signals
from hpcconn.engine.activity import InFlight
from hpcconn.engine.signals import Flags
from hpcconn.engine.worker import Job, Outcome, perform
from hpcconn.engine.workers.crew import Crew, Order, silence_seconds
from hpcconn.engine.workers.deaths import Deaths
from hpcconn.engine.workers.local import LocalWorkers
from hpcconn.errors import RunFailed, RunStopped
from hpcconn.store.files import digest_text

_GRACE_SECONDS = 15.0
_POLL_SECONDS = 0.2

# A token of the caller's, a function and its arguments
Call = tuple[object, Callable[..., object], tuple[object, ...]]


@dataclass
class _Handed:
    token: object
    job: Job
    since: float = 0.0
    hosts: set[str] = field(default_factory=set)  # those that have had it


class Pool:
    """Keeps the workers busy, and turns a stop request into an exception.

    A call whose worker dies runs again last, and fails if that happens twice.

    n_done: the calls that gave something to keep.
    is_cut_short: a fault ends the run, which a new start may get past.
    has_lost_work: a worker died or fell silent, and may have left a file unfinished.
    """

    def __init__(self, crew: Crew | None, flags: Flags, should_stop: Callable[[], str]) -> None:
        self.n_done = 0
        self.is_cut_short = self.has_lost_work = False
        self.deaths = Deaths(flags.scratch)
        self.say: Callable[[str], None] = lambda text: print(text, file=sys.stderr)
        self._crew, self._flags, self._should_stop = crew, flags, should_stop
        self._ready: deque[tuple[int, Outcome]] = deque()
        self._numbers = itertools.count()
        # By the call's number
        self._in_flight: dict[int, _Handed] = {}
        self._dropped: dict[int, _Handed] = {}
        self._room_of_suspects: dict[int, int] = {}
        self._postponed: deque[_Handed] = deque()
        self._polled = 0.0
        self._deadline: float | None = None

    @property
    def size(self) -> int:
        return self._crew.size if self._crew else 0

    def keep(self, size: int) -> None:
        """Between calls of `outcomes`: go on with fewer local workers."""
        if self._crew and isinstance(self._crew.link, LocalWorkers):
            self._crew.keep(size)
            self._crew.link.keep(size)

    def outcomes(
        self,
        next_call: Callable[[], Call | None],
        name: Callable[[Any], str],
        key: Callable[[Any], str] | None = None,
    ) -> Iterator[tuple[Any, Outcome]]:
        """Run calls until `next_call` has none and none is in flight. Yields (token, outcome).

        `name` gives what users know a token's call by. `key` tells it from all others, in later
        runs too; by default the name does.
        """

        def calls() -> Iterator[_Handed]:
            for token, function, arguments in iter(next_call, None):
                number, known_as = next(self._numbers), digest_text((key or name)(token))
                yield _Handed(token, Job(number, name(token), known_as, function, arguments))

        self._postponed.clear()
        while True:
            self._poll()
            while not signals.stop.reason and (call := self._next_to_start(calls())):
                self._submit(call)
            if not self._in_flight:
                break
            if finished := self._collect():
                yield finished
        self.raise_if_stopped()

    def in_flight(self) -> list[InFlight]:
        """The calls that workers have started, oldest first, and then those that wait."""
        handed_out, now = self._in_flight.copy(), time.monotonic()
        started = activity.started(self._flags.scratch) if handed_out else {}
        return [call for number, call in started.items() if number in handed_out] + [
            InFlight(call.job.name, now - call.since, None)
            for number, call in handed_out.items()
            if number not in started
        ]

    def first_unfinished(self) -> str:
        """The name of the oldest call that was dropped or is in flight; "" if there is none."""
        calls = self._in_flight | self._dropped
        return calls[min(calls)].job.name if calls else ""

    def raise_if_stopped(self) -> None:
        if reason := signals.stop.reason or self._should_stop():
            raise RunStopped(f"Stopped by {reason}. The same command resumes.")

    def drain(self) -> None:
        """Have the workers drop what they hold, and wait a little for them."""
        signals.stop.reason = signals.stop.reason or ("an error" if self._in_flight else "")
        try:
            while self._in_flight and not self.is_cut_short:
                self._poll()
                self._collect()
        except (RunStopped, RunFailed):
            self.has_lost_work = True

    def _next_to_start(self, calls: Iterator[_Handed]) -> _Handed | None:
        # Two calls a worker, so that none waits for the coordinator.
        if len(self._in_flight) >= min([max(1, 2 * self.size), *self._room_of_suspects.values()]):
            return None
        for call in calls:
            if call.job.key not in self.deaths:
                return call
            self._postponed.append(call)
        if self._postponed and len(self._in_flight) < self.deaths.room(self._postponed[0].job.key):
            return self._postponed.popleft()
        return None

    def _submit(self, call: _Handed) -> None:
        job, call.since = call.job, time.monotonic()
        if job.number == 0:
            launcher.mark("working")
        self._in_flight[job.number] = call
        if job.key in self.deaths:
            self._room_of_suspects[job.number] = self.deaths.room(job.key)
        if self.deaths.is_fatal(job.key):
            cause = (
                "Two runs died while it was in flight, so this one left it out. "
                f"{signals.MEMORY_ADVICE} Or it may need a longer time limit."
            )
            self._ready.append((job.number, Outcome("failed", cause=cause)))
        elif self._crew:
            self._crew.submit(Order(job.number, job.name, pickle.dumps(job), call.hosts))
        else:
            busy_file = activity.worker_file(self._flags.scratch)
            self._ready.append((job.number, perform(job, busy_file)))

    def _next_outcome(self) -> tuple[int, Outcome] | None:
        if self._ready or not self._crew:
            return self._ready.popleft()
        try:
            event = self._crew.events.get(timeout=_POLL_SECONDS / 2)
        except queue.Empty:
            return None
        if isinstance(event, BaseException):
            self.is_cut_short = True
            raise event
        if isinstance(event, str):
            self.has_lost_work = True
            self.say(event)
            return None
        return event[0], pickle.loads(event[1])

    def _collect(self) -> tuple[object, Outcome] | None:
        if (finished := self._next_outcome()) is None:
            return None
        number, outcome = finished
        call = self._in_flight.pop(number)
        self._room_of_suspects.pop(number, None)
        if outcome.state == "dropped" or (outcome.state == "died" and signals.stop.reason):
            self._dropped[number] = call
            signals.stop.reason = signals.stop.reason or "a signal to a worker"
            return None
        if outcome.state == "died":
            self.has_lost_work = True
            self.deaths.add({call.job.key}, min(self.size, len(self._in_flight) + 1))
            if not self.deaths.is_fatal(call.job.key):
                self.say(f"A worker {outcome.cause} during {call.job.name}, which runs again last.")
                self._postponed.append(call)
                return None
            hint = "Please report it with the log." if outcome.details else signals.MEMORY_ADVICE
            cause = f"Its worker {outcome.cause}, on the second try too. {hint}"
            outcome = replace(outcome, state="failed", cause=cause)
        self.deaths.forget(call.job.key)
        self.n_done += outcome.state == "done" and outcome.value is not None
        return call.token, outcome

    def _poll(self) -> None:
        now = time.monotonic()
        if now - self._polled > _POLL_SECONDS:
            signals.stop.reason = signals.stop.reason or self._should_stop()
            self._look_at_workers(now - self._polled)
            self._polled = now
        if signals.stop.reason and self._deadline is None:
            self._deadline = now + _GRACE_SECONDS
            if self._crew:
                self._crew.interrupt()
        if self._deadline is not None and now > self._deadline:
            self.raise_if_stopped()

    def _look_at_workers(self, seconds: float) -> None:
        if os.path.exists(self._flags.died):
            self.is_cut_short = True
            raise self._death_of_a_rank()
        if self._crew:
            self._crew.tick(seconds)
            if len(unheard := self._crew.unheard()) == self.size:
                self.is_cut_short = True
                hosts = activity.hosts_listed(unheard.values())
                raise RunStopped(f"No worker answers, on {hosts}. The same command resumes.")

    def _death_of_a_rank(self) -> RunFailed:
        if self._flags.log and signals.has_crashed(self._flags.log):
            return RunFailed(f"A rank crashed. Details are in {self._flags.log}")
        calls = self.in_flight()
        calls = [call for call in calls if call.host] or calls
        held = f" In flight: {activity.listed(calls, 8)}." if calls else ""
        return RunFailed(f"A rank died.{held} {signals.OUT_OF_MEMORY_HINT}")


@contextmanager
def pool_of(crew: Crew, flags: Flags, should_stop: Callable[[], str]) -> Iterator[Pool]:
    try:
        pool = Pool(crew, flags, should_stop)
        try:
            yield pool
        finally:
            pool.drain()
    finally:
        crew.close()


@contextmanager
def local_pool(workers: int, flags: Flags, should_stop: Callable[[], str]) -> Iterator[Pool]:
    """`workers` processes, started on first use. With none, tasks run in this process."""
    if workers == 0:

        def look() -> None:
            if reason := should_stop():
                signals.drop_task(reason)

        is_main = threading.current_thread() is threading.main_thread()
        with signals.every(_POLL_SECONDS, look) if is_main else nullcontext():
            yield Pool(None, flags, should_stop)
        return
    silence = silence_seconds()
    link = LocalWorkers(workers, flags.scratch, silence)
    try:
        with pool_of(Crew(link, silence), flags, should_stop) as pool:
            yield pool
    finally:
        link.keep(0)
