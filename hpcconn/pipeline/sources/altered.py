"""A matrix's values after its cross-spectra were changed, as when a link is added or taken out."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from hpcconn import outputs as out
from hpcconn.config.study import Study
from hpcconn.methods.inverse.beamformer import loaded
from hpcconn.methods.metrics.coherence import SPECTRAL
from hpcconn.methods.metrics.table import METRICS
from hpcconn.numerics.pairs import StripValues
from hpcconn.outputs.items import Arguments
from hpcconn.pipeline.anatomy.forward import field_bytes
from hpcconn.pipeline.metrics import Matrix
from hpcconn.pipeline.planner import in_whole_study
from hpcconn.pipeline.sources.filters import FilterInputs, condition_matrix, filter_arguments
from hpcconn.pipeline.spectra.coefficients import strip_memory
from hpcconn.store.arrays import Arrays


@dataclass(frozen=True)
class CrossSpectra:
    """All that one condition's filters and values follow from, in the subject's signal space.

    csd: (rank, rank). bins: with `by_frequency`, (frequency, rank, rank), in the unit of `csd`.
    covariance: for LCMV, real. model: for common filters, the loaded matrix that they invert.
    """

    csd: np.ndarray
    bins: np.ndarray | None = None
    covariance: np.ndarray | None = None
    model: np.ndarray | None = None


@dataclass(frozen=True)
class _AlteredInputs(FilterInputs):
    altered: CrossSpectra = field(kw_only=True)
    n_channels: int = field(kw_only=True)

    def csd(self) -> np.ndarray:
        return self.altered.csd

    def fitted_to(self) -> np.ndarray:
        if self.altered.model is not None:
            return self.altered.model
        matrix = self.altered.csd if self.altered.covariance is None else self.altered.covariance
        return loaded(matrix.real, self.reg, self.n_channels)


@dataclass(frozen=True)
class OpenedMatrix:
    """One subject's condition, band and window, read once from its `matrix_arguments`."""

    stored: CrossSpectra
    forward: Arrays
    sensors: Mapping[str, Any]
    dipoles: Mapping[str, np.ndarray]
    inputs: Arguments

    @classmethod
    def read(
        cls, forward: Arrays, dipoles: Arrays, bins: Arrays | None = None, **inputs: Any
    ) -> Self:
        sensors = inputs["sensors"] = dict(inputs["sensors"])
        csd = condition_matrix(inputs["spectra"], sensors, inputs["condition"])
        by_frequency = covariance = None
        if bins is not None:
            by_frequency = bins["csd"]
            by_frequency = by_frequency * (np.trace(csd) / np.trace(by_frequency.mean(axis=0))).real
        if inputs["covariance"] is not None:
            covariance = condition_matrix(inputs["covariance"], sensors, inputs["condition"]).real
        model = inputs["model"]["matrix"] if "model" in inputs else None
        stored = CrossSpectra(csd, by_frequency, covariance, model)
        return cls(stored, forward, sensors, dict(dipoles), inputs)

    @property
    def n_channels(self) -> int:
        return len(self.sensors["channels"])

    def strips(self, metric: str, spectra: CrossSpectra, sources: np.ndarray) -> StripValues:
        """A metric of the CSD among some kept `sources`, by the study's inverse method."""
        kernel = METRICS[metric].kernel
        assert kernel
        dipoles = {kind: vectors[sources] for kind, vectors in self.dipoles.items()}
        inputs = _AlteredInputs(dipoles, **self.inputs, altered=spectra, n_channels=self.n_channels)
        filters = inputs.filters(None if spectra.bins is None else {"csd": spectra.bins})
        return lambda rows, columns: filters.strip(rows, columns, [kernel])


def matrix_arguments(study: Study, matrix: Matrix, metric: str) -> Arguments:
    """The arguments of `OpenedMatrix.read`, for a task of the whole study on this metric."""
    part = study.part_of(matrix.condition)
    arguments = filter_arguments(part, matrix) | {"forward": out.FORWARD.need(matrix.subject)}
    if study.connectivity.by_frequency and METRICS[metric].kernel:
        arguments["bins"] = out.BINS.need(*matrix)
    return in_whole_study(arguments, part)


def matrix_memory(study: Study, matrix: Matrix, n_sources: int) -> float:
    """The bytes that an `OpenedMatrix` takes, with its `strips` among this many sources."""
    part = study.part_of(matrix.condition)
    return 2 * field_bytes(part, matrix.subject) + 2 * strip_memory(
        part, SPECTRAL, matrix, n_sources
    )
