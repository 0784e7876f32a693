"""The bundles of each test, their pairs, and their null."""

import numpy as np
import pandas as pd
import xarray as xr

from hpcconn import outputs as out
from hpcconn.analyses.connectivity.outputs import BUNDLES, EFFECTS, LINKS
from hpcconn.config.statistics import each_threshold
from hpcconn.methods.metrics.table import of_the_csd
from hpcconn.results.labelled import Features
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults
from hpcconn.statistics.designs import p_values
from hpcconn.store.arrays import Arrays


class BundleResults(SharedResults):
    def bundles(
        self,
        contrast: str | None = None,
        band: str | None = None,
        *,
        metric: str | None = None,
        window: str | None = None,
        min_size: int = 1,
    ) -> pd.DataFrame:
        """A row for each bundle of at least `min_size` pairs, the clearest first.

        size, mass (the sum of t), p_value, significant, n (subjects); its forming threshold;
        parcel_a and parcel_b, where most of each end lies (for a directed metric, a leads b in
        the flow that exists, and the mass is negative where that flow falls);
        parcels, all that it touches; x_a, y_a, z_a, x_b, y_b and z_b, the MNI152 coordinates in
        mm of those ends in its pair with the largest |t|; and peak_parcel_a and peak_parcel_b,
        where those two points lie, which need not be where most of the bundle does.

        For significant bundles and the 200 clearest also: effect_size, of the subjects' means,
        which is too large since the pairs were selected for it, as effect_size_kind says;
        spread_share, the part of the effect that uncoupled sources of the same powers would give
        (NaN for metrics that field spread cannot cause); power_t_a, power_t_b and power_p, the
        same contrast on log power at the two ends, with the smaller uncorrected p; and
        power_differs, whether that is at or below alpha. For significant bundles also
        amplitude_share, the most of the effect that the change of power at its ends could explain.

        ghost_of: the row of `links` that explains a significant bundle away, if one does.

        `attrs["cautions"]` lists the confounds that threaten the contrast.
        """
        name = self._reader.test(contrast, metric, band, window)
        found, effects = self._read(BUNDLES, *name), self._read(EFFECTS, *name)
        bundle, n_bundles = found["bundle"], len(found["mass"])
        sources, sign = oriented(self, name)
        table = pd.DataFrame({"size": np.bincount(bundle), "mass": sign * found["mass"]})
        table["p_value"] = found["p_value"]
        table["significant"] = table["p_value"] <= self._reader.alpha

        atlas = self._read(out.ATLAS)
        names, n_names = np.array(["", *atlas["names"]]), len(atlas["names"]) + 1
        ends = atlas["parcel"][sources]
        codes = bundle.astype(np.int64) * n_names + ends + 1
        for column, end in zip(("parcel_a", "parcel_b"), codes, strict=True):
            present, counts = np.unique(end, return_counts=True)
            ranked = present[np.lexsort((-counts, present % n_names == 0, present // n_names))]
            table[column] = names[
                ranked[np.unique(ranked // n_names, return_index=True)[1]] % n_names
            ]
        touched: list[list[str]] = [[] for _ in range(n_bundles)]
        for code in np.unique(codes[ends >= 0]):
            touched[code // n_names].append(names[code % n_names])
        table["parcels"] = [", ".join(parcels) for parcels in touched]

        table["effect_size"] = pd.Series(effects["effect_size"])
        table["power_t_a"], table["power_t_b"] = map(pd.Series, effects["power_t"])
        table["power_p"] = pd.Series(effects["power_p"].min(axis=0))
        table["power_differs"] = table["power_p"] <= self._reader.alpha
        table = table.join(self._reader.shares(BUNDLES, *name[:2], "", *name[2:]))
        assert self._reader.study.statistics
        thresholds = np.array(each_threshold(self._reader.study.statistics.threshold))
        table["threshold"] = thresholds[found.get("level", 0)]
        by_strength = np.lexsort((-np.abs(found["t"]), bundle))
        strongest = by_strength[np.unique(bundle[by_strength], return_index=True)[1]]
        for end, peaks in zip("ab", sources[:, strongest], strict=True):
            table[[f"{axis}_{end}" for axis in "xyz"]] = self.sources["mni"].values[peaks]
        for end, peaks in zip("ab", ends[:, strongest], strict=True):
            table[f"peak_parcel_{end}"] = names[peaks + 1]
        kind = f"{self._reader.effect_size_kind(name[0])}, selected"
        table["effect_size_kind"] = np.where(table["effect_size"].notna(), kind, "")
        table["n"] = self._reader.n_subjects(name[0])
        resolved = stored_links(self, name)
        ghost_of = pd.Series(resolved["ghost_of"] if resolved else [], dtype="Int64")
        table["ghost_of"] = ghost_of[ghost_of >= 0]
        table.attrs["cautions"] = self._reader.threats(
            name[0], Features.of_metric("sources", name[1]), name[2:]
        )
        table.attrs["effect_size"] = effects["effect_size_name"]
        return table[table["size"] >= min_size].rename_axis("bundle")

    def bundle_pairs(
        self,
        contrast: str | None = None,
        band: str | None = None,
        *,
        metric: str | None = None,
        window: str | None = None,
        min_size: int = 1,
    ) -> pd.DataFrame:
        """A row for each pair beyond the threshold: bundle, source_a, source_b, t and p_value.

        The p-value is the bundle's, and the index is the pair's place in `connectivity()`. A
        directed metric adds source_from and source_to. In an F test, t is the root of a column F.
        """
        name = self._reader.test(contrast, metric, band, window)
        found = self._read(BUNDLES, *name)
        bundle, sources = found["bundle"], found["sources"]
        columns = {"bundle": bundle, "source_a": sources[0], "source_b": sources[1]}
        columns |= {"t": found["t"], "p_value": found["p_value"][bundle]}
        if self._reader.has_direction(name[1], name[0]):
            directed, _ = oriented(self, name)
            columns |= {"source_from": directed[0], "source_to": directed[1]}
        table = pd.DataFrame(columns, pd.Index(found["pair"], name="pair"))
        table = self._reader.with_f(table, name[0])
        return table[np.bincount(bundle)[bundle] >= min_size].sort_values("bundle", kind="stable")

    def bundle_means(
        self,
        contrast: str | None = None,
        band: str | None = None,
        *,
        metric: str | None = None,
        window: str | None = None,
    ) -> xr.DataArray:
        """(subject, condition, bundle): the mean over the pairs of bundles with an effect_size.

        The pairs were chosen for their effect, so these overstate it. A contrast of windows has
        its two as a dimension `window`, after `condition`.
        """
        name = self._reader.test(contrast, metric, band, window)
        means, model = self._read(EFFECTS, *name)["means"], self._reader.contrasts[name[0]]
        axes = {"subject": model["subjects"], "condition": list(model["weights"])}
        if len(windows := self._reader.compared_windows(name[0], name[3])) > 1:
            means, axes["window"] = np.stack(np.split(means, 2, axis=1), axis=2), windows
        return self._labelled(means.copy(), axes | {"bundle": range(means.shape[-1])}, name[1])

    def null(
        self,
        contrast: str | None = None,
        band: str | None = None,
        *,
        metric: str | None = None,
        window: str | None = None,
    ) -> np.ndarray:
        """The largest absolute mass of each permutation, the observed arrangement first.

        With several thresholds, it is (threshold, permutation).
        """
        return self._read(BUNDLES, *self._reader.test(contrast, metric, band, window))[
            "maxima"
        ].copy()


def stored_links(results: BundleResults, test: tuple[str, ...]) -> Arrays | None:
    """None for a coupling of envelopes, and in results from before release 1.2."""
    stored = reader(results)
    has_links = stored.journal.study["axes"].get("has_links") and of_the_csd(test[1])
    return stored.read(LINKS, *test) if has_links else None


def cell_means(
    results: BundleResults, test: tuple[str, ...]
) -> tuple[np.ndarray, dict[str, float]]:
    """`bundle_means` as (subject, cell, bundle), and each cell's weight by its name."""
    stored = reader(results)
    weights, windows = (
        stored.contrasts[test[0]]["weights"],
        stored.compared_windows(test[0], test[3]),
    )
    if len(windows) > 1:
        weights = {
            window if len(weights) == 1 else f"{condition}, {window}": sign * weight
            for window, sign in zip(windows, (1, -1), strict=True)
            for condition, weight in weights.items()
        }
    return stored.read(EFFECTS, *test)["means"], weights


def oriented(results: BundleResults, test: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's sources (2, pair), from its bundle's end a to its end b, and the factor
    (bundle,) on each stored mass: -1 for a flow that falls.
    """
    found = reader(results).read(BUNDLES, *test)
    is_lost = np.zeros(len(found["mass"]), bool)
    if reader(results).has_direction(test[1], test[0]):
        described = reader(results).read(EFFECTS, *test).get("is_lost", [])
        is_lost[: len(described)] = described
    swapped, sources = found["swapped"] ^ is_lost[found["bundle"]], found["sources"]
    return np.where(swapped, sources[::-1], sources), np.where(is_lost, -1, 1)


def p_of_null(results: BundleResults, test: tuple[str, ...]) -> np.ndarray:
    """(threshold, permutation): the p of a bundle with each of the null's masses."""
    found = reader(results).read(BUNDLES, *test)
    if "null_p" in found:
        return found["null_p"]
    return p_values(found["maxima"], found["maxima"])[None]
