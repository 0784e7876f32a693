"""Resting-state networks: band-limited power beside MNE, and memory on a long recording.

`python -m benchmarks.networks` prints the recovery of planted networks instead.
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import mne
import numpy as np

import hpcconn
from benchmarks.harness import Row, seconds
from hpcconn.analyses.networks.band_power import band_power
from tests.simulated.resting import RestingSimulation, map_recovery, window_recovery


def _power_row() -> Row:
    rng, sfreq, band = np.random.default_rng(0), 250.0, (14.0, 30.0)
    data, weights = rng.normal(size=(204, 15_000)), rng.normal(size=(2000, 204))

    def ours():
        return list(band_power([(0, data.T)], sfreq, band, weights[:, None], smoothing=2, step=1))

    def at_the_full_rate():
        raw = mne.io.RawArray(data.copy(), mne.create_info(len(data), sfreq, "grad"))
        analytic = raw.filter(*band).apply_hilbert().get_data()
        power = (weights @ analytic.real) ** 2 + (weights @ analytic.imag) ** 2
        by_second = power.reshape(len(power), -1, int(sfreq)).mean(axis=2)
        return (by_second[:, 1:] + by_second[:, :-1]) / 4

    work = "Band-limited power: one minute at 250 Hz, 2,000 sources"
    return Row(work, seconds(ours), seconds(at_the_full_rate), "MNE's filter and Hilbert transform")


def _memory_rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        sections = {"anatomy": {"skull_spacing": "ico3"}, "report": {"enabled": False}}
        simulation = RestingSimulation(1, 600.0, sfreq=250.0, spacing="oct6", sections=sections)
        file = simulation.write(Path(folder))
        for inverse in ("lcmv", "mne"):
            sections["networks"] = {"inverse": inverse}
            simulation.write_study(Path(folder))
            command = [sys.executable, "-m", "hpcconn", "run", file, "--workers", "0"]
            subprocess.run(command, check=True, capture_output=True)
            tasks = hpcconn.open_results(file.with_name("results")).provenance()["tasks"]
            work = f"Networks by {inverse}: peak memory, 10 minutes at 250 Hz, 8,196 sources"
            yield Row(work, tasks["peak_bytes"].max() / 1e9, at_most=2, unit="GB")


def _recovery():
    """Print how well the planted networks and windows of four simulated subjects come back."""
    with tempfile.TemporaryDirectory() as folder:
        sections = {"anatomy": {"skull_spacing": "ico3"}, "report": {"enabled": False}}
        simulation = RestingSimulation(sections=sections)
        file = simulation.write(Path(folder))
        for inverse in ("lcmv", "mne"):
            sections["networks"] = {"inverse": inverse}
            results = hpcconn.run(simulation.write_study(file.parent), workers=0)
            windows = results.network_windows()
            planted, unrelated = (
                windows[windows["network"] == n] for n in ("transient", "unrelated")
            )
            maps = map_recovery(simulation, file.parent, results)
            covered, inside = window_recovery(simulation, planted)
            print(
                f"{inverse}: maps {', '.join(f'{name} {r:.2f}' for name, (_, r) in maps.items())}; "
                f"{covered:.0%} of the planted time covered; {inside:.0%} of {len(planted)} "
                f"windows centred in it; {len(unrelated)} windows of unrelated nodes"
            )


def rows() -> Iterator[Row]:
    yield _power_row()
    yield from _memory_rows()


if __name__ == "__main__":
    _recovery()
