"""The tasks of the bundle tests, in sizes that follow from the hits that chance gives."""

from collections.abc import Iterator

from hpcconn import outputs as out
from hpcconn.analyses.connectivity.bundles.effects import (
    effect_tasks,
    sums_of_blocks,
    sums_of_matrices,
)
from hpcconn.analyses.connectivity.bundles.search import (
    HITS_A_ROW,
    HitSearch,
    gather_bundles,
    null_batch,
    search_block,
)
from hpcconn.analyses.connectivity.bundles.tests import Test, tests
from hpcconn.analyses.connectivity.bundles.tiles import tile_tasks
from hpcconn.analyses.connectivity.outputs import BUNDLES, HITS, NULL, TILES
from hpcconn.analyses.connectivity.summaries import summary_tasks
from hpcconn.config.statistics import each_threshold
from hpcconn.config.study import Study
from hpcconn.engine.task import Need, Task
from hpcconn.errors import note
from hpcconn.outputs.items import Arguments
from hpcconn.outputs.output import Output
from hpcconn.outputs.values import BLOCK_PAIRS
from hpcconn.pipeline.anatomy.grid import blocks, estimated_size
from hpcconn.pipeline.contrasts import usable_models
from hpcconn.pipeline.facts import Known
from hpcconn.pipeline.planner import GridSize, Planner
from hpcconn.pipeline.statistics.families import Member, families
from hpcconn.statistics.designs import Design
from hpcconn.statistics.hits import hit_rate, split_rows
from hpcconn.store.journal import Name

_HITS_A_BLOCK = 8e6
_HITS_A_BATCH = 4e6
_HITS_IN_ALL = 2e10
_BRAIN_WIDTH = 0.12  # m; the share of sources within a spread grows with its square up to here


def schedule(design: Design, threshold: float, n_pairs: int) -> list[list[range]]:
    """Groups of batches of permutations, sized by the hits that the null predicts."""
    rate = max(hit_rate(design, threshold), 1e-12)
    a_batch = min(_HITS_A_BATCH / (rate * n_pairs), max(128, -(-design.n_rows // 8)))
    a_group = min(
        _HITS_A_BLOCK / (rate * min(n_pairs, BLOCK_PAIRS)), 2**24 / design.regressors(range(1)).size
    )
    groups = split_rows(range(design.n_rows), min(a_group, design.n_rows))
    return [split_rows(group, a_batch) for group in groups]


def _block_task(output: Output, labels: Name, block: tuple[int, range], search: HitSearch) -> Task:
    test = search.test
    arguments = {
        "values": test.values(block[0]),
        "row": test.stored.row,
        "pairs": block[1],
        "shared_grid": out.GRID.need(),
        **search.arguments,
    }
    memory, disk = search.cost(len(block[1]))
    return output.task(
        labels, search_block, arguments, disk=disk, memory=memory, version=search.version
    )


def search_tasks(
    study: Study, size: GridSize, searches: list[HitSearch], outputs: tuple[Output, Output]
) -> tuple[list[Task], list[Arguments]]:
    """The tasks that find hits, and for each search, the arguments that name its `hits`.

    outputs: that of a block of stored values, and that of a tile where none are kept.
    """
    if not study.connectivity.keep_values:
        return tile_tasks(study, size, searches, outputs[1])
    tasks, found = [], []
    for search in searches:
        by_block = [
            _block_task(outputs[0], (*search.labels, index), block, search)
            for index, block in enumerate(blocks(study, size))
        ]
        tasks += by_block
        found.append({"hits": [Need(task.name) for task in by_block]})
    return tasks, found


def _neighbour_bytes(size: GridSize, max_spread: float) -> float:
    return 80 * size.n_kept**2 * min(1, max_spread / _BRAIN_WIDTH) ** 2


def linkage_arguments(study: Study, test: Test) -> Arguments:
    assert study.statistics
    return {
        "shared_grid": out.GRID.need(),
        "max_spread": study.statistics.max_spread,
        "antisymmetric": test.has_direction,
    }


def null_tasks(
    output: Output, search: HitSearch, arguments: Arguments, size: GridSize
) -> Iterator[Task]:
    """A `null_batch` for each of the search's batches. `arguments` has all but the batch."""
    a_row = hit_rate(search.test.model.design(), search.threshold) * size.n_pairs
    for batch in search.batches:
        memory = a_row * (24 * len(batch) + 50) + _neighbour_bytes(size, arguments["max_spread"])
        labels = *search.labels[:-1], batch.start
        yield output.task(labels, null_batch, arguments | {"batch": batch}, memory=memory)


def _null_needs(test: Test, threshold: float, size: GridSize) -> list[Need]:
    groups = schedule(test.model.design(), threshold, size.n_pairs)
    return [NULL.need(*test.name, batch.start) for group in groups for batch in group]


def _corrections(study: Study, every: list[Test], size: GridSize) -> Iterator[Arguments]:
    """For each test, the arguments of `gather_bundles` that say what it is corrected across."""
    assert study.statistics
    lowest = each_threshold(study.statistics.threshold)[0]
    across_bands = study.statistics.corrects("bands")
    members = [Member(t.contrast, t.metric, () if across_bands else t.name[2:]) for t in every]
    nulls: dict[Member, list[list[Need]]] = {}
    for member, test in zip(members, every, strict=True):
        nulls.setdefault(member, []).append(_null_needs(test, lowest, size))
    found = families(study, {m: test.model for m, test in zip(members, every, strict=True)})
    for member in members:
        family = found[member]
        wider = {"others": [nulls[other] for other in family.others], "factor": family.factor}
        yield {"nulls": nulls[member]} | (wider if family else {})


def _tasks(study: Study, size: GridSize) -> Iterator[Task]:
    """All that reads the values of all pairs: from blocks of stored ones, or else from tiles."""
    if study.connectivity.keep_values:
        yield from summary_tasks(study, size)
        yield from _test_tasks(study, size)
        yield from sums_of_blocks(study, size)
        yield from effect_tasks(study, len(blocks(study, size)))
    else:
        yield from _test_tasks(study, size)
        yield from sums_of_matrices(study)
        yield from effect_tasks(study, 1)


def _test_tasks(study: Study, size: GridSize) -> Iterator[Task]:
    every, settings = tests(study), study.statistics
    lowest, *higher = each_threshold(settings.threshold) if settings else [0.0]
    searches = [
        HitSearch(test, (*test.name, group), lowest, batches)
        for test in every
        for group, batches in enumerate(schedule(test.model.design(), lowest, size.n_pairs))
    ]
    # Without contrasts, tiles still make the summaries.
    tasks, hits = search_tasks(study, size, searches, (HITS, TILES))
    yield from tasks
    if settings is None:
        return
    corrections = dict(zip([t.name for t in every], _corrections(study, every, size), strict=True))
    for search, its_hits in zip(searches, hits, strict=True):
        test = search.test
        shared = linkage_arguments(study, test) | its_hits
        if higher:
            shared["higher"] = [test.model.design().level(threshold) for threshold in higher]
        yield from null_tasks(NULL, search, shared, size)
        if search.batches[0].start == 0:
            a_row = hit_rate(test.model.design(), lowest) * size.n_pairs
            memory = 150 * a_row + _neighbour_bytes(size, settings.max_spread)
            arguments = shared | corrections[test.name]
            yield BUNDLES.task(test.name, gather_bundles, arguments, disk=30 * a_row, memory=memory)


def _input_problems(study: Study, known: Known) -> Iterator[str]:
    if (settings := study.statistics) is None or not study.connectivity_bands:
        return
    n_pairs, lowest = estimated_size(study, known).n_pairs, each_threshold(settings.threshold)[0]
    for name, model in usable_models(study).items():
        design, usable = model.design(), lowest
        limit = min(HITS_A_ROW / 4, _HITS_IN_ALL / design.n_rows)
        while hit_rate(design, usable) * n_pairs > limit:
            usable = round(usable + 0.1, 1)
        if usable != lowest:
            yield (
                f"statistics.threshold: by chance alone, t > {lowest:g} passes about "
                f"{hit_rate(design, lowest) * n_pairs:,.0f} pairs in each of the "
                f"{design.n_rows:,} permutations of {name}, which would exhaust memory or disk. "
                f"Use threshold = {usable:g} or more."
            )
    if settings.contrasts and settings.max_spread < (spacing := study.anatomy.volume_spacing or 0):
        note(
            "statistics.max_spread is below anatomy.volume_spacing, so no two pairs can join a "
            f"bundle. Try {1.5 * spacing:g}"
        )
    if settings.max_spread > 0.08:
        yield f"statistics.max_spread: {settings.max_spread} m would join most pairs. Try 0.01."


PLANNER = Planner(input_problems=_input_problems, grid_tasks=_tasks)
