"""Coupling between parcels' signals."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import xarray as xr

from hpcconn import outputs as out
from hpcconn.analyses.regions.outputs import COUPLING_TEST, PARCEL_COUPLING, PARCEL_SOURCES
from hpcconn.errors import InputError
from hpcconn.results.atlas_networks import network_means
from hpcconn.results.feature_findings import of_parcels
from hpcconn.results.findings import Outcome
from hpcconn.results.labelled import Features, Labelled
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults
from hpcconn.results.tests import ParcelTest
from hpcconn.results.views import narrowed, one_matrix


class RegionResults(SharedResults):
    @property
    def parcel_metrics(self) -> list[str]:
        """The metrics of `parcel_coupling`."""
        return list(self._reader.study.connectivity.parcel_metrics)

    def parcel_coupling(
        self, metric: str | None = None, *, by_network: bool = False
    ) -> xr.DataArray:
        """(subject, condition, band, [window,] parcel_a, parcel_b), between parcels' signals.

        Directed metrics read from parcel_a to parcel_b. The diagonal, and parcels without a
        signal, are NaN. by_network: the last two are network_a and network_b, with the mean over
        the pairs of parcels within and between the `atlas_networks`.
        """
        metric = find_metric(self, metric)
        values = self._by_parcels(PARCEL_COUPLING, metric)
        return network_means(self, values, _features(metric).symmetry) if by_network else values

    def parcel_sources(self) -> xr.DataArray:
        """(subject, band, [window,] parcel): the source that gives its signal; -1 for none."""
        axes, kept = self._matrix_axes(), np.append(self._read(out.GRID)["kept"], -1)
        del axes["condition"]
        find_metric(self, None)
        if self._reader.study.has_components:
            raise InputError(
                "These parcels' signals are components of all their sources. "
                "parcel_signals() gives them."
            )
        chosen = [self._read(PARCEL_SOURCES, *n)["source"] for n in product(*axes.values())]
        values = kept[chosen].reshape(*map(len, axes.values()), -1)
        return self._labelled(values, axes | {"parcel": self._read(out.ATLAS)["names"]}, "source")

    def parcel_coupling_test(
        self,
        contrast: str | None = None,
        band: str | None = None,
        *,
        metric: str | None = None,
        window: str | None = None,
    ) -> xr.Dataset:
        """t, effect_size and p_value (parcel_a, parcel_b) of `parcel_coupling`.

        The p-values and the other variables are as in `parcel_test`.
        """
        contrast, metric = self._choose("contrast", contrast), find_metric(self, metric)
        return coupling_test(
            self, contrast, metric, self._reader.span(band, window, contrast)
        ).dataset


def find_metric(results: RegionResults, name: str | None) -> str:
    """By default, the first."""
    if not (metrics := results.parcel_metrics):
        raise InputError("These results have none: set connectivity.parcel_metrics, and run.")
    return reader(results).choose("parcel metric", name or metrics[0], metrics)


def _features(metric: str) -> Features:
    return Features.of_metric("parcel pairs", metric, f"{metric} between parcels")


def coupling_values(
    results: RegionResults, metric: str, span: tuple[str, str], by_network: bool = False
) -> Labelled:
    values = narrowed(results, *span).parcel_coupling(metric, by_network=by_network)
    return Labelled(one_matrix(values, *span), _features(metric))


def coupling_test(
    results: RegionResults, contrast: str, metric: str, span: tuple[str, str]
) -> ParcelTest:
    test = ParcelTest.read(results, COUPLING_TEST, (contrast, metric), span, _features(metric))
    return test.with_shares(COUPLING_TEST).with_flow(PARCEL_COUPLING)


def findings(results: RegionResults) -> Iterator[Outcome]:
    for contrast, metric in product(results.contrasts, results.parcel_metrics):
        for span in reader(results).spans_of(contrast):
            yield of_parcels(coupling_test(results, contrast, metric, span), "parcel_coupling")
