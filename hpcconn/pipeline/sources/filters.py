"""From lead fields and spectra to what the metrics read: dipoles, filters and weights."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from hpcconn import outputs as out
from hpcconn.config.study import Study
from hpcconn.engine.task import Task
from hpcconn.methods.inverse.beamformer import (
    beamformer_weights,
    hermitian_inverse,
    loaded,
    regularized_inverse,
)
from hpcconn.methods.inverse.orientations import (
    Orientation,
    orient,
    orthonormal,
    sphere_centre,
    strongest_plane,
)
from hpcconn.methods.inverse.uncoupled import Uncoupled, modelled_sources, uncoupled_model
from hpcconn.methods.inverse.weights import minimum_norm_weights, strongest_direction
from hpcconn.methods.metrics.coherence import Filters
from hpcconn.methods.metrics.table import METRICS
from hpcconn.numerics.blocks import times_matrix
from hpcconn.outputs.items import Arguments, NamedItems
from hpcconn.outputs.output import Output
from hpcconn.outputs.values import in_blocks
from hpcconn.pipeline.anatomy.forward import field_bytes, leadfield
from hpcconn.pipeline.anatomy.grid import tile_side
from hpcconn.pipeline.dimensions import dimensions
from hpcconn.pipeline.metrics import Matrix, matrices
from hpcconn.pipeline.planner import GridSize, Planner
from hpcconn.pipeline.recordings.sensors import reduced
from hpcconn.pipeline.spectra.coefficients import sample_shape
from hpcconn.pipeline.spectra.pooled_windows import pooled_need
from hpcconn.pipeline.spectra.trials import described_trials, pooled_matrix
from hpcconn.store.arrays import Arrays, Items


def kept_dipoles(
    forward: Arrays,
    sensors: Arrays,
    shared_grid: NamedItems,
    orientation: Orientation,
    minimum_norm: tuple[float, float] | None,
) -> dict[str, np.ndarray]:
    """`leadfield` is (kept source, dipole, rank). Given (reg, depth), `weights` replaces it."""
    kept = np.searchsorted(forward["sources"], shared_grid["kept"])
    positions, normals = forward["position"], forward["normal"]
    if minimum_norm is None:
        fields = leadfield(forward, sensors, shared_grid["kept"])
        return {"leadfield": orient(orientation, fields, positions[kept], normals[kept])}
    # Minimum norm shares the data among all sources, so those that form no pairs count too.
    centre = sphere_centre(positions[kept])
    fields = orient(orientation, leadfield(forward, sensors), positions, normals, centre)
    return {"weights": minimum_norm_weights(fields, *minimum_norm)[kept]}


def dipole_settings(study: Study) -> Arguments:
    """The `orientation` and `minimum_norm` of `kept_dipoles`."""
    settings = study.connectivity
    minimum_norm = (settings.reg, settings.depth) if settings.inverse == "mne" else None
    return {"orientation": settings.orientation, "minimum_norm": minimum_norm}


def orient_dipoles(**arguments: Any) -> Items:
    """`kept_dipoles` as they are stored, in float32."""
    return {kind: each.astype(np.float32) for kind, each in kept_dipoles(**arguments).items()}


def condition_matrix(spectra: NamedItems, sensors: NamedItems, condition: str) -> np.ndarray:
    """(rank, rank) of this condition's drawn trials."""
    return reduced(sensors, spectra["equalized_csd"][spectra["conditions"].index(condition)])


def fit_uncoupled(
    forward: Arrays, sensors: Arrays, *targets: np.ndarray, noise: np.ndarray | None = None
) -> tuple[list[Uncoupled], np.ndarray]:
    """The whole grid's model of each real, loaded target (rank, rank); its sources' positions."""
    chosen = modelled_sources(forward["position"])
    fields = leadfield(forward, sensors, forward["sources"][chosen])
    models = [uncoupled_model(fields, target, "electrodes" in sensors, noise) for target in targets]
    return models, forward["position"][chosen]


def fit_common_model(
    spectra: Arrays, trials: Arrays | None, forward: Arrays, sensors: Arrays, reg: float
) -> Items:
    """The matrix from which all conditions' filters are made.

    A beamformer fitted to the pooled data would subtract their mean coupling from each condition,
    and so show the weaker coupling as the stronger. The model has their power and no coupling.
    """
    pooled = reduced(sensors, pooled_matrix(spectra, trials, drawn=True)).real
    target = loaded(pooled, reg, len(sensors["channels"]))
    [model], _ = fit_uncoupled(forward, sensors, target)
    return {"matrix": model.matrix}


def strongest_beamformer_plane(fields: np.ndarray, fitted_to: np.ndarray) -> np.ndarray:
    """The lead field (source, 3, rank) -> (source, 2, rank), in the plane of most power."""
    fields = orthonormal(fields)
    # A beamformer's power is the inverse of this gain, so the least gain wins.
    return strongest_plane(fields, -times_matrix(fields, hermitian_inverse(fitted_to)) @ fields.mT)


@dataclass(frozen=True)
class FilterInputs:
    """What one condition's filters are made from: the arguments of `filter_arguments`."""

    dipoles: Mapping[str, np.ndarray]
    spectra: Arrays
    covariance: Arrays | None
    sensors: Arrays
    condition: str
    reg: float
    common: bool
    model: NamedItems | None = None
    pooled: Arrays | None = None
    by_frequency: bool = False

    def __post_init__(self) -> None:
        # Dipoles are stored in float32, which is too coarse for inverting their products.
        precise = {kind: np.asarray(each, np.float64) for kind, each in self.dipoles.items()}
        object.__setattr__(self, "dipoles", precise)

    def csd(self) -> np.ndarray:
        return condition_matrix(self.spectra, self.sensors, self.condition)

    def fitted_to(self) -> np.ndarray:
        if self.model is not None:
            return self.model["matrix"]
        matrix = condition_matrix(self.covariance or self.spectra, self.sensors, self.condition)
        return loaded(matrix.real, self.reg, len(self.sensors["channels"]))

    def orienting_csd(self) -> np.ndarray:
        """The CSD by which the minimum norm chooses its directions."""
        pooled = (self.pooled or self.spectra)["equalized_csd"].mean(axis=0)
        return reduced(self.sensors, pooled) if self.common else self.csd()

    def at_most_two_dipoles(self) -> dict[str, np.ndarray]:
        """Of a free source's three directions, the plane that has the most power."""
        [(kind, vectors)] = self.dipoles.items()
        if vectors.shape[1] < 3:
            return {kind: vectors}
        if kind == "leadfield":
            return {kind: strongest_beamformer_plane(vectors, self.fitted_to())}
        power = times_matrix(vectors, self.orienting_csd().real) @ vectors.mT
        return {kind: strongest_plane(vectors, power)}

    def vector_weights(self) -> np.ndarray:
        """Real (kept source, dipole, rank), for all of a source's dipoles."""
        if "weights" in self.dipoles:
            return self.dipoles["weights"]
        fields = self.dipoles["leadfield"]
        return beamformer_weights(fields, self.fitted_to(), scalar=False, unit_noise_gain=False)

    @property
    def is_plain_dics(self) -> bool:
        is_dics = "leadfield" in self.dipoles and self.covariance is None
        return is_dics and not (self.common or self.by_frequency)

    def filters(self, bins: NamedItems | None = None) -> Filters:
        """For the band's CSD, or for each frequency's in `bins`."""
        inputs = replace(self, dipoles=self.at_most_two_dipoles())
        if bins is not None:
            return Filters.by_frequency(inputs.vector_weights(), bins["csd"])
        if self.is_plain_dics:
            inverse = regularized_inverse(self.csd(), self.reg, len(self.sensors["channels"]))
            return Filters.build(inputs.dipoles["leadfield"], inverse)
        return Filters.build(inputs.vector_weights(), self.csd())

    def weights(self) -> dict[str, np.ndarray]:
        if "weights" in self.dipoles:
            return {"weights": strongest_direction(self.dipoles["weights"], self.orienting_csd())}
        fields, fitted_to = self.dipoles["leadfield"], self.fitted_to()
        weights = beamformer_weights(fields, fitted_to, scalar=True, unit_noise_gain=True)
        return {"weights": weights[:, 0], "fitted_to": fitted_to}


def make_filters(side: int | None = None, bins: Arrays | None = None, **arguments: Any) -> Items:
    return in_blocks(vars(FilterInputs(**arguments).filters(bins)), side)


def make_weights(side: int | None = None, **arguments: Any) -> Items:
    return in_blocks(FilterInputs(**arguments).weights(), side)


def block_arguments(study: Study) -> dict[str, int]:
    """The `side` of the blocks in which filters are stored, if they are."""
    return {"side": side} if (side := tile_side(study)) else {}


def _has_common_model(study: Study) -> bool:
    return study.connectivity.common_filter and study.connectivity.inverse != "mne"


def vector_bytes(study: Study, subject: str, size: GridSize) -> int:
    """Of a float64 (kept source, rank), as of one condition's filters."""
    return 8 * size.n_kept * dimensions(study, subject).rank


def model_cost(study: Study, subject: str, n_matrices: int) -> dict[str, float]:
    """The `disk` and `memory` of a task that stores matrices from `fit_uncoupled`."""
    dims = dimensions(study, subject)
    memory = 1e8 + field_bytes(study, subject) + 2 * dims.csd_bytes(study)
    return {"disk": 8 * n_matrices * dims.rank**2, "memory": memory}


def _model_tasks(study: Study) -> Iterator[Task]:
    settings = study.connectivity
    for subject, band, window in product(study.subjects, study.connectivity_bands, study.windows):
        of_window = out.SPECTRA.need(subject, band, window)
        if is_lcmv := settings.inverse == "lcmv":
            of_window = out.COVARIANCE.need(subject, window)
        arguments = {
            "spectra": pooled_need(study, subject, band, window, is_lcmv) or of_window,
            "trials": described_trials(study, subject),
            "forward": out.FORWARD.need(subject),
            "sensors": out.SENSORS.need(subject),
            "reg": settings.reg,
        }
        cost = model_cost(study, subject, n_matrices=1)
        yield out.COMMON_MODEL.task(
            (subject, band, window), fit_common_model, arguments, version=2, **cost
        )


def filter_arguments(study: Study, matrix: Matrix) -> Arguments:
    settings, lcmv = study.connectivity, study.connectivity.inverse == "lcmv"
    arguments = {
        "dipoles": out.DIPOLES.need(matrix.subject),
        "spectra": out.SPECTRA.need(matrix.subject, matrix.band, matrix.window),
        "covariance": out.COVARIANCE.need(matrix.subject, matrix.window) if lcmv else None,
        "sensors": out.SENSORS.need(matrix.subject),
        "condition": matrix.condition,
        "reg": settings.reg,
        "common": settings.common_filter,
    }
    if _has_common_model(study):
        arguments["model"] = out.COMMON_MODEL.need(matrix.subject, matrix.band, matrix.window)
    elif settings.common_filter and (pooled := pooled_need(study, matrix.subject, *matrix[2:])):
        arguments["pooled"] = pooled
    if settings.by_frequency:
        arguments["by_frequency"] = True
    return arguments


def _tasks(study: Study, size: GridSize) -> Iterator[Task]:
    settings = study.connectivity
    if not (study.connectivity_bands and (study.metrics_in_use or settings.external_channels)):
        return
    n_dipoles = {"normal": 1, "free": 3}.get(settings.orientation, 2)
    for subject in study.subjects:
        arguments = {
            "forward": out.FORWARD.need(subject),
            "sensors": out.SENSORS.need(subject),
            "shared_grid": out.GRID.need(),
            **dipole_settings(study),
        }
        disk = vector_bytes(study, subject, size) * n_dipoles / 2
        memory = 4 * field_bytes(study, subject)
        yield out.DIPOLES.task(subject, orient_dipoles, arguments, disk=disk, memory=memory)
    if _has_common_model(study) or (study.has_components and settings.inverse != "mne"):
        yield from _model_tasks(study)
    reads = {METRICS[name].family.reads for name in study.metrics_of_sources}
    wanted: dict[Output, Callable[..., Items]] = {}
    if "csd" in reads:
        wanted[out.FILTERS] = make_filters
    if reads - {"csd", "model"} or (settings.parcel_metrics and not study.has_components):
        wanted[out.WEIGHTS] = make_weights
    for matrix, (output, function) in product(matrices(study), wanted.items()):
        inputs = filter_arguments(study, matrix) | block_arguments(study)
        dims, vectors = dimensions(study, matrix.subject), vector_bytes(study, matrix.subject, size)
        disk = vectors + (8 * dims.rank**2 if output is out.WEIGHTS else 0)
        memory = 5 * n_dipoles * vectors + 2 * dims.csd_bytes(study)
        if settings.by_frequency and output is out.FILTERS:
            inputs["bins"] = out.BINS.need(*matrix)
            disk *= sample_shape(study, matrix)[0]
            memory += 2 * disk
        yield output.task(matrix, function, inputs, disk=disk, memory=memory)


PLANNER = Planner(grid_tasks=_tasks, by_recording=True)
