"""Studies with one link at a random place, simulated trial by trial, and a pilot like them.

Their physics is MNE's spherical head, with sources off the grid and errors of gain. Nothing here
uses the code that adds links to cross-spectra.
"""

from dataclasses import dataclass
from functools import cache

import mne
import numpy as np

import hpcconn
from hpcconn.analyses.connectivity.all_pairs import compute_chunk
from hpcconn.anatomy.templates import cortex
from hpcconn.config.spectra import SpectraSettings
from hpcconn.methods.spectra.estimators import make_basis
from hpcconn.numerics.pairs import PairGrid
from hpcconn.pipeline.sources import filters
from hpcconn.pipeline.spectra.coefficients import separable_basis
from hpcconn.pipeline.spectra.frequencies import estimator
from hpcconn.recordings.signal_space import read_header_bytes
from hpcconn.simulation.study import band_noise, to_toml
from tests.spread import groups as spread
from tests.support import cross_spectrum
from tests.truth import group as truth

TIMES, WINDOW = np.arange(-20, 100) / truth.SFREQ, (0.0, 0.8)
_SOURCES_BAND = (10, 30)  # Hz, so that the wavelets see a flat spectrum


@dataclass(frozen=True)
class World:
    """moment: in nAm, within the band. jitter: in m. With `is_between`, groups are compared.

    is_recommended: with common filters, and by frequency.
    """

    n_pilot: int = 12
    sizes: tuple = (12, 24)
    strengths: tuple = (0.0, 0.2, 0.4, 0.8)
    moment: float = 20.0
    jitter: float = 0.005
    n_trials: int = 40
    threshold: float = 4.0
    max_spread: float = 0.02
    spacing: str = "ico3"
    n_heads: int = 12
    is_between: bool = False
    is_recommended: bool = False


@cache
def _heads(folder, spacing, n_heads):
    """The shared grid, and each head with its header and its gain (channel, every vertex)."""
    grid, heads = spread.heads(folder, spread.Setup(spacing=spacing, n_heads=n_heads))
    positions, normals = (each.reshape(-1, 3) for each in truth.cortex())
    infos = [read_header_bytes(head.sensors["info"]) for head in heads]
    gains = [
        truth.fields(np.random.default_rng(n), info, positions, normals).astype(np.float32)
        for n, info in enumerate(infos)
    ]
    return grid, list(zip(heads, infos, gains, strict=True)), positions


def _random_link(rng, grid):
    while True:
        ends = rng.choice(grid["n_kept"], 2)
        if np.linalg.norm(np.subtract(*grid["position"][ends])) > grid["min_distance"]:
            return ends, rng.uniform(0, 2 * np.pi)


def _recordings(rng, world, gain, positions, centres, lag, strengths):
    """One subject's (trial, channel, time): without the link, and then at each strength."""
    weights = np.exp(-np.sum((positions - centres[:, None]) ** 2, axis=2) / (2 * world.jitter**2))
    ends = gain[:, [rng.choice(len(each), p=each / each.sum()) for each in weights]]
    others = truth.MOMENT * gain[:, rng.choice(len(positions), truth.BACKGROUND_SOURCES)]
    size = 1e-9 * world.moment * np.sqrt(np.ptp(_SOURCES_BAND) / np.ptp(truth.BAND))
    for of_condition in [0.0], strengths:
        shape = world.n_trials, others.shape[1], len(TIMES)
        data = others @ rng.standard_normal(shape, np.float32)
        data += truth.SENSOR_NOISE * rng.standard_normal(data.shape, np.float32)
        first, own = band_noise(rng, (2, world.n_trials, len(TIMES)), truth.SFREQ, _SOURCES_BAND)
        for strength in of_condition:
            second = np.sqrt(strength) * np.exp(-1j * lag) * first + np.sqrt(1 - strength) * own
            yield data + size * ends @ np.stack([first.real, second.real], axis=1)


def write_pilot(folder, world, seed, **changes):
    """A study in `folder`, which has a strong link of its own. The heads lie beside it."""
    grid, heads, positions = _heads(folder.parent, world.spacing, world.n_heads)
    ends, lag = _random_link(np.random.default_rng([seed, 1]), grid)
    folder.mkdir(exist_ok=True)
    codes = np.repeat([1, 2], world.n_trials)
    events = np.c_[1000 * np.arange(len(codes)), 0 * codes, codes]
    for subject in range(world.n_pilot):
        _, info, gain = heads[subject % len(heads)]
        rng, strength = np.random.default_rng([seed, 2, subject]), 0.8
        if world.is_between and subject % 2:
            strength = 0.0
        data = _recordings(rng, world, gain, positions, grid["position"][ends], lag, [strength])
        epochs = mne.EpochsArray(np.vstack([*data]), info, events, TIMES[0], {"off": 1, "on": 2})
        epochs.save(folder / f"s{subject}-epo.fif", overwrite=True)
    rows = "".join(f"s{n}\t{'ab'[n % 2]}\n" for n in range(world.n_pilot))
    (folder / "people.tsv").write_text(f"participant_id\tgroup\n{rows}")
    between = {"conditions": "on", "column": "group", "groups": ["a", "b"]}
    sections = {
        "study": {"conditions": ["on", "off"], "participants": "people.tsv"},
        "input": {"epochs": "{subject}-epo.fif"},
        "anatomy": {"use_template": True, "trans": str(cortex.built_in_file("trans"))}
        | {"spacing": world.spacing, "skull_spacing": "ico3"},
        "spectra": {"window": WINDOW, "bands": {"beta": truth.BAND}},
        "statistics": {"contrasts": {"link": between if world.is_between else ["on", "off"]}}
        | {"threshold": world.threshold, "max_spread": world.max_spread}
        | {"permutations": 500, "spread_share": False},
        "connectivity": dict.fromkeys(("common_filter", "by_frequency"), world.is_recommended),
        "report": {"enabled": False},
    }
    for name, keys in changes.items():
        sections[name] = sections.get(name, {}) | keys
    (folder / "study.toml").write_text(to_toml(sections))
    return folder / "study.toml"


def options(world):
    """Those of `hpcconn sensitivity` that describe this world's links."""
    words = ["--moment", world.moment, "--jitter", world.jitter]
    words += [word for each in world.strengths for word in ("--strength", each)]
    return [*map(str, [*words, *(word for n in world.sizes for word in ("--subjects", n))])]


def _coherences(grid, head, conditions, is_recommended):
    """(condition, pair), from each condition's (trial, channel, time)."""
    settings = SpectraSettings(bands={"beta": truth.BAND})
    span, options = (TIMES, truth.SFREQ, WINDOW, truth.BAND), estimator(settings, truth.BAND)
    csds = [cross_spectrum(data, make_basis(*span, **options)) for data in conditions]
    spectra = {"conditions": list(range(len(csds))), "equalized_csd": np.array(csds)}
    shared = {"dipoles": head.dipoles, "spectra": spectra, "sensors": head.sensors}
    shared |= {"covariance": None, "reg": spread.REG, "common": is_recommended}
    if is_recommended:
        model = filters.fit_common_model(spectra, None, head.forward, head.sensors, spread.REG)
        shared |= {"model": model, "by_frequency": True}
        basis, count = separable_basis(*span, **options)
    values = []
    for number, data in enumerate(conditions):
        if is_recommended:
            each = (basis.at_frequencies(count, range(at, at + 1)) for at in range(count))
            shared["bins"] = {"csd": np.array([cross_spectrum(data, part) for part in each])}
        made = filters.make_filters(condition=number, **shared)
        values.append(compute_chunk(made, None, grid, ["coherence"], 0, grid["n_pairs"])[0])
    return values


def independent_study(folder, world, seed):
    """Its link's kept sources (2,), and whether it has a finding: (size, strength)."""
    grid, heads, positions = _heads(folder, world.spacing, world.n_heads)
    ends, lag = _random_link(np.random.default_rng([seed, 3]), grid)
    values = []
    for subject in range(max(world.sizes)):
        head, _, gain = heads[subject % len(heads)]
        rng, centres = np.random.default_rng([seed, 4, subject]), grid["position"][ends]
        every = _recordings(rng, world, gain, positions, centres, lag, world.strengths)
        plain, *linked = _coherences(grid, head, [*every], world.is_recommended)
        if world.is_between:
            values.append([plain] * len(linked) if subject % 2 else linked)
        else:
            values.append(np.subtract(linked, plain))
    values, pairs = np.array(values), PairGrid.from_arrays(grid).pairs(0, grid["n_pairs"])
    found = np.zeros((len(world.sizes), len(world.strengths)), bool)
    for size, strength in np.ndindex(found.shape):
        n = world.sizes[size]
        design = {"predictor": 1 - np.arange(n) % 2} if world.is_between else {}
        arguments = pairs, grid["position"], world.threshold, world.max_spread, 500, seed
        test = hpcconn.cluster_test(values[:n, strength], *arguments, **design)
        found[size, strength] = (test.p_values <= 0.05).any()
    return ends, found
