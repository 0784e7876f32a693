"""The report of a study like the demo, with half of its subjects and a coarser grid."""

import resource
import subprocess
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from benchmarks.harness import Row
from benchmarks.runs import HPCCONN
from hpcconn.report import files
from hpcconn.simulation.study import Simulation

CONTRAST = {"coupling": ["coupled", "uncoupled"]}
STUDY = Simulation(
    6,
    trials={"coupled": 30, "uncoupled": 30},
    coupling={"coupled": 0.9, "uncoupled": 0.0},
    spacing="ico2",
    sections={
        "anatomy": {"skull_spacing": "ico2"},
        "evoked": {"enabled": True},
        "statistics": {"contrasts": CONTRAST, "threshold": 5.0, "max_spread": 0.04},
    },
)


def _run(study: Path, workers: int) -> tuple[float, float]:
    """Seconds of CPU time, over all processes, and of wall time."""
    before, started = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    words = [*HPCCONN, "run", study, f"--workers={workers}"]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 0 and "lacks a part" not in done.stderr, done.stderr
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return sum(after[:2]) - sum(before[:2]), time.perf_counter() - started


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        study, results = STUDY.write(Path(name)), Path(name, "results")

        def change(**sections: dict[str, Any]) -> None:
            replace(STUDY, sections=STUDY.sections | sections).write_study(Path(name))

        change(report={"enabled": False})
        _run(study, 0)
        change()
        one = _run(study, 1)
        n_figures = len(list(results.glob("figures/*.png")))
        yield Row(f"A run that only writes the report, {n_figures} figures: CPU time", one[0])
        yield Row("The same: wall time on one worker", one[1])
        files.remove(results)
        two = _run(study, 2)
        yield Row("The same: wall time on two workers", two[1], one[1], "one")
