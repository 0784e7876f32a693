"""The significant bundles and pairs of parcels, as findings."""

from collections.abc import Iterator

from hpcconn.analyses.connectivity.outputs import BUNDLES
from hpcconn.analyses.connectivity.results import ConnectivityResults, parcel_test
from hpcconn.results import findings
from hpcconn.results.findings import Finding
from hpcconn.results.reader import reader


def of_bundles(results: ConnectivityResults) -> Iterator[Finding]:
    stored = reader(results)
    for contrast, measure in stored.tests:
        if not (stored.read(BUNDLES, contrast, *measure)["p_value"] <= stored.alpha).any():
            continue
        table = results.bundles(contrast, **measure.keywords)
        is_directed = stored.has_direction(measure.metric, contrast)
        for row in table.query("significant").reset_index().to_dict("records"):
            first, second = (row[f"parcel_{end}"] or "no parcel" for end in "ab")
            yield Finding(
                "bundles",
                contrast,
                *measure,
                where=findings.link(first, second, is_directed),
                direction=findings.direction(results, contrast, measure.window, row["mass"]),
                p_value=row["p_value"],
                cautions=tuple(table.attrs["cautions"]),
                number=row["bundle"],
                **findings.shares_of(row),
            )


def of_parcels(results: ConnectivityResults) -> Iterator[Finding]:
    for contrast, measure in reader(results).tests:
        yield from findings.of_parcels(parcel_test(results, contrast, measure), "parcels")
