"""python -m tests.designs.nulls [NULLS]: false alarms against a baseline, in real resting EEG.

Trials start at random times in each person's rest, so their two windows differ only in length.
Each person gives many such conditions, and a null takes one or more of them from everybody. In
the "changed" conditions, the later window comes from that person's mental arithmetic.
"""

import os
import sys
import tempfile
import warnings
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from scipy.stats import binom

import hpcconn
from hpcconn.analyses.hypotheses.plan import estimates
from hpcconn.outputs import TEMPLATE
from hpcconn.pipeline.contrasts import Model
from hpcconn.pipeline.statistics.feature_tests import compare_features
from hpcconn.results.reader import reader
from hpcconn.simulation.study import to_toml
from tests.eeg.real_noise import EEGMAT, people, read_rest
from tests.simulated.eeg import CLINICAL

ALPHA, SFREQ, N_TRIALS, PERMUTATIONS = 0.05, 100, 20, 199
WINDOWS = {"post": [0.2, 1.7], "pre": [-0.6, 0]}
_ARITHMETIC = "eegmat/{subject}_2.edf"
_BEFORE, _LENGTH = 70, 250  # samples
SPECTRA = {
    "morlet": {},
    "multitaper": {"method": "multitaper", "bandwidth": 4},
    "fourier, less the evoked": {"method": "fourier", "subtract_evoked": True},
    "among overlapping windows": {"windows": WINDOWS | {"early": [0.1, 0.9], "late": [0.7, 1.6]}},
}
REGIONS = {
    f"{name}-{side}": [f"{parcel}-{side}" for parcel in parcels]
    for name, parcels in {
        "front": ["superiorfrontal", "rostralmiddlefrontal"],
        "back": ["lateraloccipital", "superiorparietal"],
    }.items()
    for side in ("lh", "rh")
}
PAIRS = [["front-lh", "back-lh"], ["front-rh", "back-rh"], ["back-lh", "back-rh"]]


def _draws(raw, rng, count):
    data = raw.pick(CLINICAL).resample(SFREQ).get_data()[:, : -3 * SFREQ]  # the end is flat
    starts = rng.integers(data.shape[1], size=count)
    # Around the end, so that every sample is as likely in one window as in the other
    return data.take(starts[:, None] + np.arange(_LENGTH), axis=1, mode="wrap").swapaxes(0, 1)


def write_trials(folder, data, subjects, n_null, n_changed):
    """Returns the conditions."""
    names = [*(f"null{n}" for n in range(n_null)), *(f"changed{n}" for n in range(n_changed))]
    codes = np.repeat(np.arange(len(names)) + 1, N_TRIALS)
    events = np.column_stack([_LENGTH * np.arange(len(codes)), 0 * codes, codes])
    for number, subject in enumerate(subjects):
        rng = np.random.default_rng(number)
        trials = _draws(read_rest(data, EEGMAT, subject), rng, len(codes))
        changed = _draws(read_rest(data, _ARITHMETIC, subject), rng, n_changed * N_TRIALS)
        trials[n_null * N_TRIALS :, :, _BEFORE + 10 :] = changed[..., _BEFORE + 10 :]
        info, ids = mne.create_info(CLINICAL, SFREQ, "eeg"), {n: i + 1 for i, n in enumerate(names)}
        epochs = mne.EpochsArray(trials, info, events, -_BEFORE / SFREQ, ids)
        epochs.save(folder / f"{subject}-epo.fif")
    return names


def run(folder, subjects, conditions, spectra, workers, is_tied=True):
    """Unless `is_tied`, no contrast compares the windows, so each keeps its length."""
    contrast = {"conditions": "null0", "windows": ["*", "pre"]} if is_tied else conditions[:2]
    sections = {
        "study": {"subjects": subjects, "conditions": conditions},
        "input": {"epochs": "{subject}-epo.fif", "channels": "eeg"},
        "anatomy": {"use_template": True, "spacing": "ico2", "skull_spacing": "ico2"},
        "spectra": {"bands": {"alpha": [8, 13]}, "windows": WINDOWS, **spectra},
        "connectivity": {"parcel_metrics": ["wpli"]},
        "parcels": {"atlas": "aparc"},
        "regions": REGIONS,
        "statistics": {
            "contrasts": {"any": contrast},
            "hypotheses": [*PAIRS, *([name] for name in REGIONS)],
            "permutations": 19,
            "spread_share": False,
            "pilot": True,
        },
        "report": {"enabled": False},
    }
    (folder / "study.toml").write_text(to_toml(sections))
    return hpcconn.run(folder / "study.toml", workers=workers)


def tested_values(results):
    """By kind of test: (subject, condition, window, feature)."""

    def flat(array):
        values = np.asarray(array.squeeze("band").sel(window=list(WINDOWS)))
        return values.reshape(*values.shape[:3], -1)

    values = {
        "bundles": flat(results.connectivity()),
        "power": np.log(flat(results.power())),
        "parcels": flat(results.parcel_connectivity()),
        "wPLI of signals": flat(results.parcel_coupling()),
    }
    for (analysis,), rows in (
        results.hypothesis_values().query("window in ['post', 'pre']").groupby(["analysis"])
    ):
        by_window = rows["value"].to_numpy().reshape(2, *values["power"].shape[:2], -1)
        values[f"hypotheses, {analysis}"] = np.moveaxis(by_window, 0, 2)
    return values


def designs(rng, n_subjects):
    """The fields of each design's `Model`, with random groups, scores and missing values."""
    everyone, groups = np.arange(n_subjects), rng.permutation(n_subjects)
    scored = np.sort(rng.permutation(n_subjects)[2:])
    return {
        "alone": (everyone, {}),
        "with conditions": (everyone, {"weights": {"a": 1, "b": -1}}),
        "with any_of": (everyone, {"weights": dict.fromkeys("abc", 1 / 3), "is_f_test": True}),
        "with groups": (everyone, {"predictor": groups % 2}),
        "with unequal groups": (everyone, {"predictor": groups % 3 == 0, "variance": "unequal"}),
        "with a score, two missing": (scored, {"predictor": rng.normal(size=len(scored))}),
    }


def _model(subjects, fields, seed):
    fields = {"weights": {"a": 1}, "predictor": None} | fields
    if fields["predictor"] is not None:
        fields["predictor"] = np.asarray(fields["predictor"], float).tolist()
    plain = {"covariates": (), "tail": "both", "permutations": PERMUTATIONS, "reference": "pre"}
    return Model(subjects=[*map(str, subjects)], seed=seed, **plain, **fields)


def _cells(values, subjects, conditions):
    """(subject, cell, feature), where `conditions` (subject, k) are each subject's."""
    chosen = values[subjects[:, None], conditions]
    return np.hstack([chosen[:, :, 0], chosen[:, :, 1]])


def _least_p(kind, cells, model, places):
    if kind == "bundles":
        combined, asked = model.combine(cells), {"predictor": model.predictor}
        if model.is_f_test:
            combined = combined.reshape(len(cells), -1, combined.shape[-1])
        found = hpcconn.cluster_test(
            *(combined, places["pairs"], places["positions"], 3.0, 0.03, PERMUTATIONS, model.seed),
            **asked,
            variance=model.variance,
        ).p_values
    else:
        on_map = (places["template"], 2.0) if kind == "power" else ()
        found = dict(compare_features([cells], model, False, *on_map))["p_value0"]
    return np.nanmin(found, initial=1)


def count(results, n_nulls, chosen=None):
    """A row for each design, with each test's false alarms, and the intervals' coverage."""
    values, n_subjects = tested_values(results), len(results.subjects)
    n_null = sum(name.startswith("null") for name in results.conditions)
    pairs = results.connectivity()
    places = {
        "pairs": np.array([pairs["source_a"], pairs["source_b"]]),
        "positions": results.sources["position"].values,
        "template": reader(results).read(TEMPLATE),
    }
    rows = []
    for seed in range(n_nulls):
        rng = np.random.default_rng(seed)
        for name, (subjects, fields) in designs(rng, n_subjects).items():
            if chosen and name not in chosen:
                continue
            model = _model(subjects, fields, seed)
            drawn = rng.random((len(subjects), n_null)).argsort(axis=1)[:, : len(model.weights)]
            row, covered = {"design": name}, []
            for kind, of_kind in values.items():
                cells = _cells(of_kind, subjects, drawn)
                row[kind] = _least_p(kind, cells, model, places) <= ALPHA
                if kind.startswith("hypotheses") and not model.is_f_test:
                    low, high = estimates(model.design(), model.combine(cells), ALPHA)["interval"]
                    covered += list((low <= 0) & (high >= 0))
            rows.append(row | {"coverage": np.mean(covered) / n_nulls if covered else np.nan})
    return pd.DataFrame(rows).groupby("design", sort=False).sum(min_count=1)


def coverage_of_a_change(results, n_draws):
    """How often the intervals of groups drawn from the changed conditions hold those' mean."""
    changed = [at for at, name in enumerate(results.conditions) if name.startswith("changed")]
    rng, n_subjects, found = np.random.default_rng(0), len(results.subjects), {}
    design = _model(range(n_subjects), {}, 0).design()
    for kind, values in tested_values(results).items():
        if kind.startswith("hypotheses"):
            pool = np.concatenate(values[:, changed, 0] - values[:, changed, 1])
            groups = np.hstack(pool[rng.integers(len(pool), size=(n_draws, n_subjects))])
            low, high = estimates(design, groups, ALPHA)["interval"]
            truth = np.tile(pool.mean(axis=0), n_draws)
            found[kind] = round(float(np.mean((low <= truth) & (truth <= high))), 3)
    return found


def main(n_nulls=1000, workers=None):
    warnings.filterwarnings("ignore", "the standard deviation among")  # of random scores
    mne.set_log_level("error")
    data, n_nulls = Path(os.environ["HPCCONN_TEST_DATA"]).resolve(), int(n_nulls)
    subjects, workers = people(data), workers and int(workers)
    low, high = binom.interval(0.95, n_nulls, ALPHA)
    print(f"False alarms in {n_nulls} nulls. The 95% binomial interval is {low:.0f} to {high:.0f}.")
    with tempfile.TemporaryDirectory() as name:
        conditions = write_trials(folder := Path(name), data, subjects, n_null=30, n_changed=6)
        for title, spectra in SPECTRA.items():
            results = run(folder, subjects, conditions, spectra, workers)
            table = count(results, n_nulls, ["alone"] if spectra else None)
            print(f"{title}\n{table.round(3).to_string()}")
            print(
                f"Coverage of a real change: {coverage_of_a_change(results, n_nulls)}", flush=True
            )
        results = run(folder, subjects, conditions, {}, workers, is_tied=False)
        print(f"morlet, with whole windows\n{count(results, n_nulls, ['alone']).to_string()}")


if __name__ == "__main__":
    main(*sys.argv[1:])
