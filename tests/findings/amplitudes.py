"""The amplitude share of groups in which coupling, or only amplitude, changes.

The groups are those of `tests.spread.groups`, and the tasks' own functions analyse them.
"""

from dataclasses import dataclass, replace

import numpy as np

import hpcconn
from hpcconn.analyses.connectivity.all_pairs import compute_chunk
from hpcconn.analyses.shares.amplitude import measure_ends
from hpcconn.analyses.shares.plan import find_shares
from hpcconn.numerics.pairs import PairGrid
from hpcconn.pipeline.sources import filters
from tests.spread import groups
from tests.spread.groups import Condition, Setup

METRICS = ["coherence", "imaginary_coherence"]
N_SUBJECTS = 14
LINK = Condition(0.7, np.pi / 3, power=1.7)
WEAK_LINK = replace(LINK, coherency=0.2)
# Between subjects, the SD of the logarithm of all amplitudes, and of the planted sources' besides
OVERALL_SD, PLANTED_SD = 0.2, 0.1


@dataclass(frozen=True)
class Kind:
    """`first` against `second`: as two conditions of each subject, or as two groups."""

    first: Condition
    second: Condition
    between_groups: bool = False

    @property
    def is_coupling(self):
        return self.first.coherency != self.second.coherency


STRONG, FAINT = (replace(LINK, coherency=0.8, power=power) for power in (2, 0.15))
KINDS = {
    "Coupling rises at zero lag": Kind(replace(LINK, lag=0), replace(LINK, coherency=0)),
    "Coupling rises at a lag": Kind(LINK, WEAK_LINK),
    "Both sources get stronger": Kind(STRONG, FAINT),
    "One source gets stronger": Kind(STRONG, replace(FAINT, second_power=2)),
    "The background falls": Kind(replace(LINK, background=0.5), replace(LINK, background=2)),
    "Coupling rises, and power by a fifth": Kind(replace(LINK, power=2.04), WEAK_LINK),
    "Between groups: coupling": Kind(LINK, replace(LINK, coherency=0), True),
    "Between groups: amplitude": Kind(STRONG, FAINT, True),
}


def _subject(rng, grid, head, planted, conditions, setup, varies):
    """Its values (condition, metric, pair), and its spectra."""
    gain = groups.subject_gain(rng, head, planted, setup)
    if varies:
        gain *= np.exp(OVERALL_SD * rng.normal())
        gain[:, :2] *= np.exp(PLANTED_SD * rng.normal(size=2))
    samples = {n: groups.sensor_samples(rng, head, gain, c, setup) for n, c in conditions.items()}
    spectra, common = groups.as_spectra(samples), None
    if setup.is_eeg:
        common = filters.fit_common_model(spectra, None, head.forward, head.sensors, groups.REG)
    inputs = {"dipoles": head.dipoles, "spectra": spectra, "sensors": head.sensors, "model": common}
    inputs |= {"covariance": None, "reg": groups.REG, "common": setup.is_eeg}
    made = (filters.make_filters(condition=name, **inputs) for name in conditions)
    return [compute_chunk(each, None, grid, METRICS, 0, grid["n_pairs"]) for each in made], spectra


def shares_in_group(folder, seed, kind, is_eeg, spacing="ico3"):
    """The amplitude shares of both metrics' significant bundles: at the link, and elsewhere."""
    setup = Setup(is_eeg=is_eeg, n_heads=2, spacing=spacing)
    grid, heads = groups.heads(folder, setup)
    planted = groups.planted_places(np.random.default_rng(seed), grid, heads[0])
    conditions = [{"a": kind.first, "b": kind.second}] * N_SUBJECTS
    model = groups.plain_model(N_SUBJECTS, {"a": 1, "b": -1})
    if kind.between_groups:
        conditions = [{"a": kind.first}] * N_SUBJECTS + [{"a": kind.second}] * N_SUBJECTS
        model = groups.plain_model(2 * N_SUBJECTS, {"a": 1}, (1,) * N_SUBJECTS + (0,) * N_SUBJECTS)
    values, inputs = [], []
    for subject, its_conditions in enumerate(conditions):
        rng, head = np.random.default_rng([seed, subject]), heads[subject % len(heads)]
        arguments = rng, grid, head, planted, its_conditions, setup, kind.between_groups
        its_values, spectra = _subject(*arguments)
        values.append(its_values)
        inputs.append((spectra, head.forward, head.sensors, grid))
    pairs = PairGrid.from_arrays(grid).pairs(0, grid["n_pairs"])
    gaps = np.linalg.norm(grid["position"][:, None] - groups.places()[0][planted], axis=2)
    errors = np.maximum(gaps[pairs[0]], gaps[pairs[1], ::-1]).min(axis=1)
    spread = groups.MAX_SPREAD * (2 if spacing == "ico2" else 1)
    at_link, elsewhere = [], []
    for metric, of_metric in zip(METRICS, np.moveaxis(values, 2, 0), strict=True):
        null = groups.THRESHOLD, spread, 200, seed
        test = hpcconn.cluster_test(
            model.combine(of_metric), pairs, grid["position"], *null, predictor=model.predictor
        )
        if not (test.p_values <= 0.05).any():
            continue
        found = groups.as_findings(grid, pairs, test, of_metric)
        orientation = "free" if is_eeg else "tangential"
        powers = [
            dict(measure_ends([(metric, found, None)], *each, orientation)) for each in inputs
        ]
        by_condition = [[each] * len(model.weights) for each in powers]
        of_bundles = find_shares(found, metric, model, by_condition, 0, None)["amplitude"]
        for share, members, mass in zip(of_bundles, test.bundles, test.mass, strict=False):
            is_link = mass > 0 and errors[members].min() < groups.AT_THE_LINK
            (at_link if is_link else elsewhere).append(share)
    return at_link, elsewhere
