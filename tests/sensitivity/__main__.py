"""python -m tests.sensitivity [WORLD [STUDIES]]: a pilot's predicted chances of a finding, against
those of independent studies. WORLD is one of `WORLDS`, or real.
"""

import os
import sys
import tempfile
from functools import partial
from pathlib import Path

import mne
import numpy as np

import hpcconn
from hpcconn.cli import commands
from tests.eeg import real_noise
from tests.sensitivity import studies
from tests.sensitivity.studies import World
from tests.truth.group import cortex

FIRST_SEED = 100  # the method was shaped on those below
THINNER_SKULL = 1.22  # the potentials of `tests.simulated.eeg`, over the analysis's
WORLDS = {
    "within": World(),
    "between": World(n_pilot=16, sizes=(16, 32), strengths=(0.4, 0.8), is_between=True),
    "far": World(sizes=(6, 48), strengths=(0.15, 0.8)),
    "recommended": World(sizes=(12,), strengths=(0.2, 0.5), moment=12, is_recommended=True),
    "map": World(sizes=(12,), strengths=(0.8,)),
}


def predicted(folder, world, *options):
    study = studies.write_pilot(folder / "pilot", world, FIRST_SEED)
    words = ["sensitivity", str(study), *studies.options(world), "--workers", "0", *options]
    commands.main(words, standalone_mode=False)
    return hpcconn.open_results(study.parent / "results")


def print_map(results, world, ends, found):
    """The studies in thirds, by the mapped chance at their worse end."""
    worse = results.sensitivity_map().values[-1, results.sources["kept"].values][ends].min(axis=1)
    own = found[:, world.sizes.index(world.n_pilot), -1]
    thirds = [own[each].mean() for each in np.array_split(np.argsort(worse), 3)]
    print(f"The strongest link is found, from the map's blindest third on: {np.round(thirds, 2)}")


def real(folder, seeds, moment=15):
    """Real rest is the pilot. Each study is the same rest, with a link added to its samples."""
    data, rest = Path(os.environ["HPCCONN_TEST_DATA"]).resolve(), real_noise.OPEN_EYES
    run = partial(real_noise.added_link, folder, data, real_noise.people(data, rest), rest=rest)
    run(moment=0)
    options = f"--moment {moment * THINNER_SKULL} --strength 0.81 --lag 90 --jitter 0"
    options += " --subjects 16 --workers 0"
    commands.main(
        ["sensitivity", str(folder / "study.toml"), *options.split()], standalone_mode=False
    )
    table = hpcconn.open_results(folder / "results").sensitivity().query("strength > 0")
    found = []
    for seed in seeds:
        vertices = np.random.default_rng(seed).integers(cortex()[0].shape[1], size=2).tolist()
        results, _ = run(vertices=vertices, moment=1e-9 * moment)
        found.append([results.bundles(metric=m)["significant"].any() for m in table["metric"]])
    for row in zip(table["metric"], table["chance"], np.mean(found, axis=0), strict=True):
        print("| {} | {:.2f} | {:.2f} |".format(*row))


def main(name="within", n_studies=120):
    mne.set_log_level("error")
    seeds = FIRST_SEED + np.arange(int(n_studies))
    with tempfile.TemporaryDirectory() as folder:
        if name == "real":
            return real(Path(folder), seeds)
        world = WORLDS[name]
        results = predicted(Path(folder), world)
        table = results.sensitivity().set_index(["subjects", "strength"])["chance"]
        outcomes = [studies.independent_study(Path(folder), world, seed) for seed in seeds]
        ends, found = map(np.array, zip(*outcomes, strict=True))
        print(f"| Subjects | Coherence | Predicted | The first 40 studies | All {len(found)} |")
        for size, strength in np.ndindex(found.shape[1:]):
            cell, of_cell = (world.sizes[size], world.strengths[strength]), found[:, size, strength]
            chances = table[cell], of_cell[:40].mean(), of_cell.mean()
            print("| {} | {:g} | {:.2f} | {:.2f} | {:.2f} |".format(*cell, *chances))
        if world.n_pilot in world.sizes:
            print_map(results, world, ends, found)


if __name__ == "__main__":
    main(*sys.argv[1:])
