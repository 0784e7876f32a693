"""Groups in which coupling or power alone changes, analysed by the tasks' own functions.

Only the CSDs are simulated, from complex samples. The truth has MNE's spherical head (for EEG,
another skull), sources off the grid, and errors of gain and position; the analysis has the forward
models of a real run.
"""

from dataclasses import dataclass, replace
from functools import cache

import mne
import numpy as np
from scipy import linalg

import hpcconn
from hpcconn import outputs as out
from hpcconn.analyses.connectivity.all_pairs import compute_chunk
from hpcconn.analyses.shares.pairs import pairs_of_bundles
from hpcconn.analyses.shares.plan import find_shares
from hpcconn.analyses.shares.spread import sum_spread
from hpcconn.anatomy.templates import cortex
from hpcconn.numerics.pairs import PairGrid
from hpcconn.pipeline.contrasts import Model
from hpcconn.pipeline.sources import filters, uncoupled
from hpcconn.recordings.signal_space import header_bytes, read_header_bytes
from hpcconn.results.reader import reader
from hpcconn.simulation.study import head_position, to_toml
from hpcconn.statistics.linkage import orient_ends
from tests.simulated import eeg
from tests.truth import group as truth

N_BACKGROUND, N_PLACES = 150, 1200
THRESHOLD, MAX_SPREAD, REG = 5.0, 0.02, 0.05
MAGNETOMETER_NOISE = 0.01  # m: in T, over that of a gradiometer in T/m
AT_THE_LINK, PATCH_RADIUS = 0.03, 0.015  # m


@dataclass(frozen=True)
class Condition:
    """The planted pair's coherency, lag (rad) and power, and the power of all other sources.

    second_power: that of the second planted source, if it is another.
    evoked: the share of the planted sources' power that is the same waveform in every trial.
    """

    coherency: float = 0.0
    lag: float = 0.0
    power: float = 1.0
    background: float = 1.0
    evoked: float = 0.0
    second_power: float | None = None


@dataclass(frozen=True)
class Setup:
    """samples: independent ones in a CSD; 300 is about 50 trials of 0.75 s in a band of 8 Hz.

    patches: each planted source is a patch of cortex with one signal.
    shift: the error (m) of every subject's coregistration, in a direction of its own.
    noise: a factor on the amplitude of the sensors' noise.
    is_uneven: their amplitudes range fourfold, and one sensor's is 20 times the middle.
    apart: the least and the most distance (m) between the planted sources.
    """

    samples: int = 300
    shift: float = 0.0
    noise: float = 1.0
    is_uneven: bool = False
    apart: tuple = (0.07, np.inf)
    n_subjects: int = 12
    is_eeg: bool = False
    is_maxwell: bool = False
    patches: bool = False
    spacing: str = "ico3"
    n_heads: int = 4


@dataclass(frozen=True)
class Head:
    """What a run stored of one recording, and the true `gain` (channel, place).

    cleaning: the Maxwell filter, from all sensors to the gradiometers.
    """

    forward: dict
    sensors: dict
    gain: np.ndarray
    cleaning: np.ndarray | None
    dipoles: dict


@cache
def places():
    """Positions and normals (place, 3) of cortex that lies off the grid."""
    positions, normals = (each[:, truth.GRID_VERTICES :].reshape(-1, 3) for each in truth.cortex())
    chosen = np.random.default_rng(0).choice(len(positions), N_PLACES, replace=False)
    return positions[chosen], normals[chosen]


@cache
def _analysed(folder, is_eeg, spacing, n_heads):
    """The results of a study that ends at its forward models."""
    folder = folder / f"{'eeg' if is_eeg else 'meg'}-{spacing}-{n_heads}"
    folder.mkdir(parents=True, exist_ok=True)
    for index in range(1 if is_eeg else n_heads):
        rng = np.random.default_rng(index)
        info = mne.create_info(eeg.DENSE, truth.SFREQ, "eeg") if is_eeg else truth.helmet()
        info["dev_head_t"] = head_position(rng)
        noise = rng.normal(size=(10, info["nchan"], 100)) * (1e-5 if is_eeg else 1e-11)
        mne.EpochsArray(noise, info).save(folder / f"s{index}-epo.fif", overwrite=True)
    sections = {
        "input": {"epochs": "{subject}-epo.fif", "channels": "eeg" if is_eeg else "grad"},
        "anatomy": {
            "use_template": True,
            "trans": None if is_eeg else str(cortex.built_in_file("trans")),
            "spacing": spacing,
            "skull_spacing": "ico3",
        },
        "spectra": {"method": "fourier", "bands": {"beta": truth.BAND}},
        "connectivity": {"bands": []},
        "report": {"enabled": False},
    }
    (folder / "study.toml").write_text(to_toml(sections))
    return reader(hpcconn.run(folder / "study.toml", workers=0))


def _maxwell(rng, head_position, positions, normals):
    """All 306 sensors' gain, in units where their noise is equal, MNE's filter, and its header."""
    info = truth.helmet(meg=True)
    info["dev_head_t"] = head_position
    unit = mne.io.RawArray(np.eye(info["nchan"]), info)
    unit.info["bads"] = list(rng.choice(info["ch_names"], 3, replace=False))
    filtered = mne.preprocessing.maxwell_filter(unit, origin=truth.SPHERE)
    units = np.where(np.equal(info.get_channel_types(), "grad"), 1, MAGNETOMETER_NOISE)
    gain = truth.fields(rng, info, positions, normals) / units[:, None]
    return gain, filtered.get_data("grad") * units, filtered.info


@cache
def heads(folder, setup):
    """The shared grid, and the heads that subjects take in turn."""
    stored, found = _analysed(folder, setup.is_eeg, setup.spacing, setup.n_heads), []
    grid, (positions, normals) = dict(stored.read(out.GRID)), places()
    for index in range(setup.n_heads):
        rng, subject = (
            np.random.default_rng([1, index]),
            stored.subjects[index % len(stored.subjects)],
        )
        forward, sensors = (dict(stored.read(each, subject)) for each in (out.FORWARD, out.SENSORS))
        info, direction = read_header_bytes(sensors["info"]), rng.normal(size=3)
        moved = positions + setup.shift * direction / np.linalg.norm(direction)
        cleaning = None
        if setup.is_eeg:
            gain = eeg.potentials(eeg.DENSE, moved, normals, rng)
        elif setup.is_maxwell:
            gain, cleaning, info = _maxwell(rng, info["dev_head_t"], moved, normals)
            sensors |= {"transform": linalg.orth(cleaning).T, "info": header_bytes(info)}
        else:
            gain = truth.fields(rng, info, moved, normals)
        orientation = "free" if setup.is_eeg else "tangential"
        dipoles = filters.kept_dipoles(forward, sensors, grid, orientation, None)
        found.append(Head(forward, sensors, gain, cleaning, dipoles))
    return grid, found


def planted_places(rng, grid, head, apart=Setup.apart):
    """Two places that the sensors see well, near the grid's sources."""
    gain = head.gain if head.cleaning is None else head.cleaning @ head.gain
    positions, seen = places()[0], np.linalg.norm(gain, axis=0)
    gaps = np.linalg.norm(positions[:, None] - grid["position"], axis=2).min(axis=1)
    candidates = np.flatnonzero((seen > np.quantile(seen, 0.6)) & (gaps < 0.012))
    while True:
        pair = rng.choice(candidates, 2, replace=False)
        if apart[0] < np.linalg.norm(np.subtract(*positions[pair])) < apart[1]:
            return pair


def complex_noise(rng, *shape):
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def subject_gain(rng, head, planted, setup):
    """(channel, source): the planted two, then a background of this subject's own."""
    positions = places()[0]
    ends = head.gain[:, planted]
    if setup.patches:
        near = np.linalg.norm(positions[:, None] - positions[planted], axis=2) < PATCH_RADIUS
        patches = head.gain @ near
        ends = patches * np.linalg.norm(ends, axis=0) / np.linalg.norm(patches, axis=0)
    background = head.gain[:, rng.choice(N_PLACES, N_BACKGROUND, replace=False)]
    gain = np.hstack([(2 if setup.is_eeg else 1.5) * ends, background]) * truth.MOMENT
    return gain * rng.normal(1, 0.02, (len(gain), 1))


def sensor_samples(rng, head, gain, condition, setup):
    """Complex (channel, sample)."""
    sources = complex_noise(rng, gain.shape[1], setup.samples)
    own = np.sqrt(1 - condition.coherency**2) * sources[1]
    sources[1] = condition.coherency * np.exp(-1j * condition.lag) * sources[0] + own
    waveform = np.exp(2j * np.pi * np.arange(setup.samples) / 6)
    sources[:2] = np.sqrt(1 - condition.evoked) * sources[:2] + np.sqrt(condition.evoked) * waveform
    sources[:2] *= np.sqrt([[condition.power], [condition.second_power or condition.power]])
    sources[2:] *= np.sqrt(condition.background)
    noise = setup.noise * (eeg.ELECTRODE_NOISE if setup.is_eeg else truth.SENSOR_NOISE)
    if setup.is_uneven:
        noise *= np.r_[20, 2 ** np.sin(np.arange(len(gain) - 1))][:, None]
    data = gain @ sources.view(float) + noise * complex_noise(rng, len(gain), setup.samples).view(
        float
    )
    return (head.cleaning @ data if setup.is_maxwell else data).view(complex)


def as_spectra(samples):
    """What the spectra's task stores, from each condition's samples."""
    csds = [each @ each.conj().T / each.shape[1] for each in samples.values()]
    return {"conditions": list(samples), "equalized_csd": np.array(csds)}


@dataclass(frozen=True)
class Analysis:
    """One subject's condition: its `values` by metric, and the `inputs` of its spread's sums."""

    values: dict
    inputs: dict


def analyse(grid, head, spectra, condition, setup, common_model=None):
    shared = {"sensors": head.sensors, "condition": condition}
    model = uncoupled.model_condition({"csd": spectra}, head.forward, **shared)
    inputs = shared | {"dipoles": head.dipoles, "spectra": spectra, "covariance": None, "reg": REG}
    inputs |= {"common": common_model is not None, "model": common_model}
    orientation = "free" if setup.is_eeg else "tangential"
    made = {
        "coherence": filters.make_filters(**inputs),
        "residual_coherence": uncoupled.make_residual_filters(
            spectra, model, head.forward, shared_grid=grid, orientation=orientation, **shared
        ),
    }
    values = {
        name: compute_chunk(own, None, grid, [name], 0, grid["n_pairs"])[0]
        for name, own in made.items()
    }
    return Analysis(values, inputs | {"uncoupled": model})


@dataclass(frozen=True)
class Found:
    """A significant bundle. `error` (m) is at the worse end of its pair nearest the planted two."""

    size: int
    rises: bool
    error: float
    share: float

    @property
    def is_at_the_pair(self):
        return self.rises and self.error < AT_THE_LINK


def compare_group(folder, seed, conditions, setup=Setup()):
    """For each condition and metric: the significant bundles against a plain `Condition`."""
    grid, pool = heads(folder, replace(setup, samples=0, patches=False))
    planted = planted_places(np.random.default_rng(seed), grid, pool[0], setup.apart)
    pairs = PairGrid.from_arrays(grid).pairs(0, grid["n_pairs"])
    analysed = {name: [] for name in conditions}
    for subject in range(setup.n_subjects):
        rng, head = np.random.default_rng([seed, subject]), pool[subject % len(pool)]
        gain = subject_gain(rng, head, planted, setup)
        plain = sensor_samples(rng, head, gain, Condition(), setup)
        reference = None
        for name, condition in conditions.items():
            changed = sensor_samples(rng, head, gain, condition, setup)
            spectra, common = as_spectra({name: changed, "plain": plain}), None
            if setup.is_eeg:
                common = filters.fit_common_model(spectra, None, head.forward, head.sensors, REG)
            if reference is None or common:
                reference = analyse(grid, head, spectra, "plain", setup, common)
            analysed[name].append([analyse(grid, head, spectra, name, setup, common), reference])
    gaps = np.linalg.norm(grid["position"][:, None] - places()[0][planted], axis=2)
    errors = np.maximum(gaps[pairs[0]], gaps[pairs[1], ::-1]).min(axis=1)
    return {
        (name, metric): _bundles(grid, pairs, analysed[name], metric, errors, seed)
        for name in conditions
        for metric in ("coherence", "residual_coherence")
    }


def plain_model(n_subjects, weights, predictor=None):
    return Model(
        subjects=tuple(map(str, range(n_subjects))),
        weights=weights,
        predictor=predictor,
        covariates=(),
        tail="both",
        permutations=1,
        seed=0,
    )


def as_findings(grid, pairs, test, values):
    """What a run stores of a `ClusterTest`'s significant bundles of (subject, condition, pair)."""
    significant = test.bundles[: (test.p_values <= 0.05).sum()]
    members = np.concatenate(significant)
    bundle = np.repeat(np.arange(len(significant)), [*map(len, significant)])
    bundles = {
        "sources": grid["kept"][pairs[:, members]],
        "swapped": orient_ends(pairs[:, members], test.t[members], bundle, grid["position"]),
        "t": test.t[members],
        "bundle": bundle,
        "p_value": test.p_values,
    }
    means = np.stack([values[..., each].mean(axis=2, dtype=float) for each in significant], 2)
    return pairs_of_bundles(bundles, {"means": means}, grid, 0.05)


def _bundles(grid, pairs, subjects, metric, errors, seed):
    values = np.array([[each.values[metric] for each in own] for own in subjects])
    differences = values[:, 0] - values[:, 1]
    test = hpcconn.cluster_test(
        differences, pairs, grid["position"], THRESHOLD, MAX_SPREAD, 500, seed
    )
    significant = test.bundles[: (test.p_values <= 0.05).sum()]
    shares = np.full(len(significant), np.nan)
    if significant and metric == "coherence":
        found = as_findings(grid, pairs, test, values)
        sums = [
            [(dict(sum_spread([(metric, found, None)], seed=n, **each.inputs)), 0) for each in own]
            for n, own in enumerate(subjects)
        ]
        model = plain_model(len(subjects), {"changed": 1, "plain": -1})
        only_spread = found | {"n_significant": 0}
        shares = find_shares(only_spread, metric, model, [], 0, sums)["spread"]
    return [
        Found(len(own), bool(mass > 0), float(errors[own].min()), float(share))
        for own, mass, share in zip(significant, test.mass, shares, strict=False)
    ]
