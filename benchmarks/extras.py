"""What links, a sensitivity analysis and a sweep cost, each beside the plain study."""

import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from benchmarks.harness import Row
from benchmarks.runs import HPCCONN, run
from benchmarks.study import GROUP
from hpcconn.simulation.study import Simulation

SLOW = True
WORKERS = 2
_SWEEP = ["--vary=statistics.threshold=5,6,7", "--vary=spectra.seed=0,1,2"]


def _seconds(*words: object) -> float:
    started = time.perf_counter()
    call = [*HPCCONN, *map(str, words), f"--workers={WORKERS}"]
    subprocess.run(call, capture_output=True, check=True)
    return time.perf_counter() - started


def _links(folder: Path) -> Row:
    group = run(GROUP.write(folder), 1)
    assert len(group.results.links()) == 1, "the planted link was not found"
    links = group.stage_seconds("links")
    work = "Links at the paper's size, on one worker"
    return Row(work, links, group.seconds - links, "the rest, from epochs", at_most=0.2)


def _sensitivity(folder: Path) -> Row:
    _seconds("demo", folder)
    plain = run(folder / "study.toml", WORKERS).seconds
    spent = _seconds("sensitivity", folder / "study.toml")
    return Row("`sensitivity` of the finished demo", spent, plain, "its run", at_most=10)


def _sweep(folder: Path) -> Row:
    """With unequal counts, so that each seed draws other trials."""
    study = replace(Simulation(), trials={"coupled": 40, "uncoupled": 50}).write(folder)
    plain = run(study, WORKERS).seconds
    shutil.rmtree(folder / "results")
    work = "`sweep` of three thresholds by three seeds, in a new folder"
    return Row(work, _seconds("sweep", study, *_SWEEP), 9 * plain, "nine times a run", at_most=0.5)


def rows() -> Iterator[Row]:
    for measure in _links, _sensitivity, _sweep:
        with tempfile.TemporaryDirectory() as name:
            yield measure(Path(name))
