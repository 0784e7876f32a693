"""One pair of places on the cortex, through every area, coherence, noise level and method."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hpcconn.analyses.compare_methods.detection import Mesh, Truth, l_curve_corner
from hpcconn.analyses.compare_methods.mixtures import FixedWeights, Moments, dics_maps, lcmv_maps
from hpcconn.analyses.compare_methods.oscillators import Generator
from hpcconn.analyses.compare_methods.settings import Oscillators, Protocol
from hpcconn.errors import InputError
from hpcconn.methods.inverse.weights import minimum_norm_weights
from hpcconn.outputs.items import NamedItems
from hpcconn.userfiles.textfiles import JsonObject

COLUMNS = (
    *("pair", "distance", "area", "snr", "coherence", "patch_coherence"),
    *("coherence_reached", "patch_coherence_reached", "l_curve_reg"),
)
MEASURES = ("power", "coherence")
SCORES = ("auc", "auc_balanced", "auc_blurred")


def methods_scored(protocol: JsonObject) -> list[tuple[str, float]]:
    """(method, reg), in stored order. "joint" is each minimum norm with the least loaded LCMV."""
    sweeps = {"lcmv": "lcmv_reg", "dics": "dics_reg", "mne": "mne_reg", "joint": "mne_reg"}
    return [(method, reg) for method, key in sweeps.items() for reg in protocol[key]]


@dataclass(frozen=True)
class Sources:
    """gain: (channel, k), whitened. signals: (k, time). patches: each the nearest first."""

    area: float
    coherence: float
    patch_coherence: float
    patches: list[np.ndarray]
    gain: np.ndarray
    signals: np.ndarray
    reached: tuple[float, float]


class Experiment:
    """`head` has the items of the output `HEAD`."""

    def __init__(self, head: NamedItems, protocol: Protocol, oscillators: Oscillators) -> None:
        self.protocol, self.oscillators = protocol, oscillators
        self.leadfield, self.colour = head["leadfield"], head["colour"]
        self.n_channels = head["n_channels"]
        self.positions, self.mesh = head["position"], Mesh(head["position"], head["triangles"])
        self._gram = np.linalg.eigh(self.leadfield.T @ self.leadfield)
        self._minimum_norm = [
            minimum_norm_weights(self.leadfield[:, None], reg)[:, 0] for reg in protocol.mne_reg
        ]

    def generator(self, pair: int, stream: int) -> Generator:
        return Generator(
            self.oscillators, np.random.default_rng([self.protocol.seed, pair, stream])
        )

    def places(self, pair: int) -> np.ndarray:
        candidates = np.flatnonzero(self.mesh.areas > 0)
        draws = self.generator(pair, 0).rng.choice(candidates, (20_000, 2))
        apart = np.linalg.norm(np.subtract(*self.positions[draws.T]), axis=1)
        far = np.flatnonzero((apart >= self.protocol.min_distance) & (apart > 0))
        if not len(far):
            raise InputError(f"hardly any places are {self.protocol.min_distance} m apart.")
        return draws[far[0]]

    def noise(self, pair: int) -> np.ndarray:
        """White (channel, time). A pair's simulations share it, which sharpens paired tests."""
        shape = (self.leadfield.shape[1], self.oscillators.samples)
        return self.generator(pair, 1).rng.standard_normal(shape)

    def sources(self, pair: int, partly: bool) -> Iterator[Sources]:
        """With `partly`, also the smallest patch, partly coherent, at the middle coherence."""
        protocol, generator = self.protocol, self.generator(pair, 2)
        around = [self.mesh.around(place) for place in self.places(pair)]

        def patches(area: float) -> list[np.ndarray]:
            return [near[: self.mesh.count(near, area * 1e-4)] for near in around]

        drawn = {coherence: generator.pair(coherence) for coherence in protocol.coherence}
        reached = {target: generator.coherence(both)[0, 1] for target, both in drawn.items()}
        for area in protocol.area:
            gain = np.column_stack([self.leadfield[patch].sum(axis=0) for patch in patches(area)])
            for coherence, both in drawn.items():
                yield Sources(
                    area, coherence, 1, patches(area), gain, both, (reached[coherence], 1)
                )
        if partly and any(protocol.area):
            area, coherence = min(filter(None, protocol.area)), sorted(drawn)[len(drawn) // 2]
            members = [
                generator.patch(centre, len(patch), protocol.patch_coherence)
                for centre, patch in zip(drawn[coherence], patches(area), strict=True)
            ]
            inside = np.concatenate(
                [generator.coherence(m)[np.triu_indices(len(m), 1)] for m in members]
            )
            yield Sources(
                area,
                coherence,
                protocol.patch_coherence,
                patches(area),
                self.leadfield[np.concatenate(patches(area))].T,
                np.vstack(members),
                (reached[coherence], inside.mean() if len(inside) else 1),
            )

    def _truths(self, pair: int, patches: list[np.ndarray]) -> list[Truth]:
        """The truth for power, and for coherence, which must find one patch from the other."""
        wide = [self.mesh.around(patch[0])[: 3 * len(patch)] for patch in patches]
        rng, none, n_sources = self.generator(pair, 3).rng, np.empty(0, int), len(self.positions)
        return [
            Truth(n_sources, np.concatenate(patches), np.concatenate(wide), none, none, rng),
            Truth(n_sources, patches[1], wide[1], patches[0], wide[0], rng),
        ]

    def run(self, pair: int, partly: bool) -> Iterator[tuple[list[float], np.ndarray]]:
        """For each simulation, its COLUMNS, and areas (method, measure, score).

        The methods are those of `methods_scored`.
        """
        protocol, noise = self.protocol, self.noise(pair)
        welch = self.generator(pair, 1).coefficients
        noise_spectra = welch(noise)
        noise_covariance, noise_csd = noise @ noise.T, noise_spectra @ noise_spectra.conj().T
        noise_energy = np.sum((self.colour @ noise_covariance) * self.colour)
        seed, second = self.places(pair)
        distance = float(np.linalg.norm(self.positions[seed] - self.positions[second]))
        minimum_norm = [FixedWeights(weights, noise_csd, seed) for weights in self._minimum_norm]
        moments: dict[tuple[float, float], tuple[Moments, Moments]] = {}
        truths: dict[float, list[Truth]] = {}
        for sources in self.sources(pair, partly):
            if (kind := (sources.coherence, sources.patch_coherence)) not in moments:
                moments[kind] = (
                    Moments.of(sources.signals, noise, noise_covariance),
                    Moments.of(welch(sources.signals), noise_spectra, noise_csd),
                )
            if sources.area not in truths:
                truths[sources.area] = self._truths(pair, sources.patches)
            (covariance, csd), recorded = moments[kind], self.colour @ sources.gain
            ratio = np.sqrt(np.sum((recorded @ covariance.sources) * recorded) / noise_energy)
            levels = [ratio * 10 ** (-snr / 20) for snr in protocol.snr]
            swept = [weights.maps(sources.gain, csd, levels) for weights in minimum_norm]
            for index, (snr, level) in enumerate(zip(protocol.snr, levels, strict=True)):
                broadband, in_band = (m.at_sensors(sources.gain, level) for m in (covariance, csd))
                fields, count = self.leadfield, self.n_channels
                lcmv = lcmv_maps(fields, broadband, in_band, seed, protocol.lcmv_reg, count)
                dics = dics_maps(fields, in_band, seed, protocol.dics_reg, count)
                mne = [at_levels[index] for at_levels in swept]
                power, coherence = lcmv[int(np.argmin(protocol.lcmv_reg))]
                joint = [
                    (_joined(both_maps[0], power), _joined(both_maps[1], coherence))
                    for both_maps in mne
                ]
                maps = [*lcmv, *dics, *mne, *joint]
                areas = [
                    [t.areas(m) for t, m in zip(truths[sources.area], both, strict=True)]
                    for both in maps
                ]
                values, axes = self._gram
                corner = l_curve_corner(values, ((broadband @ axes) * axes).sum(axis=0))
                yield (
                    [pair, distance, sources.area, snr, *kind, *sources.reached, corner],
                    np.array(areas),
                )


def _joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Passes a threshold, as a share of each map's peak, only where both maps do."""
    return np.minimum(first / first.max(), second / second.max())
