"""Where values are not kept: each square of pairs is computed once, for all that uses it.

A strip of rows would need nearly all of every subject's filters. A square needs two blocks.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from hpcconn import outputs as out
from hpcconn.analyses.connectivity.bundles.search import HitSearch, search_pairs
from hpcconn.analyses.connectivity.outputs import TILES
from hpcconn.analyses.connectivity.summaries import (
    summarize_pairs,
    summary_task,
    totals_cost,
)
from hpcconn.config.study import Study
from hpcconn.engine.task import Need, Task
from hpcconn.methods.metrics.table import METRICS, by_family, version_of
from hpcconn.numerics.pairs import STRIP_ROWS, PairGrid
from hpcconn.outputs.items import Arguments
from hpcconn.outputs.output import Output, prefixed
from hpcconn.outputs.values import MetricInputs, inputs_of, strip_values
from hpcconn.pipeline.anatomy.grid import tile_side, tiles
from hpcconn.pipeline.metrics import Matrix
from hpcconn.pipeline.planner import GridSize
from hpcconn.pipeline.spectra.coefficients import strip_memory
from hpcconn.store.arrays import Arrays


def _tile_values(
    inputs: list[MetricInputs], metrics: list[str], rows: range, columns: range, ends: np.ndarray
) -> np.ndarray:
    """Float32 (matrix, metric, pair), for the `ends` (2, pair) of a tile, in row order."""
    sources = np.union1d(rows, columns)
    first, second = np.searchsorted(sources, ends)
    strips = []
    for start in range(0, len(rows), STRIP_ROWS):
        in_strip = slice(*np.searchsorted(first, [start, start + STRIP_ROWS]))
        if in_strip.stop > in_strip.start:
            low, high = second[in_strip].min(), second[in_strip].max() + 1
            places = (first[in_strip] - start) * (high - low) + second[in_strip] - low
            strips.append(
                (slice(start, first[in_strip][-1] + 1), slice(low, high), places, in_strip)
            )
    values = np.empty((len(inputs), len(metrics), len(first)), np.float32)
    for matrix, each in zip(values, inputs, strict=True):
        compute = strip_values(metrics, each["filters"], each["coefficients"], sources)
        for strip_rows, strip_columns, places, in_strip in strips:
            for into, dense in zip(matrix, compute(strip_rows, strip_columns), strict=True):
                dense.take(places, out=into[in_strip], mode="clip")
    return values


def gather_tile(
    inputs: list[MetricInputs],
    n_subjects: int,
    metrics: list[str],
    rows: range,
    columns: range,
    shared_grid: Arrays,
    atlas: Arrays | None,
    searches: list[tuple[int, list[list[int]], Arguments]],
    n_references: int = 0,
) -> Iterator[tuple[str, np.ndarray]]:
    """With an atlas, each metric's `summarize_pairs`; and each search's `search_pairs`.

    inputs: each matrix's `inputs_of`, by condition and then subject.
    n_references: the last of them are of other windows, which a contrast subtracts.
    searches: the metric's number, those of the matrices, and the search's arguments.
    """
    index, ends = PairGrid.from_arrays(shared_grid).tile(rows, columns)
    values = _tile_values(inputs, metrics, rows, columns, ends)
    for row, name in enumerate(metrics):
        if atlas:
            of_window = values[: len(values) - n_references, row]
            by_condition = np.split(of_window, len(of_window) // n_subjects)
            pairs, antisymmetric = shared_grid["kept"][ends], METRICS[name].is_antisymmetric
            yield from prefixed(
                f"totals{row}_", summarize_pairs(by_condition, pairs, antisymmetric, atlas)
            )
    for number, (row, matrices, arguments) in enumerate(searches):
        by_subject = [[values[matrix, row] for matrix in conditions] for conditions in matrices]
        yield from prefixed(
            f"hits{number}_", search_pairs(by_subject, _part, index, ends, **arguments)
        )


def _part(pairs: range, values: np.ndarray) -> np.ndarray:
    return values[pairs.start : pairs.stop]


def tile_tasks(
    study: Study, size: GridSize, searches: list[HitSearch], output: Output
) -> tuple[list[Task], list[Arguments]]:
    """As `search_tasks`. The tiles of a run, unlike those of a preview, give the summaries too."""
    tasks, found = [], [Arguments() for _ in searches]
    for (family, metrics), *span in product(
        by_family(study.connectivity.metrics).items(), study.connectivity_bands, study.windows
    ):
        in_tile = {
            number: search
            for number, search in enumerate(searches)
            if search.test.metric in metrics and list(search.test.name[2:]) == span
        }
        if output is not TILES and not in_tile:
            continue
        of_window = [Matrix(s, c, *span) for c, s in product(study.conditions, study.subjects)]
        tested = (m for search in in_tile.values() for row in search.test.matrices() for m in row)
        places = {matrix: n for n, matrix in enumerate(dict.fromkeys([*of_window, *tested]))}
        shared = {
            "inputs": [inputs_of(family, matrix) for matrix in places],
            "n_subjects": len(study.subjects),
            "metrics": metrics,
            "shared_grid": out.GRID.need(),
            "atlas": out.ATLAS.need() if output is TILES else None,
            "searches": [
                (
                    search.test.stored.row,
                    [[places[m] for m in row] for row in search.test.matrices()],
                    search.arguments,
                )
                for search in in_tile.values()
            ],
        }
        if n_references := len(places) - len(of_window):
            shared["n_references"] = n_references
        computing = max(strip_memory(study, family, m, 2 * (tile_side(study) or 0)) for m in places)
        version = version_of(metrics) + max((s.version - 1 for s in in_tile.values()), default=0)
        needs, costs = [], {}
        for index, (rows, columns) in enumerate(tiles(study, size)):
            if (n_pairs := len(rows) * len(columns)) not in costs:
                costs[n_pairs] = np.array([(0, 0), *(s.cost(n_pairs) for s in in_tile.values())])
            totals = totals_cost(study, n_pairs)
            memory = 4 * n_pairs * len(places) * len(metrics) + costs[n_pairs][:, 0].max()
            task = output.task(
                (family.name, *span, index),
                gather_tile,
                shared | {"rows": rows, "columns": columns},
                version=version,
                memory=memory + totals["memory"] + computing,
                disk=costs[n_pairs][:, 1].sum() + len(metrics) * totals["disk"],
            )
            tasks.append(task)
            needs.append(Need(task.name))
        for position, number in enumerate(in_tile):
            found[number] = {"hits": needs, "prefix": f"hits{position}_"}
        for row, metric in enumerate(metrics if output is TILES else ()):
            tasks.append(summary_task(study, (metric, *span), needs, prefix=f"totals{row}_"))
    return tasks, found
