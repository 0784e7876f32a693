"""The bundle test in three steps, none of which holds all pairs or all permutations.

hits: a block of pairs, under a group of permutations -> the pairs beyond the threshold.
null: a batch of permutations, over all blocks -> the largest mass of each.
bundles: the observed hits and the whole null -> bundles with p-values.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from hpcconn.analyses.connectivity.bundles.tests import Test
from hpcconn.errors import InputError
from hpcconn.numerics.pairs import PairGrid
from hpcconn.outputs.items import Arguments
from hpcconn.outputs.output import Part, Under, numbered
from hpcconn.pipeline.contrasts import Model
from hpcconn.statistics.bundles import choose_bundles, largest_masses
from hpcconn.statistics.hits import find_hits, hit_rate, split_rows
from hpcconn.statistics.joint_null import JointNull
from hpcconn.statistics.linkage import Linkage, orient_ends
from hpcconn.store.arrays import Arrays, Items
from hpcconn.store.chunks import PIECE, ChunkValues
from hpcconn.store.journal import Name

_Values = TypeVar("_Values", ChunkValues, np.ndarray)
_VALUES_IN_MEMORY = 2**23
_BYTES_A_HIT = 12
HITS_A_ROW = 20e6  # the most that fit in about 1.5 GB; a null that expects a quarter is refused


@dataclass(frozen=True)
class HitSearch:
    """The hits of one test under some `batches` of permutations. `labels` name their output."""

    test: Test
    labels: Name
    threshold: float
    batches: list[range]

    @property
    def arguments(self) -> Arguments:
        return {"model": self.test.model, "threshold": self.threshold, "batches": self.batches}

    @property
    def version(self) -> int:
        """Release 1.1 ignored the transform in an F test over conditions."""
        return 2 if self.test.model.keeps_conditions and self.test.model.exponent != 1 else 1

    def cost(self, n_pairs: int) -> tuple[float, float]:
        """The bytes of memory and of disk that it takes on this many pairs."""
        model, n_rows = self.test.model, sum(map(len, self.batches))
        n_hits = hit_rate(model.design(), self.threshold) * n_pairs * n_rows
        values = max(_VALUES_IN_MEMORY / 4, PIECE * len(model.subjects))
        return 40 * n_hits + 30 * values, _BYTES_A_HIT * n_hits


def _contrasted(
    values: list[list[_Values]], read: Callable[[_Values], np.ndarray], model: Model
) -> np.ndarray:
    """`Model.combine` of what is `read` from each of `values`, one subject at a time."""
    if model.keeps_conditions:
        by_subject = (np.array([read(each) for each in conditions]) for conditions in values)
        return np.vstack([model.combine(subject[None]) for subject in by_subject])
    weights, combined = model.cell_weights, None
    for subject, conditions in enumerate(values):
        for each, weight in zip(conditions, weights, strict=True):
            transformed = model.transformed(read(each))
            combined = np.zeros((len(values), len(transformed))) if combined is None else combined
            combined[subject] += weight * transformed
    assert combined is not None
    return combined


def search_pairs(
    values: list[list[_Values]],
    read: Callable[[range, _Values], np.ndarray],
    index: np.ndarray,
    ends: np.ndarray,
    model: Model,
    threshold: float,
    batches: list[range],
) -> Iterator[tuple[str, np.ndarray]]:
    """The hits of each batch, named by its first permutation; and alone, the observed ones.

    values: by subject, then cell. read: gives some of the pairs of one of them.
    index, ends: (pair,) and (2, pair), in the shared grid.
    """
    first, ends = batches[0].start, ends.astype(np.uint16)
    n_observations = len(values) * (len(model.weights) if model.keeps_conditions else 1)
    size = PIECE * max(1, _VALUES_IN_MEMORY // PIECE // n_observations // 4)
    parts = split_rows(range(len(index)), size)
    combined = (_contrasted(values, partial(read, part), model) for part in parts)
    combined = (model.observations(part) for part in combined)
    hits = find_hits(combined, model.design(), threshold, range(first, batches[-1].stop))
    for batch in batches:
        bounds = hits.bounds[batch.start - first : batch.stop - first + 1]
        in_batch = slice(bounds[0], bounds[-1])
        yield from numbered(
            batch.start,
            bounds=bounds - bounds[0],
            ends=ends.take(hits.pair[in_batch], 1),
            t=hits.t[in_batch],
        )
    if first == 0:
        observed = hits.pair[: hits.bounds[1]]
        yield "pair", index[observed]
        yield "ends", ends[:, observed]
        yield "t", hits.t[: hits.bounds[1]]


def search_block(
    values: list[list[ChunkValues]], row: int, pairs: range, shared_grid: Arrays, **test: Any
) -> Items:
    """`search_pairs` in stored values."""

    def read(part: range, chunk: ChunkValues) -> np.ndarray:
        return chunk.read(row, pairs.start + part.start, pairs.start + part.stop)

    ends = PairGrid.from_arrays(shared_grid).pairs(pairs.start, pairs.stop)
    return search_pairs(values, read, np.arange(pairs.start, pairs.stop), ends, **test)


def _refuse_flood(n_hits: int) -> None:
    if n_hits > HITS_A_ROW:
        raise InputError(
            f"{n_hits:,} pairs pass the threshold at once, over the limit of {HITS_A_ROW:,.0f}. "
            "Raise statistics.threshold; `hpcconn preview` shows what each value gives."
        )


def null_batch(
    hits: list[Arrays],
    batch: range,
    shared_grid: Arrays,
    max_spread: float,
    antisymmetric: bool,
    higher: Sequence[float] = (),
    prefix: str = "",
) -> dict[str, np.ndarray]:
    """`higher` has the statistic's level at each further threshold."""
    parts = [Part(Under(block, prefix), batch.start) for block in hits]
    bounds = np.array([block["bounds"] for block in parts])
    counts = np.diff(bounds)
    _refuse_flood(counts.sum(axis=0).max())
    starts = np.concatenate([[0], counts.sum(axis=0).cumsum()])
    # Each block is sorted by permutation: interleave them, so that the whole is.
    targets = starts[:-1] + counts.cumsum(axis=0) - counts
    ends, t = np.empty((starts[-1], 2), np.int32), np.empty(starts[-1])
    for block, edges, target in zip(parts, bounds, targets, strict=True):
        places = np.repeat(target - edges[:-1], np.diff(edges)) + np.arange(edges[-1])
        (ends[:, 0][places], ends[:, 1][places]), t[places] = block["ends"], block["t"]

    def of_rows(rows: slice) -> tuple[np.ndarray, np.ndarray]:
        in_rows = slice(starts[rows.start], starts[rows.stop])
        return ends[in_rows], t[in_rows]

    linkage = Linkage.build(shared_grid["position"], max_spread, antisymmetric)
    maxima = largest_masses(linkage, starts, of_rows, higher)
    return {"maxima": maxima if higher else maxima[0]}


def observed_hits(hits: list[Arrays], prefix: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rising indices (hit,), ends (2, hit) and t (hit,)."""
    blocks = [Under(block, prefix) for block in hits]
    t = np.concatenate([block["t"] for block in blocks])
    _refuse_flood(len(t))
    pair, ends = (np.concatenate([b[name] for b in blocks], axis=-1) for name in ("pair", "ends"))
    order = np.argsort(pair, kind="stable")
    return pair[order], ends[:, order], t[order]


def _shared_maxima(nulls: list[list[Arrays]]) -> np.ndarray:
    """(threshold, row), from the batches of every band and window that share the maximum."""
    return np.atleast_2d(
        np.max([np.hstack([each["maxima"] for each in null]) for null in nulls], 0)
    )


def gather_bundles(
    hits: list[Arrays],
    nulls: list[list[Arrays]],
    shared_grid: Arrays,
    max_spread: float,
    antisymmetric: bool,
    higher: Sequence[float] = (),
    others: Sequence[list[list[Arrays]]] = (),
    factor: float = 1.0,
    prefix: str = "",
) -> Items:
    """`others` has the `nulls` of the rest of the test's `Family`, and `factor` is the family's.

    `level` and `null_p` are stored where the p-values do not follow from `maxima` alone.
    """
    maxima = _shared_maxima(nulls)
    null = JointNull(maxima, np.vstack([*map(_shared_maxima, others)]) if others else None, factor)
    pair, ends, t = observed_hits(hits, prefix)
    positions = shared_grid["position"]
    linkage = Linkage.build(positions, max_spread, antisymmetric)
    found = choose_bundles(linkage, ends, t, higher, null)
    inside = found.label >= 0
    pair, ends, t, bundle = pair[inside], ends[:, inside], t[inside], found.label[inside]
    items = {
        "pair": pair,
        "sources": shared_grid["kept"][ends],
        "t": t,
        "bundle": bundle.astype(np.int32),
        "swapped": t < 0 if antisymmetric else orient_ends(ends, t, bundle, positions),
        "mass": found.mass,
        "p_value": found.p_value,
        "maxima": maxima if higher else maxima[0],
    }
    if higher or others or factor > 1:
        null_p = np.array([null.p_values(at_level, level) for level, at_level in enumerate(maxima)])
        items |= {"level": found.level, "null_p": null_p}
    return items
