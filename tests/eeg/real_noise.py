"""python -m tests.eeg.real_noise [SET [SPLITS]]: false alarms in real resting EEG, and a link
added to it. SET is eegmat or eegmmidb-group, in the folder that HPCCONN_TEST_DATA names.
"""

import os
import sys
import tempfile
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from scipy.stats import binom

import hpcconn
from hpcconn.simulation.study import band_noise, to_toml
from tests.simulated import eeg
from tests.truth.group import cortex, planted_vertices

METRICS, ALPHA, PIECE = ["coherence", "imaginary_coherence"], 0.05, 2
MOMENT, DELAY = 40e-9, 0.025  # A m, and s: a quarter of a cycle
EEGMAT, OPEN_EYES = "eegmat/{subject}_1.edf", "eegmmidb-group/{subject}R01.edf"
_SPLITS_A_RUN = 20
# Thresholds that nearly every split passes: a test with nothing to test raises no alarm.
LOW_THRESHOLDS = {"threshold": 3.0, "power_threshold": 2.0, "max_spread": 0.03}


def people(data, rest=EEGMAT):
    ending = rest.partition("}")[2]
    return sorted(path.name.removesuffix(ending) for path in data.glob(rest.format(subject="*")))


def read_rest(data, rest, subject):
    """With the electrodes under their standard names."""
    raw = mne.io.read_raw_edf(data / rest.format(subject=subject), preload=True, verbose="error")
    if rest.startswith("eegmat"):
        raw.rename_channels({f"EEG {eeg.OLD_NAMES.get(n, n)}": n for n in eeg.CLINICAL})
    else:
        mne.datasets.eegbci.standardize(raw)
    return raw


def n_pieces(raw):
    return int(raw.times[-1] // PIECE) - 1


def write_events(folder, subject, names):
    table = pd.DataFrame(
        {"onset": PIECE * np.arange(len(names)), "duration": 0, "trial_type": names}
    )
    table.to_csv(folder / f"{subject}.tsv", sep="\t", index=False)


def run(folder, raw, subjects, conditions, contrasts, spacing="ico2", workers=0, **statistics):
    sections = {
        "study": {"subjects": subjects, "conditions": conditions},
        "input": {"raw": raw, "events": "{subject}.tsv", "channels": "eeg"},
        "epochs": {"window": [0, PIECE - 0.002]},
        "anatomy": {"use_template": True, "spacing": spacing, "skull_spacing": "ico3"},
        "spectra": {"bands": {"alpha": [8, 13]}, "method": "fourier"},
        "connectivity": {"metrics": METRICS},
        "statistics": {"contrasts": contrasts, "permutations": 199, **statistics},
        "report": {"enabled": False},
    }
    if (folder / "participants.tsv").exists():
        sections["study"]["participants"] = "participants.tsv"
    (folder / "study.toml").write_text(to_toml(sections))
    return hpcconn.run(folder / "study.toml", workers=workers)


def smallest_p(results, contrast):
    tests = {metric: results.bundles(contrast, metric=metric) for metric in METRICS}
    tests["power"] = results.power_test(contrast)
    return {key: test["p_value"].dropna().to_numpy().min(initial=1) for key, test in tests.items()}


def print_alarms(table, n_splits):
    alarms = (table.set_index("split") <= ALPHA).groupby("split").sum()
    low, high = binom.interval(0.95, n_splits, ALPHA)
    print(f"{alarms}\nof {n_splits} splits. The 95% binomial interval is {low:.0f} to {high:.0f}.")


def least_p(folder, data, splits, subjects, workers=0, rest=EEGMAT):
    """A row for each of the numbered `splits` of the trials and of the people, a column a test."""
    files = str(data / rest)
    for number, subject in enumerate(subjects):
        count = n_pieces(mne.io.read_raw_edf(files.format(subject=subject), verbose="error"))
        halves = [np.random.default_rng([split, number]).permutation(count) % 2 for split in splits]
        tags = [
            [f"{'ab'[half]}{split}" for half in own]
            for split, own in zip(splits, halves, strict=True)
        ]
        write_events(folder, subject, ["/".join(["rest", *own]) for own in zip(*tags, strict=True)])
    groups = {f"g{s}": np.random.default_rng(s).permutation(len(subjects)) % 2 for s in splits}
    table = pd.DataFrame({"participant_id": subjects, **groups})
    table.to_csv(folder / "participants.tsv", sep="\t", index=False)
    designs = {
        "trials": {f"t{s}": [f"a{s}", f"b{s}"] for s in splits},
        "people": {name: {"column": name, "groups": ["0", "1"]} for name in groups},
    }
    rows = []
    for design, contrasts in designs.items():
        conditions = [*np.ravel([*contrasts.values()]).tolist()] if design == "trials" else ["rest"]
        results = run(
            folder, files, subjects, conditions, contrasts, workers=workers, **LOW_THRESHOLDS
        )
        rows += [{"split": design, **smallest_p(results, name)} for name in contrasts]
    return pd.DataFrame(rows)


def added_link(folder, data, subjects, workers=0, rest=EEGMAT, vertices=None, moment=MOMENT):
    """The results, and the places (2, 3) of two sources of constant power, by default radial.

    Their coherency is 0.9 in every other piece, and 0 in the rest.
    """
    positions, normals = cortex()
    at = [0, 1], vertices or planted_vertices(positions, normals, is_radial=True)
    for number, subject in enumerate(subjects):
        rng = np.random.default_rng(number)
        raw = read_rest(data, rest, subject)
        first, own = band_noise(rng, (2, raw.n_times), raw.info["sfreq"], (8, 13)).real
        linked = raw.times // PIECE % 2 == 1
        followed = np.roll(first, round(DELAY * raw.info["sfreq"]))
        signals = [first, np.where(linked, 0.9 * followed + np.sqrt(0.19) * own, own)]
        cap = eeg.CLINICAL if rest == EEGMAT else raw.ch_names
        rows = [raw.ch_names.index(name) for name in cap]
        gain = eeg.potentials(cap, positions[at], normals[at], rng)
        raw[rows] = raw[rows][0] + moment * gain @ signals
        raw.save(folder / f"{subject}_raw.fif", overwrite=True, verbose="error")
        write_events(folder, subject, [("apart", "linked")[n % 2] for n in range(n_pieces(raw))])
    contrasts, conditions = {"link": ["linked", "apart"]}, ["linked", "apart"]
    return run(
        folder, "{subject}_raw.fif", subjects, conditions, contrasts, "ico3", workers
    ), positions[at]


def link_found(results, planted, metric):
    """The heaviest bundle's mass and p, and how far (m) the pair of the largest change is off."""
    values = results.connectivity(metric).squeeze("band").mean("subject")
    change = (values.sel(condition="linked") - values.sel(condition="apart")).to_numpy()
    pairs = results.bundle_pairs("link", metric=metric).query("bundle == 0")
    peak = pairs.iloc[np.abs(change[pairs.index]).argmax()]
    ends = results.sources["position"].values[[int(peak["source_a"]), int(peak["source_b"])]]
    bundle = results.bundles("link", metric=metric).iloc[0]
    return bundle["mass"], bundle["p_value"], np.linalg.norm(ends - planted, axis=1).max()


def main(name="eegmat", n_splits=200, workers=None):
    mne.set_log_level("error")
    data, n_splits = Path(os.environ["HPCCONN_TEST_DATA"]).resolve(), int(n_splits)
    rest = {"eegmat": EEGMAT, "eegmmidb-group": OPEN_EYES}[name]
    subjects, workers = people(data, rest), workers and int(workers)
    with tempfile.TemporaryDirectory() as folder:
        found = added_link(Path(folder), data, subjects, workers, rest)
        for metric in METRICS:
            mass, p, error = link_found(*found, metric)
            print(f"{metric}: mass {mass:.0f}, p = {p:.3f}, {error:.3f} m off")
    with tempfile.TemporaryDirectory() as folder:
        batches = np.arange(n_splits).reshape(-1, _SPLITS_A_RUN).tolist()
        tables = [least_p(Path(folder), data, each, subjects, workers, rest) for each in batches]
    print_alarms(pd.concat(tables), n_splits)


if __name__ == "__main__":
    main(*sys.argv[1:])
