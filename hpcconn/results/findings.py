"""Every significant result of every analysis, in one form."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hpcconn.methods.metrics.table import METRICS
from hpcconn.outputs.cautions import POWER
from hpcconn.results.cautions import study_cautions
from hpcconn.results.evidence import Evidence, Place
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults

# Above these, a finding gets its caution. Most true changes of coupling lie far below.
_SUSPECT = {"spread_share": 0.3, "amplitude_share": 0.5}
SHARE_CAUTIONS = {
    "spread_share": "field spread alone would give over 30% of this effect, so it may be a change "
    "in power and not in coupling. Check it with residual_coherence or imaginary_coherence",
    "amplitude_share": "power also changes at its ends, enough to explain over half of this effect "
    "with unchanged coupling. Report it as a change of measured coupling, beside that of power",
}
GHOST = (
    "a change of power could explain a finding of this contrast that is at least as clear, and "
    "such a change brings ghosts of either sign whose shares are low. Trust this one only if it "
    "lies away from the clusters of power"
)
_UNDECIDED = 0.7  # an amplitude share
_NO_SHARES = (
    "these results are from before hpcconn 1.2, which has the amplitude share and more checks of "
    "confounds. Run the study again"
)


@dataclass(frozen=True)
class Finding:
    """A row of `results.findings()`. `cautions` are those of its test; the table adds the rest."""

    analysis: str
    contrast: str
    metric: str
    band: str
    window: str
    where: str
    direction: str
    p_value: float
    cautions: tuple[str, ...] = ()
    number: int | None = None
    spread_share: float = np.nan
    amplitude_share: float = np.nan
    place: Place = field(kw_only=True, compare=False)


class TestName(NamedTuple):
    """`part` tells tests apart that agree in the rest, as those of two seeds do."""

    analysis: str
    contrast: str
    metric: str
    band: str
    window: str
    part: str = ""


@dataclass(frozen=True)
class Outcome:
    """One test's `findings`, and a function that reads all its `evidence`."""

    test: TestName
    findings: list[Finding]
    evidence: Callable[[], Evidence]


def direction(results: SharedResults, contrast: str, window: str, sign: float) -> str:
    """Which way a contrast's effect goes, in the study's words."""
    study = reader(results).study
    asked, weights = study.contrasts[contrast], study.weights(contrast)
    if asked.is_f_test:
        differs = f"differs between {', '.join(asked.any_of or asked.groups or ())}"
        return f"the change from {asked.reference} {differs}" if asked.windows else differs
    sides = [[name for name in weights if side * weights[name] > 0] for side in (1, -1)]
    first, second = (", ".join(side) if len(side) < 2 else f"({', '.join(side)})" for side in sides)
    relation = ">" if sign > 0 else "<"
    change = f"{window} minus {asked.reference}: " if asked.windows else ""
    within = "" if len(study.conditions) == 1 else f"in {first}: "
    if abs(sum(asked.weights.values())) > 1e-6:  # so its sides are not compared
        terms = " + ".join(f"{weight:g} {name}" for name, weight in weights.items())
        within, second = f"in {terms.replace('+ -', '- ')}: ", ""
    if not asked.column:
        if asked.windows and not second:
            return f"{within}{window} {relation} {asked.reference}"
        return f"{change}{first or 0} {relation} {second}"
    between = f"{'rises' if sign > 0 else 'falls'} with {asked.column}"
    if asked.groups:
        between = f"{asked.groups[0]} {relation} {asked.groups[1]}"
    return (f"{first or 0} minus {second}: " if second else within) + change + between


def link(first: str, second: str, is_directed: bool) -> str:
    return f"{first} {'to' if is_directed else 'and'} {second}"


def is_suspect(rows: Any, share: str) -> Any:
    """Whether this `share` of a row, or of each of a table's rows, is high enough for a caution."""
    return rows[share] > _SUSPECT[share]


def shares_of(row: Mapping[Any, Any]) -> dict[str, Any]:
    return {name: row[name] for name in SHARE_CAUTIONS if name in row}


def with_all_cautions(results: SharedResults, findings: Iterable[Finding]) -> list[dict[str, Any]]:
    """Rows with a list of all the `cautions` that bear on each.

    Links without a caution lead, and otherwise the clearest come first.
    """
    stored, rows = reader(results), []
    findings = sorted(findings, key=lambda finding: finding.p_value)
    shared = study_cautions(results) if findings else []
    undecided: dict[tuple[str, ...], float] = {}  # the smallest p, by contrast, band and window
    for each in findings:
        if each.amplitude_share > _UNDECIDED:
            undecided.setdefault((each.contrast, each.band, each.window), each.p_value)
    for each in findings:
        texts = [text for name, text in SHARE_CAUTIONS.items() if is_suspect(vars(each), name)]
        clearest = undecided.get((each.contrast, each.band, each.window), np.inf)
        if not texts and np.isfinite(each.amplitude_share) and clearest <= each.p_value:
            texts.append(GHOST)
        texts += each.cautions
        is_of_spectra = each.metric in METRICS or each.metric == POWER
        span = (each.band, each.window) if is_of_spectra else ()
        texts += [c.text for c in shared if c.bears_on(each.contrast, each.metric, span)]
        texts += [
            correction.message.removesuffix(".")
            for correction in stored.corrections
            if correction.metric in ("", each.metric)
        ]
        if is_of_spectra and not stored.has_shares:
            texts.append(_NO_SHARES)
        n = stored.n_subjects(each.contrast) if each.contrast else len(stored.subjects)
        rows.append(vars(each) | {"cautions": list(dict.fromkeys(texts)), "n": n})
    return sorted(rows, key=lambda row: row["analysis"] != "links" or bool(row["cautions"]))


def findings_table(results: SharedResults, findings: Iterable[Finding]) -> pd.DataFrame:
    rows = [
        row | {"cautions": " ".join(f"{text[0].upper()}{text[1:]}." for text in row["cautions"])}
        for row in with_all_cautions(results, findings)
    ]
    columns = [each.name for each in fields(Finding) if each.name != "place"]
    table = pd.DataFrame(rows, columns=[*columns, "n"])
    return table.astype(
        {"number": "Int64", "n": int} | dict.fromkeys(["p_value", *SHARE_CAUTIONS], float)
    )
