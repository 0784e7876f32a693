"""Follows each finding of any variant through all the others."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hpcconn.results.findings import Finding, Outcome, TestName

ANYWHERE = "anywhere"


@dataclass(frozen=True)
class Followed:
    """`p_values` are by variant, and NaN in one that lacks the test, or the parcel."""

    test: TestName
    where: str
    direction: str
    p_values: list[float]


def _follow_test(test: TestName, outcomes: Sequence[Outcome | None]) -> Iterator[Followed]:
    evidence = [outcome.evidence() if outcome else None for outcome in outcomes]
    # By variant: the analysis and the number of each result that has a row by now
    listed: list[set[tuple[str, int]]] = [set() for _ in outcomes]

    def row(finding: Finding, home: int) -> Followed:
        p_values = []
        for variant, each in enumerate(evidence):
            there = each.results_at(finding.place) if each else {}
            if variant != home:
                listed[variant] |= {(finding.analysis, number) for number in there}
            is_tested = each and each.has(finding.place)
            p_values.append(min(there.values(), default=1.0) if is_tested else np.nan)
        p_values[home] = finding.p_value
        named = test._replace(analysis=finding.analysis)
        return Followed(named, finding.where, finding.direction, p_values)

    for variant, (outcome, each) in enumerate(zip(outcomes, evidence, strict=True)):
        for finding in outcome.findings if outcome else ():
            assert each
            results = {(finding.analysis, number) for number in each.results_at(finding.place)}
            if not results & listed[variant]:
                yield row(finding, variant)
    if not any(outcome and outcome.findings for outcome in outcomes):
        yield Followed(test, ANYWHERE, "", [e.smallest_p if e else np.nan for e in evidence])


def follow(variants: Sequence[dict[TestName, Outcome]]) -> list[Followed]:
    """The stated study is the first variant. Its clearest findings come first.

    A test that has no finding in any variant gets one row, with its smallest p.
    """
    tests = dict.fromkeys(test for outcomes in variants for test in outcomes)
    rows = [row for t in tests for row in _follow_test(t, [each.get(t) for each in variants])]
    return sorted(
        rows, key=lambda row: (row.where == ANYWHERE, np.nan_to_num(row.p_values[0], nan=2))
    )
