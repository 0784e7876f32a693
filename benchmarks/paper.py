"""One simulated subject at the paper's size, and what MNE and ConPy take for each of its steps.

ConPy is used when it is importable. Otherwise plain NumPy and SciPy stand in, labelled as such.
"""

import tempfile
import warnings
from functools import cache, cached_property
from importlib.util import find_spec
from pathlib import Path

import mne
import numpy as np
from scipy import stats
from scipy.cluster.hierarchy import fclusterdata

from benchmarks.harness import seconds
from hpcconn.anatomy.forward import leadfields
from hpcconn.anatomy.templates import cortex
from hpcconn.methods.inverse.orientations import tangential_directions
from hpcconn.numerics.pairs import PairGrid
from hpcconn.simulation.study import head_position

HAS_CONPY = find_spec("conpy") is not None
COHERENCE_PEER = "ConPy" if HAS_CONPY else "a plain 50 x 50 grid search (ConPy not found)"
PERMUTATION_PEER = "ConPy" if HAS_CONPY else "SciPy's t-test and linkage (ConPy not found)"
BANDS = [(3, 7), (7, 13), (13, 17), (17, 25), (25, 31), (31, 40)]
N_KEPT, N_SUBJECTS, SFREQ = 3300, 16, 1100.0
_SAMPLED_PAIRS = 40_000


class Paper:
    def __init__(self) -> None:
        self.rng = np.random.default_rng(0)
        self._folder = tempfile.TemporaryDirectory()
        self.folder = Path(self._folder.name)
        helmet = mne.channels.read_meg_canonical_info("neuromag")
        self.info = mne.pick_info(helmet, mne.pick_types(helmet, meg="grad"))
        self.info["dev_head_t"] = head_position(self.rng)
        self.trans = leadfields.read_trans(cortex.built_in_file("trans"))
        self.skull = cortex.read_surface(cortex.built_in_file("inner_skull-bem"))
        surfaces = cortex.template_surfaces(None)
        cortex.write_surface(self.folder / "fsaverage/bem/inner_skull.surf", *self.skull)
        for side, hemisphere in enumerate(cortex.HEMISPHERES):
            for name, paths in (("white", surfaces.white), ("sphere", surfaces.sphere)):
                path = self.folder / f"fsaverage/surf/{hemisphere}.{name}"
                cortex.write_surface(path, *cortex.read_surface(paths[side]))
        self.space = mne.setup_source_space(
            "fsaverage", "ico4", subjects_dir=self.folder, add_dist=False
        )
        self.positions = np.vstack([space["rr"][space["vertno"]] for space in self.space])
        self.forward_seconds = seconds(self._make_forward, repeats=1)

        gain = self.model["sol"]["data"].reshape(204, -1, 3)
        self.leadfield = np.ascontiguousarray(gain.transpose(1, 2, 0))
        self.kept = np.sort(np.argsort(-np.linalg.norm(gain, axis=(0, 2)))[:N_KEPT])
        directions = tangential_directions(self.model["source_rr"][self.kept])
        self.dipoles = directions @ self.leadfield[self.kept]
        self.grid = PairGrid.build(self.positions[self.kept], 0.04)
        self.pairs = self.grid.pairs(0, self.grid.n_pairs).astype(np.int64)

    def _make_forward(self) -> None:
        bem = mne.make_bem_solution(mne.make_bem_model("fsaverage", 4, (0.3,), self.folder))
        self.model = mne.make_forward_solution(self.info, self.trans, self.space, bem)
        assert self.model["nsource"] == len(self.positions)

    def csd(self) -> np.ndarray:
        active = self.dipoles[self.rng.choice(N_KEPT, 300), 0].T
        mixing = np.hstack([active, active.std() * 3 * np.eye(204)]) * 1e-8
        samples = mixing @ self.rng.normal(size=(mixing.shape[1], 2000)).view(complex)
        return samples @ samples.conj().T / 1000

    def mne_csd(self, csds: list[np.ndarray]) -> mne.time_frequency.CrossSpectralDensity:
        packed = np.column_stack([csd[np.triu_indices(204)] for csd in csds])
        frequencies = list(range(1, len(csds) + 1))
        return mne.time_frequency.CrossSpectralDensity(
            packed, self.info["ch_names"], frequencies, 1
        )

    @cached_property
    def peer_coherence_seconds(self) -> float:
        """For one matrix, extrapolated from a sample of its pairs: the cost a pair is constant."""
        csd = self.csd()
        if HAS_CONPY:
            import conpy

            model = conpy.forward_to_tangential(self.model)

            def search(pairs: np.ndarray) -> None:
                conpy.dics_connectivity(self.kept[pairs], model, self.mne_csd([csd]))
        else:

            def search(pairs: np.ndarray) -> None:
                _grid_search(self.dipoles, csd, pairs)

        setup = seconds(lambda: search(self.pairs[:, :1]), repeats=2)
        sample = seconds(lambda: search(self.pairs[:, :_SAMPLED_PAIRS]), repeats=2)
        return setup + (sample - setup) * self.grid.n_pairs / _SAMPLED_PAIRS

    @cached_property
    def differences(self) -> np.ndarray:
        return self.rng.standard_normal((N_SUBJECTS, self.grid.n_pairs), np.float32)

    @cached_property
    def peer_permutation_seconds(self) -> float:
        values = self.differences.astype(np.float64)
        if not HAS_CONPY:
            ends = np.hstack(self.grid.positions[self.pairs])

            def permute() -> None:
                t = stats.ttest_1samp(
                    values * self.rng.choice([-1, 1], (N_SUBJECTS, 1)), 0
                ).statistic
                for sign in (1, -1):
                    fclusterdata(ends[sign * t > 5], 0.01, "distance")

            return seconds(permute, repeats=2)
        import conpy

        vertices = [self.kept[self.kept < 2562], self.kept[self.kept >= 2562] - 2562]
        degree = np.zeros((2, N_KEPT))
        first = [conpy.VertexConnectivity(v, self.pairs, vertices, degree) for v in values]
        second = [
            conpy.VertexConnectivity(0 * values[0], self.pairs, vertices, degree)
        ] * N_SUBJECTS

        def test(count: int) -> float:
            options = {"n_permutations": count, "max_spread": 0.01, "seed": 0}
            with warnings.catch_warnings(action="ignore"):
                return seconds(
                    lambda: conpy.cluster_permutation_test(first, second, 5, self.space, **options),
                    2,
                )

        return (test(5) - test(1)) / 4


def _grid_search(dipoles: np.ndarray, csd: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    angles = np.arange(50) * np.pi / 50
    turn = np.column_stack([np.cos(angles), np.sin(angles)])
    filtered = dipoles @ np.linalg.inv(
        csd + 0.05 * np.trace(csd).real / len(csd) * np.eye(len(csd))
    )
    power = ((turn @ (filtered @ dipoles.mT).real) * turn).sum(axis=2)
    best = []
    for a, b in np.array_split(pairs, -(-pairs.shape[1] // 10_000), axis=1):
        cross = np.abs(turn @ (filtered[a] @ dipoles[b].mT) @ turn.T) ** 2
        best.append((cross / power[a, :, None] / power[b, None, :]).max(axis=(1, 2)))
    return np.concatenate(best)


def peer_morlet_seconds(trials: np.ndarray, tmin: float, window: tuple, bands: list) -> float:
    """One call for all frequencies, as the paper's script makes it."""
    frequencies = np.arange(bands[0][0], bands[-1][1] + 1, 2)
    morlet = mne.time_frequency.csd_array_morlet
    return seconds(lambda: morlet(trials, SFREQ, frequencies, tmin, *window, decim=20), repeats=1)


def peer_power_seconds(paper: Paper, conditions: list[list[np.ndarray]]) -> float:
    """`conditions` has a CSD for each band."""

    def power() -> None:
        common = paper.mne_csd(list(np.mean(conditions, axis=0)))
        filters = mne.beamformer.make_dics(
            paper.info, paper.model, common, pick_ori="max-power", reduce_rank=True
        )
        for csds in conditions:
            mne.beamformer.apply_dics_csd(paper.mne_csd(csds), filters)

    return seconds(power, repeats=2)


@cache
def subject() -> Paper:
    """One for all the topics of a run."""
    return Paper()
