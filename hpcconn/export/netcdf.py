"""mne-connectivity's SpectralConnectivity files, each with its band's centre as the frequency."""

import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from hpcconn import outputs as out
from hpcconn.export.contents import contents
from hpcconn.export.items import AllPairs, File, ParcelMatrix, Request, SomePairs
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults

# mne-connectivity holds a file in memory, with a string and two Python numbers for every entry.
# A pair has two entries.
MOST_PAIRS = 6_000_000
_BYTES_A_PAIR = 128


def _save(
    path: Path,
    values: np.ndarray,
    indices: str | tuple[np.ndarray, ...],
    names: list[str],
    metric: str,
    band: Sequence[float],
) -> None:
    from mne_connectivity import SpectralConnectivity

    data, frequencies = values.reshape(-1, 1), [float(np.mean(band))]
    connectivity = SpectralConnectivity(
        data, frequencies, len(names), names, indices, metric, fmin=band[0], fmax=band[1]
    )
    with warnings.catch_warnings():
        # mne-connectivity always asks for features beyond netCDF, and reads them back.
        warnings.filterwarnings("ignore", "You are writing invalid netcdf")
        connectivity.save(path)


def _write_parcels(item: ParcelMatrix, path: Path) -> None:
    table = item.read()
    _save(path, table.to_numpy(float), "all", list(map(str, table.index)), item.metric, item.band)


def _write_sources(results: SharedResults, item: AllPairs | SomePairs, path: Path) -> None:
    """The nodes are all of `results.sources`, so that indices mean the same there and here."""
    if isinstance(item, AllPairs):
        ends, values = item.grid.pairs(0, item.grid.n_pairs), item.read(0, item.grid.n_pairs)
    else:
        ends, values = item.read()
    sources = results.sources
    names = [
        f"{h}-{v}" for h, v in zip(sources["hemi"].values, sources["vertex"].values, strict=True)
    ]
    # That library draws the lower triangle, and reads [seed, target]. The mirrored pairs come
    # last, so that a pair's place in the list is its place in `results.connectivity()`.
    ends = reader(results).read(out.GRID)["kept"][ends].astype(np.int64)
    indices = tuple(np.hstack([ends, ends[::-1]]))
    values = np.concatenate([values, -values if item.directed else values])
    _save(path, values, indices, names, item.metric, item.band)


def files(request: Request) -> Iterator[File]:
    results = request.results
    for parcels in contents(request, ParcelMatrix):
        yield File(parcels.name, ".nc", partial(_write_parcels, parcels))
    for some in contents(request, SomePairs):
        if 0 < (n_pairs := len(some.read()[1])) <= MOST_PAIRS:
            yield File(some.name, ".nc", partial(_write_sources, results, some))
        elif n_pairs:
            request.notes.append(
                f"{', '.join(filter(None, some.name))}: this format cannot hold {n_pairs:,} pairs."
            )
    if not (everything := list(contents(request, AllPairs))):
        return
    n_pairs = reader(results).read(out.GRID)["n_pairs"]
    if n_pairs * len(everything) <= MOST_PAIRS:
        size = _BYTES_A_PAIR * n_pairs
        for item in everything:
            yield File(item.name, ".nc", partial(_write_sources, results, item), size)
    else:
        request.notes.append(
            f"The all-to-all values were left out: they are {n_pairs:,} pairs in each of "
            f"{len(everything):,} files, and this format is limited to {MOST_PAIRS:,} an export. "
            "Choose fewer with --subject, --condition and --band, or use --format conpy or cifti."
        )
