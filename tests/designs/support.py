"""A task study: after a "go" event, two sources lose power and couple, with the left leading."""

import shutil
from itertools import product

import numpy as np
from scipy.stats import ttest_1samp

import hpcconn
from hpcconn.report.methods_text.methods import PARAGRAPHS
from hpcconn.report.methods_text.references import Citations
from hpcconn.simulation.study import Simulation, band_noise
from tests.support import link_inputs, write_study

ONSET = 0.1  # s
LEFT, RIGHT = "supramarginal-lh", "rostralmiddlefrontal-rh"  # the parcels of the planted sources


def _signals(rng, condition, count, times):
    first, other = band_noise(rng, (2, count, len(times)), 100.0, (14, 26))
    is_active = (times >= ONSET) & (condition == "go")
    second = np.where(is_active, 0.95 * np.roll(first, 1, axis=1) + 0.31 * other, other)
    return np.stack([first.real, second.real], axis=1) * np.where(is_active, 1.1, 1.5)


GO = {"conditions": "go", "windows": ["post", "pre"]}
TASK = Simulation(
    n_subjects=8,
    trials={"go": 40, "wait": 36},
    span=(-0.7, 1.5),
    spacing="ico2",
    signals=_signals,
    sections={
        "study": {"participants": "participants.tsv"},
        "anatomy": {"skull_spacing": "ico2"},
        "spectra": {"window": None, "windows": {"pre": [-0.6, 0], "post": [0.2, 1.4]}},
        "connectivity": {
            "chunk_pairs": 2**14,
            "parcel_metrics": ["wpli", "psi"],
            "seeds": {"left": {"parcel": LEFT}},
        },
        "parcels": {"atlas": "aparc"},
        "regions": {"back": [LEFT, "inferiorparietal-lh"], "front": [RIGHT, "parsopercularis-rh"]},
        "statistics": {
            "threshold": 5.0,
            "max_spread": 0.04,
            "pilot": True,
            "hypotheses": [
                ["back", "front"],
                ["superiorfrontal-lh", "lateraloccipital-rh"],
                ["front"],
            ],
            "contrasts": {
                "go": GO,
                "wait": GO | {"conditions": "wait"},
                "interaction": GO | {"conditions": ["go", "wait"]},
                "groups": GO | {"column": "group", "groups": ["a", "b"]},
                "score": GO | {"column": "score", "missing": "drop"},
                "conditions": ["go", "wait"],
            },
        },
        "report": {"enabled": False},
    },
)
GROUPS = ["a", "b", "b", "a", "a", "b", "a", "b"]
SCORES = [3.0, 9.0, np.nan, 4.0, 7.5, 1.0, 6.0, 2.0]


def write_participants(folder):
    rows = zip(TASK.subjects, GROUPS, SCORES, strict=True)
    lines = [f"{s}\t{group}\t{'n/a' if np.isnan(score) else score}" for s, group, score in rows]
    (folder / "participants.tsv").write_text("\n".join(["participant_id\tgroup\tscore", *lines]))


def changed_study(task, folder, **changes):
    """The task study with other settings, not yet run. Returns its study file."""
    link_inputs(task.path.parent, folder)
    write_participants(folder)
    return write_study(folder, TASK, **changes)


def rerun(task, folder, **changes):
    """The results of `changed_study`, computed from a copy of the task's."""
    shutil.copytree(task.path, folder / "results")
    return hpcconn.run(changed_study(task, folder, **changes), workers=0)


def check(cli, study):
    """The exit code of `hpcconn check`, and what it printed on one line."""
    code, printed = cli("check", study)
    return code, " ".join(printed.split())


def methods_text(results):
    return " ".join(text for write in PARAGRAPHS for text in write(results, Citations()))


def flipped_p(differences):
    """The p of each column of (subject, n) against the largest |t| of every flip of signs."""
    signs = np.array(list(product([1, -1], repeat=len(differences))))
    t = np.abs(ttest_1samp(signs[:, :, None] * differences, 0, axis=1).statistic)
    return np.mean(t.max(axis=1)[:, None] >= t[0] * (1 - 1e-9), axis=0)
