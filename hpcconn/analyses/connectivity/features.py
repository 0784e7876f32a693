"""Each subject's mean over the pairs of sources between two parcels, for `results.features()`."""

from collections.abc import Iterator
from functools import partial

import xarray as xr

from hpcconn.analyses.connectivity.results import ConnectivityResults
from hpcconn.results.features import FeatureSet, of_pairs
from hpcconn.results.labelled import Features
from hpcconn.results.reader import reader
from hpcconn.results.views import narrowed, one_matrix


def _read(results: ConnectivityResults, metric: str, *span: str) -> xr.DataArray:
    means = one_matrix(narrowed(results, *span).parcel_connectivity(metric), *span)
    return of_pairs(
        results, means, Features.of_metric("parcel pairs", metric).symmetry, within=True
    )


def feature_sets(results: ConnectivityResults) -> Iterator[FeatureSet]:
    for measure in reader(results).measures:
        yield FeatureSet("parcels", *measure, partial(_read, results, *measure))
