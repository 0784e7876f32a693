"""python -m tests.links [kinds | breaks | real] [FIRST STOP]: the tables of docs/links.md."""

import os
import sys
import tempfile
from pathlib import Path

import mne
import numpy as np

from tests.links import groups, real

HEADER = (
    "| Truth | Groups with a bundle | Ghosts | Exactly the planted links | Links found | Diffuse "
    "| Error, median and largest (mm) | Radius, median (mm) | Ends covered |"
)


def row(name, found):
    found, n_groups = [each for each in found if each.n_bundles], len(found)
    errors = np.concatenate([np.empty(0), *(each.nearest_errors.ravel() for each in found)])
    radii = np.concatenate([np.empty(0), *(each.radius.ravel() for each in found)])
    counts = [len(each.ends) for each in found]
    cells = [
        name,
        f"{len(found)} of {n_groups}",
        sum(each.n_ghosts for each in found),
        sum(each.is_exact for each in found),
        ", ".join(f"{n} in {counts.count(n)}" for n in sorted(set(counts) - {0})),
        sum(each.is_diffuse for each in found),
    ]
    if len(errors):
        cells += [f"{1000 * np.median(errors):.0f}, {1000 * errors.max():.0f}"]
        cells += [f"{1000 * np.median(radii):.0f}", f"{np.sum(errors <= radii)} of {len(errors)}"]
    return f"| {' | '.join(map(str, cells))} |"


def main(which="kinds", first=300, stop=320):
    mne.set_log_level("error")
    seeds = range(int(first), int(stop))
    print(HEADER)
    with tempfile.TemporaryDirectory() as folder:
        if which == "real":
            for name, rest in real.SETS.items():
                data = Path(os.environ["HPCCONN_TEST_DATA"]).resolve()
                found = [real.resolve(Path(folder), data, rest, seed) for seed in seeds]
                print(row(name, found), flush=True)
            return
        for name, kind in {"kinds": groups.KINDS, "breaks": groups.BREAKS}[which].items():
            found = [groups.resolve(*groups.simulate(Path(folder), seed, kind)) for seed in seeds]
            print(row(name, found), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
