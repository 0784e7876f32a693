"""One link at a time, added to every subject's data and sought by the study's test.

Only the pairs around the link are computed. All other pairs enter through the null of the noise.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from pydantic import BaseModel

from hpcconn.analyses.connectivity.links.search import end_distances
from hpcconn.analyses.sensitivity.designs import linked_cells, linked_subjects, model_basis, resized
from hpcconn.analyses.sensitivity.fields import TrueFields
from hpcconn.analyses.sensitivity.places import Surroundings, draw_ends
from hpcconn.analyses.sensitivity.sources import Host
from hpcconn.outputs.items import Arguments, NamedItems
from hpcconn.pipeline.contrasts import Model
from hpcconn.pipeline.recordings.sensors import reduced
from hpcconn.pipeline.sources.altered import OpenedMatrix
from hpcconn.statistics.bundles import Search
from hpcconn.statistics.joint_null import JointNull
from hpcconn.statistics.linkage import Linkage
from hpcconn.store.arrays import Arrays, Items

MOST_VALUES = 2**26  # held for one link
_AT_THE_LINK = 0.03  # m, at both ends
_ROOM = 100  # pairs around a link, for each pair of a bundle that is only just significant
_FEWEST_SOURCES, _MOST_SOURCES = 60, 500  # around each end


class Experiment(BaseModel, frozen=True):
    """What is added, and how it is tested.

    lag: in degrees; None for random.
    factor: the number of tests that share the correction. bandwidth: in Hz.
    """

    metric: str
    strengths: tuple[float, ...]
    sizes: tuple[int, ...]
    lag: float | None
    jitter: float
    variation: float
    seed: int
    thresholds: tuple[float, ...]
    max_spread: float
    alpha: float
    factor: int
    bandwidth: float
    unshared: float  # the share of a trial that overlaps no other


def _host(cell: Arguments, experiment: Experiment) -> Host:
    arguments = dict(cell)
    makeup, span = arguments.pop("makeup"), arguments.pop("span")
    matrix = OpenedMatrix.read(**arguments)
    at = span, makeup["conditions"].index(cell["condition"])
    # Loud trials lower the recording's count, but the added sources are alike in every trial.
    n_samples = makeup["samples"][at] * makeup["trials"][at] / makeup["effective_trials"][at]
    pooled = reduced(matrix.sensors, cell["spectra"]["equalized_csd"].real.mean(axis=0))
    power = np.trace(pooled).real / matrix.n_channels
    fields = TrueFields(matrix.forward, matrix.sensors, experiment.jitter)
    return Host(matrix, fields, n_samples * experiment.unshared, experiment.bandwidth, power)


@dataclass(frozen=True)
class _Group:
    """Subjects with two added sources, each made from a real one. Values are transformed.

    plain: (subject, cell, pair) with the sources uncoupled, and the contrast's effect removed.
    gain: (subject, strength, pair), what the link adds to the contrast.
    """

    plain: np.ndarray
    gain: np.ndarray


@dataclass(frozen=True)
class _Laboratory:
    """The arguments of `add_links`, and what all its links share."""

    matrices: list[list[Arguments]]
    model: Model
    experiment: Experiment
    grid: NamedItems
    density: float
    nulls: list[np.ndarray]  # by size, (threshold, row)

    @cached_property
    def linkage(self) -> Linkage:
        return Linkage.build(self.grid["position"], self.experiment.max_spread)

    @cached_property
    def n_around(self) -> int:
        """The sources around each end."""
        experiment, own = self.experiment, self.experiment.sizes.index(len(self.matrices))
        critical = np.quantile(self.nulls[own][0], 1 - experiment.alpha) / experiment.thresholds[0]
        a_pair = max(experiment.sizes) * (len(self.matrices[0]) + len(experiment.strengths))
        most = min(_MOST_SOURCES, np.sqrt(MOST_VALUES / a_pair))
        return int(min(most, max(_FEWEST_SOURCES, np.sqrt(_ROOM * critical))))

    def _values(
        self,
        host: Host,
        around: Surroundings,
        fields: Iterable[np.ndarray],
        coherencies: np.ndarray,
        rng: np.random.Generator,
    ) -> Iterator[np.ndarray]:
        """(pair,) for each coherency of one draw of two sources with `TrueFields`."""
        matrix, drawn = host.matrix, host.draw(rng)
        true, modelled = (np.sqrt(self.density) * each for each in fields)
        for coherency in coherencies:
            spectra = host.with_link(true, modelled, drawn, coherency)
            strips = matrix.strips(self.experiment.metric, spectra, around.sources)
            values = strips(slice(0, around.n_rows), slice(around.n_rows, len(around.sources)))
            yield self.model.transformed(values[0][around.is_pair])

    def group(self, ends: np.ndarray, around: Surroundings, rng: np.random.Generator) -> _Group:
        """Real subjects come in a random order, and again once all are used."""
        experiment, model, n_real = self.experiment, self.model, len(self.matrices)
        n_cells, n_pairs = len(self.matrices[0]), around.pairs.shape[1]
        real = np.resize(rng.permutation(n_real), max(experiment.sizes))
        # Within subjects, each gets a random assignment of its data to the contrast's cells.
        roles = np.tile(np.arange(n_cells), (len(real), 1))
        roles = rng.permuted(roles, axis=1) if model.predictor is None else roles
        lag = rng.uniform(0, 360) if experiment.lag is None else experiment.lag
        plain = np.empty((len(real), n_cells, n_pairs), np.float32)
        gain = np.zeros((len(real), len(experiment.strengths), n_pairs), np.float32)
        weights = model.cell_weights * linked_cells(model)
        for number, cells in enumerate(self.matrices):
            hosts = [_host(cell, experiment) for cell in cells]
            for subject in np.flatnonzero(real == number):
                seed = int(rng.integers(2**32))
                fields = [host.fields.draw(self.grid["kept"][ends], seed) for host in hosts]
                scaled = np.multiply(experiment.strengths, rng.normal(1, experiment.variation))
                coherencies = np.sqrt(np.clip(scaled, 0, 1)) * np.exp(-1j * np.radians(lag))
                for cell, weight in enumerate(weights[roles[subject]]):
                    wanted = coherencies if weight else coherencies[:1]
                    values = np.array(
                        [*self._values(hosts[cell], around, fields[cell], wanted, rng)]
                    )
                    plain[subject, cell] = values[0]
                    gain[subject] += weight * (values - values[0])
        basis = np.column_stack([np.ones(len(real)), model_basis(model)[real]])
        flat = plain.reshape(len(real), -1)
        flat -= (basis @ np.linalg.pinv(basis, 1e-9)).astype(np.float32) @ flat
        flat *= np.sqrt(n_real / model.design().df)  # residuals are smaller than the errors
        return _Group(np.take_along_axis(plain, roles.argsort(axis=1)[..., None], axis=1), gain)

    def test(
        self,
        values: np.ndarray,
        model: Model,
        null: np.ndarray,
        pairs: np.ndarray,
        ends: np.ndarray,
    ) -> tuple[float, bool]:
        """The chance that anything is significant, and whether a bundle at the link is."""
        experiment, design = self.experiment, model.design()
        search = Search(values, pairs, self.linkage, design, experiment.thresholds)
        elsewhere = null[:, np.arange(design.n_rows) % null.shape[1]]
        found = search.bundles(JointNull(elsewhere, factor=experiment.factor))
        if (found.p_value <= experiment.alpha).any():  # the link's own null can only raise its p
            maxima = np.maximum(elsewhere, search.maxima())
            found = search.bundles(JointNull(maxima, factor=experiment.factor))
        is_significant = found.p_value <= experiment.alpha
        if not is_significant.any():
            by_chance = design.smallest_p <= experiment.alpha / experiment.factor
            share = 1 - pairs.shape[1] / self.grid["n_pairs"]
            return by_chance * share * experiment.alpha / experiment.factor, False
        is_near = end_distances(self.grid["position"], pairs, ends).max(axis=0) <= _AT_THE_LINK
        near = np.setdiff1d(found.label[is_near], -1)
        sign = -1 if model.tail == "less" else 1
        return 1.0, bool(np.any(is_significant[near] & (sign * found.mass[near] > 0)))


def add_links(
    matrices: list[list[Arguments]],
    model: Model,
    experiment: Experiment,
    numbers: range,
    shared_grid: Arrays,
    ends: Arrays,
    visibility: Arrays,
    nulls: list[list[Arrays]],
) -> Items:
    """`matrices` is by subject and cell, `nulls` by size and batch. `numbers` are the links'."""
    grid = dict(shared_grid)
    maxima = [np.atleast_2d(np.hstack([batch["maxima"] for batch in null])) for null in nulls]
    laboratory = _Laboratory(matrices, model, experiment, grid, visibility["density"], maxima)
    models = [resized(model, size).untransformed() for size in experiment.sizes]
    shape = len(numbers), len(models), len(experiment.strengths)
    chance, at_link = np.zeros(shape), np.zeros(shape, bool)
    drawn = np.zeros((len(numbers), 2), int)
    for link, number in enumerate(numbers):
        rng = np.random.default_rng([experiment.seed, number])
        drawn[link] = draw_ends(rng, grid, ends)
        around = Surroundings.of(grid, drawn[link], laboratory.n_around)
        group = laboratory.group(drawn[link], around, rng)
        for (size, sized), strength in product(enumerate(models), range(shape[2])):
            chosen = rng.permutation(len(sized.subjects))
            gain = linked_subjects(sized)[:, None] * group.gain[chosen, strength]
            values = sized.combine(group.plain[chosen]) + gain
            outcome = laboratory.test(values, sized, maxima[size], around.pairs, drawn[link])
            chance[link, size, strength], at_link[link, size, strength] = outcome
    return {"ends": drawn, "chance": chance, "at_link": at_link}
