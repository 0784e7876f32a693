"""The record that describes a metric. `table.py` lists them all."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from hpcconn.numerics.pairs import StripValues


@dataclass(frozen=True)
class Family:
    """Metrics that are computed together, and share their products.

    reads: each source's dipoles through the band's "csd", or through what its uncoupled "model"
        leaves of it; or one signal a source, through a CSD for each frequency ("bins"), single
        "samples", or the "trials" themselves.
    strips: (metrics, filters, bins or samples) -> `StripValues`. None for parcels only.
    by_trial: it needs each frequency's samples as (trial, sample, channel).
    """

    name: str
    reads: Literal["csd", "model", "bins", "samples", "trials"]
    strips: Callable[[Sequence["Metric"], Any, Any], StripValues] | None = None
    by_trial: bool = False


def pooled_samples(samples: Mapping[str, np.ndarray]) -> Iterator[np.ndarray]:
    """(sample, channel) for each frequency, whether or not they are stored by trial."""
    return (each.reshape(-1, each.shape[-1]) for each in samples.values())


@dataclass(frozen=True)
class Metric:
    """
    words, work: what the methods text calls it, and what it cites, if anything. `reference` spells
        that out.
    direction: an "antisymmetric" value is positive where the first source leads. A "two-way"
        metric has a value for each direction.
    kernel: for the family "spectral", its `TileMetric`.
    from_coherence: for a metric that field spread can cause, its value for Gaussian signals of a
        given squared coherence at zero lag.
    symmetric_exponent: the power of its values that is symmetric over subjects.
    as_coherency: its value, turned into one that grows as the size of the coherency does.
    caution: what can fool it, and the remedy.
    sentence: what else the methods text must say of it.
    version: raise it whenever the values change, so that stored ones are computed again.
    """

    name: str
    family: Family
    range: tuple[float, float]
    words: str
    work: str
    direction: Literal["none", "antisymmetric", "two-way"] = "none"
    kernel: Callable[..., None] | None = None
    sees_zero_lag: bool = False
    is_of_envelopes: bool = False
    from_coherence: Callable[[np.ndarray], np.ndarray] | None = None
    symmetric_exponent: float = 1.0
    as_coherency: Callable[[np.ndarray], np.ndarray] = np.sqrt
    caution: str = ""
    sentence: str = ""
    reference: str = ""
    version: int = 1

    def __post_init__(self) -> None:
        if self.direction == "two-way" and self.family.strips:
            raise ValueError(f"{self.name}: a pair of sources has one value, so not two-way")

    @property
    def is_directed(self) -> bool:
        return self.direction != "none"

    @property
    def is_antisymmetric(self) -> bool:
        return self.direction == "antisymmetric"
