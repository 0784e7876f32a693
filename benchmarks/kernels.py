"""The main job's steps at the paper's size, each beside its peer."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import zarr

import hpcconn
from benchmarks import compiling, forward_models, paper
from benchmarks.harness import Row, seconds
from hpcconn.analyses.connectivity.all_pairs import compute_chunk
from hpcconn.analyses.connectivity.bundles.plan import schedule
from hpcconn.analyses.connectivity.bundles.search import null_batch, search_pairs
from hpcconn.engine.worker import produce
from hpcconn.methods.inverse import beamformer
from hpcconn.methods.inverse.weights import power_weights, source_power
from hpcconn.methods.metrics.coherence import Filters
from hpcconn.methods.spectra import estimators
from hpcconn.outputs.values import BLOCK_PAIRS
from hpcconn.pipeline.contrasts import Model
from hpcconn.store.arrays import Arrays
from hpcconn.store.chunks import PIECE, Chunk, ChunkValues, write_chunk
from hpcconn.store.files import StoredFile, durable
from tests.support import cross_spectrum


def _bare_products(n_pairs: int) -> float:
    """16 flops a channel a pair, in whichever tile shape is quickest."""

    def timed(size: int) -> float:
        left, right = np.ones((size, 204), np.float32), np.ones((204, size), np.float32)
        out, count = np.empty((size, size), np.float32), 8 * n_pairs / size**2
        return seconds(lambda: [np.matmul(left, right, out=out) for _ in range(round(count))], 5)

    return min(map(timed, (512, 1024)))


def _coherence(subject: paper.Paper, folder: Path) -> Iterator[Row]:
    csd, grid = subject.csd(), subject.grid
    leadfield = np.ascontiguousarray(subject.dipoles.transpose(2, 0, 1))
    ours = seconds(lambda: hpcconn.canonical_coherence(leadfield, csd, subject.pairs), 9)
    work = f"Canonical coherence of {grid.n_pairs / 1e6:.1f} million pairs, set-up included"
    yield Row(
        work, ours, subject.peer_coherence_seconds, f"{paper.COHERENCE_PEER}, extrapolated", 3000
    )
    yield Row("The same", ours, _bare_products(grid.n_pairs), "bare float32 products", at_most=1.5)

    def store(name: str, function, chunk: Chunk | None = None, **arguments) -> StoredFile:
        return StoredFile(
            str(folder / name), *produce(function, arguments, chunk, {}, folder / name)
        )

    shared = Arrays(
        store("grid", dict, position=grid.positions, offsets=grid.offsets, min_distance=0.04)
    )
    chunks = [Chunk(i, 2**20, grid.n_pairs) for i in range(-(-grid.n_pairs // 2**20))]

    def stage() -> list[ChunkValues]:
        filters = store(
            "filters",
            dict,
            **vars(Filters.build(subject.dipoles, beamformer.regularized_inverse(csd, 0.05))),
        )
        compute = partial(
            compute_chunk, coefficients=None, shared_grid=shared, metrics=["coherence"]
        )
        return [
            ChunkValues(store(c.file_name, compute, c, filters=Arrays(filters)), c) for c in chunks
        ]

    yield Row(
        "The same as tasks, synced to zarr", seconds(stage, 7), ours, "the kernel", at_most=1.5
    )

    stored = stage()
    values = np.concatenate([part.read() for part in stored])[None]

    def round_trip() -> None:
        for chunk in chunks:
            with durable(folder / "copy") as file:
                write_chunk(file, chunk, values[:, chunk.start : chunk.stop])
        for part in stored:
            part.read()

    def with_zarr() -> None:
        layout = {
            "chunks": (1, PIECE),
            "shards": (1, 2**20),
            "compressors": zarr.codecs.Crc32cCodec(),
        }
        zarr.create_array(folder / "zarr", data=values, overwrite=True, **layout)[...]

    yield Row(
        "Writing and reading its chunks",
        seconds(round_trip),
        seconds(with_zarr),
        "zarr-python, unsynced",
    )


def _morlet(subject: paper.Paper) -> Row:
    times, window = np.arange(-2200, 2641) / paper.SFREQ, (0.0, 0.4)
    trials = subject.rng.normal(size=(40, 204, len(times)))

    def ours() -> None:
        for band in paper.BANDS:
            basis = estimators.morlet_basis(
                times, paper.SFREQ, window, estimators.band_frequencies(band, 2), 7, 20
            )
            cross_spectrum(trials, basis)

    peer = paper.peer_morlet_seconds(trials, times[0], window, paper.BANDS)
    return Row(
        "Morlet CSD: 40 trials, 1,100 Hz, 3 to 40 Hz, decim 20", seconds(ours), peer, "MNE", 25
    )


def _power(subject: paper.Paper) -> Row:
    conditions = [[subject.csd() for _ in paper.BANDS] for _ in range(2)]

    def ours() -> None:
        for csds in zip(*conditions, strict=True):
            fitted_to = beamformer.loaded(np.mean(csds, axis=0).real, 0.05)
            weights = power_weights(subject.leadfield, subject.positions, fitted_to)
            for csd in csds:
                source_power(weights, csd)

    peer = paper.peer_power_seconds(subject, conditions)
    return Row("Power maps: six bands, two conditions", seconds(ours), peer, "MNE", 5)


def _flips_as_tasks(subject: paper.Paper) -> np.ndarray:
    model = Model(
        subjects=tuple(map(str, range(paper.N_SUBJECTS))),
        weights={"difference": 1},
        predictor=None,
        covariates=(),
        tail="both",
        permutations="all",
        seed=0,
    )
    n_pairs, grid = subject.grid.n_pairs, {"position": subject.grid.positions}

    def read(part: range, values: np.ndarray) -> np.ndarray:
        return values[part.start : part.stop]

    def search(block: slice, batches: list[range]) -> dict:
        values = [[own[block]] for own in subject.differences]
        index = np.arange(*block.indices(n_pairs))
        return dict(search_pairs(values, read, index, subject.pairs[:, block], model, 5.0, batches))

    maxima = []
    for batches in schedule(model.design(), 5.0, n_pairs):
        starts = range(0, n_pairs, BLOCK_PAIRS)
        hits = [search(slice(start, start + BLOCK_PAIRS), batches) for start in starts]
        maxima += [null_batch(hits, batch, grid, 0.01, False)["maxima"] for batch in batches]
    return np.concatenate(maxima)


def rows() -> Iterator[Row]:
    subject = paper.subject()
    with tempfile.TemporaryDirectory() as folder:
        yield from _coherence(subject, Path(folder))
    yield _morlet(subject)
    yield _power(subject)
    yield from forward_models.forward_rows(subject)
    test = partial(
        hpcconn.cluster_test, subject.differences, subject.pairs, subject.grid.positions, 5.0, 0.01
    )
    yield Row(
        "Bundle test: all 32,768 flips of 16 subjects, t > 5",
        seconds(partial(test, "all"), 2),
        subject.peer_permutation_seconds,
        f"one permutation by {paper.PERMUTATION_PEER}",
        at_most=2,
    )
    yield Row(
        "The same by the hits and null tasks, in memory",
        seconds(partial(_flips_as_tasks, subject), 2),
        subject.peer_permutation_seconds,
        f"one permutation by {paper.PERMUTATION_PEER}",
        at_most=2,
    )
    yield compiling.row()
