"""What there is to export of connectivity's summaries and tests."""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hpcconn.analyses.connectivity.bundles.results import stored_links
from hpcconn.analyses.connectivity.pair_export import chosen_matrices
from hpcconn.analyses.connectivity.results import ConnectivityResults, parcel_test, parcel_values
from hpcconn.export.items import Item, ParcelMatrix, Request, SourceMap, Table, with_index
from hpcconn.export.parcel_means import group_and_network_means
from hpcconn.outputs.items import Arguments
from hpcconn.results.reader import Measure, reader
from hpcconn.results.views import narrowed


def _degree(results: ConnectivityResults, **asked: Any) -> np.ndarray:
    """NaN for sources that are in no pair, where 0 would pass for a measurement."""
    return np.where(results.sources["kept"], results.degree(**asked), np.nan)


def _mean_parcels(results: ConnectivityResults, condition: str, matrix: Measure) -> pd.DataFrame:
    read = partial(results.parcels, condition=condition, **matrix.keywords)
    return read().where(read(summary="count", normalize=False) > 0)


@lru_cache(maxsize=1)
def _all_subjects_parcels(results: ConnectivityResults, matrix: Measure) -> xr.DataArray:
    return narrowed(results, matrix.band, matrix.window).parcel_connectivity(matrix.metric)


def _subject_parcels(
    results: ConnectivityResults, subject: str, condition: str, matrix: Measure
) -> pd.DataFrame:
    means = _all_subjects_parcels(results, matrix).sel(subject=subject, condition=condition)
    names = means["parcel_a"].values
    return pd.DataFrame(means.values.reshape(len(names), -1), names, names)


def _parcel_matrix(
    results: ConnectivityResults, matrix: Measure, contrast: str | None = None
) -> Callable[..., ParcelMatrix]:
    band = reader(results).study.shared_limits(matrix.band)
    return partial(
        ParcelMatrix,
        metric=matrix.metric,
        band=band,
        directed=reader(results).has_direction(matrix.metric, contrast),
    )


def summaries(request: Request[ConnectivityResults]) -> Iterator[Item]:
    results = request.results
    for matrix, condition in product(chosen_matrices(request), request.conditions):
        item = _parcel_matrix(results, matrix)
        if request.wants_means or len(results.subjects) == 1:
            degree = partial(_degree, results, condition=condition, **matrix.keywords)
            yield SourceMap(("mean-degree", condition, *matrix), degree)
        if request.wants_means:
            yield item(
                ("mean-parcels", condition, *matrix),
                partial(_mean_parcels, results, condition, matrix),
            )
        for subject in request.subjects:
            read = partial(_subject_parcels, results, subject, condition, matrix)
            yield item(("parcels", subject, condition, *matrix), read)
    for matrix in chosen_matrices(request):
        values = partial(parcel_values, results, matrix)
        yield from group_and_network_means(request, "parcels", values, matrix)


def _bundle_means(results: ConnectivityResults, contrast: str, matrix: Measure) -> pd.DataFrame:
    return results.bundle_means(contrast, **matrix.keywords).to_dataframe("value").reset_index()


def _null(results: ConnectivityResults, contrast: str, matrix: Measure) -> pd.DataFrame:
    maxima = results.null(contrast, **matrix.keywords)
    columns = {"largest_mass": maxima}
    if maxima.ndim > 1:
        thresholds = results.settings["statistics"]["threshold"]
        columns = {
            f"largest_mass_{t:g}": masses for t, masses in zip(thresholds, maxima, strict=True)
        }
    return pd.DataFrame(columns).rename_axis("permutation").reset_index()


def tests(request: Request[ConnectivityResults]) -> Iterator[Item]:
    results, tested = request.results, set(reader(request.results).tests)
    for contrast, matrix in product(request.contrasts, chosen_matrices(request)):
        if (contrast, matrix) not in tested:
            continue
        name, item = (contrast, *matrix), _parcel_matrix(results, matrix, contrast)
        for kind, read in (("bundles", results.bundles), ("bundle-pairs", results.bundle_pairs)):
            yield Table(
                (kind, *name), partial(with_index, partial(read, contrast, **matrix.keywords))
            )
        if stored_links(results, name):
            links = partial(results.links, contrast, **matrix.keywords)
            yield Table(("links", *name), partial(with_index, links))
        yield Table(("bundle-means", *name), partial(_bundle_means, results, contrast, matrix))
        yield Table(("null", *name), partial(_null, results, contrast, matrix))
        test = parcel_test(results, contrast, matrix)
        yield Table(("parcel-test", *name), test.rows)
        yield item(("parcel-t", *name), test.dataset["t"].to_pandas)
        # A count would lose the direction.
        asked: Arguments = matrix.keywords | (
            {"summary": "sum"} if reader(results).has_direction(matrix.metric, contrast) else {}
        )
        yield SourceMap(
            ("bundle-degree", *name), partial(_degree, results, contrast=contrast, **asked)
        )
        yield item(("bundle-parcels", *name), partial(results.parcels, contrast, **asked))
