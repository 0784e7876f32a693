"""Opening a results folder."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcconn import analyses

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


def open_results(path: str | Path) -> Results:
    """Open a results folder, wherever it has been moved. The study file is not needed."""
    return Results(path)
