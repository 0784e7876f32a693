"""The findings of tests on sources, on parcels and on pairs of parcels."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hpcconn.results.evidence import Evidence, Place
from hpcconn.results.findings import Finding, Outcome, TestName, direction, link, shares_of
from hpcconn.results.tests import FeatureTest, MapTest, ParcelTest

_NAMED_PARCELS = 3


def _name(test: FeatureTest, analysis: str, part: str = "") -> TestName:
    band, window = (*test.span, "")[:2]
    measure = test.tested.measure or test.tested.name
    return TestName(analysis, test.contrast, measure, band, window, part)


def _finding(test: FeatureTest, analysis: str, where: str, sign: float, **rest: Any) -> Finding:
    name = _name(test, analysis)
    return Finding(
        *name[:5], where, direction(test.results, test.contrast, name.window, sign), **rest
    )


def _bulk(parcels: pd.Series) -> str:
    """The parcels that hold most of a cluster's sources."""
    names = list(parcels[parcels != ""].value_counts().index)
    more = f" and {len(names) - _NAMED_PARCELS} more" if names[_NAMED_PARCELS:] else ""
    return (", ".join(names[:_NAMED_PARCELS]) or "no parcel") + more


def _clusters(
    test: MapTest, analysis: str, seed: str, flow: np.ndarray | None
) -> Iterator[Finding]:
    if not test.is_significant.any():
        return
    parcels, cautions = test.results.sources["parcel"].to_pandas(), tuple(test.cautions)
    for number, row in test.clusters().query("significant").iterrows():
        inside = (test.table["cluster"] == number).to_numpy()
        where, sign = _bulk(parcels[inside]), row["t"]
        if flow is not None and flow[inside].mean() < 0:
            where, sign = link(where, f"the seed {seed}", True), -sign
        elif seed:
            where = link(f"the seed {seed}", where, flow is not None)
        rest = {"p_value": row["p_value"], "cautions": cautions, "number": number}
        points = test.results.sources["mni"].values[inside, None]
        place = Place.of_core(points, test.stored["t"][inside], row["t"])
        yield _finding(test, analysis, where, sign, place=place, **rest, **shares_of(row))


def _map_evidence(test: MapTest) -> Evidence:
    t, p_value, cluster = (test.table[name].to_numpy() for name in ("t", "p_value", "cluster"))
    return Evidence(test.results.sources["mni"].values[:, None], np.sign(t), p_value, cluster)


def of_map(test: MapTest, analysis: str, seed: str = "", flow: np.ndarray | None = None) -> Outcome:
    """With a finding for each significant cluster.

    flow: for an antisymmetric measure, its mean (source,) from the seed, in all that was compared.
    """
    found = list(_clusters(test, analysis, seed, flow))
    return Outcome(_name(test, analysis, seed), found, partial(_map_evidence, test))


def _both_ways(test: ParcelTest, component: int) -> str:
    """Of a component in which some flows rise and others fall."""
    t = test.findings().query(f"component == {component}")["t"]
    sign = 1 if (t > 0).mean() >= 0.5 else -1
    way = direction(test.results, test.contrast, (*test.span, "")[1], sign)
    return f"{way} in {(sign * t > 0).sum():,} of its {len(t):,} flows, and the reverse in the rest"


def _where(test: ParcelTest, row: Mapping[Any, Any]) -> str:
    return row.get("parcel") or link(row["parcel_a"], row["parcel_b"], test.features.has_direction)


def _components(test: ParcelTest, analysis: str) -> Iterator[Finding]:
    strongest = test.findings().drop_duplicates("component").set_index("component")
    cautions = tuple(test.cautions)
    for row in test.components().to_dict("records"):
        where = f"{row['pairs']:,} pairs among {row['parcels']} parcels, most at "
        where = "a component of " + (where if row["pairs"] > 1 else "1 pair, ")
        peak = strongest.loc[row["component"]].to_dict()
        rest = {"p_value": row["p_value"], "cautions": cautions, "number": row["component"]}
        rest |= shares_of(row) | {"place": Place(_where(test, peak), peak["t"])}
        found = _finding(test, analysis, where + ", ".join(row["hubs"]), row["sign"], **rest)
        yield found if row["sign"] else replace(found, direction=_both_ways(test, row["component"]))


def _parcels(test: ParcelTest, analysis: str) -> Iterator[Finding]:
    cautions = tuple(test.cautions)
    for row in test.findings().to_dict("records"):
        where = _where(test, row)
        rest = {"p_value": row["p_value"], "cautions": cautions, "place": Place(where, row["t"])}
        yield _finding(test, analysis, where, row["t"], **rest, **shares_of(row))


def _parcel_evidence(test: ParcelTest) -> Evidence:
    rows = test.rows() if test.flow is None else test.flows(alpha=1)
    names = [_where(test, row) for row in rows.to_dict("records")]
    found = Evidence.by_name(names, rows["t"].to_numpy(), rows["p_value"].to_numpy())
    return replace(found, number=rows["component"].to_numpy()) if "component" in rows else found


def of_parcels(test: ParcelTest, analysis: str, part: str = "") -> Outcome:
    """With a finding for each significant parcel, pair of parcels, or component of such pairs.

    part: what follows each finding's place in brackets, where an analysis has several such tests.
    """
    listed = _components if test.correction == "nbs" else _parcels
    found = list(listed(test, analysis)) if test.is_significant.any() else []
    found = [replace(each, where=f"{each.where} ({part})") for each in found] if part else found
    return Outcome(_name(test, analysis, part), found, partial(_parcel_evidence, test))
