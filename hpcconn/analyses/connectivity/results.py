"""All-to-all values, and their summaries by source and by parcel."""

import typing
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from hpcconn import outputs as out
from hpcconn.analyses.connectivity.links.results import LinkResults
from hpcconn.analyses.connectivity.outputs import BUNDLES, CONNECTIVITY, PARCEL_TEST, SUMMARY
from hpcconn.analyses.connectivity.parcel_totals import Summary, ratio, totals
from hpcconn.results.atlas_networks import network_means
from hpcconn.results.labelled import Features, Labelled
from hpcconn.results.reader import Measure
from hpcconn.results.tests import ParcelTest
from hpcconn.results.views import narrowed, one_matrix
from hpcconn.store.arrays import Arrays
from hpcconn.store.files import digest_text

if TYPE_CHECKING:
    from dask.typing import Key

    from hpcconn.analyses.connectivity.pair_values import PairValues


def _read(values: "PairValues", start: int, stop: int) -> np.ndarray:
    return values.read(start, stop).reshape(1, 1, 1, 1, -1)


def _ends(grid: Arrays, start: int, stop: int) -> np.ndarray:
    from hpcconn.numerics.pairs import PairGrid

    return grid["kept"][PairGrid.from_arrays(grid).pairs(start, stop)]


class ConnectivityResults(LinkResults):
    def connectivity(self, metric: str | None = None) -> xr.DataArray:
        """Float32 (subject, condition, band, [window,] pair), backed by dask.

        The coordinates source_a < source_b index `sources`. An antisymmetric metric is positive
        where source_a leads. Several windows have the coordinate time, their middles in s.
        Computing an unfinished or damaged part raises IncompleteResults.
        """
        import dask.array

        # Its kernels are slow to import.
        from hpcconn.analyses.connectivity.pair_values import PairReader

        metric, grid = self._reader.metric(metric), self._read(out.GRID)
        self._reader.warn_if_outdated(CONNECTIVITY)
        axes, pairs = self._matrix_axes(), PairReader(self._reader)
        bounds = [(chunk.start, chunk.stop) for chunk in pairs.chunks]
        sizes = tuple(stop - start for start, stop in bounds)

        readers, digests = {}, []
        for block in np.ndindex(*map(len, axes.values()), len(bounds)):
            matrix = [axis[index] for axis, index in zip(axes.values(), block, strict=False)]
            values = pairs.values(metric, matrix, block[-1])
            readers[block] = partial(_read, values, *bounds[block[-1]])
            digests.append(values.digests)
        key = f"{metric}-{digest_text(repr([self.path, digests]))}"
        graph: dict[Key, object] = {(key, *block): (reader,) for block, reader in readers.items()}
        shape = (*((1,) * len(axis) for axis in axes.values()), sizes)
        array = dask.array.Array(graph, key, shape, np.float32)

        key = f"ends-{digest_text(repr([self.path, grid.file.digest, sizes]))}"
        graph = {(key, 0, i): (partial(_ends, grid, *span),) for i, span in enumerate(bounds)}
        ends = dask.array.Array(graph, key, ((2,), sizes), np.int32)
        labelled = self._labelled(array, axes | {"pair": None}, metric)
        if self.windows:
            middles = np.mean(list(self.window_spans.values()), axis=1).round(9)
            labelled = labelled.assign_coords(time=("window", middles))
        return labelled.assign_coords(source_a=("pair", ends[0]), source_b=("pair", ends[1]))

    def parcels(
        self,
        contrast: str | None = None,
        band: str | None = None,
        *,
        condition: str | None = None,
        summary: Summary | None = None,
        normalize: bool | None = None,
        metric: str | None = None,
        window: str | None = None,
    ) -> pd.DataFrame:
        """Parcel by parcel: the t values of the significant bundles, or a condition's group mean.

        summary: "count", "sum", "mean" or "absmax"; by default `parcels.summary` for a contrast,
        and "mean" for a condition. normalize: divide a count or sum by the possible pairs. A
        directed metric reads from row to column.
        """
        contrast, condition = self._reader.contrast_or_condition(contrast, condition)
        matrix = self._reader.measure(metric, band, window, contrast)
        table = self._summarize("parcel", contrast, condition, matrix, summary, normalize)
        names = self._read(out.ATLAS)["names"]
        return pd.DataFrame(table, names, names)

    def degree(
        self,
        contrast: str | None = None,
        band: str | None = None,
        *,
        condition: str | None = None,
        summary: Summary | None = None,
        normalize: bool | None = None,
        metric: str | None = None,
        window: str | None = None,
    ) -> xr.DataArray:
        """(source,): as `parcels`, over each source's pairs. Directed sums are net outflows."""
        contrast, condition = self._reader.contrast_or_condition(contrast, condition)
        matrix = self._reader.measure(metric, band, window, contrast)
        values = self._summarize("source", contrast, condition, matrix, summary, normalize)
        return self._labelled(values, {"source": range(len(values))}, "degree")

    def parcel_connectivity(
        self, metric: str | None = None, *, by_network: bool = False
    ) -> xr.DataArray:
        """(subject, condition, band, [window,] parcel_a, parcel_b): the mean over their pairs.

        by_network: the last two are network_a and network_b, with the mean over the pairs of
        sources within and between the `atlas_networks`.
        """
        metric = self._reader.metric(metric)
        values = self._by_parcels(SUMMARY, metric)
        if not by_network:
            return values
        counts = self._read(SUMMARY, metric, *self._reader.spans[0])["parcel_count"][0]
        symmetry = Features.of_metric("parcel pairs", metric).symmetry
        return network_means(self, values, symmetry, counts)

    def parcel_test(
        self,
        contrast: str | None = None,
        band: str | None = None,
        *,
        metric: str | None = None,
        window: str | None = None,
    ) -> xr.Dataset:
        """t, effect_size and p_value (parcel_a, parcel_b) of `parcel_connectivity`.

        The p-values are corrected over all pairs of parcels, as `parcels.correction` says. With
        "nbs", there is also each pair's component (-1 for none), and the p_value is that of the
        component (NaN for none), which says nothing of the single pair. Significant pairs have a
        spread_share and an amplitude_share, as in `bundles`.
        """
        contrast = self._choose("contrast", contrast)
        measure = self._reader.measure(metric, band, window, contrast)
        return parcel_test(self, contrast, measure).dataset

    def _summarize(
        self,
        level: str,
        contrast: str | None,
        condition: str | None,
        matrix: tuple[str, str, str],
        summary: str | None,
        normalize: bool | None,
    ) -> np.ndarray:
        everything, defaults = self._read(SUMMARY, *matrix), self._reader.study.parcels
        found: dict[str, np.ndarray]
        if condition is not None:
            index = self.conditions.index(condition)
            found = {name: everything[name][index] for name in everything if name.startswith(level)}
            summary = summary or "mean"
        else:
            bundles, atlas = self._read(BUNDLES, str(contrast), *matrix), self._read(out.ATLAS)
            chosen = bundles["p_value"][bundles["bundle"]] <= self._reader.alpha
            pairs, t = bundles["sources"][:, chosen], bundles["t"][chosen]
            antisymmetric = self._reader.has_direction(matrix[0], contrast)
            found = totals(pairs, t, atlas["parcel"], len(atlas["names"]), antisymmetric)
        summary = self._choose("summary", summary or defaults.summary, typing.get_args(Summary))
        if summary == "mean":
            return ratio(found[f"{level}_sum"], found[f"{level}_count"])
        values = found[f"{level}_{summary}"].copy()
        if summary != "absmax" and (defaults.normalize if normalize is None else normalize):
            return ratio(values, everything[f"{level}_count"][0])
        return values


def parcel_values(
    results: ConnectivityResults, measure: Measure, by_network: bool = False
) -> Labelled:
    view = narrowed(results, measure.band, measure.window)
    values = view.parcel_connectivity(measure.metric, by_network=by_network)
    features = Features.of_metric("parcel pairs", measure.metric)
    return Labelled(one_matrix(values, measure.band, measure.window), features)


def parcel_test(results: ConnectivityResults, contrast: str, measure: Measure) -> ParcelTest:
    features = Features.of_metric("parcel pairs", measure.metric)
    test = ParcelTest.read(results, PARCEL_TEST, (contrast, measure.metric), measure[1:], features)
    return test.with_shares(PARCEL_TEST).with_flow(SUMMARY)
