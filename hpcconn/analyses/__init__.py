"""The analyses of a study: a folder each, with one record.

Shared code reaches an analysis only through `ANALYSES`.
"""

from collections.abc import Callable, Iterable
from importlib import import_module
from typing import Any

from hpcconn.analyses.record import Analysis

# In the order of the report
_FOLDERS = [
    "hypotheses",
    "connectivity",
    "regions",
    "seeds",
    "networks",
    "partial_coherence",
    "power",
    "rhythms",
    "sweep",
    "sensitivity",
    "shares",
    "variances",
    "handover",
]
ANALYSES: list[Analysis] = [import_module(f"{__name__}.{name}").ANALYSIS for name in _FOLDERS]


def loaded(parts_of: Callable[[Analysis], Iterable[str]]) -> list[Any]:
    """One kind of part of every analysis, as in `loaded(lambda analysis: analysis.planners)`."""
    return [analysis.load(part) for analysis in ANALYSES for part in parts_of(analysis)]
