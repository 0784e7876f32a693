"""The paper's study from raw files to the report, beside MNE with ConPy.

Its 96 raw runs would take 65 GB. So one subject runs from six raw files, and counts 16 times; the
group's part and the report come from 16 subjects that start at epochs.
"""

import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import mne
import numpy as np

import hpcconn
from benchmarks import paper, raw_run
from benchmarks.explorer import click_rows
from benchmarks.harness import Row, seconds
from benchmarks.runs import HPCCONN, Run, run
from hpcconn.simulation.study import Simulation, to_toml

SLOW = True
RUNS, WINDOW, PEER_TRIALS = 6, (-0.85, 2.9), 20
# The paper's wavelets, which the peer uses too
_SPECTRA = {
    "window": [0, 0.4],
    "frequency_step": 2,
    "bands": {f"from{band[0]}": band for band in paper.BANDS},
}
_ANALYSIS = {"connectivity": {"bands": ["from17"]}}
GROUP = Simulation(
    paper.N_SUBJECTS,
    trials={"coupled": 30, "uncoupled": 30},
    span=(-1.2, 2.6),
    sections=_ANALYSIS | {"anatomy": {"max_sensor_distance": 0.067}, "spectra": _SPECTRA},
)


def _write_subject(folder: Path) -> Path:
    """The later runs are the first at another gain: equal files would be computed only once."""
    raw = mne.io.read_raw_fif(raw_run.write_run(folder / "s_1_raw.fif"), preload=True)
    for number in range(2, RUNS + 1):
        raw.apply_function(lambda samples: 1.001 * samples, "meg", channel_wise=False)
        raw.save(folder / f"s_{number}_raw.fif")
    sections = _ANALYSIS | {
        "study": {"subjects": ["s"], "conditions": list(raw_run.CODES)},
        "input": {"raw": "{subject}_{run}_raw.fif"},
        "epochs": {"trigger_codes": raw_run.CODES, "window": WINDOW},
        "anatomy": {"use_template": True, "max_sensor_distance": 0.067},
        "spectra": _SPECTRA | {"baseline": [-0.2, 0], "decim": 20},
        "report": {"enabled": False},
    }
    (folder / "study.toml").write_text(to_toml(sections))
    return folder / "study.toml"


def _peer_seconds(recipe: float, n_trials: int, n_pairs: int) -> dict[str, float]:
    """By step, for the whole study, given the seconds of MNE's `recipe` on one run. No report."""
    subject = paper.subject()
    trials = subject.rng.normal(size=(PEER_TRIALS, 204, round(np.ptp(WINDOW) * paper.SFREQ)))
    csd = sum(
        paper.peer_morlet_seconds(trials, WINDOW[0], window, paper.BANDS)
        for window in ((0, 0.4), (-0.2, 0))
    )
    csds = [[subject.csd() for _ in paper.BANDS] for _ in range(2)]
    a_subject = {
        "cleaning": RUNS * recipe,
        "CSDs": csd * n_trials / PEER_TRIALS,
        "forward models and power": subject.forward_seconds
        + paper.peer_power_seconds(subject, csds),
        "coherence": 2 * subject.peer_coherence_seconds * n_pairs / subject.grid.n_pairs,
    }
    tests = 1000 * subject.peer_permutation_seconds * n_pairs / subject.grid.n_pairs
    return {step: paper.N_SUBJECTS * each for step, each in a_subject.items()} | {"tests": tests}


def _largest_stages(done: Run, count: int) -> Iterator[Row]:
    for stage, spent in done.tasks.groupby("stage")["seconds"].sum().nlargest(count).items():
        yield Row(f"Of that, the stage `{stage}`", spent)


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        one = run(_write_subject(folder := Path(name)), 1)
        n_trials = int(one.results.trial_counts()["trials"].sum())
        recipe = raw_run.mne_recipe_seconds(folder / "s_1_raw.fif")
        yield Row(f"One subject, {RUNS} raw runs and {n_trials} trials, to coherence", one.seconds)
        yield from _largest_stages(one, 6)
        yield Row("Its largest process", one.peak_gigabytes, unit="GB")
        yield Row("Its results", one.stored_gigabytes, unit="GB")
    with tempfile.TemporaryDirectory() as name:
        study = GROUP.write(Path(name))
        group = run(study, 1)
        assert np.any(group.results.bundles()["significant"]), "the planted link was not found"
        n_pairs = group.results.connectivity().sizes["pair"]
        shared = group.seconds - group.tasks.dropna(subset="subject")["seconds"].sum()
        yield Row(
            f"16 subjects, {n_pairs / 1e6:.1f} million pairs, epochs to report", group.seconds
        )
        yield from _largest_stages(group, 4)
        yield Row("Of that, all that is not one subject's", shared)
        yield Row(
            "The same on two MPI workers", run(study, 2, mpi=True).seconds, group.seconds, "one"
        )
        yield from click_rows(hpcconn.open_results(study.parent / "results"))
        for words in (["--help"], ["status", study], ["run", study]):
            call = [*HPCCONN, *words]
            spent = seconds(lambda call=call: subprocess.run(call, capture_output=True, check=True))
            yield Row(f"`hpcconn {words[0]}`{', with nothing to do' * (words[0] == 'run')}", spent)
    peer = _peer_seconds(recipe, n_trials, n_pairs)
    yield Row(
        "The paper's study, raw files to report, extrapolated",
        paper.N_SUBJECTS * one.seconds + shared,
        sum(peer.values()),
        f"MNE with {paper.COHERENCE_PEER}, extrapolated",
    )
    yield from (Row(f"Of the peer's, {step}", spent) for step, spent in peer.items())
