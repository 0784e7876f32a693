"""What there is to export of the coupling between parcels' signals."""

from collections.abc import Iterator
from functools import partial

import xarray as xr

from hpcconn.analyses.regions.results import RegionResults, coupling_test, coupling_values
from hpcconn.export.by_subject import means_and_subjects, wanted_spans
from hpcconn.export.items import Item, ParcelMatrix, Request, Table
from hpcconn.methods.metrics.table import METRICS
from hpcconn.results.reader import reader


def contents(request: Request[RegionResults]) -> Iterator[Item]:
    results = request.results
    for metric in results.parcel_metrics:
        for span in wanted_spans(request, metric):
            limits, is_directed = reader(results).study.bands[span[0]], METRICS[metric].is_directed
            values = partial(coupling_values, results, metric, span)
            for name, read in means_and_subjects(
                request, "parcel-coupling", values, xr.DataArray.to_pandas
            ):
                yield ParcelMatrix((*name, metric, *span), read, metric, limits, is_directed)
            for contrast in reader(results).tested_in(span[1], request.contrasts):
                test = coupling_test(results, contrast, metric, span)
                yield Table(("parcel-coupling-test", contrast, metric, *span), test.rows)
