"""What each bundle amounts to in each subject, and whether power changes at its ends."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import numpy as np

from hpcconn import outputs as out
from hpcconn.analyses.connectivity.bundles.tests import (
    Test,
    parts_by_matrix,
    tests,
    tests_by_matrix,
)
from hpcconn.analyses.connectivity.outputs import BUNDLES, EFFECTS, MATRIX_SUMS, SUMS
from hpcconn.analyses.power.clusters import power_values, subjects_power
from hpcconn.config.study import Study
from hpcconn.engine.task import Task
from hpcconn.methods.metrics.table import METRICS, version_of
from hpcconn.numerics.pairs import at_pairs
from hpcconn.outputs.items import Arguments
from hpcconn.outputs.output import Part, numbered
from hpcconn.outputs.values import MetricInputs, inputs_of, strip_values
from hpcconn.pipeline.anatomy.grid import blocks
from hpcconn.pipeline.contrasts import Model
from hpcconn.pipeline.planner import ByRecording, GridSize, recording_order
from hpcconn.store.arrays import Arrays, Items
from hpcconn.store.chunks import ChunkValues

# Most bundles are single pairs, and subjects times all of them would not fit.
DESCRIBED_BUNDLES = 200


def n_described(bundles: Arrays, alpha: float) -> int:
    p_value = bundles["p_value"]
    return max(min(len(p_value), DESCRIBED_BUNDLES), int((p_value <= alpha).sum()))


def sum_bundles(
    values: list[list[ChunkValues]],
    row: int,
    block: range,
    bundles: Arrays,
    antisymmetric: bool,
    alpha: float,
) -> Items:
    count = n_described(bundles, alpha)
    pair, bundle = bundles["pair"], bundles["bundle"]
    inside = (pair >= block.start) & (pair < block.stop) & (bundle < count)
    pair, bundle = pair[inside], bundle[inside]
    sign = np.where(bundles["swapped"][inside], -1.0, 1.0) if antisymmetric else np.ones(len(pair))
    sums = np.zeros((len(values), len(values[0]), count))
    for subject, condition in np.ndindex(sums.shape[:2]) if len(pair) else ():
        stretch = values[subject][condition].read(row, int(pair[0]), int(pair[-1]) + 1)
        sums[subject, condition] = np.bincount(bundle, sign * stretch[pair - pair[0]], count)
    return {"sums": sums}


def sum_described(
    bundles: Arrays,
    alpha: float,
    kept: np.ndarray,
    values: Callable[[np.ndarray, np.ndarray], np.ndarray],
    antisymmetric: bool = False,
) -> np.ndarray:
    """(described bundle,): sums of `values`, which is given kept sources and pairs of those."""
    count, bundle = n_described(bundles, alpha), bundles["bundle"]
    if not count:
        return np.zeros(0)
    inside = bundle < count
    ends = np.searchsorted(kept, bundles["sources"][:, inside])
    sources, pairs = np.unique(ends, return_inverse=True)
    sign = np.where(bundles["swapped"][inside], -1.0, 1.0) if antisymmetric else 1.0
    return np.bincount(bundle[inside], sign * values(sources, pairs.reshape(2, -1)))


def sum_matrix(
    tested: list[tuple[str, Arrays, MetricInputs]], shared_grid: Arrays, alpha: float
) -> Iterator[tuple[str, np.ndarray]]:
    """Where values are not kept: `sums` (bundle,) for each (metric, bundles, `inputs_of` it)."""

    def values(
        metric: str, inputs: MetricInputs, sources: np.ndarray, pairs: np.ndarray
    ) -> np.ndarray:
        strips = strip_values([metric], inputs["filters"], inputs["coefficients"], sources)
        return at_pairs(strips, pairs, len(sources))

    for number, (metric, bundles, inputs) in enumerate(tested):
        of_pairs, antisymmetric = partial(values, metric, inputs), METRICS[metric].is_antisymmetric
        sums = sum_described(bundles, alpha, shared_grid["kept"], of_pairs, antisymmetric)
        yield from numbered(number, sums=sums)


def stack_sums(sums: list[list[tuple[Arrays, int]]]) -> dict[str, np.ndarray]:
    """`sums` is as from `parts_by_matrix`."""
    return {"sums": np.array([[Part(*each)["sums"] for each in subject] for subject in sums])}


def describe_bundles(
    sums: list[Arrays],
    bundles: Arrays,
    power: list[ByRecording],
    conditions: list[str],
    model: Model,
    alpha: float,
    directed: bool = False,
) -> Items:
    """A `directed` bundle is found as a rise of flow. Where the flow that exists runs the other
    way, the bundle is turned round, and is a fall.
    """
    count, bundle, design = n_described(bundles, alpha), bundles["bundle"], model.design()
    means = sum(part["sums"] for part in sums) / np.bincount(bundle)[:count]
    is_lost = directed & (means.mean(axis=(0, 1)) < 0)
    means = np.where(is_lost, -means, means)
    described = bundle < count
    sources = bundles["sources"][:, described]
    swapped = bundles["swapped"][described] ^ is_lost[bundle[described]]
    sources = np.where(swapped, sources[::-1], sources)
    bundle, size = bundle[described], np.bincount(bundle)[:count]
    at_ends = [
        [np.bincount(bundle, subject[end], count) / size for end in sources]
        for subject in power_values(power, conditions, model.untransformed())
    ]
    power_t = design.t(np.reshape(at_ends, (len(at_ends), -1))).reshape(2, count)
    power_p = design.chance(power_t)
    return {
        "means": means,
        "effect_size": design.effect_size(model.combine(means)),
        "effect_size_name": design.effect_size_name,
        "power_t": power_t,
        "power_p": power_p,
    } | ({"is_lost": is_lost} if directed else {})


def sums_of_blocks(study: Study, size: GridSize) -> Iterator[Task]:
    """The tasks of `SUMS`, from stored values."""
    for test, (index, (chunk, block)) in product(tests(study), enumerate(blocks(study, size))):
        arguments = {
            "values": test.values(chunk),
            "block": block,
            "row": test.stored.row,
            "antisymmetric": test.stored.antisymmetric,
        }
        yield SUMS.task((*test.name, index), sum_bundles, arguments | _described(study, test))


def sums_of_matrices(study: Study) -> Iterator[Task]:
    """The tasks of `SUMS`, from the filters: each matrix computes its bundles' pairs again."""
    using = tests_by_matrix(study, study.connectivity.metrics)
    for matrix, its_tests in using.items():
        assert study.statistics
        tested = [
            (t.metric, BUNDLES.need(*t.name), inputs_of(METRICS[t.metric].family, matrix))
            for t in its_tests
        ]
        alpha, version = study.statistics.alpha, version_of(test.metric for test in its_tests)
        arguments = {"tested": tested, "shared_grid": out.GRID.need(), "alpha": alpha}
        yield MATRIX_SUMS.task(matrix, sum_matrix, arguments, memory=2e8, version=version)
    for test in tests(study):
        sums = parts_by_matrix(test, MATRIX_SUMS, using)
        yield SUMS.task((*test.name, 0), stack_sums, {"sums": sums})


def _described(study: Study, test: Test) -> Arguments:
    """The arguments that say which bundles are described."""
    assert study.statistics
    return {"bundles": BUNDLES.need(*test.name), "alpha": study.statistics.alpha}


def effect_tasks(study: Study, n_sums: int) -> Iterator[Task]:
    """Each test has `n_sums` tasks of `SUMS`."""
    for test in tests(study):
        arguments = {
            "sums": [SUMS.need(*test.name, index) for index in range(n_sums)],
            "power": subjects_power(study, test.model, test.band, test.window),
            "conditions": recording_order(study),
            "model": test.model,
            **_described(study, test),
        } | ({"directed": True} if test.has_direction else {})
        yield EFFECTS.task(test.name, describe_bundles, arguments, version=2)
