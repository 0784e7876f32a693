"""All-to-all values, read or computed lazily a chunk at a time."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from hpcconn import outputs as out
from hpcconn.results.base import StoredResults
from hpcconn.results.reader import PairValues
from hpcconn.store.arrays import Arrays
from hpcconn.store.files import digest_text


def _read(values: PairValues, start: int, stop: int) -> np.ndarray:
    return values.read(start, stop).reshape(1, 1, 1, 1, -1)


def _ends(grid: Arrays, start: int, stop: int) -> np.ndarray:
    from hpcconn.numerics.pairs import PairGrid

    return grid["kept"][PairGrid.from_arrays(grid).pairs(start, stop)]


class ConnectivityResults(StoredResults):
    @property
    def window_spans(self) -> dict[str, tuple[float, float]]:
        """The (start, end) of each of `windows`, in s."""
        return {name: span for name, span in self._reader.study.windows.items() if name and span}

    @property
    def is_volume(self) -> bool:
        """Whether the sources fill the template's volume, rather than lie on its cortex."""
        return bool(self._reader.study.anatomy.volume_spacing)

    def connectivity(self, metric: str | None = None) -> xr.DataArray:
        """Float32 (subject, condition, band, [window,] pair), backed by dask.

        The coordinates source_a < source_b index `sources`. An antisymmetric metric is positive
        where source_a leads. Several windows have the coordinate time, their middles in s.
        Computing an unfinished or damaged part raises IncompleteResults.
        """
        import dask.array

        metric, grid = self._reader.metric(metric), self._read(out.GRID)
        self._reader.warn_if_outdated(out.CONNECTIVITY)
        axes, chunks = self._matrix_axes(), self._reader.chunks
        bounds = [(chunk.start, chunk.stop) for chunk in chunks]
        sizes = tuple(stop - start for start, stop in bounds)

        readers, digests = {}, []
        for block in np.ndindex(*map(len, axes.values()), len(bounds)):
            matrix = [axis[index] for axis, index in zip(axes.values(), block, strict=False)]
            values = self._reader.values(metric, matrix, block[-1])
            readers[block] = partial(_read, values, *bounds[block[-1]])
            digests.append(values.digests)
        key = f"{metric}-{digest_text(repr([self.path, digests]))}"
        graph: dict[Any, Any] = {(key, *block): (reader,) for block, reader in readers.items()}
        shape = (*((1,) * len(axis) for axis in axes.values()), sizes)
        array = dask.array.Array(graph, key, shape, np.float32)

        key = f"ends-{digest_text(repr([self.path, grid.file.digest, sizes]))}"
        graph = {(key, 0, i): (partial(_ends, grid, *span),) for i, span in enumerate(bounds)}
        ends = dask.array.Array(graph, key, ((2,), sizes), np.int32)
        labelled = self._labelled(array, axes | {"pair": None}, metric)
        if self.windows:
            middles = np.mean(list(self.window_spans.values()), axis=1).round(9)
            labelled = labelled.assign_coords(time=("window", middles))
        return labelled.assign_coords(source_a=("pair", ends[0]), source_b=("pair", ends[1]))
