"""Each subject's seed maps by parcel, for `results.features()`."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import xarray as xr

from hpcconn.analyses.seeds.results import SeedMap, SeedResults, seed_maps, seed_values
from hpcconn.results.features import FeatureSet, of_sources
from hpcconn.results.reader import reader


def _read(results: SeedResults, chosen: SeedMap, span: tuple[str, str]) -> xr.DataArray:
    return of_sources(results, seed_values(results, chosen, span).values, chosen.seed)


def feature_sets(results: SeedResults) -> Iterator[FeatureSet]:
    for chosen, span in product(seed_maps(results), reader(results).spans):
        yield FeatureSet("seeds", chosen.metric, *span, partial(_read, results, chosen, span))
