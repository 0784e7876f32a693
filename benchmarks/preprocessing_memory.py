"""Peak memory of the default recipes, and how it grows with the length of a recording."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import mne
import numpy as np

import hpcconn
from benchmarks.harness import Row
from hpcconn.simulation.study import to_toml
from tests.eeg import support as eeg
from tests.simulated.eeg import DENSE, standard_montage
from tests.simulated.raw import neuromag_info, simulate_raw

SLOW = True
SHORT, LONG = 6, 60  # minutes
OTHER_CHANNELS = ["eeg"] * 70 + ["misc"] * 24  # to make ds000117's 404
TRIAL_SECONDS = 3


def write_meg(folder: Path, minutes: int, runs: int = 1, sfreq: int = 1100) -> Path:
    """One simulated minute, repeated, stands for every run: memory depends on size only."""
    triggers = {1.0 + TRIAL_SECONDS * trial: 1 + trial % 2 for trial in range(20)}
    minute = simulate_raw(neuromag_info(sfreq), 60, triggers, noisy_channel="MEG0723")
    header = mne.create_info(len(OTHER_CHANNELS), sfreq, OTHER_CHANNELS)
    others = mne.io.RawArray(np.zeros((len(OTHER_CHANNELS), minute.n_times)), header)
    minute.add_channels([others], force_update_info=True).save(folder / "minute.fif")
    whole = mne.concatenate_raws([mne.io.read_raw(folder / "minute.fif") for _ in range(minutes)])
    whole.set_annotations(None).save(folder / "s_1_raw.fif")
    for run in range(2, runs + 1):
        os.link(folder / "s_1_raw.fif", folder / f"s_{run}_raw.fif")
    sections = {
        "study": {"subjects": ["s"]},
        "input": {"raw": "{subject}_{run}_raw.fif"},
        "anatomy": {"use_template": True, "spacing": "ico2"},
        "spectra": {"window": [0.0, 0.4], "bands": {"beta": [17, 25]}},
        "report": {"enabled": False},
    }
    (folder / "study.toml").write_text(to_toml(sections))
    return folder / "study.toml"


def _cap(n_electrodes: int) -> list[str]:
    """BioSemi's 64 electrodes, and as many others of the 10-05 system as are needed."""
    places = standard_montage().get_positions()["ch_pos"]
    by_place = {tuple(places[name]): name for name in reversed([*DENSE, *places])}
    others = [name for name in places if name in by_place.values() and name not in DENSE]
    return [*DENSE, *others][:n_electrodes]


def write_eeg(folder: Path, minutes: int, n_electrodes: int, sfreq: int, events: bool) -> Path:
    """BrainVision in 16 bits, with blinks. Without `events`, it is cut into pieces of 2 s."""
    names, times = _cap(n_electrodes), np.arange(60 * sfreq) / sfreq
    data = eeg.voltages(names, seconds=len(times) // eeg.SFREQ)
    data[np.isin(names, ["Fp1", "Fpz", "Fp2"])] += 3e-4 * np.exp(-(((times % 3.7 - 2) / 0.1) ** 2))
    header = folder / "s.vhdr"
    eeg.write_brainvision(header, data, names)
    interval = f"SamplingInterval={10**6 // eeg.SFREQ}", f"SamplingInterval={10**6 // sfreq}"
    header.write_text(header.read_text("utf-8").replace(*interval), "utf-8")
    (folder / "s.eeg").write_bytes((folder / "s.eeg").read_bytes() * minutes)
    with open(folder / "s.vmrk", "a") as markers:
        for number, second in enumerate(range(1, 60 * minutes, TRIAL_SECONDS), 1):
            markers.write(f"Mk{number}=Stimulus,S  1,{second * sfreq},1,0\n")
    cutting = {"length": None, "window": [-0.2, 1.8]} if events else {}
    return eeg.write_study(
        folder, study={"subjects": ["s"]}, input={"raw": "{subject}.vhdr"}, epochs=cutting
    )


def peak_gigabytes(write: Callable[[Path], Path]) -> float:
    """Of the largest task of the study that `write` puts into a folder."""
    with tempfile.TemporaryDirectory() as folder, mne.use_log_level("error"):
        study = write(Path(folder))
        command = [sys.executable, "-m", "hpcconn", "run", str(study), "--workers", "1"]
        subprocess.run(command, check=True, capture_output=True)
        tasks = hpcconn.open_results(study.with_name("results")).provenance()["tasks"]
    return tasks["peak_bytes"].max() / 1e9


def rows() -> Iterator[Row]:
    """Takes some minutes, and 10 GB in the temporary folder."""
    work = "Peak memory to preprocess 6 runs of 8 min, 404 channels at 1,100 Hz"
    yield Row(work, peak_gigabytes(partial(write_meg, minutes=8, runs=6)), at_most=1, unit="GB")
    for n_electrodes, sfreq, events in ((64, 500, True), (256, 200, False)):
        write = partial(write_eeg, n_electrodes=n_electrodes, sfreq=sfreq, events=events)
        short, long = (peak_gigabytes(partial(write, minutes=each)) for each in (SHORT, LONG))
        work = f"Peak memory for {LONG} min of {n_electrodes} electrodes at {sfreq} Hz"
        yield Row(work, long, short, f"{SHORT} min", at_most=1.5, unit="GB")
