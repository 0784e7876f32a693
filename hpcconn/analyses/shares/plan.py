"""Each finding's two shares, from what its subjects' tasks measured."""

from collections.abc import Iterator

import numpy as np

from hpcconn import outputs as out
from hpcconn.analyses.shares.outputs import END_POWERS, FINDING_PAIRS, SPREAD_SUMS
from hpcconn.analyses.shares.pairs import tests_by_span
from hpcconn.analyses.shares.spread import tests_by_matrix
from hpcconn.config.study import Study
from hpcconn.engine.task import Task
from hpcconn.methods.inverse.source_pairs import amplitude_share
from hpcconn.methods.metrics.table import METRICS
from hpcconn.outputs.output import Part
from hpcconn.pipeline.contrasts import Model
from hpcconn.pipeline.planner import GridSize, Planner
from hpcconn.pipeline.sources.uncoupled import metrics_with_share
from hpcconn.pipeline.statistics.imbalance import differs
from hpcconn.store.arrays import Arrays, Items
from hpcconn.userfiles.textfiles import JsonObject


def _of_spread(sums: list[list[tuple[Arrays, int]]], pairs: Arrays, model: Model) -> np.ndarray:
    modelled = np.array([[Part(*each)["sums"] for each in subject] for subject in sums])
    modelled /= np.bincount(pairs["finding"])
    return model.design().share(model.combine(modelled), model.combine(pairs["means"]))


def _end_powers(powers: list[list[Arrays]], number: int, model: Model) -> np.ndarray:
    """Log power (subject, cell, 2, finding)."""

    def row(stored: Arrays, condition: str, reference: str) -> int:
        window = 1 + stored["references"].index(reference) if reference else 0
        return window * len(stored["conditions"]) + stored["conditions"].index(condition)

    def gathered(item: str) -> np.ndarray:
        by_subject = (zip(subject, model.cells(""), strict=True) for subject in powers)
        return np.array([[each[item][row(each, *cell)] for each, cell in s] for s in by_subject])

    ends, level = gathered(f"ends{number}"), gathered("level")
    # A subject's overall level moves no coupling, and would only blur a contrast of subjects.
    return ends if differs(model, level) else ends - level[..., None, None]


def _of_amplitude(
    means: np.ndarray, log_power: np.ndarray, metric: str, model: Model
) -> np.ndarray:
    # A signed metric is taken in the direction in which it is mostly positive.
    means = means * np.where(means.mean(axis=(0, 1)) < 0, -1, 1)
    sides = model.sides(means)
    values = np.einsum("kscn,scn->kn", sides, means)
    higher, lower = np.sign(values) * METRICS[metric].as_coherency(np.abs(values))
    ratios = np.exp(np.einsum("scn,scen->en", sides[0] - sides[1], log_power))
    return amplitude_share(higher, lower, ratios)


def find_shares(
    pairs: Arrays,
    metric: str,
    model: Model,
    powers: list[list[Arrays]],
    number: int,
    sums: list[list[tuple[Arrays, int]]] | None = None,
) -> Items:
    """`powers` and `sums` are by subject, then cell.

    number: the test's, among the items of `powers`.
    """
    spread, amplitude = np.full((2, len(pairs["number"])), np.nan)
    if sums is not None and len(spread):
        spread = _of_spread(sums, pairs, model)
    if count := pairs["n_significant"]:
        log_power = _end_powers(powers, number, model)
        amplitude[:count] = _of_amplitude(pairs["means"][..., :count], log_power, metric, model)
    return {"number": pairs["number"], "spread": spread, "amplitude": amplitude}


def _tasks(study: Study, _: GridSize) -> Iterator[Task]:
    with_share = metrics_with_share(study)
    sums = {
        (matrix, tested.name): (SPREAD_SUMS.need(*matrix), number)
        for matrix, tests in tests_by_matrix(study).items()
        for number, tested in enumerate(tests)
    }
    for span, tests in tests_by_span(study).items():
        for number, tested in enumerate(tests):
            recordings = [study.recording_of(condition) for condition in tested.model.conditions]
            arguments = {
                "pairs": FINDING_PAIRS.need(*tested.name),
                "metric": tested.metric,
                "model": tested.model,
                "powers": [
                    [END_POWERS.need(study.label(subject, name), *span) for name in recordings]
                    for subject in tested.model.subjects
                ],
                "number": number,
            }
            if tested.metric in with_share:
                arguments["sums"] = [[sums[m, tested.name] for m in of] for of in tested.matrices()]
            yield out.SHARES.task(tested.name, find_shares, arguments)


def _axes(study: Study) -> JsonObject:
    return {"with_share": metrics_with_share(study), "has_shares": True}


PLANNER = Planner(grid_tasks=_tasks, axes=_axes)
