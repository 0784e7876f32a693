"""Groups with planted links, resolved by the tasks' own functions.

The heads are those of `tests.spread.groups`: the truth has another head model, sources off the
grid, errors of gain, and a coregistration that is off by 3 mm in each subject's own direction.
"""

from dataclasses import dataclass, replace

import numpy as np

import hpcconn
from hpcconn.analyses.connectivity.all_pairs import compute_chunk
from hpcconn.analyses.connectivity.links.plan import resolve_bundles
from hpcconn.numerics.pairs import PairGrid
from hpcconn.pipeline.sources import filters
from tests.simulated import eeg
from tests.spread import groups as spread
from tests.truth import group as truth

THRESHOLD, MAX_SPREAD, NEAR = 4.5, 0.02, 0.015
MEG = spread.Setup(n_subjects=16, n_heads=16, shift=0.003, samples=600)
LAG = np.exp(-1j * np.pi / 3)


@dataclass(frozen=True)
class Truth:
    """drives: (sender, receiver, coherency), a sender's own before it sends.

    beside: sources that lie 45 to 55 mm apart. All others are at least 70 mm apart.
    """

    drives: tuple
    beside: tuple = ()
    setup: spread.Setup = MEG
    metric: str = "coherence"
    apart: float = 0.07

    @property
    def n_sources(self):
        return 1 + max(max(sender, receiver) for sender, receiver, _ in self.drives)

    def mixing(self):
        """(source, source), from independent signals to coupled ones of unit power."""
        mixing = np.eye(self.n_sources, dtype=complex)
        for receiver in dict.fromkeys(receiver for _, receiver, _ in self.drives):
            received = sum(size * mixing[s] for s, r, size in self.drives if r == receiver)
            mixing[receiver] = (
                received + np.sqrt(1 - np.vdot(received, received)) * mixing[receiver]
            )
        return mixing


ONE = Truth(((0, 1, 0.7 * LAG),))
KINDS = {
    "One link, lagged": ONE,
    "One link at zero lag": Truth(((0, 1, 0.7),)),
    "Two side by side": Truth(((0, 1, 0.7 * LAG), (2, 3, 0.7 * LAG)), beside=((0, 2), (1, 3))),
    "Two that share an end": Truth(((0, 2, 0.65 * LAG), (1, 2, 0.65 * LAG))),
}
BREAKS = {
    "One link, half the samples": replace(ONE, setup=replace(MEG, samples=300)),
    "A shared end, half the samples": replace(
        KINDS["Two that share an end"], setup=replace(MEG, samples=300)
    ),
    "A link, by imaginary coherence": replace(ONE, metric="imaginary_coherence"),
    "Patches of 15 mm radius": replace(ONE, setup=replace(MEG, patches=True)),
    "A chain of two": Truth(((0, 1, 0.7 * LAG), (1, 2, 0.7 * LAG))),
    "A common driver of two": Truth(((0, 1, 0.7 * LAG), (0, 2, 0.7 * LAG))),
    "Four links": Truth(tuple((n, n + 1, 0.7 * LAG) for n in range(0, 8, 2)), apart=0.05),
    "Eight sources, all coupled": Truth(
        tuple((0, n, 0.85 * LAG**n) for n in range(1, 8)), apart=0.05
    ),
    "Coregistration 10 mm off": replace(ONE, setup=replace(MEG, shift=0.01)),
    "EEG, 64 electrodes: one link": replace(ONE, setup=replace(MEG, is_eeg=True)),
    "EEG: two side by side": replace(KINDS["Two side by side"], setup=replace(MEG, is_eeg=True)),
}


def _planted_places(rng, grid, head, kind):
    """Places that the sensors see well, near the grid's sources."""
    positions, seen = spread.places()[0], np.linalg.norm(head.gain, axis=0)
    gaps = np.linalg.norm(positions[:, None] - grid["position"], axis=2).min(axis=1)
    candidates, chosen = np.flatnonzero((seen > np.quantile(seen, 0.6)) & (gaps < 0.012)), []
    while len(chosen) < kind.n_sources:
        fits = np.ones(len(candidates), bool)
        for earlier, place in enumerate(chosen):
            distance = np.linalg.norm(positions[candidates] - positions[place], axis=1)
            is_beside = (earlier, len(chosen)) in kind.beside
            fits &= abs(distance - 0.05) < 0.005 if is_beside else distance > kind.apart
        chosen = [*chosen, rng.choice(candidates[fits])] if fits.any() else []
    return np.array(chosen)


def _matrices(rng, head, planted, kind):
    """One subject's arguments for the linked condition, and for the plain one."""
    setup, samples = kind.setup, {}
    gain = spread.subject_gain(rng, head, planted, setup)
    noise = eeg.ELECTRODE_NOISE if setup.is_eeg else truth.SENSOR_NOISE
    for condition, mixing in ("linked", kind.mixing()), ("plain", np.eye(len(planted))):
        sources = spread.complex_noise(rng, gain.shape[1], setup.samples)
        sources[: len(planted)] = mixing @ sources[: len(planted)]
        samples[condition] = gain @ sources + noise * spread.complex_noise(
            rng, len(gain), setup.samples
        )
    spectra = spread.as_spectra(samples)
    shared = {"dipoles": head.dipoles, "spectra": spectra, "sensors": head.sensors}
    shared |= {"covariance": None, "reg": spread.REG, "common": setup.is_eeg}
    if setup.is_eeg:
        model = filters.fit_common_model(spectra, None, head.forward, head.sensors, spread.REG)
        shared["model"] = model
    return [shared | {"condition": condition} for condition in samples]


@dataclass(frozen=True)
class Resolved:
    """ends: (link, 2, 3) that were found. radius: (link, 2). planted: (link, 2, 3). All in m."""

    n_bundles: int
    n_ghosts: int
    is_diffuse: bool
    ends: np.ndarray
    radius: np.ndarray
    planted: np.ndarray

    @property
    def errors(self):
        """(link, planted link, 2): at the found ends, matched in the nearer way."""
        ways = np.array([self.planted, self.planted[:, ::-1]])[:, None]
        gaps = np.linalg.norm(self.ends[None, :, None] - ways, axis=-1)
        return np.where(gaps[0].max(-1, keepdims=True) <= gaps[1].max(-1, keepdims=True), *gaps)

    @property
    def nearest_errors(self):
        """(link, 2), from the nearest planted link."""
        return self.errors[range(len(self.ends)), self.errors.max(axis=2).argmin(axis=1)]

    @property
    def is_exact(self):
        matches = self.errors.max(axis=2) <= NEAR
        return len(self.ends) == len(self.planted) and matches.any(axis=0).all()


def simulate(folder, seed, kind):
    """The arguments of `resolve_bundles`, and the planted ends (link, 2, 3)."""
    grid, heads = spread.heads(folder, replace(kind.setup, samples=0, patches=False))
    planted = _planted_places(np.random.default_rng(seed), grid, heads[0], kind)
    matrices, differences = [], []
    for subject in range(kind.setup.n_subjects):
        head = heads[subject % len(heads)]
        cells = _matrices(np.random.default_rng([seed, subject]), head, planted, kind)
        linked, plain = (
            compute_chunk(filters.make_filters(**c), None, grid, [kind.metric], 0, grid["n_pairs"])
            for c in cells
        )
        matrices.append([cell | {"forward": head.forward} for cell in cells])
        differences.append(linked[0] - plain[0])
    pairs = PairGrid.from_arrays(grid).pairs(0, grid["n_pairs"])
    test = hpcconn.cluster_test(
        np.array(differences), pairs, grid["position"], THRESHOLD, MAX_SPREAD, 500, seed
    )
    members = np.concatenate(test.bundles)
    bundles = {
        "sources": grid["kept"][pairs[:, members]],
        "t": test.t[members],
        "bundle": np.repeat(np.arange(len(test.bundles)), [*map(len, test.bundles)]),
        "mass": test.mass,
        "p_value": test.p_values,
        "maxima": test.null,
    }
    model = spread.plain_model(len(matrices), {"linked": 1, "plain": -1})
    arguments = bundles, matrices, grid, kind.metric, model, [THRESHOLD], MAX_SPREAD, 0.05, False
    return arguments, spread.places()[0][planted[[drive[:2] for drive in kind.drives]]]


def resolve(arguments, planted):
    found, bundles, grid = resolve_bundles(*arguments), arguments[0], arguments[2]
    ends = np.searchsorted(grid["kept"], bundles["sources"][:, found["member"]]).T
    counts = int(np.sum(bundles["p_value"] <= 0.05)), int(np.sum(found["ghost_of"] >= 0))
    return Resolved(*counts, found["is_diffuse"], grid["position"][ends], found["radius"], planted)
