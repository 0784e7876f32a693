"""From stored filters to a metric's values, for tasks and for readers alike."""

from dataclasses import dataclass
from functools import lru_cache
from typing import TypedDict

import numpy as np

from hpcconn import outputs as out
from hpcconn.engine.task import Need
from hpcconn.methods.metrics.coherence import Filters
from hpcconn.methods.metrics.metric import Family
from hpcconn.methods.metrics.table import METRICS
from hpcconn.numerics.pairs import PairGrid, StripValues
from hpcconn.outputs.items import NamedItems
from hpcconn.store.arrays import Arrays, Items
from hpcconn.store.chunks import Chunk
from hpcconn.store.files import StoredFile

BLOCK_PAIRS = 2**20
_LAYOUT = ("name", "side", "n_sources", "others")
_SOURCE_AXES = {"vectors": 1, "weights": 0}


class MetricInputs(TypedDict):
    """What a task receives for `inputs_of`."""

    filters: Arrays
    coefficients: Arrays | None


def pair_chunks(n_pairs: int, length: int | None, n_rows: int = 1) -> list[Chunk]:
    """Longer on larger grids, to keep files few. The number of ranks has no say."""
    length = length or max(1, min(8, -(-n_pairs // (32 * BLOCK_PAIRS)))) * BLOCK_PAIRS
    return [Chunk(i, length, n_pairs, n_rows) for i in range(-(-n_pairs // length))]


def inputs_of(family: Family, matrix: tuple[str, ...]) -> dict[str, Need | None]:
    """The outputs that a family is computed from, for one (subject, condition, band, window)."""
    if filters := {"csd": out.FILTERS, "model": out.RESIDUAL_FILTERS}.get(family.reads):
        return {"filters": filters.need(*matrix), "coefficients": None}
    coefficients = out.BINS if family.reads == "bins" else out.SAMPLES
    return {"filters": out.WEIGHTS.need(*matrix), "coefficients": coefficients.need(*matrix)}


def in_blocks(filters: dict[str, np.ndarray], side: int | None) -> Items:
    """The items, with the sources in blocks of `side`, so that a tile reads only two blocks."""
    if side is None:
        return filters
    [name] = _SOURCE_AXES.keys() & filters.keys()
    axis, others = _SOURCE_AXES[name], {key: item for key, item in filters.items() if key != name}
    n_sources = filters[name].shape[axis]
    blocks = np.split(filters[name], range(side, n_sources, side), axis)
    layout = dict(zip(_LAYOUT, (name, side, n_sources, list(others)), strict=True))
    return {f"{name}{i}": block for i, block in enumerate(blocks)} | others | {"blocks": layout}


def of_sources(filters: NamedItems, sources: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """Stored filters or weights, for these kept sources or for all."""
    if "blocks" not in filters:
        return {
            name: item
            if sources is None or name not in _SOURCE_AXES
            else item.take(sources, _SOURCE_AXES[name])
            for name, item in filters.items()
        }
    name, side, n_sources, others = map(filters["blocks"].get, _LAYOUT)
    sources = np.arange(n_sources) if sources is None else sources
    needed, block = np.unique(sources // side, return_inverse=True)
    joined = np.concatenate([filters[f"{name}{i}"] for i in needed], _SOURCE_AXES[name])
    places = block * side + sources % side
    if not np.array_equal(places, np.arange(joined.shape[_SOURCE_AXES[name]])):
        joined = joined.take(places, _SOURCE_AXES[name])
    return {name: joined} | {key: filters[key] for key in others}


@lru_cache(maxsize=1)
def _stored_filters(file: StoredFile) -> Filters:
    """A worker often gets several chunks of one matrix in a row. The key has the file's hash."""
    return Filters(**of_sources(Arrays(file)))


def strip_values(
    names: list[str],
    filters: NamedItems,
    coefficients: Arrays | None,
    sources: np.ndarray | None = None,
) -> StripValues:
    """Computes the metrics of one family, from what `inputs_of` that family names.

    Rows and columns count among `sources`, which are by default all the kept ones.
    """
    family, metrics = METRICS[names[0]].family, [METRICS[name] for name in names]
    assert family.strips
    if family.reads != "csd":
        return family.strips(metrics, of_sources(filters, sources), coefficients)
    if sources is None and isinstance(filters, Arrays):
        return family.strips(metrics, _stored_filters(filters.file), coefficients)
    return family.strips(metrics, Filters(**of_sources(filters, sources)), coefficients)


@dataclass(frozen=True)
class ComputedValues:
    """Reads as `ChunkValues` does, where only the filters are stored."""

    metrics: list[str]
    filters: Arrays
    coefficients: Arrays | None
    shared_grid: Arrays

    def read(self, row: int, start: int, stop: int) -> np.ndarray:
        """Float32 (pair,) of the metric number `row`."""
        values = strip_values([self.metrics[row]], self.filters, self.coefficients)
        return PairGrid.from_arrays(self.shared_grid).collect(values, 1, start, stop)[0]
