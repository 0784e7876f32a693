"""When the report is written and withdrawn. Its figures are tasks, but its text is not."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path

from hpcconn.engine import activity, signals
from hpcconn.engine.allocation import default_workers
from hpcconn.engine.pool import Pool, local_pool
from hpcconn.engine.session import Session
from hpcconn.errors import InputError, RunFailed, RunStopped
from hpcconn.report import files
from hpcconn.store.claim import Claim
from hpcconn.store.folder import ResultsFolder
from hpcconn.store.patience import patiently
from hpcconn.store.upkeep import existing_journal

_FIGURES_A_WORKER = 24  # a new process spends as long on imports as on a dozen figures
_WORKER_BYTES = 5e8


def withdraw_outdated(session: Session) -> None:
    """Once the run is planned, and before the journal on the disk changes."""
    if not files.is_current(session.journal) and files.remove(session.journal.folder.root):
        session.progress.say("Removed the earlier report, which does not show these results.")


def bring_up_to_date(session: Session) -> None:
    """Once all tasks are done."""
    if not patiently(files.is_current, session.journal):
        draw_report(session, finished=True)


def draw_report(session: Session, **options: bool) -> None:
    """With `write_report`'s `options`. The numbers are safe by now, so a flaw here fails no run."""
    from hpcconn.report.writing import write_report

    folder, progress, pool = session.journal.folder, session.progress, session.pool
    progress.say(f"Drawing {folder.root / files.REPORT}")
    write = partial(write_report, folder, pool.raise_if_stopped, lambda _: nullcontext(pool))
    try:
        failures = patiently(partial(write, **options))
    except (InputError, RunFailed) as error:  # the second is a worker's death
        progress.say(f"Warning: no report was written. {error}")
        return
    for failure in failures:
        progress.say(f"Warning: the report lacks a part. {failure.splitlines()[0]}", "report", 5)
        progress.log(failure)


@contextmanager
def _local_workers(
    folder: ResultsFolder, should_stop: Callable[[], str], n_figures: int
) -> Iterator[Pool]:
    size = min(n_figures // _FIGURES_A_WORKER, default_workers(_WORKER_BYTES)[0])
    flags = signals.Flags.create(folder.scratch)
    try:
        with local_pool(size if size > 1 else 0, flags, should_stop) as pool:
            yield pool
    finally:
        activity.forget(folder.scratch)


def redraw(path: Path, full: bool) -> Path:
    """`hpcconn report`: returns the file."""
    from hpcconn.report.writing import write_report

    folder = ResultsFolder(path.expanduser().absolute())
    existing_journal(folder)
    folder.create()
    with signals.catching_signals(), Claim(folder) as claim:

        def should_stop() -> str:
            return "a run that took over" if claim.lost else ""

        def check_stop() -> None:
            if reason := signals.stop.reason or should_stop():
                raise RunStopped(f"Stopped by {reason}. No report was written.")

        workers = partial(_local_workers, folder, should_stop)
        failures = write_report(folder, check_stop, workers, full=full)
    if failures:
        lines = [f"  - {failure.splitlines()[0]}" for failure in failures[:10]]
        raise RunFailed("\n".join([f"{folder.root / files.REPORT} lacks these parts:", *lines]))
    return folder.root / files.REPORT
