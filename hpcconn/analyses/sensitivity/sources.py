"""Two sources that are added to one subject's cross-spectra, as if they had been recorded."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcconn.analyses.sensitivity.fields import TrueFields
from hpcconn.pipeline.sources.altered import CrossSpectra, OpenedMatrix

_MOST_SAMPLES = 20_000  # beyond these, the added sources' sampling error is negligible


@dataclass(frozen=True)
class Host:
    """A matrix to which sources are added.

    n_samples: the independent ones in its CSD. bandwidth: in Hz.
    """

    matrix: OpenedMatrix
    fields: TrueFields
    n_samples: float
    bandwidth: float
    pooled_power: float  # a channel's mean, the unit of a common filter's model

    @property
    def _csds(self) -> np.ndarray:
        stored = self.matrix.stored
        return stored.csd[None] if stored.bins is None else stored.bins

    @property
    def _samples_each(self) -> int:
        return int(np.clip(round(self.n_samples / len(self._csds)), 2, _MOST_SAMPLES))

    @cached_property
    def _roots(self) -> np.ndarray:
        """(frequency, rank, n): the data's samples, turned so that only the first n are not 0."""
        values, axes = np.linalg.eigh(self._csds)
        # LAPACK picks any phase, and a seed must give the same link on every processor.
        axes = axes * np.exp(-1j * np.angle(axes.sum(axis=1, keepdims=True)))
        return (axes * np.sqrt(np.maximum(values, 0))[:, None])[..., -self._samples_each :]

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """(frequency, 2, sample) of two independent sources, whose squares add up to about 1."""
        shape = len(self._csds), 2, self._samples_each
        return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2 * shape[2])

    def with_link(
        self, fields: np.ndarray, modelled: np.ndarray, drawn: np.ndarray, coherency: complex
    ) -> CrossSpectra:
        """`drawn` is from `draw`. The others are from `TrueFields`, at the sources' amplitude.

        The model of a common filter knows only the grid's fields, and so takes the `modelled` ones.
        """
        stored = self.matrix.stored
        signals = np.array([[1, 0], [coherency, np.sqrt(1 - abs(coherency) ** 2)]]) @ drawn
        # The sources correlate with the recording by chance, as they would in real trials.
        with_data = signals[..., : self._roots.shape[2]] @ self._roots.conj().mT
        half = fields.T @ (with_data + signals @ signals.conj().mT @ fields / 2)
        change = half + half.conj().mT
        mean = change.mean(axis=0)
        return CrossSpectra(
            stored.csd + mean,
            None if stored.bins is None else stored.bins + change,
            None if stored.covariance is None else stored.covariance + self.bandwidth * mean.real,
            None
            if stored.model is None
            else stored.model + modelled.T @ modelled / self.pooled_power,
        )
