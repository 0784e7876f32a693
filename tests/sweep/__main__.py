"""python -m tests.sweep: what averaging draws of trials gains in real EEG, for docs/sweeps.md."""

import os
import shutil
import tempfile
from pathlib import Path

import numpy as np

import hpcconn
from hpcconn.cli import commands

EXAMPLE = Path(__file__).parents[2] / "examples/eegmat.toml"
DRAWS, SEEDS = (1, 4), range(6)


def row(variants, draws):
    """Of arithmetic against rest, which has three times the trials."""
    values = np.array([each.connectivity().squeeze("band").diff("condition") for each in variants])
    p_values = np.array([each.bundles()["p_value"][:2] for each in variants])
    cells = [f"{values.var(axis=0, ddof=1).mean() / values.var(axis=1, ddof=1).mean():.1%}"]
    cells += [f"{each.min():.2g} to {each.max():.2g}" for each in p_values.T]
    return f"| {draws} | {' | '.join(cells)} |"


def main():
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "eegmat").symlink_to(
            Path(os.environ["HPCCONN_TEST_DATA"]).resolve() / "eegmat"
        )
        study = Path(shutil.copy(EXAMPLE, folder))
        study.write_text(f"{study.read_text()}\n[report]\nenabled = false\n")
        varied = {"spectra.draws": DRAWS, "spectra.seed": SEEDS}
        words = [f"--vary={key}={','.join(map(str, values))}" for key, values in varied.items()]
        commands.main(["sweep", str(study), *words, "--workers=0"], standalone_mode=False)
        results = hpcconn.open_results(Path(folder, "eegmat-results"))
        print("| Draws | Variance that is the seed's | p of the clearest bundle | Of the next |")
        for at, draws in enumerate(DRAWS):
            print(row([results.variant(at * len(SEEDS) + seed) for seed in SEEDS], draws))


if __name__ == "__main__":
    main()
