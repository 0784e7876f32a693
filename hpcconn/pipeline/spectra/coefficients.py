"""What some metrics need beyond a band's CSD: single trials, and a CSD for each frequency.

LCMV's covariance is made here too.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from hpcconn import outputs as out
from hpcconn.config.base import Interval
from hpcconn.config.study import Study
from hpcconn.config.windows import estimated_span
from hpcconn.engine.task import Task
from hpcconn.errors import note
from hpcconn.methods.metrics.metric import Family, pooled_samples
from hpcconn.methods.metrics.table import METRICS, by_family
from hpcconn.methods.spectra import estimators
from hpcconn.methods.spectra.estimators import make_basis
from hpcconn.numerics.pairs import STRIP_ROWS
from hpcconn.outputs.items import Arguments
from hpcconn.pipeline.dimensions import dimensions
from hpcconn.pipeline.facts import Known, TrialFacts
from hpcconn.pipeline.metrics import Matrix, matrices
from hpcconn.pipeline.planner import Planner
from hpcconn.pipeline.recordings.trial_source import TrialSource, open_trials, trial_source
from hpcconn.pipeline.spectra.csds import spectra_task
from hpcconn.pipeline.spectra.frequencies import (
    basis_bytes,
    basis_shape,
    coefficient_bytes,
    estimator,
    resolved,
    shared_estimator,
)
from hpcconn.pipeline.spectra.peaks import band_argument
from hpcconn.pipeline.spectra.pieces import Pieces, in_pieces, window_arguments
from hpcconn.recordings.trials import Trials
from hpcconn.store.arrays import Arrays, Items

_BYTES_A_PASS = 3e8
_FEWEST_TRIALS = 10


def used_trials(spectra: Arrays, condition: str) -> np.ndarray:
    """The indices of the trials from which this condition's connectivity is computed."""
    return np.array(spectra["equalized_trials"][spectra["conditions"].index(condition)])


def without_evoked(trials: Trials, channels: list[str], used: np.ndarray) -> Trials:
    """Trials that read less the average of the `used` ones, for `channels` only."""
    latencies = trials.latencies
    averages = np.zeros((latencies.max() + 1, len(channels), len(trials.times)))
    for latency in np.unique(latencies[used]):
        alike = used[latencies[used] == latency]
        total = sum(batch.sum(axis=0) for _, batch in trials.batches(channels, alike))
        averages[latency] = total / len(alike)

    def read(indices: np.ndarray, picks: np.ndarray) -> np.ndarray:
        return trials.read(indices, picks) - averages[latencies[indices]]

    return replace(trials, read=read)


def count_frequencies(
    times: np.ndarray, sfreq: float, window: Interval | None, band: Interval, **estimator: Any
) -> int:
    if estimator["method"] == "morlet":
        return len(estimators.band_frequencies(band, estimator["frequency_step"]))
    inside = estimators.window_samples(times, window)
    n_samples, sfreq = estimator.get("bins_of") or (inside.stop - inside.start, sfreq)
    return len(estimators.fourier_frequencies(n_samples, sfreq, band))


def separable_basis(
    times: np.ndarray, sfreq: float, window: Interval | None, band: Interval, **estimator: Any
) -> tuple[estimators.Basis, int]:
    """A basis that `at_frequencies` can take apart, and the number of its frequencies."""
    span = times, sfreq, window, band
    plain: Arguments = {"compress": False} if estimator["method"] == "morlet" else {}
    return make_basis(*span, **(estimator | plain)), count_frequencies(*span, **estimator)


def _by_frequency(
    recording: TrialSource,
    sensors: Arrays,
    spectra: Arrays,
    condition: str,
    band: Interval,
    window: Interval | None,
    subtract_evoked: bool,
    pieces: Pieces | None = None,
    by_trial: bool = False,
    **estimator: Any,
) -> Iterator[np.ndarray]:
    """Complex64 ([trial,] sample, rank) for each frequency: the coefficients that make the CSD."""
    trials, used = in_pieces(open_trials(recording), pieces), used_trials(spectra, condition)
    channels, transform = sensors["channels"], sensors["transform"]
    if subtract_evoked:
        trials = without_evoked(trials, channels, used)
    span = trials.times, trials.info["sfreq"], window, band
    basis, n_frequencies = separable_basis(*span, **resolved(estimator))
    unchanged = np.array_equal(transform, np.eye(len(channels)))
    n_points = sum(matrix.shape[1] for _, matrix in basis.blocks) // n_frequencies
    # Long recordings are read once for each few frequencies, rather than held for all.
    step = max(1, int(_BYTES_A_PASS / (8 * len(used) * n_points * len(transform))))
    for first in range(0, n_frequencies, step):
        chosen = range(first, min(first + step, n_frequencies))
        part, row = basis.at_frequencies(n_frequencies, chosen), 0
        samples = np.empty((len(chosen), len(used) * n_points, len(transform)), np.complex64)
        trial_of_row = []
        for indices, mixing, batch in trials.unmixed_batches(channels, used):
            for block in part.coefficients(batch):
                if mixing is not None:
                    block = (mixing @ block.view(np.float64)).view(np.complex128)
                if not unchanged:
                    block = (transform @ block.view(np.float64)).view(np.complex128)
                block = block.reshape(*block.shape[:2], -1, len(chosen)).transpose(3, 0, 2, 1)
                count = block.shape[1] * block.shape[2]
                samples[:, row : row + count] = block.reshape(len(chosen), count, -1)
                row += count
                trial_of_row.append(np.repeat(indices, block.shape[2]))
        if by_trial:
            order = np.argsort(np.concatenate(trial_of_row), kind="stable").reshape(len(used), -1)
            yield from (each[order] for each in samples)
        else:
            yield from samples


def store_samples(**arguments: Any) -> Items:
    return ((f"at{i}", samples) for i, samples in enumerate(_by_frequency(**arguments)))


def frequency_csds(samples: Arrays | None = None, **arguments: Any) -> np.ndarray:
    """(frequency, rank, rank), from stored `samples` or from the `coefficient_arguments`."""
    each = _by_frequency(**arguments) if samples is None else pooled_samples(samples)
    return np.array([estimators.outer_sum(s.T[None].astype(complex)) for s in each])


def store_bins(**arguments: Any) -> Items:
    return {"csd": frequency_csds(**arguments)}


def _readers(study: Study) -> dict[str, list[str]]:
    """The study's metrics, by what they read."""
    settings = study.connectivity
    by_frequency = settings.parcel_metrics if study.has_components else ()
    reads: dict[str, list[str]] = defaultdict(list)
    for family, names in by_family(study.metrics_in_use).items():
        is_binned = settings.by_frequency or set(names) & set(by_frequency)
        reads["bins" if family.reads == "csd" and is_binned else family.reads] += names
    return reads


def sample_shape(study: Study, matrix: Matrix) -> tuple[int, int, int]:
    """About the (frequency, sample, rank) of a matrix's coefficients."""
    assert study.spectra
    dims, band = dimensions(study, matrix.subject, matrix.condition), study.bands[matrix.band]
    span = estimated_span(study, matrix.window)
    n_frequencies, a_trial = basis_shape(study.spectra, dims, band, span)
    n_trials = min(dims.n_trials, study.spectra.trials or dims.n_trials)
    return n_frequencies, a_trial * n_trials, dims.rank


def strip_memory(study: Study, family: Family, matrix: Matrix, n_sources: int) -> float:
    """The bytes that `strip_values` takes for a family's metrics, among this many sources."""
    rank = dimensions(study, matrix.subject).rank
    memory = 5e7 + 40 * n_sources * rank
    if family.reads == "csd" and study.connectivity.by_frequency:
        memory += 24 * n_sources * rank * sample_shape(study, matrix)[0]
    if family.reads in ("bins", "samples"):
        n_frequencies, n_samples, _ = sample_shape(study, matrix)
        a_frequency = 16 * rank * (rank + n_sources)
        is_binned = family.reads == "bins"
        memory += n_frequencies * a_frequency if is_binned else 32 * n_samples * (rank + STRIP_ROWS)
    return memory


def coefficient_arguments(study: Study, matrix: Matrix) -> Arguments:
    assert study.spectra
    return {
        "recording": trial_source(study, matrix.subject),
        "sensors": out.SENSORS.need(matrix.subject),
        "spectra": out.SPECTRA.need(matrix.subject, matrix.band, matrix.window),
        "condition": matrix.condition,
        "band": band_argument(study, matrix.subject, matrix.band),
        **window_arguments(study, matrix.subject, matrix.window),
        "subtract_evoked": study.spectra.subtract_evoked,
        **shared_estimator(study, matrix.band, matrix.window),
    }


def coefficient_memory(study: Study, matrix: Matrix) -> float:
    """The bytes that it takes to make a matrix's coefficients from the trials."""
    n_frequencies, n_samples, rank = sample_shape(study, matrix)
    dims = dimensions(study, matrix.subject)
    sizes = study, dims, study.bands[matrix.band], estimated_span(study, matrix.window)
    memory = dims.trial_memory + 3 * basis_bytes(*sizes) + coefficient_bytes(*sizes)
    held = min(8 * n_frequencies * n_samples * rank, 2 * _BYTES_A_PASS)
    return memory + held + 48 * n_samples * rank


def _tasks(study: Study) -> Iterator[Task]:
    if study.spectra is None:
        return
    if "lcmv" in (study.connectivity.inverse, study.power_inverse):
        for subject in study.subjects:
            for window in study.windows:
                estimate = {"band": None, "method": "covariance"}
                estimate |= window_arguments(study, subject, window)
                yield spectra_task(study, out.COVARIANCE, (subject, window), estimate)
    reads = _readers(study)
    for matrix in matrices(study) if reads["bins"] or reads["samples"] else ():
        arguments, memory = coefficient_arguments(study, matrix), coefficient_memory(study, matrix)
        n_frequencies, n_samples, rank = sample_shape(study, matrix)
        size = 8 * n_frequencies * n_samples * rank
        if reads["samples"]:
            if any(family.by_trial for family in by_family(reads["samples"])):
                arguments["by_trial"] = True
            yield out.SAMPLES.task(matrix, store_samples, arguments, disk=size, memory=memory)
            arguments = {"samples": out.SAMPLES.need(*matrix)}  # quicker than making them again
        if reads["bins"]:
            size = 16 * n_frequencies * rank**2
            yield out.BINS.task(matrix, store_bins, arguments, disk=size, memory=memory + 3 * size)


def _input_problems(study: Study, known: Known) -> Iterator[str]:
    if (settings := study.spectra) is None or not study.has_trials:
        return
    reads = _readers(study)
    slopes = [name for name in reads["bins"] if METRICS[name].family.reads == "bins"]
    biased = [name for name in reads["samples"] if not METRICS[name].family.by_trial]

    def no_slope(facts: TrialFacts) -> Iterator[str]:
        times = facts.times
        remedy = "lower frequency_step" if settings.method == "morlet" else "lengthen the window"
        for band in study.connectivity_bands:
            limits = study.lowest_bands[band]
            counts = [
                count_frequencies(times, facts.sfreq, w, limits, **estimator(settings, limits))
                for w in study.windows.values()
                if w is None or np.sum((times >= w[0]) & (times <= w[1])) > 2
            ]
            if min(counts, default=2) < 2:
                yield (
                    f"spectra.bands.{band}: {slopes[0]} is a slope over frequency, and "
                    f"this band has fewer than two frequencies. Widen it, or {remedy}."
                )

    def few_trials(facts: TrialFacts) -> Iterator[str]:
        for condition, count in facts.counts(study.conditions).items():
            if 0 < min(count, settings.trials or count) < _FEWEST_TRIALS:
                yield (
                    f"{condition} has under {_FEWEST_TRIALS} trials, so chance alone will give "
                    f"large values of {', '.join(biased)}"
                )

    if slopes:
        yield from known.check(TrialFacts, no_slope)
    for message in known.check(TrialFacts, few_trials) if biased else ():
        note(message)


PLANNER = Planner(input_problems=_input_problems, tasks=_tasks, by_recording=True)
