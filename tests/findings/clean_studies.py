"""Studies of simulated people in which nothing is wrong, and the cautions that they get."""

from dataclasses import replace

import numpy as np

import hpcconn
from hpcconn.report.cautions import cautions
from tests.support import SMALL, write_study

POOL = replace(SMALL, n_subjects=30)
N_SUBJECTS = 18
DESIGNS = {
    "Paired": ["coupled", "uncoupled"],
    "Groups of 9 and 9": {"conditions": "coupled", "column": "half", "groups": ["a", "b"]},
    "Groups of 6 and 12": {"conditions": "coupled", "column": "third", "groups": ["a", "b"]},
    "A slope": {"conditions": "coupled", "column": "score"},
}


def cautions_of_study(folder, seed, design):
    """`folder` has the `POOL`, from which the subjects are drawn."""
    rng = np.random.default_rng(seed)
    subjects = rng.permutation(POOL.subjects)[:N_SUBJECTS].tolist()
    rows = [
        f"{name}\t{'ab'[i % 2]}\t{'abb'[i % 3]}\t{rng.normal():.3f}\n"
        for i, name in enumerate(subjects)
    ]
    (folder / "people.tsv").write_text("participant_id\thalf\tthird\tscore\n" + "".join(rows))
    study = {"subjects": subjects, "participants": "people.tsv"}
    statistics = {"contrasts": {"effect": DESIGNS[design]}, "permutations": 200}
    file = write_study(folder, POOL, study=study, statistics=statistics)
    results = hpcconn.run(file, workers=0)
    return cautions(results) + [text for text in results.findings()["cautions"] if text]
