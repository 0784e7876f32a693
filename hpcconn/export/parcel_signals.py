"""Coupling between parcels' signals."""

from collections.abc import Iterator
from functools import partial

import pandas as pd
import xarray as xr

from hpcconn.export.by_subject import converted, means_and_subjects, wanted_spans
from hpcconn.export.items import Item, ParcelMatrix, Request, Table
from hpcconn.methods.metrics.table import METRICS
from hpcconn.results import Results
from hpcconn.results.reader import reader


def _test_table(results: Results, **which: str) -> pd.DataFrame:
    table = results.parcel_coupling_test(**which).to_dataframe().dropna().reset_index()
    once = table["parcel_a"] < table["parcel_b"]
    return table if METRICS[which["metric"]].is_directed else table[once]


def parcel_coupling(request: Request) -> Iterator[Item]:
    results = request.results
    for metric in results.parcel_metrics:
        for band, window in wanted_spans(request, metric):
            limits = reader(results).study.bands[band]
            for suffix, names, read in means_and_subjects(
                request, ("parcel_coupling", metric), band, window
            ):
                name = (f"parcel-coupling{suffix}", *names, metric, band, window)
                frame = converted(xr.DataArray.to_pandas, read)
                yield ParcelMatrix(name, frame, metric, limits, METRICS[metric].is_directed)
            for contrast in request.contrasts:
                which = {"contrast": contrast, "metric": metric, "band": band, "window": window}
                name = ("parcel-coupling-test", contrast, metric, band, window)
                yield Table(name, partial(_test_table, results, **which))
