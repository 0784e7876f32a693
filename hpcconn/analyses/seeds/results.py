"""Maps from seeds and from external channels."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from hpcconn import outputs as out
from hpcconn.analyses.seeds.outputs import SEED_MAPS, SEED_TEST
from hpcconn.results.feature_findings import of_map
from hpcconn.results.findings import Outcome
from hpcconn.results.labelled import Features, Labelled
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults
from hpcconn.results.tests import MapTest
from hpcconn.results.views import narrowed, one_matrix


class SeedMap(NamedTuple):
    """A map's seed and metric, and the `family` and `row` in which it is stored."""

    seed: str
    metric: str
    family: str
    row: int

    @property
    def features(self) -> Features:
        name = f"the map of {self.metric} with the seed {self.seed}"
        return Features.of_metric("sources", self.metric, name)


class SeedResults(SharedResults):
    @property
    def seeds(self) -> dict[str, list[str]]:
        """The metrics that `seed_map` has for each seed and each external channel."""
        seeds: dict[str, list[str]] = {}
        for seed, metric, *_ in self._reader.seed_maps:
            seeds.setdefault(seed, []).append(metric)
        return seeds

    def seed_map(self, seed: str | None = None, metric: str | None = None) -> xr.DataArray:
        """(subject, condition, band, [window,] source), from a seed or an external channel.

        NaN inside the seed and for sources not kept. psi is positive where the seed leads.
        """
        _, metric, family, row = find_map(self, seed, metric)
        axes, kept = self._matrix_axes(), self._read(out.GRID)["kept"]
        n_sources = len(self._read(out.TEMPLATE)["hemi"])
        values = np.full((*map(len, axes.values()), n_sources), np.nan, np.float32)
        for one, matrix in zip(values.reshape(-1, n_sources), product(*axes.values()), strict=True):
            one[kept] = self._read(SEED_MAPS, family, *matrix)[metric][row]
        return self._labelled(values, axes | {"source": range(n_sources)}, metric)

    def seed_test(
        self,
        contrast: str | None = None,
        band: str | None = None,
        *,
        seed: str | None = None,
        metric: str | None = None,
        window: str | None = None,
    ) -> pd.DataFrame:
        """The cluster test on `seed_map`, in the form of `power_test`.

        A seed's significant clusters have a spread_share and an amplitude_share, as in `bundles`.
        """
        contrast, chosen = self._choose("contrast", contrast), find_map(self, seed, metric)
        return seed_test(self, contrast, chosen, self._reader.span(band, window, contrast)).table


def seed_maps(results: SeedResults) -> list[SeedMap]:
    return [SeedMap(*entry) for entry in reader(results).seed_maps]


def find_map(results: SeedResults, seed: str | None, metric: str | None) -> SeedMap:
    """By default, that of the seed's first metric."""
    choose = reader(results).choose
    seed = choose("seed", seed, list(results.seeds))
    by_metric = {each.metric: each for each in seed_maps(results) if each.seed == seed}
    return by_metric[choose("seed metric", metric or next(iter(by_metric)), list(by_metric))]


def seed_values(results: SeedResults, chosen: SeedMap, span: tuple[str, str]) -> Labelled:
    values = narrowed(results, *span).seed_map(chosen.seed, chosen.metric)
    return Labelled(one_matrix(values, *span), chosen.features)


def seed_test(
    results: SeedResults, contrast: str, chosen: SeedMap, span: tuple[str, str]
) -> MapTest:
    labels = contrast, chosen.seed, chosen.metric
    test = MapTest.read(results, SEED_TEST, labels, span, chosen.features)
    is_source = chosen.seed in reader(results).study.connectivity.seeds
    return test.with_shares(SEED_TEST, chosen.seed) if is_source else test


def _flow(results: SeedResults, chosen: SeedMap, test: MapTest) -> np.ndarray:
    """(source,): the mean of all that the test compared."""
    stored, (band, window) = reader(results), test.span
    model, windows = stored.contrasts[test.contrast], stored.compared_windows(test.contrast, window)
    compared = {"subject": list(model["subjects"]), "condition": list(model["weights"])}
    maps = [seed_values(results, chosen, (band, each)).values.sel(compared) for each in windows]
    return np.hstack(maps).mean(axis=(0, 1))


def findings(results: SeedResults) -> Iterator[Outcome]:
    for contrast, chosen in product(results.contrasts, seed_maps(results)):
        for span in reader(results).spans_of(contrast):
            test = seed_test(results, contrast, chosen, span)
            has_flow = test.features.has_direction and test.is_significant.any()
            flow = _flow(results, chosen, test) if has_flow else None
            yield of_map(test, "seeds", chosen.seed, flow)
