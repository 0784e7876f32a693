"""Values for pairs of sources, which are read a stretch at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from hpcconn import outputs as out
from hpcconn.export.items import Name, Request
from hpcconn.numerics.pairs import PairGrid
from hpcconn.results import Results
from hpcconn.results.reader import Measure, reader

STRETCH = 2**21


@dataclass(frozen=True)
class AllPairs:
    """One condition's value for every pair of the grid: the mean over `subjects`."""

    name: Name
    results: Results
    subjects: list[str]
    condition: str
    matrix: Measure

    @cached_property
    def grid(self) -> PairGrid:
        """Its sources are the kept ones."""
        return PairGrid.from_arrays(reader(self.results).read(out.GRID))

    def read(self, start: int, stop: int) -> np.ndarray:
        """Float32 (pair,)."""
        stored, total = reader(self.results), np.zeros(stop - start)
        stored.warn_if_outdated(out.CONNECTIVITY)
        length = stored.chunks[0].length
        for subject in self.subjects:
            matrix = subject, self.condition, *self.matrix[1:]
            for index in range(start // length, -(-stop // length)):
                low, high = max(start, index * length), min(stop, (index + 1) * length)
                values = stored.values(self.matrix.metric, matrix, index)
                total[low - start : high - start] += values.read(low, high)
        return (total / len(self.subjects)).astype(np.float32)


def chosen_matrices(request: Request) -> list[Measure]:
    return [
        matrix for matrix in reader(request.results).measures if request.wants(**matrix._asdict())
    ]


def all_pairs(request: Request) -> Iterator[AllPairs]:
    results = request.results
    for matrix, condition in product(chosen_matrices(request), request.conditions):
        if request.wants_means:
            name: Name = ("mean-connectivity", condition, *matrix)
            yield AllPairs(name, results, results.subjects, condition, matrix)
        for subject in request.subjects:
            name = ("connectivity", subject, condition, *matrix)
            yield AllPairs(name, results, [subject], condition, matrix)


def significant_pairs(
    results: Results, contrast: str, matrix: Measure
) -> tuple[np.ndarray, np.ndarray]:
    """The ends (2, pair), among the kept sources, and the t values of significant bundles."""
    found = reader(results).read(out.BUNDLES, contrast, *matrix)
    chosen = found["p_value"][found["bundle"]] <= reader(results).alpha
    ends = np.searchsorted(reader(results).read(out.GRID)["kept"], found["sources"][:, chosen])
    return ends, found["t"][chosen]
