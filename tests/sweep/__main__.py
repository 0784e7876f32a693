"""python -m tests.sweep: what averaging draws of trials gains and costs, in real resting EEG.

Each subject's rest is split at random into a quarter and the rest, so nothing differs.
"""

import os
import tempfile
from pathlib import Path

import mne
import numpy as np

import hpcconn
from hpcconn.cli import commands
from tests.eeg import real_noise

N_SPLITS, N_DRAWS, THRESHOLD = 20, 4, 4


def swept(folder, data):
    subjects, files = real_noise.people(data), str(data / real_noise.EEGMAT)
    for number, subject in enumerate(subjects):
        count = real_noise.n_pieces(mne.io.read_raw_edf(files.format(subject=subject)))
        quarters = [
            np.random.default_rng([n, number]).permutation(count) % 4 for n in range(N_SPLITS)
        ]
        tags = [[f"{'many' if q else 'few'}{n}" for q in each] for n, each in enumerate(quarters)]
        real_noise.write_events(
            folder, subject, ["/".join(each) for each in zip(*tags, strict=True)]
        )
    contrasts = {f"split{n}": [f"few{n}", f"many{n}"] for n in range(N_SPLITS)}
    conditions = np.ravel([*contrasts.values()]).tolist()
    real_noise.run(
        folder, files, subjects, conditions, contrasts, spread_share=False, permutations=20
    )
    vary = f"--vary=spectra.seed={','.join(map(str, range(N_DRAWS)))}"
    commands.main(["sweep", str(folder / "study.toml"), vary, "--workers=0"], standalone_mode=False)
    return hpcconn.open_results(folder / "results")


def rows(results, metric):
    draws = [results.variant(n).connectivity(metric).squeeze("band") for n in range(N_DRAWS)]
    values = np.array(draws).reshape(N_DRAWS, len(results.subjects), N_SPLITS, 2, -1)
    differences = (values[..., 0, :] - values[..., 1, :]).swapaxes(1, 2)
    pairs = np.array([draws[0]["source_a"], draws[0]["source_b"]])
    positions = results.sources["position"].values
    for count in 1, N_DRAWS:
        means = differences[:count].mean(axis=0)
        tests = [hpcconn.cluster_test(each, pairs, positions, THRESHOLD, 0.04) for each in means]
        t = np.array([test.t for test in tests])
        variance = means.var(axis=1).mean() / differences[0].var(axis=1).mean()
        alarms = sum((test.p_values <= 0.05).any() for test in tests)
        cells = f"{variance:.2f}", f"{np.sum(t < -THRESHOLD):,}", f"{np.sum(t > THRESHOLD):,}"
        yield f"| `{metric}` | {count} | {' | '.join(cells)} | {alarms} |"


def main():
    mne.set_log_level("error")
    with tempfile.TemporaryDirectory() as folder:
        results = swept(Path(folder), Path(os.environ["HPCCONN_TEST_DATA"]).resolve())
        print("| Metric | Draws | Variance | Pairs below | Pairs above | False alarms |")
        for metric in real_noise.METRICS:
            print(*rows(results, metric), sep="\n")


if __name__ == "__main__":
    main()
