"""Coupling between parcels' signals."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from hpcconn import outputs as out
from hpcconn.analyses.regions.outputs import (
    COUPLING_TEST,
    PARCEL_COUPLING,
    PARCEL_PAIRS,
    PARCEL_SOURCES,
)
from hpcconn.config.base import Interval
from hpcconn.config.study import Study
from hpcconn.config.windows import tied_windows
from hpcconn.engine.task import Task
from hpcconn.errors import note
from hpcconn.methods.metrics.granger import band_granger
from hpcconn.methods.metrics.table import METRICS, by_family, version_of
from hpcconn.methods.spectra.estimators import window_samples
from hpcconn.outputs.items import Arguments
from hpcconn.outputs.parcels import Parcels
from hpcconn.outputs.values import inputs_of, of_sources, strip_values
from hpcconn.pipeline.dimensions import dimensions, parcel_count
from hpcconn.pipeline.facts import Known, TrialFacts
from hpcconn.pipeline.metrics import matrices
from hpcconn.pipeline.planner import (
    ByRecording,
    GridSize,
    Planner,
    across_windows,
    as_list,
    each_recording,
    recording_order,
)
from hpcconn.pipeline.recordings.trial_source import TrialSource, open_trials, trial_source
from hpcconn.pipeline.sources.filters import condition_matrix
from hpcconn.pipeline.spectra.coefficients import strip_memory, used_trials, without_evoked
from hpcconn.pipeline.spectra.pieces import Pieces, in_pieces, window_arguments
from hpcconn.pipeline.statistics.feature_tests import plan_parcel_tests
from hpcconn.store.arrays import Arrays, InParts, Items

_ALL = slice(None)
_FEWEST_GRANGER_SAMPLES = 16


def choose_sources(
    weights: list[Arrays],
    spectra: ByRecording,
    sensors: ByRecording,
    shared_grid: Arrays,
    atlas: Arrays,
) -> Items:
    """Each parcel's strongest source, under every inverse method. `weights` is by condition.

    All conditions and all compared windows share the choice, so that a contrast compares the
    same two places.
    """
    csds = [
        condition_matrix(its_spectra, its_sensors, condition)
        for its_spectra, its_sensors in zip(as_list(spectra), as_list(sensors), strict=True)
        for condition in its_spectra["conditions"]
    ]
    by_condition = [of_sources(each)["weights"] for each in weights]
    return {"source": Parcels(atlas, shared_grid["kept"]).strongest(by_condition, csds)}


def _for_all_parcels(values: np.ndarray, source: np.ndarray) -> np.ndarray:
    """(parcel, parcel), with NaN on the diagonal and for parcels without a kept source."""
    table = np.full((len(source), len(source)), np.nan)
    table[np.ix_(source >= 0, source >= 0)] = values
    np.fill_diagonal(table, np.nan)
    return table


def couple_parcels(
    parcels: Arrays, filters: Arrays, coefficients: Arrays | None, names: list[str]
) -> Iterator[tuple[str, np.ndarray]]:
    source = parcels["source"]
    values = strip_values(names, filters, coefficients, source[source >= 0])
    for name, table in zip(names, values(_ALL, _ALL), strict=True):
        above = np.triu(table, 1)
        mirrored = -above.T if METRICS[name].is_antisymmetric else above.T
        yield name, _for_all_parcels(above + mirrored, source)


def granger_between_parcels(
    recording: TrialSource,
    parcels: Arrays,
    filters: Arrays,
    spectra: Arrays,
    sensors: Arrays,
    condition: str,
    band: Interval,
    window: Interval | None,
    subtract_evoked: bool,
    pieces: Pieces | None = None,
) -> Items:
    trials, used = in_pieces(open_trials(recording), pieces), used_trials(spectra, condition)
    if subtract_evoked:
        trials = without_evoked(trials, sensors["channels"], used)
    source = parcels["source"]
    weights = of_sources(filters, source[source >= 0])["weights"]
    inside = window_samples(trials.times, window)
    from_channels = weights @ sensors["transform"]
    batches = trials.batches(sensors["channels"], used)
    among_present = band_granger(
        (from_channels @ batch[..., inside] for _, batch in batches),
        trials.info["sfreq"],
        band,
        trials.info["lowpass"],
        weights @ filters["fitted_to"] @ weights.T if "fitted_to" in filters else None,
    )
    if failed := (np.isnan(among_present).sum() - len(weights)) // 2:
        note(f"granger is NaN for {failed} pairs of parcels, whose factorization did not converge")
    return {"granger": _for_all_parcels(among_present, source)}


def gather_parcels(tables: list[list[Arrays]], metric: str) -> Items:
    shape = len(tables), len(tables[0]), *tables[0][0][metric].shape
    return {"subject_means": InParts(shape, (each[metric] for row in tables for each in row))}


def _pair_tasks(study: Study, size: GridSize) -> Iterator[Task]:
    if not (study.spectra and study.connectivity.parcel_metrics):
        return
    settings, table = study.connectivity, 8 * parcel_count(study) ** 2
    for matrix in matrices(study):
        subject = matrix.subject
        parcels = PARCEL_SOURCES.need(subject, matrix.band, matrix.window)
        for family, names in by_family(settings.parcel_metrics).items():
            arguments: Arguments = {
                "parcels": parcels,
                "names": names,
                **inputs_of(family, matrix),
            }
            yield PARCEL_PAIRS.task(
                (family.name, *matrix),
                couple_parcels,
                arguments,
                version=version_of(names),
                disk=table * len(names),
                memory=strip_memory(study, family, matrix, size.n_kept),
            )
        if "granger" in settings.parcel_metrics:
            dims = dimensions(study, subject)
            n_times = dims.samples_in(study.windows[matrix.window])
            arguments = {
                "recording": trial_source(study, subject),
                "parcels": parcels,
                "filters": out.WEIGHTS.need(*matrix),
                "spectra": out.SPECTRA.need(subject, matrix.band, matrix.window),
                "sensors": out.SENSORS.need(subject),
                "condition": matrix.condition,
                "band": study.bands[matrix.band],
                **window_arguments(study, subject, matrix.window),
                "subtract_evoked": study.spectra.subtract_evoked,
            }
            yield PARCEL_PAIRS.task(
                ("granger", *matrix),
                granger_between_parcels,
                arguments,
                disk=table,
                memory=dims.trial_memory + 4 * table * n_times,
                version=version_of(["granger"]),
            )


def _choice_task(study: Study, size: GridSize, subject: str, band: str, window: str) -> Task:
    tied = tied_windows(study, window)
    spectra = across_windows([each_recording(study, out.SPECTRA, subject, band, w) for w in tied])
    sensors = across_windows([each_recording(study, out.SENSORS, subject)] * len(tied))
    conditions = recording_order(study)
    inputs = {
        "weights": [out.WEIGHTS.need(subject, c, band, w) for w in tied for c in conditions],
        "spectra": spectra,
        "sensors": sensors,
        "shared_grid": out.GRID.need(),
        "atlas": out.ATLAS.need(),
    }
    ranks = sum(dimensions(study, subject, each).rank for each in conditions)
    memory = 24 * size.n_kept * ranks * len(tied)
    return PARCEL_SOURCES.task((subject, band, window), choose_sources, inputs, memory=memory)


def _tasks(study: Study, size: GridSize) -> Iterator[Task]:
    if not (study.connectivity.parcel_metrics and study.connectivity_bands):
        return
    spans = list(product(study.connectivity_bands, study.windows))
    yield from (_choice_task(study, size, subject, *s) for subject in study.subjects for s in spans)
    means = 8 * len(study.subjects) * len(study.conditions) * parcel_count(study) ** 2
    for metric in study.connectivity.parcel_metrics:
        family = METRICS[metric].family.name
        for span in spans:
            tables = [
                [PARCEL_PAIRS.need(family, subject, c, *span) for c in study.conditions]
                for subject in study.subjects
            ]
            arguments: Arguments = {"tables": tables, "metric": metric}
            yield PARCEL_COUPLING.task((metric, *span), gather_parcels, arguments, disk=means)
    metrics = study.connectivity.parcel_metrics
    yield from plan_parcel_tests(study, COUPLING_TEST, PARCEL_COUPLING, metrics)


def _input_problems(study: Study, known: Known) -> Iterator[str]:
    def check(facts: TrialFacts) -> Iterator[str]:
        for span in study.windows.values():
            n_samples = (span[1] - span[0]) * facts.sfreq + 1 if span else facts.n_times
            if n_samples < _FEWEST_GRANGER_SAMPLES - 1e-6:
                yield (
                    f"connectivity.parcel_metrics: granger needs windows of "
                    f"{_FEWEST_GRANGER_SAMPLES} samples or more. Lengthen them."
                )
                return

    if "granger" in study.connectivity.parcel_metrics and study.has_trials:
        yield from known.check(TrialFacts, check)


PAIRS = Planner(input_problems=_input_problems, grid_tasks=_pair_tasks, by_recording=True)
PLANNER = Planner(grid_tasks=_tasks)
