"""python -m tests.spread.nulls [DATASETS]: each design's false alarms on coherence values.

The values are those of a pool of simulated subjects, whose four conditions are alike. A dataset
draws subjects from it, and shuffles each one's conditions.
"""

import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import mne
import numpy as np
from scipy import stats

from hpcconn.analyses.connectivity.all_pairs import compute_chunk
from hpcconn.methods.metrics.granger import band_granger
from hpcconn.methods.metrics.table import METRICS
from hpcconn.numerics.pairs import PairGrid
from hpcconn.pipeline.contrasts import Model
from hpcconn.pipeline.sources import filters, uncoupled
from hpcconn.statistics.bundles import Search
from hpcconn.statistics.joint_null import JointNull
from hpcconn.statistics.linkage import Linkage
from tests.spread import groups

SETUP = groups.Setup(spacing="ico2", n_heads=2)
CONDITIONS, N_SOURCES, PERMUTATIONS = "abcd", 40, 199
EXPONENTS = (1, 2 / 3, 1 / 2, 1 / 3, 1 / 4, 1 / 5)
NOT_NEGATIVE = [name for name, m in METRICS.items() if m.range[0] == 0]


@dataclass(frozen=True)
class Pool:
    """`values` by metric are (subject, condition, pair), for `pairs` (2, pair) of the linkage."""

    values: dict
    pairs: np.ndarray
    linkage: Linkage


def _values(metric, inputs, head, grid, samples):
    reads, coefficients = METRICS[metric].family.reads, None
    if reads == "trials":
        made = filters.make_weights(**inputs)
        weights = made["weights"]
        trials = (weights @ samples.view(float)).reshape(len(weights), -1, 20).swapaxes(0, 1)
        table = band_granger(
            [trials], 100.0, (16, 24), 50.0, weights @ made["fitted_to"] @ weights.T
        )
        return table[tuple(PairGrid.from_arrays(grid).pairs(0, grid["n_pairs"]))]
    if reads == "model":
        shared = {name: inputs[name] for name in ("sensors", "condition")}
        model = uncoupled.model_condition({"csd": inputs["spectra"]}, head.forward, **shared)
        made = uncoupled.make_residual_filters(
            inputs["spectra"],
            model,
            head.forward,
            shared_grid=grid,
            orientation="tangential",
            **shared,
        )
    elif reads == "csd":
        made = filters.make_filters(**inputs)
    else:
        made, coefficients = filters.make_weights(**inputs), {"at0": samples.T}
    return compute_chunk(made, coefficients, grid, [metric], 0, grid["n_pairs"])[0]


def make_pool(folder, n_subjects, metrics, conditions=CONDITIONS):
    """Subjects differ in their sources, and in the power of their background."""
    whole, heads = groups.heads(folder, replace(SETUP, samples=0))
    chosen = np.sort(np.argsort(-whole["position"][:, 2])[:N_SOURCES])
    pairs = PairGrid.build(whole["position"][chosen], 0.04)
    grid = {"kept": whole["kept"][chosen], "position": pairs.positions, "offsets": pairs.offsets}
    grid |= {"min_distance": 0.04, "n_pairs": pairs.n_pairs}
    values = {metric: np.empty((n_subjects, len(conditions), pairs.n_pairs)) for metric in metrics}
    for subject in range(n_subjects):
        rng, head = np.random.default_rng([2, subject]), heads[subject % len(heads)]
        gain = groups.subject_gain(rng, head, rng.choice(groups.N_PLACES, 2), SETUP)
        own = groups.Condition(background=rng.lognormal(0, 0.4))
        samples = {name: groups.sensor_samples(rng, head, gain, own, SETUP) for name in conditions}
        inputs = {"dipoles": {"leadfield": head.dipoles["leadfield"][chosen]}, "covariance": None}
        inputs |= {"spectra": groups.as_spectra(samples), "sensors": head.sensors}
        inputs |= {"reg": groups.REG, "common": False}
        for index, name in enumerate(conditions):
            for metric in metrics:
                values[metric][subject, index] = _values(
                    metric, inputs | {"condition": name}, head, grid, samples[name]
                )
    return Pool(values, pairs.pairs(0, pairs.n_pairs), Linkage.build(pairs.positions, 0.035))


def skews(values):
    """For each of EXPONENTS, the median over pairs of the skew over subjects (subject, pair)."""
    return [float(np.nanmedian(stats.skew(values**exponent))) for exponent in EXPONENTS]


@dataclass(frozen=True)
class Case:
    """Contrasts as `Model`'s fields, which are corrected together.

    widened: the factor on the first group's standard deviation, applied to the values' power
        `on_scale`. The default is that of the metric's transform.
    """

    n_subjects: int
    contrasts: tuple
    thresholds: tuple = (3.0,)
    metrics: tuple = ("coherence",)
    widened: float = 1.0
    on_scale: float | None = None


def paired(*weights):
    return {"weights": dict(zip(CONDITIONS, weights, strict=False))}


def grouped(*sizes, **fields):
    numbers = np.repeat(np.arange(len(sizes))[::-1], sizes).astype(float)
    return paired(1) | {"predictor": tuple(numbers), "is_f_test": len(sizes) > 2} | fields


UNEQUAL, AGES = (
    {"variance": "unequal", "transform": True},
    {"covariates": (tuple(np.arange(40.0) % 7 + np.arange(40) / 9),)},
)
CASES = {
    "Paired": Case(16, (paired(1, -1),)),
    "Weights 1, -1, -1, 1": Case(16, (paired(1, -1, -1, 1),)),
    "Weights -3, -1, 1, 3": Case(16, (paired(-3, -1, 1, 3),)),
    "Weights 1, -2, 1": Case(16, (paired(1, -2, 1),)),
    "Weights 3, -1, -1, -1": Case(16, (paired(3, -1, -1, -1),)),
    "The same with the transform": Case(16, (paired(3, -1, -1, -1) | {"transform": True},)),
    "F over 3 conditions": Case(16, (paired(1, 1, 1) | {"is_f_test": True},)),
    "F over groups of 8, 12 and 20": Case(40, (grouped(8, 12, 20),)),
    "The same with a covariate": Case(40, (grouped(8, 12, 20, **AGES),)),
    "Thresholds 2.5, 3 and 4": Case(16, (paired(1, -1),), thresholds=(2.5, 3, 4)),
    "Two metrics and three contrasts": Case(
        16,
        (paired(1, -1), paired(1, 0, -1), paired(1, -1, -1, 1)),
        metrics=("coherence", "imaginary_coherence"),
    ),
    "A paired contrast and an F test": Case(
        16, (paired(1, -1), paired(1, 1, 1) | {"is_f_test": True})
    ),
    "10 against 30, pooled, one SD": Case(40, (grouped(10, 30),)),
    "10 against 30, pooled, 1.5 times the SD": Case(
        40, (grouped(10, 30),), widened=1.5, on_scale=1
    ),
    "10 against 30, unequal, one SD": Case(40, (grouped(10, 30, **UNEQUAL),)),
    "10 against 30, unequal, 1.5 times the SD": Case(
        40, (grouped(10, 30, **UNEQUAL),), widened=1.5
    ),
    "The same with a covariate ": Case(40, (grouped(10, 30, **UNEQUAL, **AGES),), widened=1.5),
    "The same without the transform": Case(
        40, (grouped(10, 30, variance="unequal"),), widened=1.5, on_scale=1
    ),
    "10 against 30, unequal, 0.67 times the SD": Case(
        40, (grouped(10, 30, **UNEQUAL),), widened=2 / 3
    ),
    "5 against 15, unequal, 1.5 times the SD": Case(20, (grouped(5, 15, **UNEQUAL),), widened=1.5),
    "8, 12 and 20, unequal, 1.5 times the SD": Case(
        40, (grouped(8, 12, 20, **UNEQUAL),), widened=1.5
    ),
}


def _drawn(pool, case, metric, subjects, orders):
    """(subject, condition, pair), and the power of the metric that they are."""
    power = case.on_scale or METRICS[metric].symmetric_exponent
    values = np.take_along_axis(pool.values[metric][subjects], orders[:, :, None], axis=1)
    if case.widened != 1:
        predictor = np.array(case.contrasts[0]["predictor"])
        first, centre = predictor == predictor.max(), np.mean(pool.values[metric] ** power, (0, 1))
        wider = centre + case.widened * (values[first] ** power - centre)
        values[first] = wider if power == 1 else np.maximum(wider, 0) ** (1 / power)
    return values


def least_p(pool, case, seed):
    """The smallest corrected p of one dataset."""
    rng, (n_pool, n_conditions, _) = np.random.default_rng(seed), pool.values["coherence"].shape
    subjects = rng.choice(n_pool, case.n_subjects, replace=False)
    orders = rng.random((case.n_subjects, n_conditions)).argsort(axis=1)
    plain = {"subjects": tuple(map(str, subjects)), "predictor": None, "covariates": ()}
    plain |= {"tail": "both", "permutations": PERMUTATIONS, "seed": seed}
    families = {}
    for metric in case.metrics:
        values = _drawn(pool, case, metric, subjects, orders)
        for fields in case.contrasts:
            model = Model(**plain | fields).for_metric(metric)
            combined = model.combine(values[:, : len(model.weights)])
            search = Search(combined, pool.pairs, pool.linkage, model.design(), case.thresholds)
            families.setdefault(model.arrangements(), []).extend(search.maxima())
    n_nulls = sum(map(len, families.values()))
    return min(
        JointNull(np.array(own), factor=n_nulls / len(own)).p_values(maxima[:1], level)[0]
        for own in families.values()
        for level, maxima in enumerate(own)
    )


def false_alarms(pool, case, n_datasets):
    return sum(least_p(pool, case, seed) <= 0.05 for seed in range(n_datasets))


def main(folder, n_datasets):
    print(f"| Skew at the power | {' | '.join(f'{each:.2g}' for each in EXPONENTS)} |")
    for metric, values in make_pool(folder, 100, NOT_NEGATIVE, "a").values.items():
        print(f"| {metric} | {' | '.join(f'{s:.2f}' for s in skews(values[:, 0]))} |", flush=True)
    pool = make_pool(folder, 200, ["coherence", "imaginary_coherence"])
    expected = stats.binom.ppf([0.025, 0.975], n_datasets, 0.05)
    print(f"\n{pool.pairs.shape[1]} pairs. Expected: {expected}")
    for name, case in CASES.items():
        print(f"| {name} | {false_alarms(pool, case, n_datasets)} |", flush=True)


if __name__ == "__main__":
    mne.set_log_level("ERROR")
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), int(sys.argv[1]) if sys.argv[1:] else 1000)
