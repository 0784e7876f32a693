"""Each condition's model of uncoupled sources, and the filters of residual coherence."""

from collections.abc import Iterator

import numpy as np

from hpcconn import outputs as out
from hpcconn.config.study import Study
from hpcconn.engine.task import Task
from hpcconn.errors import note
from hpcconn.methods.inverse.beamformer import loaded
from hpcconn.methods.inverse.orientations import Orientation
from hpcconn.methods.inverse.uncoupled import MODEL_LOAD
from hpcconn.methods.metrics.residual import residual_filters
from hpcconn.methods.metrics.table import METRICS, by_family
from hpcconn.outputs.values import in_blocks
from hpcconn.pipeline.anatomy.forward import field_bytes
from hpcconn.pipeline.metrics import matrices
from hpcconn.pipeline.planner import GridSize, Planner
from hpcconn.pipeline.sources.filters import (
    block_arguments,
    condition_matrix,
    fit_uncoupled,
    kept_dipoles,
    model_cost,
    strongest_beamformer_plane,
    vector_bytes,
)
from hpcconn.recordings.sensor_noise import maxwell_caution, noise_patterns
from hpcconn.store.arrays import Arrays, Items


def _loaded(spectra: Arrays, sensors: Arrays, condition: str) -> np.ndarray:
    return loaded(
        condition_matrix(spectra, sensors, condition), MODEL_LOAD, len(sensors["channels"])
    )


def model_condition(
    spectra: dict[str, Arrays],
    forward: Arrays,
    sensors: Arrays,
    condition: str,
    channels: str = "grad",
    is_whitened: bool = False,
) -> Items:
    """`spectra` has the "csd" and, for LCMV, the "covariance". Each is modelled as `loaded`."""
    if caution := maxwell_caution(sensors["info"], channels, is_whitened):
        note(caution)
    targets = (_loaded(each, sensors, condition).real for each in spectra.values())
    noise = noise_patterns(sensors["info"], sensors["channels"], sensors["transform"])
    models, positions = fit_uncoupled(forward, sensors, *targets, noise=noise)
    adjusted = {name: each.adjusted(positions) for name, each in zip(spectra, models, strict=True)}
    return adjusted | {"independent": models[0].matrix}


def make_residual_filters(
    spectra: Arrays,
    model: Arrays,
    forward: Arrays,
    sensors: Arrays,
    shared_grid: Arrays,
    orientation: Orientation,
    condition: str,
    side: int | None = None,
) -> Items:
    fields = kept_dipoles(forward, sensors, shared_grid, orientation, None)["leadfield"]
    if fields.shape[1] == 3:
        fields = strongest_beamformer_plane(fields, model["independent"])
    residual = _loaded(spectra, sensors, condition) - model["csd"]
    return in_blocks(residual_filters(fields, residual, model["independent"]), side)


def metrics_with_share(study: Study) -> list[str]:
    """The metrics whose findings get a `spread_share`."""
    if not (study.statistics and study.statistics.spread_share and study.connectivity_bands):
        return []
    return [m for m in study.metrics_in_use if m in METRICS and METRICS[m].from_coherence]


def _tasks(study: Study, size: GridSize) -> Iterator[Task]:
    settings = study.connectivity
    has_residual = any(family.reads == "model" for family in by_family(study.metrics_in_use))
    tested = {name for contrast in study.contrasts for name in study.weights(contrast)}
    has_share = bool(metrics_with_share(study))
    for matrix in matrices(study):
        if not (has_residual or (has_share and matrix.condition in tested)):
            continue
        spectra = {"csd": out.SPECTRA.need(matrix.subject, matrix.band, matrix.window)}
        if settings.inverse == "lcmv" and not settings.common_filter:
            spectra["covariance"] = out.COVARIANCE.need(matrix.subject, matrix.window)
        shared = {
            "forward": out.FORWARD.need(matrix.subject),
            "sensors": out.SENSORS.need(matrix.subject),
            "condition": matrix.condition,
        }
        arguments = shared | {
            "spectra": spectra,
            "channels": study.input.channels,
            "is_whitened": bool(study.input.noise_cov),
        }
        cost = model_cost(study, matrix.subject, n_matrices=1 + len(spectra))
        yield out.UNCOUPLED.task(matrix, model_condition, arguments, version=2, **cost)
        if has_residual:
            arguments = shared | {
                "spectra": spectra["csd"],
                "model": out.UNCOUPLED.need(*matrix),
                "shared_grid": out.GRID.need(),
                "orientation": settings.orientation,
                **block_arguments(study),
            }
            disk = vector_bytes(study, matrix.subject, size) + cost["disk"] / 2
            memory = 4 * field_bytes(study, matrix.subject) + cost["memory"]
            yield out.RESIDUAL_FILTERS.task(
                matrix, make_residual_filters, arguments, disk=disk, memory=memory
            )


PLANNER = Planner(grid_tasks=_tasks, by_recording=True)
