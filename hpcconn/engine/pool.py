"""Workers behind one interface: local processes, this process, or MPI ranks."""

import itertools
import os
import queue
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import Any

from hpcconn.engine import activity, signals
from hpcconn.engine.activity import InFlight
from hpcconn.engine.signals import Flags
from hpcconn.engine.worker import Outcome, attempt
from hpcconn.errors import RunFailed, RunStopped
from hpcconn.threads import ONE_THREAD

_GRACE_SECONDS = 15.0

# A token of the caller's, a function and its arguments
Call = tuple[object, Callable[..., object], tuple[object, ...]]


class Pool:
    """Keeps the workers busy, and turns a stop request or a death into an exception.

    `abandoned` is set where workers may still be busy, and must be killed rather than awaited.
    `n_done` counts the calls that gave something to keep.
    """

    def __init__(
        self, executor: Executor | None, size: int, flags: Flags, should_stop: Callable[[], str]
    ) -> None:
        self.size = size
        self.abandoned = False
        self.n_done = 0
        self._executor, self._flags, self._should_stop = executor, flags, should_stop
        self._finished: queue.SimpleQueue[tuple[int, object, Future[Outcome]]] = queue.SimpleQueue()
        self._numbers = itertools.count()
        # By the call's number: its name, and when it was handed out
        self._in_flight: dict[int, tuple[str, float]] = {}
        self._dropped: dict[int, tuple[str, float]] = {}
        self._polled = 0.0
        self._deadline: float | None = None

    def outcomes(
        self,
        next_call: Callable[[], Call | None],
        name: Callable[[Any], str] = lambda _: "reading files",
    ) -> Iterator[tuple[Any, Outcome]]:
        """Run calls until `next_call` has none and none is in flight. Yields (token, outcome).

        `name` gives what users know a token's call by.
        """
        try:
            while True:
                self._poll()
                # Two calls a worker, so that none waits for the coordinator.
                while not signals.stop.reason and len(self._in_flight) < max(1, 2 * self.size):
                    if (call := next_call()) is None:
                        break
                    self._submit(name(call[0]), call)
                if not self._in_flight:
                    break
                if finished := self._collect():
                    yield finished
        except BrokenExecutor:
            self.abandoned = True
            time.sleep(0.2)  # a signal to the whole job may reach the workers first
            if not signals.stop.reason:
                raise self._death("A worker") from None
        self.raise_if_stopped()

    def in_flight(self) -> list[InFlight]:
        """The calls that workers have started, oldest first, and then those that wait."""
        handed_out, now = self._in_flight.copy(), time.monotonic()
        started = activity.started(self._flags.scratch) if handed_out else {}
        return [call for number, call in started.items() if number in handed_out] + [
            InFlight(name, now - since, None)
            for number, (name, since) in handed_out.items()
            if number not in started
        ]

    def first_unfinished(self) -> str:
        """The name of the oldest call that was dropped or is in flight; "" if there is none."""
        calls = self._in_flight | self._dropped
        return calls[min(calls)][0] if calls else ""

    def _death(self, who: str) -> RunFailed:
        if self._flags.log and signals.has_crashed(self._flags.log):
            return RunFailed(f"{who} crashed. Details are in {self._flags.log}")
        calls = self.in_flight()
        calls = [call for call in calls if call.host] or calls
        held = f" In flight: {activity.listed(calls, 8)}." if calls else ""
        return RunFailed(f"{who} died.{held} {signals.OUT_OF_MEMORY_HINT}")

    def raise_if_stopped(self) -> None:
        if reason := signals.stop.reason or self._should_stop():
            raise RunStopped(f"Stopped by {reason}. The same command resumes.")

    def drain(self) -> None:
        """Have the workers drop what they hold, and wait a little for them."""
        signals.stop.reason = signals.stop.reason or ("an error" if self._in_flight else "")
        try:
            while self._in_flight and not self.abandoned:
                self._poll()
                self._collect()
        except (RunStopped, RunFailed, BrokenExecutor):
            self.abandoned = True

    def _submit(self, name: str, call: Call) -> None:
        token, function, arguments = call
        number = next(self._numbers)
        self._in_flight[number] = name, time.monotonic()
        job = partial(_announced, str(self._flags.scratch), name, number, function, *arguments)
        if self._executor is None:
            future: Future[Outcome] = Future()
            try:
                future.set_result(job())
            except BaseException as error:
                future.set_exception(error)
        else:
            # A worker that this starts inherits the mask, and is safe until it has its handlers.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, signals.STOP_SIGNALS)
            try:
                future = self._executor.submit(job)
            except BaseException:
                del self._in_flight[number]
                raise
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        future.add_done_callback(lambda done: self._finished.put((number, token, done)))

    def _collect(self) -> tuple[object, Outcome] | None:
        try:
            number, token, future = self._finished.get(timeout=0.1)
        except queue.Empty:
            return None
        if isinstance(future.exception(), BrokenExecutor):
            future.result()  # while the call still counts as in flight
        handed_out = self._in_flight.pop(number)
        outcome = future.result()
        self.n_done += outcome.state == "done" and outcome.value is not None
        if outcome.state == "dropped":
            self._dropped[number] = handed_out
            signals.stop.reason = signals.stop.reason or "a signal to a worker"
            return None
        return token, outcome

    def _poll(self) -> None:
        now = time.monotonic()
        if now - self._polled > 0.2:
            self._polled = now
            signals.stop.reason = signals.stop.reason or self._should_stop()
            if os.path.exists(self._flags.died):
                self.abandoned = True
                raise self._death("A rank")
        if signals.stop.reason and self._deadline is None:
            self._deadline = now + _GRACE_SECONDS
            with suppress(OSError):
                self._flags.stop.touch()
        if self._deadline is not None and now > self._deadline:
            self.abandoned = True
            self.raise_if_stopped()


def _announced(
    scratch: str, name: str, number: int, function: Callable[..., object], *arguments: object
) -> Outcome:
    activity.announce(scratch, name, number)
    try:
        return attempt(function, *arguments)
    finally:
        activity.announce(scratch)


def _start_local_worker(flags: Flags, parent: int) -> None:
    signals.catch_signals()
    signals.watch(flags, parent)


@contextmanager
def local_pool(workers: int, flags: Flags, should_stop: Callable[[], str]) -> Iterator[Pool]:
    """`workers` processes, started on first use. With none, tasks run in this process."""
    if workers == 0:

        def look() -> None:
            if reason := should_stop():
                signals.drop_task(reason)

        is_main = threading.current_thread() is threading.main_thread()
        with signals.every(0.2, look) if is_main else nullcontext():
            yield Pool(None, 0, flags, should_stop)
        return
    # Unlike the standard library's pool, loky does not run the user's script again in each worker.
    from loky import ProcessPoolExecutor

    # loky would take a worker's imports and a large task for a leak, and restart it.
    environment = ONE_THREAD | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}
    executor = ProcessPoolExecutor(
        workers, initializer=_start_local_worker, initargs=(flags, os.getpid()), env=environment
    )
    pool = Pool(executor, workers, flags, should_stop)
    try:
        yield pool
    finally:
        pool.drain()
        executor.shutdown(kill_workers=pool.abandoned)
