"""The tasks of `hpcconn sensitivity`."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, product

from hpcconn import outputs as out
from hpcconn.analyses.connectivity.bundles.plan import (
    linkage_arguments,
    null_tasks,
    schedule,
    search_tasks,
)
from hpcconn.analyses.connectivity.bundles.search import HitSearch
from hpcconn.analyses.connectivity.bundles.tests import Test, tests
from hpcconn.analyses.hypotheses.stated import parcels_of
from hpcconn.analyses.sensitivity import outputs
from hpcconn.analyses.sensitivity.chances import gather_chances
from hpcconn.analyses.sensitivity.choice import chosen_tests, sizes_of
from hpcconn.analyses.sensitivity.designs import noise_model, resized
from hpcconn.analyses.sensitivity.experiment import MOST_VALUES, Experiment, add_links
from hpcconn.analyses.sensitivity.places import possible_ends
from hpcconn.analyses.sensitivity.request import SCOPE, Request
from hpcconn.analyses.sensitivity.summary import closing_lines
from hpcconn.analyses.sensitivity.visibility import find_visibility, measure_background
from hpcconn.config.statistics import each_threshold
from hpcconn.config.study import Study
from hpcconn.engine.task import Need, Task, in_scope
from hpcconn.outputs.items import Arguments
from hpcconn.pipeline.extra import Extra
from hpcconn.pipeline.metrics import Matrix
from hpcconn.pipeline.planner import GridSize
from hpcconn.pipeline.sources.altered import matrix_arguments, matrix_memory
from hpcconn.statistics.hits import split_rows

_VALUES_A_TASK = 1000  # matrices that are computed around a link: some seconds of work
_OF_A_BACKGROUND = ("forward", "sensors", "spectra", "condition")


def _bandwidth(study: Study, band: str) -> float:
    low, high = study.lowest_bands[band]
    return max(high - low, 1.0)


def _n_corrected(study: Study, test: Test) -> int:
    """The bundle tests that share this one's correction."""
    assert study.statistics
    kinds = "contrasts", "metrics", "bands", "bands"  # the last is for the windows
    apart = [at for at, kind in enumerate(kinds) if not study.statistics.corrects(kind)]
    return sum(all(each.name[at] == test.name[at] for at in apart) for each in tests(study))


def _experiment(study: Study, request: Request, test: Test) -> Experiment:
    assert study.statistics
    return Experiment(
        metric=test.metric,
        strengths=tuple(request.strengths),
        sizes=tuple(sizes_of(test.model, request)),
        **{name: getattr(request, name) for name in ("lag", "jitter", "variation", "seed")},
        thresholds=tuple(each_threshold(study.statistics.threshold)),
        max_spread=study.statistics.max_spread,
        alpha=study.statistics.alpha,
        factor=_n_corrected(study, test),
        bandwidth=_bandwidth(study, test.band),
        unshared=1 - study.epochs.overlap / (study.epochs.length or 1),
    )


def _null_tasks(study: Study, size: GridSize, chosen: list[tuple[Test, Experiment]]) -> list[Task]:
    searches, higher = [], []
    for test, experiment in chosen:
        for n in experiment.sizes:
            model, levels = noise_model(test.model, resized(test.model, n), experiment.thresholds)
            for group, batches in enumerate(schedule(model.design(), levels[0], size.n_pairs)):
                labels = *test.name, n, group
                searches.append(HitSearch(replace(test, model=model), labels, levels[0], batches))
                higher.append(levels[1:])
    tasks, hits = search_tasks(study, size, searches, (outputs.NOISE_HITS, outputs.NOISE_TILES))
    for search, its_hits, levels in zip(searches, hits, higher, strict=True):
        arguments = linkage_arguments(study, search.test) | its_hits | {"higher": levels}
        tasks += null_tasks(outputs.NOISE_NULL, search, arguments, size)
    return tasks


def _visibility_tasks(study: Study, request: Request, test: Test, size: GridSize) -> Iterator[Task]:
    labels = test.contrast, test.band, test.window
    shared: Arguments = {"shared_grid": out.GRID.need(), "jitter": request.jitter}
    for subject, matrices in zip(test.model.subjects, test.matrices(), strict=True):
        every = (matrix_arguments(study, matrix, test.metric) for matrix in matrices)
        arguments = shared | {
            "subject": subject,
            "cells": [{key: each[key] for key in _OF_A_BACKGROUND} for each in every],
        }
        memory = matrix_memory(study, matrices[0], size.n_kept)
        yield outputs.BACKGROUND.task(
            (*labels, subject), measure_background, arguments, memory=memory
        )
    arguments = {
        "backgrounds": [outputs.BACKGROUND.need(*labels, each) for each in test.model.subjects],
        "density": request.moment and (1e-9 * request.moment) ** 2 / _bandwidth(study, test.band),
    }
    yield outputs.VISIBILITY.task(labels, find_visibility, arguments)


def _host_arguments(study: Study, matrix: Matrix, metric: str) -> Arguments:
    recording = study.label(matrix.subject, study.recording_of(matrix.condition))
    span = list(product(study.bands, study.windows)).index((matrix.band, matrix.window))
    return matrix_arguments(study, matrix, metric) | {
        "makeup": out.MAKEUP.need(recording),
        "span": span,
    }


def _link_tasks(
    study: Study, request: Request, test: Test, experiment: Experiment, nulls: list[Task]
) -> Iterator[Task]:
    matrices, visibility = test.matrices(), outputs.VISIBILITY.need(test.contrast, *test.name[2:])
    of_test = [task.name for task in nulls if task.stage == outputs.NOISE_NULL.stage]
    shared = {
        "matrices": [[_host_arguments(study, m, test.metric) for m in of] for of in matrices],
        "model": test.model,
        "experiment": experiment,
        "shared_grid": out.GRID.need(),
        "ends": outputs.LINK_ENDS.need(),
        "visibility": visibility,
        "nulls": [
            [Need(name) for name in of_test if name[1:6] == (*test.name, n)]
            for n in experiment.sizes
        ],
    }
    a_link = max(experiment.sizes) * (len(matrices[0]) + len(experiment.strengths))
    memory = 12.0 * min(MOST_VALUES, a_link * 500**2)
    memory += len(matrices[0]) * max(matrix_memory(study, of[0], 1000) for of in matrices)
    batches = split_rows(range(request.links), _VALUES_A_TASK / a_link)
    for batch in batches:
        arguments = shared | {"numbers": batch}
        yield outputs.ADDED_LINKS.task(
            (*test.name, batch.start), add_links, arguments, memory=memory
        )
    arguments = {
        "added": [outputs.ADDED_LINKS.need(*test.name, batch.start) for batch in batches],
        "visibility": visibility,
        "strengths": request.strengths,
        "mapped_size": None if request.between else experiment.sizes.index(len(matrices)),
    }
    yield outputs.SENSITIVITY.task(test.name, gather_chances, arguments)


def plan_sensitivity(study: Study, request: Request) -> Extra:
    found, left_out = chosen_tests(study, request)
    chosen = [(test, _experiment(study, request, test)) for test in found]

    def tasks(size: GridSize) -> Iterator[Task]:
        nulls = _null_tasks(study, size, chosen)
        of_any_metric = {(test.contrast, *test.name[2:]): test for test in found}.values()
        regions = [parcels_of(study, region) for region in request.between or ()]
        places = {"regions": regions, "shared_grid": out.GRID.need(), "atlas": out.ATLAS.need()}
        planned = chain(
            [outputs.LINK_ENDS.task((), possible_ends, places)],
            nulls,
            *(_visibility_tasks(study, request, test, size) for test in of_any_metric),
            *(_link_tasks(study, request, *each, nulls) for each in chosen),
        )
        return in_scope(planned, SCOPE, outputs.STAGES)

    description = {
        "request": request.model_dump(mode="json"),
        "tests": [
            {"name": list(test.name), "sizes": list(each.sizes), "bandwidth": each.bandwidth}
            for test, each in chosen
        ],
        "left_out": left_out,
    }
    return Extra(SCOPE, lambda: description, tasks, closing_lines)
