"""Tells the user and the job script how a run goes, and records how it ends."""

import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hpcconn.engine import activity, launcher, signals
from hpcconn.engine.pool import Pool
from hpcconn.engine.progress import Progress
from hpcconn.errors import HpcconnError, RunFailed, RunStopped
from hpcconn.store.journal import Journal

SUDDEN_ENDS = {
    "killed": "The last run was killed, perhaps by a time limit, lack of memory or a lost host.",
    "crashed": "The last run crashed, and its log says where.",
}
_IN_FLIGHT_SECONDS = 60.0


def last_log(journal: Journal) -> Path | None:
    """A run that ended while planning has a log, although the journal does not list it."""
    if os.path.exists(unlisted := journal.folder.log(len(journal.runs) + 1)):
        return unlisted
    return journal.folder.log(len(journal.runs)) if journal.runs else None


def last_end(journal: Journal) -> str | None:
    """How the latest run ended, given that it is over."""
    if (log := last_log(journal)) and signals.has_crashed(log):
        return "crashed"
    return journal.outcome or ("killed" if journal.runs else None)


@contextmanager
def supervised(journal: Journal, pool: Pool, progress: Progress) -> Iterator[None]:
    def say_in_flight() -> None:
        if calls := pool.in_flight():
            progress.say(f"In flight: {activity.listed(calls, 3)}")

    def end(outcome: str, text: str, exit_code: int) -> None:
        progress.log(text)
        with suppress(OSError):
            journal.end(outcome)
        tell_job_script(exit_code, pool)

    try:
        with signals.every(_IN_FLIGHT_SECONDS, say_in_flight):
            yield
    except (HpcconnError, OSError) as error:
        outcome = "stopped" if isinstance(error, RunStopped) else "failed"
        end(outcome, str(error), getattr(error, "exit_code", 1))
        raise
    except Exception as error:
        if signals.is_lack_of_memory(error):
            end("failed", traceback.format_exc(), 1)
            raise
        end("failed", f"The coordinator crashed. {signals.CRASH_HINT}\n{traceback.format_exc()}", 1)
        if progress.log_path is None:
            raise
        raise RunFailed(
            f"The coordinator crashed with {type(error).__name__}: {error}. {signals.CRASH_HINT} "
            f"Details are in {progress.log_path}"
        ) from error


def tell_job_script(exit_code: int, pool: Pool) -> None:
    launcher.mark("working", pool.is_cut_short)
    launcher.leave_note(exit_code, pool.n_done, pool.first_unfinished())
