"""The links, the significant bundles and the significant pairs of parcels, as findings."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from hpcconn.analyses.connectivity.bundles.results import oriented, stored_links
from hpcconn.analyses.connectivity.links.results import DIFFUSE, ends_in_mni
from hpcconn.analyses.connectivity.outputs import BUNDLES
from hpcconn.analyses.connectivity.results import ConnectivityResults, parcel_test
from hpcconn.results import feature_findings, findings
from hpcconn.results.evidence import Evidence, Place
from hpcconn.results.findings import Finding, Outcome, TestName
from hpcconn.results.reader import Measure, reader

_GHOST = (
    "this bundle is a ghost of the link {}: most of its effect goes when that link is taken out of "
    "the data. Report the link alone"
)
_FALLS_SHORT = (
    "this bundle falls short of significance when the links are taken out of the data, so it is "
    "not listed as a further link. Treat it as unconfirmed"
)


def _where(row: pd.Series, is_directed: bool) -> str:
    return findings.link(
        row["parcel_a"] or "no parcel", row["parcel_b"] or "no parcel", is_directed
    )


def _places(results: ConnectivityResults, test: tuple[str, ...], count: int) -> list[Place]:
    """Of the first `count` bundles."""
    found, (sources, turned) = reader(results).read(BUNDLES, *test), oriented(results, test)
    bundle, t, signs = found["bundle"], found["t"], turned * found["mass"]
    members = (np.flatnonzero(bundle == number) for number in range(count))
    mni = results.sources["mni"].values
    return [
        Place.of_core(mni[sources[:, each].T], t[each], signs[number])
        for number, each in enumerate(members)
    ]


def _findings(results: ConnectivityResults, contrast: str, measure: Measure) -> Iterator[Finding]:
    """The test's links, and then its significant bundles."""
    table = results.bundles(contrast, **measure.keywords)
    is_directed = reader(results).has_direction(measure.metric, contrast)
    places = _places(results, (contrast, *measure), table["significant"].sum())
    bundles = [
        Finding(
            "bundles",
            contrast,
            *measure,
            where=_where(row, is_directed),
            direction=findings.direction(results, contrast, measure.window, row["mass"]),
            p_value=row["p_value"],
            cautions=tuple(table.attrs["cautions"]),
            number=number,
            place=places[number],
            **findings.shares_of(row.to_dict()),
        )
        for number, (_, row) in enumerate(table.query("significant").iterrows())
    ]
    if not (resolved := stored_links(results, (contrast, *measure))):
        yield from bundles
        return
    links = results.links(contrast, **measure.keywords)
    for number, (_, row) in enumerate(links.iterrows()):
        bundle = bundles[row["bundle"]]
        reach = max(bundle.place.reach, row["radius_a"], row["radius_b"])
        place = Place(ends_in_mni(row)[None], row["sign"], reach)
        where = _where(row, is_directed)
        yield replace(bundle, analysis="links", where=where, number=number, place=place)
    for bundle, link, falls_short in zip(
        bundles, resolved["ghost_of"], resolved["falls_short"], strict=True
    ):
        remarks = [DIFFUSE] * links.attrs["diffuse"] + [_FALLS_SHORT] * bool(falls_short)
        if link >= 0:
            remarks.append(_GHOST.format(_where(links.loc[link], is_directed)))
        yield replace(bundle, cautions=(*remarks, *bundle.cautions))


def _evidence(results: ConnectivityResults, test: tuple[str, ...]) -> Evidence:
    found, (sources, turned) = reader(results).read(BUNDLES, *test), oriented(results, test)
    bundle = found["bundle"]
    if not reader(results).has_direction(test[1], test[0]):
        sources, bundle = np.hstack([sources, sources[::-1]]), np.tile(bundle, 2)
    sign, p_value = np.sign(turned * found["mass"])[bundle], found["p_value"][bundle]
    return Evidence(results.sources["mni"].values[sources.T], sign, p_value, bundle)


def of_bundles(results: ConnectivityResults) -> Iterator[Outcome]:
    stored = reader(results)
    for contrast, measure in stored.tests:
        has_any = (stored.read(BUNDLES, contrast, *measure)["p_value"] <= stored.alpha).any()
        yield Outcome(
            TestName("bundles", contrast, *measure),
            list(_findings(results, contrast, measure)) if has_any else [],
            partial(_evidence, results, (contrast, *measure)),
        )


def of_parcels(results: ConnectivityResults) -> Iterator[Outcome]:
    for contrast, measure in reader(results).tests:
        yield feature_findings.of_parcels(parcel_test(results, contrast, measure), "parcels")
