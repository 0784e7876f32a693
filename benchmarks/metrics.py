"""The other metrics beside canonical coherence, and single-trial ones beside mne-connectivity."""

import tempfile
import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from mne_connectivity import envelope_correlation, spectral_connectivity_epochs

from benchmarks.harness import Row, seconds
from hpcconn.analyses.connectivity.all_pairs import compute_chunk
from hpcconn.methods.inverse.beamformer import regularized_inverse
from hpcconn.methods.metrics.coherence import Filters
from hpcconn.methods.metrics.single_trial import single_trial_tile
from hpcconn.methods.metrics.table import METRICS
from hpcconn.methods.spectra.estimators import make_basis
from hpcconn.numerics.pairs import PairGrid
from hpcconn.pipeline.sources.filters import make_filters
from hpcconn.pipeline.sources.uncoupled import make_residual_filters, model_condition
from tests.spread import groups

CHANNELS, TRIALS, SFREQ, BAND = 204, 100, 200.0, (16.0, 24.0)


def _cross_spectral(rng: np.random.Generator) -> Iterator[Row]:
    samples = rng.normal(size=(CHANNELS, 1000, 2)) @ [1, 1j]
    inverse = regularized_inverse(samples @ samples.conj().T, 0.05)
    filters = Filters.build(rng.normal(size=(3300, 2, CHANNELS)), inverse)
    grid = PairGrid.build(rng.normal(size=(3300, 3)), 0.0)

    def cost(*names: str) -> float:
        strip = partial(filters.strip, metrics=[METRICS[name].kernel for name in names])
        return seconds(lambda: grid.collect(strip, len(names), 0, grid.n_pairs))

    canonical = cost("coherence")
    for names in ["imaginary_coherence"], ["mim"], ["coherence", "imaginary_coherence", "mim"]:
        work = f"{', '.join(names)}: 3,300 sources"
        yield Row(work, cost(*names), canonical, "coherence alone", at_most=2)


def _residual() -> Row:
    """Everything from a subject's forward model and CSD to all values, as the tasks do it."""
    with tempfile.TemporaryDirectory() as folder:
        setup = groups.Setup(spacing="ico4", n_heads=1)
        grid, [head] = groups.heads(Path(folder), setup)
    rng = np.random.default_rng(0)
    gain = groups.subject_gain(rng, head, [0, 1], setup)
    spectra = groups.as_spectra(
        {"a": groups.sensor_samples(rng, head, gain, groups.Condition(), setup)}
    )
    shared: dict[str, Any] = {"sensors": head.sensors, "condition": "a"}

    def coherence() -> None:
        own = make_filters(
            dipoles=head.dipoles, spectra=spectra, covariance=None, common=False, reg=0.05, **shared
        )
        compute_chunk(own, None, grid, ["coherence"], 0, grid["n_pairs"])

    def residual() -> None:
        model = model_condition({"csd": spectra}, head.forward, **shared)
        own = make_residual_filters(
            spectra, model, head.forward, shared_grid=grid, orientation="tangential", **shared
        )
        compute_chunk(own, None, grid, ["residual_coherence"], 0, grid["n_pairs"])

    work = f"residual_coherence with its model: {grid['n_kept']:,} sources"
    return Row(work, seconds(residual), seconds(coherence), "coherence", at_most=5)


def _all_pairs(names: list[str], coefficients: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """As the pipeline does, but only the first chunk of pairs."""
    grid = PairGrid.build(np.zeros((len(weights), 3)), 0.0)
    return grid.collect(
        lambda rows, columns: single_trial_tile(
            names, coefficients, weights[rows], weights[columns]
        ),
        len(names),
        0,
        min(grid.n_pairs, 2**20),
    )


def _single_trial(rng: np.random.Generator) -> Iterator[Row]:
    # Our time includes forming the source signals; the peer is given them.
    trials, weights = rng.normal(size=(TRIALS, CHANNELS, 200)), rng.normal(size=(500, CHANNELS))
    signals, times = weights @ trials, np.arange(200) / SFREQ

    def from_trials(name: str) -> np.ndarray:
        (block,) = make_basis(times, SFREQ, None, BAND, "fourier").coefficients(trials)
        return _all_pairs([name], block.transpose(2, 0, 1), weights)

    for name in "plv", "wpli":
        options = {"sfreq": SFREQ, "mode": "fourier", "fmin": BAND[0], "fmax": BAND[1]}
        peer = partial(spectral_connectivity_epochs, signals, method=name, faverage=True, **options)
        yield Row(
            f"{name}: 500 sources, 100 trials, 9 frequencies",
            seconds(partial(from_trials, name)),
            seconds(partial(peer, verbose="error"), repeats=1),
            "mne-connectivity",
            at_least=20,
        )
    analytic = rng.normal(size=(1, 2000, CHANNELS, 2)) @ [1, 1j]
    yield Row(
        "envelope_correlation: 500 sources, 2,000 samples",
        seconds(lambda: _all_pairs(["envelope_correlation"], analytic, weights)),
        seconds(partial(envelope_correlation, weights @ analytic.mT, verbose="error"), repeats=1),
        "mne-connectivity",
        at_least=20,
    )


def _memory(rng: np.random.Generator) -> Row:
    coefficients = rng.normal(size=(1, TRIALS, CHANNELS, 2)) @ [1, 1j]

    def peak(n_sources: int) -> float:
        weights = rng.normal(size=(n_sources, CHANNELS))
        tracemalloc.start()
        _all_pairs(list(("plv", "wpli", "envelope_correlation")), coefficients, weights)
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        return megabytes

    work = "Working memory of a single-trial chunk, 32 million pairs"
    return Row(work, peak(8000), peak(2000), "2 million pairs", at_most=2, unit="MB")


def rows() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    yield from _cross_spectral(rng)
    yield _residual()
    yield from _single_trial(rng)
    yield _memory(rng)
