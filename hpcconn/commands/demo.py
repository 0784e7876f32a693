"""The demo: a simulated group through the same pipeline as any study."""

import shlex
import sys
from pathlib import Path

import numpy as np

from hpcconn.commands.run import run_study
from hpcconn.engine.mpi import World
from hpcconn.errors import InputError
from hpcconn.report.page import count
from hpcconn.results.opening import Results, open_results
from hpcconn.simulation.study import Simulation

_TITLE = "Demo: one planted link in a simulated group"
_MARKER = "hpcconn-demo.txt"
_SIMULATED = "These recordings and heads were simulated by `hpcconn demo`.\n"


def run_demo(folder: Path, workers: int | None) -> str:
    """Simulate unless that is done, run or resume, and describe the outcome."""
    if World().size > 1:
        raise InputError(
            "Start the demo without an MPI launcher. Its study file then runs under one."
        )
    simulation, marker = Simulation(), folder / _MARKER
    simulation.sections.update(study={"title": _TITLE}, parcels={"atlas": "aparc"})
    if folder.exists() and not marker.exists() and (folder.is_file() or any(folder.iterdir())):
        raise InputError(f"{folder} holds files that the demo did not write. Name a new folder.")
    if not marker.exists() or marker.read_text() != _SIMULATED:
        print(f"Simulating {simulation.n_subjects} subjects in {folder}", file=sys.stderr)
        folder.mkdir(parents=True, exist_ok=True)
        marker.touch()
        simulation.write(folder)
        marker.write_text(_SIMULATED)
    study = run_study(folder / "study.toml", workers)
    assert study
    return _outcome(simulation, open_results(study.output))


def _outcome(simulation: Simulation, results: Results) -> str:
    planted, sources = simulation.planted()[1], results.sources
    positions = sources["position"].values
    nearest = np.linalg.norm(positions[:, None] - planted, axis=2).argmin(axis=0)
    first, second = sources["parcel"].values[nearest]
    contrast, band = results.contrasts[0], results.bands[0]
    lines = [
        f"\nPlanted: coherence of {simulation.coupling['coupled'] ** 2:.2f} against none, at equal "
        f"power, between {first} and {second}."
    ]
    bundles, links = results.bundles(contrast, band), results.links(contrast, band)
    lines.append(
        f"Found: {bundles['significant'].sum()} significant of {len(bundles):,} bundles, and in "
        f"them {count(len(links), 'link')}."
    )
    for link in links.to_dict("records"):
        errors = 1000 * np.linalg.norm(
            positions[[link["source_a"], link["source_b"]]] - planted, axis=1
        )
        lines.append(
            f"  {link['parcel_a']} and {link['parcel_b']}, p = {link['p_value']:.3f}. It is "
            f"{errors[0]:.0f} and {errors[1]:.0f} mm from the planted ends."
        )
    if (report := results.path / "report.html").exists():
        lines.append(f"The report: {report}")
    lines.append(f"To explore: hpcconn view {shlex.quote(str(results.path))}")
    return "\n".join(lines) + "\n"
