"""ConPy's HDF5 files: VertexConnectivity on the template, and LabelConnectivity."""

from collections.abc import Iterator
from functools import lru_cache, partial
from pathlib import Path

import h5io
import h5py
import numpy as np

from hpcconn import outputs as out
from hpcconn.export.contents import contents
from hpcconn.export.items import STRETCH, AllPairs, File, ParcelMatrix, Request, SomePairs
from hpcconn.export.surface import by_hemisphere, members, require_surface
from hpcconn.numerics.pairs import PairGrid
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults

_TITLE = "conpy"


def _stretches(n_pairs: int) -> Iterator[tuple[int, int]]:
    return ((start, min(start + STRETCH, n_pairs)) for start in range(0, n_pairs, STRETCH))


@lru_cache(maxsize=1)
def _possible_pairs(results: SharedResults) -> np.ndarray:
    """(2, kept source): how many pairs of the grid start and end at each."""
    grid = PairGrid.from_arrays(reader(results).read(out.GRID))
    n_sources = len(grid.positions)
    ending = sum(
        np.bincount(grid.pairs(*span)[1], minlength=n_sources) for span in _stretches(grid.n_pairs)
    )
    return np.array([np.diff(grid.offsets), ending])


def _save_vertices(
    path: Path, results: SharedResults, directed: bool, ends: np.ndarray, values: np.ndarray
) -> None:
    kept = reader(results).read(out.GRID)["kept"]
    state = {
        "type": "all-to-all",
        "data": values,
        "pairs": ends,
        "vertices": by_hemisphere(results, kept),
        "n_sources": len(kept),
        "source_degree": _possible_pairs(results),
        "subject": reader(results).study.anatomy.template,
        "directed": directed,
    }
    h5io.write_hdf5(path, state, title=_TITLE)


def _write_all(results: SharedResults, item: AllPairs, path: Path) -> None:
    """h5io lays the file out, and its two large arrays are then replaced by streamed ones."""
    _save_vertices(path, results, item.directed, np.zeros((2, 1), int), np.zeros(1))
    n_pairs = item.grid.n_pairs
    with h5py.File(path, "r+") as file:

        def enlarge(
            key: str, shape: tuple[int, ...], dtype: str, **options: object
        ) -> h5py.Dataset:
            name = f"{_TITLE}/key_{key}"
            attributes = dict(file[name].attrs)
            del file[name]
            file.create_dataset(name, shape, dtype, **options).attrs.update(attributes)
            return file[name]

        data = enlarge("data", (n_pairs,), "f4")
        packed = {"chunks": (1, min(2**18, n_pairs)), "shuffle": True, "compression": 1}
        pairs = enlarge("pairs", (2, n_pairs), "i4", **packed)
        for start, stop in _stretches(n_pairs):
            data[start:stop] = item.read(start, stop)
            pairs[:, start:stop] = item.grid.pairs(start, stop)


def _write_some(results: SharedResults, item: SomePairs, path: Path) -> None:
    _save_vertices(path, results, item.directed, *item.read())


def _write_labels(results: SharedResults, item: ParcelMatrix, path: Path) -> None:
    table, sources = item.read(), results.sources
    hemi, vertex, position = (sources[name].values for name in ("hemi", "vertex", "position"))
    labels = [
        {
            "vertices": vertex[rows],
            "pos": position[rows],
            "hemi": str(hemi[rows[0]]),
            "name": str(name),
            "subject": reader(results).study.anatomy.template,
            "color": (0.6, 0.6, 0.6, 1.0),
        }
        for name, rows in members(results, item, table.index).items()
    ]
    values = table.to_numpy(float)
    pairs = np.array(np.nonzero(np.triu(np.isfinite(values), 1)))
    state = {
        "type": "label",
        "data": values[*pairs],
        "pairs": pairs,
        "labels": labels,
        "n_sources": len(labels),
        "source_degree": np.array([np.bincount(end, minlength=len(labels)) for end in pairs]),
        "subject": reader(results).study.anatomy.template,
        "directed": False,
    }
    h5io.write_hdf5(path, state, title=_TITLE)


def files(request: Request) -> Iterator[File]:
    results = request.results
    require_surface(results, "conpy")
    directed = set()
    for item in contents(request, AllPairs):
        yield File(item.name, ".h5", partial(_write_all, results, item), 5 * item.grid.n_pairs)
        directed |= {item.metric} if item.directed else set()
    for some in contents(request, SomePairs):
        yield File(some.name, ".h5", partial(_write_some, results, some))
    unfit = set()
    for parcels in contents(request, ParcelMatrix):
        if parcels.directed or parcels.members is not None:
            unfit.add(parcels.metric)
        else:
            yield File(parcels.name, ".h5", partial(_write_labels, results, parcels))
    if unfit:
        request.notes.append(
            "ConPy's parcel files are undirected and by atlas label, so those of "
            f"{', '.join(sorted(unfit))} were left out. Use --format tsv for them."
        )
    if directed:
        request.notes.append(
            f"ConPy reads {', '.join(sorted(directed))} as undirected. A value is positive where "
            "its pair's first source leads, which ConPy's summaries ignore."
        )
