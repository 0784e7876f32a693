"""The stored test of a `Labelled`, with its direction and its cautions.

Figures, the report and the exports take all three from here.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from hpcconn import outputs as out
from hpcconn.config.statistics import ParcelCorrection
from hpcconn.outputs.output import FeatureKind, Output, Part
from hpcconn.results.atlas_networks import with_networks
from hpcconn.results.labelled import PARCEL_PAIR, Features
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults

_STORED = ("t", "effect_size", "p_value", "component")
_HUBS = 3


def correction_words(results: SharedResults, kind: FeatureKind = "parcel pairs") -> str:
    """What follows "The p-values are" for a test on parcels or on their pairs."""
    settings = reader(results).study.parcels
    over = "over all parcels" if kind == "parcels" else "over all pairs of parcels"
    if settings.correction_of(kind) == "fdr":
        return f"adjusted for the false discovery rate {over}"
    if settings.correction_of(kind) == "nbs":
        return (
            f"corrected {over} by the network-based statistic, at a threshold of t = "
            f"{settings.nbs_threshold:g}"
        )
    instead = ", since the network-based statistic needs pairs" * (settings.correction == "nbs")
    return f"corrected {over} by the largest t{instead}"


@dataclass(frozen=True)
class FeatureTest:
    """One contrast, in one band and window, which are its `span`.

    shares: for coupling between sources, as from `Reader.shares`.
    """

    results: SharedResults
    contrast: str
    tested: Features
    stored: Part
    span: tuple[str, ...]
    shares: pd.DataFrame | None = None

    @classmethod
    def read(
        cls,
        results: SharedResults,
        output: Output,
        labels: tuple[str, ...],
        part: tuple[str, ...],
        tested: Features,
    ) -> Self:
        """`labels` name the task, and start with the contrast. `part` is among `output.parts`."""
        found = reader(results).read(output, *labels)
        number = output.parts_of(reader(results).study, labels[0]).index(part)
        return cls(results, labels[0], tested, Part(found, number), part)

    def with_shares(self, output: Output, seed: str = "") -> Self:
        """`output` is the one that it was read from."""
        labels = self.contrast, self.tested.measure, seed, *self.span
        return replace(self, shares=reader(self.results).shares(output, *labels))

    @property
    def features(self) -> Features:
        """The statistic's features. F has no sign, so it is the same for a swapped pair."""
        if self.tested.symmetry == "antisymmetric" and not self.is_signed:
            return replace(self.tested, symmetry="symmetric")
        return self.tested

    @property
    def is_signed(self) -> bool:
        return not reader(self.results).is_f_test(self.contrast)

    @property
    def statistic(self) -> str:
        return reader(self.results).statistic(self.contrast)

    def compared(self, values: Output, *labels: str) -> np.ndarray:
        """(window, subject, condition, ...): the `subject_means` that were tested.

        `labels` name an output of `values`, but for its band and window.
        """
        stored, model = reader(self.results), reader(self.results).contrasts[self.contrast]
        subjects = [*map(stored.subjects.index, model["subjects"])]
        conditions = [*map(stored.conditions.index, model["weights"])]
        band, windows = self.span[0], stored.compared_windows(self.contrast, self.span[1])
        outputs = (stored.read(values, *labels, band, window) for window in windows)
        return np.array([each.columns("subject_means", conditions)[subjects] for each in outputs])

    @property
    def n(self) -> int:
        return reader(self.results).n_subjects(self.contrast)

    @property
    def effect_size_kind(self) -> str:
        return reader(self.results).effect_size_kind(self.contrast)

    @property
    def cautions(self) -> list[str]:
        return reader(self.results).threats(self.contrast, self.tested, self.span)


class MapTest(FeatureTest):
    """On the sources, by clusters."""

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row a source: t, cluster, and its mass, p_value and any shares."""
        columns = {"t": self.stored["t"], "cluster": (cluster := self.stored["cluster"])}
        for name in ("mass", "p_value", "threshold"):
            if name in self.stored:
                columns[name] = np.append(self.stored[name], np.nan)[cluster]
        if self.shares is not None:
            columns |= {name: of.to_numpy() for name, of in self.shares.reindex(cluster).items()}
        return reader(self.results).with_f(
            pd.DataFrame(columns).rename_axis("source"), self.contrast
        )

    @property
    def is_significant(self) -> np.ndarray:
        """(source,)"""
        return self.table["p_value"].to_numpy() <= reader(self.results).alpha

    def clusters(self) -> pd.DataFrame:
        """A row for each, with its peak, the clearest first."""
        inside, sources = self.table[self.table["cluster"] >= 0], self.results.sources
        peaks = inside["t"].abs().groupby(inside["cluster"]).idxmax().to_numpy(int)
        table = self.table.loc[peaks].reset_index().set_index("cluster")
        table.insert(0, "size", inside["cluster"].value_counts())
        table["significant"] = self.is_significant[peaks]
        table["parcel"] = sources["parcel"].values[peaks]
        table[["x", "y", "z"]] = sources["mni"].values[peaks]
        table["n"] = self.n
        return table.sort_values("p_value", kind="stable")


@dataclass(frozen=True)
class ParcelTest(FeatureTest):
    """On parcels or their pairs, under `parcels.correction`.

    flow: for an antisymmetric measure, its mean (parcel_a, parcel_b) in all that was compared.
    """

    flow: np.ndarray | None = None

    def with_flow(self, values: Output) -> Self:
        """`values` has the `subject_means` that were tested, by metric, band and window."""
        if self.features.symmetry != "antisymmetric":
            return self
        return replace(self, flow=self.compared(values, self.tested.measure).mean(axis=(0, 1, 2)))

    @property
    def correction(self) -> ParcelCorrection:
        return reader(self.results).study.parcels.correction_of(self.tested.kind)

    @property
    def correction_words(self) -> str:
        return correction_words(self.results, self.tested.kind)

    @cached_property
    def dataset(self) -> xr.Dataset:
        """t, effect_size, p_value, any component and any shares, by parcel or (parcel_a, parcel_b).

        Its attributes are the effect_size_kind, n (the number of subjects) and the correction.
        """
        dims = PARCEL_PAIR if self.tested.kind == "parcel pairs" else ("parcel",)
        stored = (each for each in _STORED if each in self.stored)
        items = {name: (dims, self.stored[name].copy()) for name in stored}
        names = reader(self.results).read(out.ATLAS)["names"]
        if self.shares is not None:
            for name, of_cells in self.shares.reindex(range(len(names) ** 2)).items():
                table = of_cells.to_numpy().reshape(len(names), -1)
                is_two_way = self.tested.symmetry == "directed"
                items[name] = dims, table if is_two_way else np.fmax(table, table.T)
        about = {
            "effect_size_kind": self.effect_size_kind,
            "n": self.n,
            "correction": self.correction,
        }
        dataset = xr.Dataset(items, dict.fromkeys(dims, names), about)
        return reader(self.results).with_f(dataset, self.contrast)

    @property
    def is_significant(self) -> np.ndarray:
        """In the shape of `dataset`."""
        return self.stored["p_value"] <= reader(self.results).alpha

    def rows(self) -> pd.DataFrame:
        """All that were tested. A pair with a direction is there both ways, and any other once."""
        return self._rows(np.isfinite(self.stored["t"]))

    def findings(self) -> pd.DataFrame:
        """The significant rows, each parcel or pair once, the clearest first."""
        alpha = reader(self.results).alpha
        rows = self._rows(self.is_significant) if self.flow is None else self.flows(alpha)
        return rows.iloc[np.lexsort((-rows["t"].abs(), rows["p_value"]))]

    def components(self) -> pd.DataFrame:
        """Under the network-based statistic, a row for each significant one, the clearest first.

        Its numbers of pairs and parcels, its hubs (the parcels with most of its pairs), its sign
        (0 where some flows rise and others fall), its p_value, and its pairs' median shares.
        """
        found, rows = self.findings(), []
        shares = [name for name in found if name.endswith("_share")]
        for number, pairs in found.groupby("component", sort=False):
            hubs = pairs[list(PARCEL_PAIR)].stack().value_counts(sort=False)
            hubs = hubs.sort_values(ascending=False, kind="stable").index.tolist()
            sign = int(np.sign(pairs["t"]).mean())
            row = [number, len(pairs), len(hubs), hubs[:_HUBS], sign, pairs["p_value"].iloc[0]]
            rows.append(row + [pairs[name].dropna().median() for name in shares])
        columns = ["component", "pairs", "parcels", "hubs", "sign", "p_value", *shares]
        return pd.DataFrame(rows, columns=columns)

    def links(self) -> pd.DataFrame:
        """(parcel_a, parcel_b): the t of the `findings`, and NaN elsewhere."""
        names, rows = self.dataset["parcel_a"].values, self.findings()
        table = rows.pivot(index="parcel_a", columns="parcel_b", values="t")
        return table.reindex(index=names, columns=names).astype(float)

    def flows(self, alpha: float) -> pd.DataFrame:
        """Each pair that reaches `alpha`, the way of the flow that exists, rising or falling."""
        flow = self.flow
        assert flow is not None
        p_value = np.fmin(self.stored["p_value"], self.stored["p_value"].T)  # one tail has one way
        is_forward = (flow > 0) | ((flow == 0) & (self.stored["t"] > 0))
        chosen = is_forward & (p_value <= alpha)
        rows = self._rows(chosen).assign(p_value=p_value[chosen])
        if "component" in rows:
            component = self.stored["component"]
            rows["component"] = np.maximum(component, component.T)[chosen]
        return rows

    def _rows(self, chosen: np.ndarray) -> pd.DataFrame:
        if self.tested.kind == "parcel pairs" and not self.features.has_direction:
            chosen = np.triu(chosen)
        rows = with_networks(
            self.results, self.dataset.to_dataframe()[chosen.ravel()].reset_index()
        )
        return rows.assign(effect_size_kind=self.effect_size_kind, n=self.n)
