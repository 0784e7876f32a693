"""A child process that runs calls, so that a call that is killed takes nothing else with it.

A pool of processes would not do: it cannot say whose process died, or replace only that one.
"""

import faulthandler
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from typing import NamedTuple

import psutil

from hpcconn.engine import signals
from hpcconn.engine.worker import Outcome, perform
from hpcconn.threads import ONE_THREAD

# Unlike multiprocessing, this does not run the user's script again.
_START = (
    f"import sys; sys.path[:] = sys.argv[4:]; from {__name__} import serve; serve(*sys.argv[1:4])"
)
_LEAVING_SECONDS = 5.0


class Answer(NamedTuple):
    """The end of a call. `outcome` stays pickled on its way, since opening it may import."""

    outcome: bytes
    is_done: bool

    @classmethod
    def of(cls, outcome: Outcome) -> "Answer":
        return cls(pickle.dumps(outcome), outcome.state == "done")


class Beat(NamedTuple):
    """A sign of life. A call `has_advanced` if it has used CPU time since the last one."""

    has_advanced: bool


class WorkerProcess:
    """One call at a time, in a child that is started on first use and again after a death.

    `reply` is called in another thread.
    """

    def __init__(self, busy_file: str, reply: Callable[[Answer], None]) -> None:
        self._busy_file, self._reply = busy_file, reply
        self._child: subprocess.Popen[bytes] | None = None
        self._changing = threading.Lock()
        self._is_busy = self._is_interrupted = self._is_dismissed = False
        self._cpu_seconds = 0.0

    def start(self, job: bytes) -> None:
        """`job` is a pickled `worker.Job`."""
        self._is_busy = True
        threading.Thread(target=self._call, args=(job,), daemon=True).start()

    def beat(self) -> Beat:
        before = self._cpu_seconds
        with suppress(psutil.Error):
            if child := self._child:
                self._cpu_seconds = sum(psutil.Process(child.pid).cpu_times()[:2])
        return Beat(self._is_busy and self._cpu_seconds != before)

    def interrupt(self) -> None:
        """Drop the present call, and all later ones."""
        with self._changing:
            if self._child and not self._is_interrupted:
                self._child.send_signal(signal.SIGUSR1)
            self._is_interrupted = True

    def dismiss(self) -> None:
        with self._changing:
            self._is_dismissed = True
            if self._child and self._is_busy:
                self._child.kill()
            elif self._child:
                self._hang_up()

    def wait(self) -> None:
        """After `dismiss`. A child on a hung mount may outlast even a kill."""
        if child := self._child:
            with suppress(subprocess.TimeoutExpired):
                child.wait(_LEAVING_SECONDS)
            child.kill()

    def _call(self, job: bytes) -> None:
        # A child inherits this mask, and is safe until it has its handlers.
        signal.pthread_sigmask(signal.SIG_BLOCK, signals.STOP_SIGNALS)
        try:
            answer = self._ask(job)
        except OSError as error:
            answer = Answer.of(Outcome("died", cause=f"could not start ({error.strerror})"))
        self._is_busy = False
        self._reply(answer)

    def _ask(self, job: bytes) -> Answer:
        with self._changing:
            if self._is_interrupted or self._is_dismissed:
                return Answer.of(Outcome("dropped"))
            if self._child and self._child.poll() is not None:  # while idle, so no call's fault
                self._hang_up()
                self._child = None
            child = self._child = self._child or self._spawn()
        try:
            self._connection.send_bytes(job)
            return Answer(*self._connection.recv())
        except (EOFError, OSError):
            return Answer.of(self._death(child))

    def _spawn(self) -> "subprocess.Popen[bytes]":
        self._connection, theirs = Pipe()
        self._last_words, dump = Pipe(duplex=False)
        with theirs, dump:
            ends = [theirs.fileno(), dump.fileno()]
            words = [sys.executable, "-c", _START, *ends, self._busy_file, *sys.path]
            return subprocess.Popen(
                list(map(str, words)),
                stdin=subprocess.DEVNULL,
                pass_fds=ends,
                env=os.environ | ONE_THREAD,
            )

    def _death(self, child: "subprocess.Popen[bytes]") -> Outcome:
        code = child.wait()
        dump = os.read(self._last_words.fileno(), 2**16).decode(errors="replace")
        with self._changing:
            self._hang_up()
            self._child = None
        with suppress(OSError):
            os.unlink(self._busy_file)
        if code < 0 and not dump:
            return Outcome("died", cause="was killed")
        return Outcome("died", cause="crashed", details=dump or f"Its exit code was {code}.")

    def _hang_up(self) -> None:
        self._connection.close()
        self._last_words.close()


def serve(channel: str, dump: str, busy_file: str) -> None:
    """In the child, with the numbers of its ends of two pipes. It never polls: see `Beat`."""
    signals.catch_signals()
    faulthandler.enable(int(dump), all_threads=False)
    for end in (channel, dump):
        os.set_inheritable(int(end), False)
    connection = Connection(int(channel))
    jobs: queue.Queue[bytes | None] = queue.Queue()
    is_busy = threading.Event()

    def listen() -> None:
        signal.pthread_sigmask(signal.SIG_BLOCK, signals.STOP_SIGNALS)
        with suppress(EOFError, OSError):
            while job := connection.recv_bytes():
                is_busy.set()
                jobs.put(job)
        if is_busy.is_set():  # the parent is dead
            os._exit(1)
        jobs.put(None)

    threading.Thread(target=listen, daemon=True).start()
    while job := jobs.get():
        answer = Answer.of(perform(pickle.loads(job), busy_file))
        is_busy.clear()
        with suppress(OSError):
            connection.send(answer)
