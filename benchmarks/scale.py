"""Large studies with and without kept values, on two workers. It needs 35 GB of disk."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np

from benchmarks.harness import Row
from benchmarks.runs import Run, run
from hpcconn.anatomy.templates import cortex
from hpcconn.simulation.study import Simulation, head_position, to_toml
from tests.truth.group import helmet

SLOW = True

_FINE = Simulation(16, trials={"coupled": 30, "uncoupled": 30}, span=(-0.4, 0.9), spacing="ico5")
_MANY = 160
_ON_PAIRS = (
    "filters",
    "connectivity",
    "totals",
    "hits",
    "tiles",
    "null",
    "bundles",
    "sums",
    "matrix-sums",
)


def _fine_study(folder: Path, keep_values: bool) -> Path:
    sections = {
        "anatomy": {"max_sensor_distance": 0.5},
        "connectivity": {"keep_values": keep_values},
        "report": {"enabled": False},
    }
    return replace(_FINE, sections=sections).write_study(folder)


def _write_many(folder: Path) -> None:
    """Noise on the template's head, since only the time matters."""
    info, events = (
        helmet(),
        np.column_stack([np.arange(20), np.zeros(20, int), np.arange(20) % 2 + 1]),
    )
    for subject in range(_MANY):
        rng = np.random.default_rng(subject)
        info["dev_head_t"] = head_position(rng)
        noise = 1e-11 * rng.standard_normal((20, 204, 100), np.float32)
        epochs = mne.EpochsArray(noise, info, events, event_id={"a": 1, "b": 2})
        epochs.save(folder / f"s{subject}-epo.fif")


def _many_study(folder: Path, keep_values: bool) -> Path:
    trans = str(cortex.built_in_file("trans"))
    sections = {
        "study": {"conditions": ["a", "b"]},
        "input": {"epochs": "{subject}-epo.fif"},
        "anatomy": {
            "use_template": True,
            "trans": trans,
            "spacing": "ico3",
            "max_sensor_distance": 0.5,
        },
        "spectra": {"method": "fourier", "bands": {"beta": [16, 24]}},
        "connectivity": {"keep_values": keep_values},
        "statistics": {"contrasts": {"c": ["a", "b"]}, "threshold": 4.0, "max_spread": 0.02},
        "report": {"enabled": False},
    }
    (folder / "study.toml").write_text(to_toml(sections))
    return folder / "study.toml"


def _compare(without: Run, study: Path, most_gigabytes: float | None) -> Iterator[Row]:
    """The second run reuses what the two have in common, whose share of the time is added back."""
    table, disk = without.results.bundles(), without.stored_gigabytes
    sizes = without.results.connectivity().sizes
    n_values = without.results.connectivity().size
    kept = run(study, 2, fresh=False)
    reused = kept.results.provenance()["tasks"].query("run == 1")["seconds"].sum()
    work = f"{sizes['subject']} subjects, {sizes['pair'] / 1e6:.3g} million pairs, no values kept"
    yield Row(work, without.seconds, kept.seconds + reused / 2, "with them", at_most=1.5)
    a_value = (1e9 * each.stage_seconds(*_ON_PAIRS) / n_values for each in (without, kept))
    yield Row("Its tasks on pairs, a value", *a_value, "with them", at_most=1.5, unit="ns")
    yield Row("Its disk", disk, at_most=most_gigabytes, unit="GB")
    yield Row("The disk with values", kept.stored_gigabytes, unit="GB")
    yield Row("Its largest process", without.peak_gigabytes, at_most=2, unit="GB")
    yield Row("The largest process with values", kept.peak_gigabytes, at_most=2, unit="GB")
    for stage, spent in without.tasks.groupby("stage")["seconds"].sum().nlargest(5).items():
        yield Row(f"Of its tasks' time, `{stage}`", spent)
    columns = ["size", "p_value"]
    assert table[columns].head(10).equals(kept.results.bundles()[columns].head(10))


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        _write_many(folder := Path(name))
        yield from _compare(run(_many_study(folder, False), 2), _many_study(folder, True), None)
    with tempfile.TemporaryDirectory() as name:
        _FINE.write(folder := Path(name))
        without = run(_fine_study(folder, False), 2)
        assert without.results.bundles()["significant"].any(), "the planted link was not found"
        yield from _compare(without, _fine_study(folder, True), 4)
