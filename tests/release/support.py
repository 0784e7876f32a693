"""A study with everything turned on, and a reader of everything that results hold."""

import subprocess
from pathlib import Path

import mne
import pytest

from hpcconn.simulation.study import to_toml
from tests.release.answers import every_answer
from tests.simulated import raw as simulated

RELEASES = {"1.0": "9aba0a3", "1.1": "6815095"}
EVENTS = {"face": 1, "scrambled": 2, "house": 3}
METRICS = ["coherence", "imaginary_coherence", "mim", "psi", "plv", "wpli", "envelope_correlation"]
DESIGNS = {
    "faces": ["face", "scrambled"],
    "others": ["face", ["scrambled", "house"]],
    "groups": {"conditions": "face", "column": "group", "groups": ["a", "b"], "tail": "greater"},
    "aging": {"conditions": ["face", "house"], "column": "age", "covariates": ["group"]},
}
EVERYTHING = {
    "study": {"conditions": list(EVENTS), "participants": "participants.tsv"},
    "input": {"raw": "{subject}_raw.fif"},
    "preprocessing": {"steps": []},
    "epochs": {"window": [-0.5, 1.0], "trigger_codes": {k: [v] for k, v in EVENTS.items()}},
    "anatomy": {"use_template": True, "spacing": "ico1", "skull_spacing": "ico2"},
    "spectra": {"window": [0, 0.6], "bands": {"gamma": [17, 25]}, "baseline": [-0.3, 0]},
    "connectivity": {
        "metrics": METRICS,
        "parcel_metrics": ["wpli", "granger"],
        "seeds": {"motor": {"position": simulated.LINK_ENDS[0].tolist()}},
        "seed_metrics": ["coherence"],
        "external_channels": [simulated.HEART_CHANNEL],
    },
    "statistics": {
        "contrasts": DESIGNS,
        "threshold": 3.0,
        "max_spread": 0.05,
        "permutations": 30,
        "alpha": 0.4,
    },
    "report": {"enabled": False},
}


def from_git(*words):
    done = subprocess.run(["git", *words], cwd=Path(__file__).parents[2], capture_output=True)
    if done.returncode:
        pytest.skip(f"this checkout lacks the history for: git {' '.join(words)}")
    return done.stdout


def write_recordings(folder, n_subjects, n_trials, sfreq=100.0, every=5):
    """Raw files with every nth gradiometer, and a participants table. Returns them by subject."""
    info, recordings = simulated.neuromag_info(sfreq), {}
    triggers = {1 + 1.6 * trial: 1 + trial % 3 for trial in range(n_trials)}
    kept = [info["ch_names"][i] for i in mne.pick_types(info, meg="grad")[::every]]
    info = mne.pick_info(info, mne.pick_channels(info["ch_names"], [*kept, *info["ch_names"][-4:]]))
    for seed in range(n_subjects):
        raw = simulated.simulate_raw(
            info, 1 + 1.6 * n_trials, triggers, linked=[1], artifacts=False, seed=seed
        )
        raw.save(folder / f"0{seed + 1}_raw.fif")
        recordings[f"0{seed + 1}"] = raw
    rows = [f"sub-{name}\t{'ab'[i % 2]}\t{20 + 17 * i % 40}\n" for i, name in enumerate(recordings)]
    (folder / "participants.tsv").write_text("participant_id\tgroup\tage\n" + "".join(rows))
    return recordings


def write_everything(path, **changes):
    """A section set to None is left out."""
    sections = {
        name: EVERYTHING.get(name, {}) | (keys or {})
        for name, keys in (EVERYTHING | changes).items()
    }
    path.write_text(
        to_toml({n: keys for n, keys in sections.items() if changes.get(n, keys) is not None})
    )
    return path


def read_everything(results):
    """Every public accessor's answer for every choice of names, where these results have one."""
    return {
        " ".join([name, *arguments.values()]): answer
        for name, arguments, answer in every_answer(results)
    }
