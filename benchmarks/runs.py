"""Whole runs of the command line, timed and weighed."""

import shutil
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import psutil

import hpcconn

HPCCONN = [sys.executable, "-m", "hpcconn"]


def mpiexec(ranks: int) -> list[str]:
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    return [launcher, "-n", str(ranks)]


@dataclass(frozen=True)
class Run:
    """`tasks` are those that it computed. The peaks are known for local runs.

    `worker_bytes` covers the inspections and the report's figures too, which are not tasks.
    """

    seconds: float
    coordinator_bytes: int
    worker_bytes: int
    results: hpcconn.Results
    tasks: pd.DataFrame

    @property
    def peak_gigabytes(self) -> float:
        return max(self.coordinator_bytes, self.worker_bytes) / 1e9

    @property
    def stored_gigabytes(self) -> float:
        """Of the outputs that these results use."""
        files = set(self.results.provenance()["tasks"]["file"])
        return sum((self.results.path / "data.zarr" / file).stat().st_size for file in files) / 1e9

    def stage_seconds(self, *stages: str) -> float:
        return self.tasks["seconds"][self.tasks["stage"].isin(stages)].sum()


def _peak_bytes(process: psutil.Process) -> int:
    """Since it began its latest task."""
    with suppress(OSError, IndexError):
        status = Path(f"/proc/{process.pid}/status").read_text()
        return 1024 * int(status.split("VmHWM:")[1].split()[0])
    return 0


def run(study: Path, workers: int, mpi: bool = False, fresh: bool = True) -> Run:
    if fresh:
        shutil.rmtree(study.parent / "results", ignore_errors=True)
    words = [*(mpiexec(workers + 1) if mpi else []), *HPCCONN, "run", study, f"--workers={workers}"]
    started, own, of_workers = time.perf_counter(), 0, 0
    with open(study.parent / "run.log", "w") as log, subprocess.Popen(words, stderr=log) as job:
        while job.poll() is None:
            with suppress(psutil.Error):
                own = max(own, _peak_bytes(coordinator := psutil.Process(job.pid)))
                of_workers = max([of_workers, *map(_peak_bytes, coordinator.children(True))])
            time.sleep(0.1)
    elapsed = time.perf_counter() - started
    if job.returncode:
        raise RuntimeError((study.parent / "run.log").read_text())
    results = hpcconn.open_results(study.parent / "results")
    provenance = results.provenance()
    tasks = provenance["tasks"].query(f"run == {len(provenance['runs'])}")
    return Run(elapsed, own, max([of_workers, *tasks["peak_bytes"]]), results, tasks)
