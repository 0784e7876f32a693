"""The bundle tests of a study, and the matrices that each reads."""

from collections.abc import Container
from dataclasses import dataclass
from itertools import chain, product

from hpcconn.analyses.connectivity.all_pairs import StoredMetric, stored_metrics
from hpcconn.config.study import Study
from hpcconn.engine.task import Need
from hpcconn.outputs.output import Output, connectivity_spans
from hpcconn.pipeline.contrasts import Model, models
from hpcconn.pipeline.metrics import Matrix
from hpcconn.pipeline.statistics.feature_tests import cell_matrices


@dataclass(frozen=True)
class Test:
    """One contrast on one matrix of one metric."""

    contrast: str
    metric: str
    band: str
    window: str
    model: Model
    stored: StoredMetric

    @property
    def name(self) -> tuple[str, str, str, str]:
        return self.contrast, self.metric, self.band, self.window

    @property
    def has_direction(self) -> bool:
        """Whether the statistic changes its sign when a pair's ends are swapped."""
        return self.stored.antisymmetric and not self.model.is_f_test

    def matrices(self) -> list[list[Matrix]]:
        """By subject, then cell."""
        return cell_matrices(self.model, self.band, self.window)

    def values(self, chunk: int) -> list[list[Need]]:
        """One chunk of each of the `matrices`."""
        return [
            [self.stored.chunk(*matrix, chunk) for matrix in subject] for subject in self.matrices()
        ]


def tests(study: Study) -> list[Test]:
    found = []
    for (contrast, model), (metric, stored) in product(
        models(study).items(), stored_metrics(study).items()
    ):
        # A directed pair's sign follows the order of its sources, so one tail means nothing.
        suited = model.model_copy(update={"tail": "both"}) if stored.antisymmetric else model
        suited = suited.for_metric(metric)
        spans = connectivity_spans(study, contrast)
        found += [Test(contrast, metric, *span, suited, stored) for span in spans]
    return found


def tests_by_matrix(study: Study, metrics: Container[str]) -> dict[Matrix, list[Test]]:
    """The tests of these metrics that use each matrix."""
    found: dict[Matrix, list[Test]] = {}
    for test in tests(study):
        for matrix in chain(*test.matrices()) if test.metric in metrics else ():
            found.setdefault(matrix, []).append(test)
    return found


def parts_by_matrix(
    test: Test, output: Output, using: dict[Matrix, list[Test]]
) -> list[list[tuple[Need, int]]]:
    """By subject and cell: a matrix's output, and the test's number in it."""
    return [
        [(output.need(*m), [each.name for each in using[m]].index(test.name)) for m in subject]
        for subject in test.matrices()
    ]
