"""Stopping early, and noticing a process that was killed.

Each process has one `stop` state, which a signal sets.
"""

import faulthandler
import os
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from types import FrameType

from hpcconn.engine import activity
from hpcconn.engine.progress import RUN_BEGINS

STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
MEMORY_ADVICE = (
    "You may have run out of memory: ask for more a rank, or use fewer workers "
    "(`hpcconn check` estimates the need)."
)
OUT_OF_MEMORY_HINT = f"{MEMORY_ADVICE} Finished work is kept, and the same command resumes."
CRASH_HINT = (
    "That is a fault in hpcconn or a library: please report it with the log. Finished work is kept."
)


def is_lack_of_memory(error: BaseException) -> bool:
    """Under `ulimit -v`, a library or a thread may be the first to find no room."""
    words = ("failed to map segment", "can't start new thread")
    return isinstance(error, MemoryError) or any(each in str(error) for each in words)


class Dropped(BaseException):
    """Raised inside a task to abandon it."""


@dataclass
class _Stop:
    reason: str = ""
    in_task: bool = False


stop = _Stop()


def _on_signal(number: int, _: FrameType | None) -> None:
    # Idempotent: containers and launchers deliver a signal twice.
    stop.reason = stop.reason or signal.Signals(number).name
    if stop.in_task:
        stop.in_task = False
        raise Dropped


def _unless_dropped(unraisable: "sys.UnraisableHookArgs") -> None:
    """A signal can land in a finalizer, which cannot raise. The run then stops after the task."""
    if unraisable.exc_type is not Dropped:
        sys.__unraisablehook__(unraisable)


def catch_signals() -> None:
    if sys.unraisablehook is sys.__unraisablehook__:
        sys.unraisablehook = _unless_dropped
    for number in STOP_SIGNALS:
        signal.signal(number, _on_signal)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)


@contextmanager
def catching_signals() -> Iterator[None]:
    """Turn the stop signals into the `stop` state, and give the caller's handlers back after."""
    main = threading.current_thread() is threading.main_thread()
    before = {number: signal.getsignal(number) for number in STOP_SIGNALS if main}
    if main:
        catch_signals()
    try:
        yield
    finally:
        stop.reason = ""
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)


def drop_task(reason: str) -> None:
    """From another thread: stop, and interrupt the main thread's task, even in a system call."""
    stop.reason = stop.reason or reason
    if stop.in_task and signal.getsignal(signal.SIGUSR1) is _on_signal:
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGUSR1)


@contextmanager
def every(seconds: float, action: Callable[[], None]) -> Iterator[None]:
    """Repeat `action` in a thread, since the main one may be in a long call."""
    ended = threading.Event()

    def repeat() -> None:
        while not ended.wait(seconds):
            action()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


@dataclass(frozen=True)
class Flags:
    """The file by which one run's processes tell each other that the run is dead.

    A process that dies has its last words put in `log`.
    """

    died: Path
    log: Path | None = None

    @classmethod
    def create(cls, scratch: Path, log: Path | None = None) -> "Flags":
        return cls(scratch / f"died-{os.urandom(6).hex()}.flag", log)

    @property
    def scratch(self) -> Path:
        return self.died.parent


# A launcher kills the other ranks after a crash. Their sentinels find its dump, and keep quiet.
_SENTINEL = """
trap '' HUP INT TERM USR1 PIPE
who=$1 died=$2 busy=$3 dump=$4 log=$5 killed=$6 crashed=$7
read -r line && exit
set -C
true 2>/dev/null >"$died" && is_first=yes
{ read -r task <"$busy"; } 2>/dev/null
say() {
  text="hpcconn: $who $1${task:+ during $task}. $2"
  [ -f "$log" ] && printf '%s\\n' "$text" 2>/dev/null >>"$log"
  printf '%s\\n' "$text" >&2
  exit
}
[ -s "$dump" ] && say crashed "$crashed
$(cat "$dump")"
[ "$is_first" ] || exit
for other in "$died"-*; do [ -s "$other" ] && exit; done
say "was killed" "$killed"
"""


@contextmanager
def _dumping_crashes(dump: Path) -> Iterator[None]:
    """A fatal signal, such as SIGSEGV, leaves its traceback in `dump`."""
    with ExitStack() as stack:
        with suppress(OSError):
            file = stack.enter_context(open(dump, "wb"))
            if faulthandler.is_enabled() and sys.__stderr__:
                stack.callback(faulthandler.enable, sys.__stderr__)
            stack.callback(faulthandler.disable)
            faulthandler.enable(file, all_threads=False)
        try:
            yield
        finally:
            with suppress(OSError):
                stack.close()
                dump.unlink()


@contextmanager
def sentinel(who: str, flags: Flags) -> Iterator[None]:
    """A shell that outlives this process if it dies, to say how and raise the died flag.

    MPI itself would leave the other ranks waiting for ever under a plain srun.
    """
    dump = Path(f"{flags.died}-{socket.gethostname()}-{os.getpid()}.flag")
    files = [flags.died, activity.worker_file(flags.scratch), dump, flags.log or ""]
    words = [f"{who} on {socket.gethostname()}", *files, OUT_OF_MEMORY_HINT, CRASH_HINT]
    shell = subprocess.Popen(
        ["/bin/sh", "-c", _SENTINEL, "sentinel", *map(str, words)],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        start_new_session=True,
    )
    try:
        with _dumping_crashes(dump):
            yield
    finally:
        with suppress(OSError):
            shell.communicate(b"ended\n")


def has_crashed(log: Path) -> bool:
    """Whether the log's last run crashed. One that ended while planning shares it with the next."""
    with suppress(OSError):
        return CRASH_HINT.encode() in log.read_bytes().rpartition(RUN_BEGINS.encode())[2]
    return False
