"""Several draws of equally many trials, over which the metrics of the CSD are averaged.

Each draw has spectra and filters of its own, so its values have the bias of that many trials. The
mean of the draws' CSDs would not: it is the CSD of more trials.
"""

from collections.abc import Container, Iterator
from dataclasses import replace
from itertools import chain

from hpcconn import outputs as out
from hpcconn.config.study import Study
from hpcconn.engine.task import Need, Task, references, with_needs
from hpcconn.methods.metrics.coherence import Filters
from hpcconn.methods.metrics.table import METRICS
from hpcconn.outputs.values import in_blocks, of_sources
from hpcconn.pipeline.metrics import matrices
from hpcconn.pipeline.planner import GridSize, Planner
from hpcconn.pipeline.sources import filters
from hpcconn.pipeline.spectra import coefficients, csds, pooled_windows
from hpcconn.store.arrays import Arrays, Items
from hpcconn.store.journal import Name

SEED_STEP = 2**32  # between draws, so that those of neighbouring seeds are not the same
_BEFORE_FILTERS = (
    out.SPECTRA,
    out.COVARIANCE,
    out.POOLED_WINDOWS,
    out.SAMPLES,
    out.BINS,
    out.COMMON_MODEL,
)


def stack_draws(draws: list[Arrays], side: int | None = None) -> Items:
    """A condition that has no trial to spare may have the same filters in every draw."""
    if len({each.file.digest for each in draws}) == 1:
        return dict(draws[0])
    return in_blocks(vars(Filters.stacked([Filters(**of_sources(each)) for each in draws])), side)


def _of_draw(name: Name, draw: int, stages: Container[object]) -> Name:
    """The last label of each of these stages is its window."""
    return (*name[:-1], f"{name[-1]} (draw {draw + 1})".strip()) if name[0] in stages else name


def _draw_tasks(study: Study, size: GridSize, draw: int) -> Iterator[Task]:
    """The first draw has the study's own spectra, which all other analyses use."""
    assert study.spectra
    changes = {"seed": study.spectra.seed + draw * SEED_STEP, "draws": 1}
    single = study.model_copy(update={"spectra": study.spectra.model_copy(update=changes)})
    stages = {out.FILTERS.stage, *(each.stage for each in _BEFORE_FILTERS if draw)}
    planners = csds.PLANNER, coefficients.PLANNER, pooled_windows.PLANNER, filters.PLANNER
    every = chain(*(chain(each.tasks(single), each.grid_tasks(single, size)) for each in planners))

    def moved(need: Need) -> Need:
        return replace(need, name=_of_draw(need.name, draw, stages))

    planned = {task.name: task for task in every if task.stage in stages}
    wanted = [name for name in planned if name[0] == out.FILTERS.stage]
    while wanted:  # the filters, and only what leads to them
        if task := planned.pop(wanted.pop(), None):
            wanted += [need.name for need in references(task.arguments) if isinstance(need, Need)]
            name = _of_draw(task.name, draw, stages)
            yield replace(task, name=name, arguments=with_needs(task.arguments, moved))


def _is_averaged(study: Study) -> bool:
    names = [name for name in study.metrics_of_sources if name in METRICS]
    return any(METRICS[name].family.reads == "csd" for name in names)


def _tasks(study: Study, size: GridSize) -> Iterator[Task]:
    if study.n_draws == 1:
        return
    tasks = {t.name: t for draw in range(study.n_draws) for t in _draw_tasks(study, size, draw)}
    yield from tasks.values()
    for matrix in matrices(study):
        stage, name = [out.FILTERS.stage], out.FILTERS.name(*matrix)
        draws = [Need(_of_draw(name, draw, stage)) for draw in range(study.n_draws)]
        disk = sum(tasks[each.name].disk for each in draws)
        arguments = {"draws": draws, **filters.block_arguments(study)}
        yield out.FILTERS.task(matrix, stack_draws, arguments, disk=disk, memory=3 * disk)


def _setting_problems(study: Study) -> Iterator[str]:
    if study.n_draws > 1 and not study.has_trials:
        yield "spectra.draws needs trials, and input.csd has none. Remove it."
    elif study.n_draws > 1 and not _is_averaged(study):
        yield (
            "spectra.draws applies to coherence, imaginary_coherence and mim between sources, and "
            "the study has none of them. Remove it."
        )


PLANNER = Planner(_setting_problems, grid_tasks=_tasks, by_recording=True)
