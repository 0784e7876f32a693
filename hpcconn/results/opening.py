"""Opening a results folder."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from hpcconn import analyses
from hpcconn.errors import note
from hpcconn.results.features import FeatureSet, chosen_sets, feature_rows, joined, participants
from hpcconn.results.findings import Finding, Outcome, findings_table
from hpcconn.results.shared import SharedResults

Names = str | Sequence[str] | None

if TYPE_CHECKING:  # which cannot follow a class that is made at run time
    _WithAnalyses = Any
else:
    _ACCESSORS = analyses.loaded(lambda analysis: analysis.accessors)
    _WithAnalyses = type("_WithAnalyses", tuple(_ACCESSORS), {})


class Results(_WithAnalyses):
    """The results of the latest run in one folder. Nothing is read until it is asked for.

    `contrast`, `band` and `window` may be left out where the study has only one, and `metric`
    for the first of `connectivity.metrics`. What is unfinished or damaged raises
    IncompleteResults.
    """

    def findings(self) -> pd.DataFrame:
        """A row for every significant result of every analysis.

        Links without a caution lead, and otherwise the clearest come first.
        analysis: "links", "hypotheses", "bundles", "parcels" (of `parcel_test`), "parcel_coupling",
        "seeds", "power", "relative_power", "rhythms" or "partial_coherence". n: its subjects.
        contrast, metric, band and window name the test.
        where: the parcels; "a to b" is the flow that exists. direction: which way it changes.
        p_value: corrected within its test, and as `statistics.correct` says. cautions: what else
        could have made this row, as sentences; "" if nothing is known. number: of the link, bundle,
        cluster or component. spread_share and amplitude_share: as in `bundles`. A link has the
        p_value and the shares of its bundle.
        """
        return findings_table(self, every_finding(self))

    def features(
        self,
        *,
        analysis: Names = None,
        metric: Names = None,
        band: Names = None,
        window: Names = None,
        subject: Names = None,
        condition: Names = None,
    ) -> pd.DataFrame:
        """One long table of each subject's values by parcel or pair of parcels.

        The columns are subject, condition, analysis, metric, band, window, parcel_a, parcel_b and
        value, and then those of `study.participants`. analysis: "parcels" (of
        `parcel_connectivity`), "parcel_coupling", "seeds", "networks", "partial_coherence",
        "power", "rhythms" or, for the hypotheses, "regions", "region_coupling" and "region_power".
        A symmetric pair is there once, and a directed one both ways, from parcel_a to parcel_b. A
        label that does not apply is "". Each argument keeps one name, or several.

        An atlas with networks adds the columns network_a and network_b, and the analyses
        "parcels_by_network" and "parcel_coupling_by_network", whose parcels are networks.
        """
        asked = {"analysis": analysis, "metric": metric, "band": band, "window": window}
        asked |= {"subject": subject, "condition": condition}
        only = {
            kind: [names] if isinstance(names, str) else list(names)
            for kind, names in asked.items()
            if names is not None
        }
        sets = chosen_sets(self, every_feature_set(self), only)
        people, problem = participants(self)
        if problem:
            note(problem)
        return joined(feature_rows(self, sets, only, people))


def every_outcome(results: SharedResults) -> Iterator[Outcome]:
    for listed in analyses.loaded(lambda analysis: analysis.findings):
        yield from listed(results)


def every_finding(results: SharedResults) -> Iterator[Finding]:
    return (finding for outcome in every_outcome(results) for finding in outcome.findings)


def every_feature_set(results: SharedResults) -> Iterator[FeatureSet]:
    for listed in analyses.loaded(lambda analysis: analysis.features):
        yield from listed(results)


def open_results(path: str | Path) -> Results:
    """Open a results folder, wherever it has been moved. The study file is not needed."""
    return Results(path)
