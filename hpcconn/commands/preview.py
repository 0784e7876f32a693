"""What each threshold and spread would give. No p-value is computed, so choosing stays blind."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from hpcconn import outputs as out
from hpcconn.analyses.connectivity.bundles.plan import search_tasks
from hpcconn.analyses.connectivity.bundles.search import HitSearch, observed_hits
from hpcconn.analyses.connectivity.bundles.tests import tests
from hpcconn.analyses.connectivity.outputs import PREVIEW, PREVIEW_HITS, PREVIEW_TILES
from hpcconn.commands.run import run_study
from hpcconn.config.loading import load_study
from hpcconn.config.statistics import each_threshold
from hpcconn.config.study import Study
from hpcconn.engine.task import Task
from hpcconn.errors import InputError
from hpcconn.outputs.output import OUTPUTS
from hpcconn.pipeline.plan import grid_tasks
from hpcconn.pipeline.planner import GridSize
from hpcconn.statistics.linkage import Linkage
from hpcconn.store.arrays import Arrays
from hpcconn.store.folder import ResultsFolder
from hpcconn.store.journal import Journal
from hpcconn.userfiles.textfiles import JsonObject


def count_bundles(
    hits: list[Arrays],
    shared_grid: Arrays,
    thresholds: list[float],
    spreads: list[float],
    antisymmetric: bool,
    levels: list[float] | None = None,
    prefix: str = "",
) -> JsonObject:
    """`levels` are the `thresholds` in the units of an F test's statistic."""
    _, ends, t = observed_hits(hits, prefix)
    rows = []
    for spread in spreads:
        linkage = Linkage.build(shared_grid["position"], spread, antisymmetric)
        for threshold, level in zip(thresholds, levels or thresholds, strict=True):
            passing = np.abs(t) > level
            sizes = np.bincount(linkage.bundles(ends[:, passing], t[passing])[0])
            rows.append(
                {
                    "threshold": threshold,
                    "max_spread": spread,
                    "pairs": passing.sum(),
                    "bundles": len(sizes),
                    "largest": sizes.max(initial=0),
                }
            )
    return {"rows": rows}


def preview(
    path: str | Path, thresholds: Sequence[float], spreads: Sequence[float], workers: int | None
) -> list[JsonObject] | None:
    """Run the study up to its statistics, and count. None on MPI ranks other than 0."""

    def with_previews(study: Study, size: GridSize) -> Iterator[Task]:
        assert study.statistics
        levels = sorted(thresholds or {4.0, 5.0, 6.0, *each_threshold(study.statistics.threshold)})
        reaches = sorted(spreads or {study.statistics.max_spread * k for k in (1, 1.5, 2)})
        yield from grid_tasks(study, size)
        searches = [HitSearch(test, test.name, levels[0], [range(1)]) for test in tests(study)]
        tasks, hits = search_tasks(study, size, searches, (PREVIEW_HITS, PREVIEW_TILES))
        yield from tasks
        for test, searched in zip(tests(study), hits, strict=True):
            arguments = searched | {
                "shared_grid": out.GRID.need(),
                "thresholds": levels,
                "spreads": reaches,
                "antisymmetric": test.has_direction,
            }
            if test.model.is_f_test:
                arguments["levels"] = [test.model.design().level(each) for each in levels]
            yield PREVIEW.task(test.name, count_bundles, arguments)

    if not load_study(path).contrasts:
        raise InputError(f"{path} has no statistics.contrasts, so there is nothing to preview.")
    held = [stage for stage, output in OUTPUTS.items() if output.is_test]
    if (study := run_study(path, workers, later_tasks=with_previews, hold=held)) is None:
        return None
    journal = Journal.read(ResultsFolder(study.output))
    return [
        dict(zip(PREVIEW.axes.split(), test.name, strict=True)) | row
        for test in tests(study)
        for row in journal.open(journal.current[PREVIEW.name(*test.name)])["rows"]
    ]
