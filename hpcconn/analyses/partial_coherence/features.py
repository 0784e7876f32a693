"""Each subject's squared partial coherence, for `results.features()`."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import xarray as xr

from hpcconn.analyses.partial_coherence.outputs import ESTIMATES, fitted_bands
from hpcconn.analyses.partial_coherence.results import PartialCoherenceResults
from hpcconn.results.features import FeatureSet, of_pairs
from hpcconn.results.reader import reader


def _read(results: PartialCoherenceResults, estimate: str, band: str) -> xr.DataArray:
    return of_pairs(results, results._fits(band, [estimate])[estimate].sel(band=band), "symmetric")


def feature_sets(results: PartialCoherenceResults) -> Iterator[FeatureSet]:
    for estimate, band in product(ESTIMATES, fitted_bands(reader(results).study)):
        read = partial(_read, results, estimate, band)
        yield FeatureSet("partial_coherence", estimate, band, "", read)
