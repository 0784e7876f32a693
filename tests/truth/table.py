"""Runs the group through the pipeline under one choice of settings, and scores what it finds."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

import hpcconn
from hpcconn import outputs as out
from hpcconn.anatomy.templates import cortex
from hpcconn.methods.metrics import table
from hpcconn.outputs.cautions import POWER
from hpcconn.recordings.sensors.electrodes import blur_caution
from hpcconn.results.reader import reader
from hpcconn.simulation.study import to_toml
from tests.truth.group import BAND

# Residual coherence has filters of its own, so the choice of inverse does not bear on it.
METRICS = [n for n, m in table.METRICS.items() if m.family.strips and m.family.reads != "model"]
SEES_ZERO_LAG = [name for name, metric in table.METRICS.items() if metric.sees_zero_lag]
GRID_STEP = 0.015  # m, between neighbours at ico3
AT_THE_LINK = 2 * GRID_STEP
# The table has hundreds of null tests, so chance alone takes some below 0.05. A bias takes them to
# the smallest p that there is.
NULL_LEVEL = 0.005
BETWEEN_GROUPS = {"conditions": "weak", "column": "group", "groups": ["few", "many"]}


@dataclass(frozen=True)
class Row:
    """`errors` (m) by what was planted: infinite if it was missed, NaN if its sign was wrong.

    `cautions` are all of the study's. `is_warned_of` if one of them bears on this row's measure.
    """

    settings: dict
    errors: dict
    limit: float
    null_p: list
    cautions: list
    is_warned_of: bool
    baseline_ratio: float = 1.0

    @property
    def passes(self):
        located = all(error <= self.limit for error in self.errors.values())
        return located and min(self.null_p) > NULL_LEVEL and abs(self.baseline_ratio - 1) < 0.02


@dataclass(frozen=True)
class Truth:
    folder: Path
    planted: np.ndarray
    channels: str = "grad"

    def run(self, conditions, contrasts, **changes):
        sections = {
            "study": {"conditions": conditions, "participants": "participants.tsv"},
            "input": {"epochs": "{subject}-epo.fif", "channels": self.channels},
            "anatomy": {
                "use_template": True,
                "trans": str(cortex.built_in_file("trans")),
                "spacing": "ico3",
                "skull_spacing": "ico3",
                "max_sensor_distance": 0.056,
            },
            "spectra": {
                "method": "multitaper",
                "bandwidth": 3,
                "window": [0, 0.99],
                "bands": {"beta": BAND},
            },
            "statistics": {
                "contrasts": contrasts,
                "threshold": 4.5,
                "max_spread": 0.02,
                "permutations": 500,
                "spread_share": False,
            },
            "report": {"enabled": False},
        }
        if self.channels == "eeg":
            del sections["anatomy"]["trans"]
        for name, keys in changes.items():
            sections[name] = sections.get(name, {}) | keys
        (self.folder / "study.toml").write_text(to_toml(sections))
        return hpcconn.run(self.folder / "study.toml", workers=0)

    def power(self, spectra=None, **settings):
        """A peak in every subject's map, a rise over the baseline, and nothing in `same`."""
        results = self.run(
            ["weak", "same", "louder"],
            {"rise": ["louder", "weak"], "null": ["same", "weak"]},
            spectra={"baseline": [-0.4, -0.05]} | (spectra or {}),
            power=settings,
            connectivity={"bands": []},
        )
        power = results.power().squeeze("band")
        gaps = np.linalg.norm(results.sources["position"].values - self.planted[0], axis=1)
        peaks = gaps[power.sel(condition="louder").argmax("source")]
        change = results.power_contrast("rise", average=True).squeeze("band")
        peak = int(abs(change).argmax("source"))
        is_found = results.power_test("rise")["p_value"][peak] <= 0.05
        stationary = power.sel(condition="same") / results.baseline_power().squeeze("band")
        return Row(
            settings | (spectra or {}),
            {
                "source": np.median(peaks),
                "rise": np.nan if change[peak] < 0 else gaps[peak] if is_found else np.inf,
            },
            GRID_STEP,
            [results.power_test("null")["p_value"].fillna(1).min()],
            cautions(results),
            bool(cautions(results, POWER)),
            float(stationary.median()),
        )

    def connectivity(self, metrics=METRICS, **settings):
        """A row for each metric: a lagged link, one at zero lag, and two nulls."""
        results = self.run(
            ["weak", "same", "instant", "lagged"],
            {name: [name, "weak"] for name in ("same", "instant", "lagged")}
            | {"groups": BETWEEN_GROUPS},
            connectivity=settings | {"metrics": metrics},
        )
        return [
            Row(
                settings | {"metric": metric},
                {
                    contrast: self.link_error(results, contrast, metric)
                    for contrast in ("lagged", "instant")[: 1 + (metric in SEES_ZERO_LAG)]
                },
                AT_THE_LINK,
                [
                    results.bundles(contrast, metric=metric)["p_value"].to_numpy().min(initial=1)
                    for contrast in ("same", "groups")
                ],
                cautions(results),
                bool(cautions(results, metric)),
            )
            for metric in metrics
        ]

    def link_error(self, results, contrast, metric):
        """Of the pair that changes most in the heaviest significant bundle, at its worse end."""
        pairs = results.bundle_pairs(contrast, metric=metric).query("p_value <= 0.05")
        if pairs.empty:
            return np.inf
        ends = results.sources["position"].values[pairs[["source_a", "source_b"]]]
        errors = np.linalg.norm(ends - self.planted, axis=2).max(axis=1)
        # The first source leads and lies on the left, so psi too must rise.
        heaviest = (pairs["bundle"] == 0).to_numpy()
        if (pairs["t"].to_numpy()[errors <= AT_THE_LINK] < 0).any():
            return np.nan
        values = results.connectivity(metric).squeeze("band").isel(pair=pairs.index[heaviest])
        change = (values.sel(condition=contrast) - values.sel(condition="weak")).mean("subject")
        return errors[heaviest][np.abs(change.values).argmax()]


def cautions(results, measure=None):
    """Those on a measure, or all. With a clinical cap, the findings also say they are blurred."""
    sensors = reader(results).read(out.SENSORS, "s0")
    is_sparse = len(sensors["channels"]) < 32
    of_settings = [
        caution.text for caution in reader(results).cautions if caution.bears_on("", measure, None)
    ]
    return of_settings + [blur_caution(sensors["position"])] * is_sparse
