"""Partial coherence between parcels."""

from collections.abc import Iterator, Sequence
from functools import partial, reduce
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from hpcconn import outputs as out
from hpcconn.analyses.partial_coherence.outputs import (
    ESTIMATES,
    PARTIAL_COHERENCE,
    PARTIAL_COHERENCE_TEST,
    SHUFFLE_TEST,
    SHUFFLED,
    fitted_bands,
    tested_contrasts,
)
from hpcconn.analyses.partial_coherence.settings import PartialCoherenceSettings
from hpcconn.errors import InputError
from hpcconn.outputs.items import NamedItems
from hpcconn.results.evidence import Evidence, Place
from hpcconn.results.feature_findings import of_parcels
from hpcconn.results.findings import Finding, Outcome, TestName
from hpcconn.results.format_1 import is_format_1
from hpcconn.results.groups import group_title, subject_groups
from hpcconn.results.labelled import PARCEL_PAIR, Features
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults
from hpcconn.results.tests import ParcelTest

_DEFAULT_ALPHA = 0.05
_SCALARS = ("penalty_on", "penalty_off", "gain", "ridge", "samples", "converged")


def _on_grid(penalties: np.ndarray, deviance: np.ndarray, grid: np.ndarray) -> NamedItems:
    places, padded = np.searchsorted(grid, penalties), np.full((len(grid), len(grid)), np.nan)
    padded[np.ix_(places, places)] = deviance
    return {"deviance": padded, "smallest": penalties[0]}


class PartialCoherenceResults(SharedResults):
    def partial_coherence(self, band: str | None = None) -> xr.Dataset:
        """The fits of one `band`, or else of all, by (subject, condition, band).

        lasso, l2 (..., parcel_a, parcel_b): squared partial coherence. precision: the lasso's
        complex inverse CSD. deviance (..., on, off), penalty_on, penalty_off, gain, converged: as
        from `hpcconn.partial_coherence`. ridge: the L2 loading. samples: their number.
        smallest_penalty: the smallest that this fit searched, which its diagonal took. `on` and
        `off` hold every fit's penalties, and a fit's deviance is NaN below its smallest_penalty.
        connectome (subject, parcel_a, parcel_b): its edges. With shuffles, also
        shuffled_penalty_on, shuffled_penalty_off and shuffled_gain (..., shuffle).
        """
        return self._fits(band, ("lasso", "l2", "precision"))

    def _fits(self, band: str | None, tables: Sequence[str] = ()) -> xr.Dataset:
        """`partial_coherence` with only these `tables`, which are most of its size."""
        names = self._read(out.ATLAS)["names"]
        axes = {
            "subject": self.subjects,
            "condition": self.conditions,
            "band": self._fitted_bands(band),
        }
        keys, shape = list(product(*axes.values())), tuple(map(len, axes.values()))

        def stacked(
            outputs: Sequence[NamedItems], item: str, *dims: str
        ) -> tuple[tuple[str, ...], np.ndarray]:
            values = np.array([output[item] for output in outputs])
            return (*axes, *dims), values.reshape(*shape, *values.shape[1:])

        fits = [self._read(PARTIAL_COHERENCE, *key) for key in keys]
        items = {item: stacked(fits, item, *PARCEL_PAIR) for item in tables}
        items |= {item: stacked(fits, item) for item in _SCALARS}
        grid = np.unique(np.concatenate([fit["penalties"] for fit in fits]))
        searches = [_on_grid(fit["penalties"], fit["deviance"], grid) for fit in fits]
        items["deviance"] = stacked(searches, "deviance", "on", "off")
        items["smallest_penalty"] = stacked(searches, "smallest")
        edges = np.array([fit["connectome"] for fit in fits[:: shape[1] * shape[2]]])
        items["connectome"] = ("subject", *PARCEL_PAIR), edges
        if (settings := self._reader.study.section(PartialCoherenceSettings)) and settings.shuffles:
            controls = [self._read(SHUFFLED, *key) for key in keys]
            items |= {f"shuffled_{i}": stacked(controls, i, "shuffle") for i in _SCALARS[:3]}
        labels = dict.fromkeys(PARCEL_PAIR, names) | dict.fromkeys(("on", "off"), grid)
        return xr.Dataset(items, axes | labels)

    def partial_coherence_summary(self) -> pd.DataFrame:
        """A row for each condition and band: whether the connectome helps in the group.

        Means over subjects of edges_on and edges_off the connectome, of lower_on_edges (whether
        penalty_on < penalty_off) and of gain. With shuffles, also shuffled_lower_on_edges,
        shuffled_gain, and the p_value of the mean gain among the shuffles' mean gains.
        at_smallest is the share of subjects whose two penalties are both their smallest_penalty.
        """
        tables = [self._summarize_fits(band) for band in self._fitted_bands()]
        return pd.concat(tables, ignore_index=True)

    def _group_means(
        self, estimate: str, condition: str | None, band: str | None
    ) -> dict[str, pd.DataFrame]:
        """(parcel, parcel) by `group_title`, from one subject's table at a time."""
        labels, means = (self._choose("condition", condition), find_band(self, band)), {}
        axes = dict.fromkeys(PARCEL_PAIR, self._read(out.ATLAS)["names"])
        for group, subjects in subject_groups(self).items():
            each = (self._read(PARTIAL_COHERENCE, s, *labels)[estimate] for s in subjects)
            mean = self._labelled(reduce(np.add, each) / len(subjects), axes, estimate)
            means[group_title(group, subjects)] = mean.to_pandas()
        return means

    def _summarize_fits(self, band: str) -> pd.DataFrame:
        fits = self._fits(band)
        is_first = (fits["parcel_a"] < fits["parcel_b"]).values
        counts = np.zeros((2, *fits["gain"].shape), int)
        for (row, subject), (column, condition) in product(
            enumerate(self.subjects), enumerate(self.conditions)
        ):
            found = (
                self._read(PARTIAL_COHERENCE, subject, condition, band)["lasso"] > 0
            ) & is_first
            edges = fits["connectome"].values[row]
            counts[:, row, column, 0] = np.sum(found & edges), np.sum(found & ~edges)
        columns = {
            "edges_on": fits["gain"].copy(data=counts[0]),
            "edges_off": fits["gain"].copy(data=counts[1]),
            "lower_on_edges": fits["penalty_on"] < fits["penalty_off"],
            "gain": fits["gain"],
        }
        table = xr.Dataset(columns).mean("subject")
        if "shuffle" in fits.dims:
            lower = fits["shuffled_penalty_on"] < fits["shuffled_penalty_off"]
            table["shuffled_lower_on_edges"] = lower.mean(["subject", "shuffle"])
            table["shuffled_gain"] = fits["shuffled_gain"].mean("subject").mean("shuffle")
            p_values = [[self._shuffle_p(c, band)] for c in self.conditions]
            table["p_value"] = ("condition", "band"), p_values
        table["at_smallest"] = (fits["penalty_off"] == fits["smallest_penalty"]).mean("subject")
        table["converged"] = fits["converged"].all("subject")
        return table.to_dataframe(["condition", "band"]).reset_index()

    def partial_coherence_test(
        self, contrast: str | None = None, band: str | None = None, *, estimate: str = "lasso"
    ) -> xr.Dataset:
        """t, effect_size and p_value (parcel_a, parcel_b) of the estimate "lasso" or "l2".

        The p-values are corrected as in `parcel_test`.
        """
        return estimate_test(self, contrast, band, estimate).dataset

    def _fitted_bands(self, band: str | None = None) -> list[str]:
        every = list(fitted_bands(self._reader.study))
        return every if every and not band else [find_band(self, band)]

    def _shuffle_p(self, condition: str, band: str) -> float:
        if not is_format_1(self._reader.journal):
            return self._read(SHUFFLE_TEST, condition, band)["p_value"]
        from hpcconn.analyses.partial_coherence.estimates import rank_among_shuffles

        fits, shuffled = (
            [self._read(output, subject, condition, band) for subject in self.subjects]
            for output in (PARTIAL_COHERENCE, SHUFFLED)
        )
        return rank_among_shuffles(fits, shuffled)["p_value"]


def find_band(results: PartialCoherenceResults, band: str | None) -> str:
    if not (bands := fitted_bands(reader(results).study)):
        raise InputError("These results have no partial coherence. Add [partial_coherence].")
    return reader(results).choose("band", band, list(bands))


def estimate_test(
    results: PartialCoherenceResults,
    contrast: str | None,
    band: str | None,
    estimate: str = "lasso",
) -> ParcelTest:
    part, choose = (find_band(results, band),), reader(results).choose
    tested = tested_contrasts(reader(results).study)
    if contrast in results.contrasts and contrast not in tested:
        raise InputError(f"{contrast} compares windows, and partial coherence has only one.")
    labels = choose("contrast", contrast, tested), choose("estimate", estimate, ESTIMATES)
    features = Features("parcel pairs", "partial coherence")
    return ParcelTest.read(results, PARTIAL_COHERENCE_TEST, labels, part, features)


def findings(results: PartialCoherenceResults) -> Iterator[Outcome]:
    study = reader(results).study
    for contrast, band, estimate in product(
        tested_contrasts(study), fitted_bands(study), ESTIMATES
    ):
        test = estimate_test(results, contrast, band, estimate)
        yield of_parcels(test, "partial_coherence", estimate)
    if (settings := study.section(PartialCoherenceSettings)) and settings.shuffles:
        alpha = study.statistics.alpha if study.statistics else _DEFAULT_ALPHA
        for condition, band in product(results.conditions, fitted_bands(study)):
            name = TestName("partial_coherence", "", "partial coherence", band, "", condition)
            p_value, where = results._shuffle_p(condition, band), "all parcels"
            helps = f"in {condition}: the connectome > shuffled ones"
            found = Finding(*name[:5], where, helps, p_value, place=Place(where, 1))
            evidence = partial(Evidence.by_name, [where], np.ones(1), np.array([p_value]))
            yield Outcome(name, [found] if p_value <= alpha else [], evidence)
