"""Running a study from Python."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hpcconn.commands.run import run_study
from hpcconn.results.opening import Results, open_results


def run(
    study: str | Path | Mapping[str, Any], *, workers: int | None = None, until: str | None = None
) -> Results | None:
    """Run or resume a study, as `hpcconn run` does, and open its results.

    Parameters
    ----------
    study : the study file, or a dictionary of its sections. Relative paths in a dictionary start
        from the working directory, and a key whose value is None counts as absent.
    workers : local processes; by default as many as the job's CPUs and memory allow, and at most
        8 outside a job. With 0, tasks run in this process.
        Under an MPI launcher the ranks are the workers: all must make this call, and all but
        rank 0 get None.
    until : "cleaning" stops before the long part, and writes the report so far

    Raises
    ------
    InputError, RunFailed, RunStopped : where the command exits with 2, 1 and 75
    """
    finished = run_study(study, workers, until=until)
    return open_results(finished.output) if finished else None
