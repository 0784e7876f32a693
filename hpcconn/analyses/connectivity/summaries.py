"""Each condition's connectivity by source and by parcel: a task a block, and one to add them."""

from collections.abc import Iterable, Iterator
from functools import reduce
from itertools import product
from operator import methodcaller

import numpy as np

from hpcconn import outputs as out
from hpcconn.analyses.connectivity import parcel_totals
from hpcconn.analyses.connectivity.all_pairs import stored_metrics
from hpcconn.analyses.connectivity.outputs import SUMMARY, TOTALS
from hpcconn.config.study import Study
from hpcconn.engine.task import Need, Task
from hpcconn.numerics.pairs import PairGrid
from hpcconn.outputs.output import Part, Under, numbered
from hpcconn.pipeline.anatomy.grid import blocks
from hpcconn.pipeline.anatomy.template import template_size
from hpcconn.pipeline.dimensions import parcel_count
from hpcconn.pipeline.planner import GridSize
from hpcconn.store.arrays import Arrays, InParts, Items
from hpcconn.store.chunks import ChunkValues

_MEANS_AT_ONCE = 2**23


def summarize_block(
    values: list[list[ChunkValues]],
    row: int,
    block: range,
    antisymmetric: bool,
    shared_grid: Arrays,
    atlas: Arrays,
) -> Items:
    ends = PairGrid.from_arrays(shared_grid).pairs(block.start, block.stop)
    read = methodcaller("read", row, block.start, block.stop)
    by_condition = [map(read, subjects) for subjects in values]
    return summarize_pairs(by_condition, shared_grid["kept"][ends], antisymmetric, atlas)


def summarize_pairs(
    values: Iterable[Iterable[np.ndarray]], pairs: np.ndarray, antisymmetric: bool, atlas: Arrays
) -> Iterator[tuple[str, np.ndarray]]:
    """`values` has (pair,) by condition, then subject."""
    parcel, n_parcels = atlas["parcel"], len(atlas["names"])
    cells = parcel_totals.parcel_cells(parcel[pairs[0]], parcel[pairs[1]], n_parcels)
    # A block touches few cells of a large atlas, and there is a table for every subject.
    touched = np.flatnonzero(parcel_totals.parcel_sums(cells, None, n_parcels))
    yield "touched", touched
    for index, subjects in enumerate(values):
        total, tables = np.zeros(pairs.shape[1]), []
        for single in subjects:
            precise = single.astype(np.float64)
            total += precise
            tables.append(
                parcel_totals.parcel_sums(cells, precise, n_parcels, antisymmetric).ravel()[touched]
            )
        totals = parcel_totals.totals(pairs, total / len(tables), parcel, n_parcels, antisymmetric)
        yield from numbered(index, subjects=np.array(tables), **totals)


def add_summaries(parts: list[Arrays], n_conditions: int, prefix: str = "") -> Items:
    result, totals = {}, [Under(part, prefix) for part in parts]
    by_condition = [[Part(part, index) for part in totals] for index in range(n_conditions)]
    for level, summary in product(("source", "parcel"), ("count", "sum", "absmax")):
        name, merge = f"{level}_{summary}", np.maximum if summary == "absmax" else np.add
        result[name] = np.array(
            [reduce(merge, (p[name] for p in condition_parts)) for condition_parts in by_condition]
        )
    count = result["parcel_count"][0]
    n_subjects = len(by_condition[0][0]["subjects"])
    step = max(1, _MEANS_AT_ONCE // (n_conditions * count.size))

    def means() -> Iterator[np.ndarray]:
        for first in range(0, n_subjects, step):
            sums = np.zeros((min(step, n_subjects - first), n_conditions, count.size))
            for part, condition in product(totals, range(n_conditions)):
                of_all = Part(part, condition)["subjects"]
                sums[:, condition, part["touched"]] += of_all[first : first + step]
            sums /= np.where(count, count, np.nan).ravel()
            yield from sums

    return result | {"subject_means": InParts((n_subjects, n_conditions, *count.shape), means())}


def totals_cost(study: Study, n_pairs: int) -> dict[str, float]:
    """The `disk` and `memory` of `summarize_pairs`."""
    n_cells = parcel_count(study) ** 2
    by_subject = 8 * len(study.subjects) * min(n_pairs, n_cells)
    disk = len(study.conditions) * (24 * (template_size(study) + n_cells) + by_subject)
    return {"disk": disk, "memory": 100 * n_pairs + 4 * by_subject}


def summary_task(study: Study, labels: tuple[str, ...], parts: list[Need], **prefix: str) -> Task:
    n_cells, n_conditions = parcel_count(study) ** 2, len(study.conditions)
    totals = 24 * n_conditions * (template_size(study) + n_cells)
    size = totals + 8 * len(study.subjects) * n_conditions * n_cells
    arguments = {"parts": parts, "n_conditions": n_conditions, **prefix}
    memory = 3 * totals + 2 * min(size, 8 * _MEANS_AT_ONCE) + 4 * size / n_conditions
    return SUMMARY.task(labels, add_summaries, arguments, disk=size, memory=memory)


def summary_tasks(study: Study, size: GridSize) -> Iterator[Task]:
    """From stored values. Without them, `tile_tasks` plans the summaries."""
    for (metric, stored), band, window in product(
        stored_metrics(study).items(), study.connectivity_bands, study.windows
    ):
        parts = []
        for index, (chunk, block) in enumerate(blocks(study, size)):
            arguments = {
                "values": [
                    [stored.chunk(s, condition, band, window, chunk) for s in study.subjects]
                    for condition in study.conditions
                ],
                "row": stored.row,
                "block": block,
                "antisymmetric": stored.antisymmetric,
                "shared_grid": out.GRID.need(),
                "atlas": out.ATLAS.need(),
            }
            cost = totals_cost(study, len(block))
            parts.append(TOTALS.need(*(labels := (metric, band, window, index))))
            yield TOTALS.task(labels, summarize_block, arguments, **cost)
        yield summary_task(study, (metric, band, window), parts)
