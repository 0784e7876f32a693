"""A sensitivity analysis in words and in a small table, for the command and the report."""

import textwrap
from collections.abc import Iterator

import pandas as pd

from hpcconn.analyses.sensitivity.fields import MODEL_ERROR
from hpcconn.analyses.sensitivity.request import SCOPE
from hpcconn.analyses.sensitivity.results import TEST, SensitivityResults, request_of
from hpcconn.report.page import count
from hpcconn.results.reader import reader

ENOUGH = 0.8
_TRUSTED_FACTOR, _SMALL_PILOT = 2, 10
_WIDTH = 100


def by_test(results: SensitivityResults) -> list[tuple[tuple[str, ...], pd.DataFrame]]:
    grouped = results.sensitivity().groupby(TEST, sort=False)
    return [(tuple(map(str, name)), rows) for name, rows in grouped]


def chances(rows: pd.DataFrame) -> pd.DataFrame:
    """One test's, with a row a strength and a column a number of subjects."""
    return rows.pivot(index="strength", columns="subjects", values="chance")


def what_was_added(results: SensitivityResults) -> str:
    request = request_of(results)
    where = "between {} and {}".format(*request.between) if request.between else "at random places"
    lag = "random lags" if request.lag is None else f"a lag of {request.lag:g}°"
    varied = f", and their strength by {request.variation:.0%}" if request.variation else ""
    return (
        f"We added {count(request.links, 'link')}, one at a time, {where} and with {lag}. The ends "
        f"varied between subjects by {1000 * request.jitter:g} mm (SD){varied}. Their "
        f"fields departed from the head model's by {MODEL_ERROR:.0%}."
    )


def verdict(results: SensitivityResults, test: tuple[str, ...], rows: pd.DataFrame) -> str:
    own = reader(results).n_subjects(test[0])
    at_own = chances(rows)[own]
    ends = f"With {rows['moment'].iloc[0]:.3g} nAm at each end and its {own} subjects"
    if len(enough := at_own.index[at_own >= ENOUGH]):
        return (
            f"{ends}, the weakest tried link that the test finds {ENOUGH:.0%} of the time has a "
            f"coherence of {enough[0]:g}."
        )
    return (
        f"{ends}, the test finds no tried link {ENOUGH:.0%} of the time. One with a coherence of "
        f"{at_own.index[-1]:g} has a chance of {at_own.iloc[-1]:.0%}."
    )


def limits(results: SensitivityResults) -> Iterator[str]:
    """Sentences on how far these figures can be trusted, and on what they leave out."""
    stored = reader(results)
    described = stored.extra(SCOPE)
    sizes = {test["name"][0]: test["sizes"] for test in described["tests"]}
    for contrast, of_contrast in sizes.items():
        own = stored.n_subjects(contrast)
        if max(of_contrast) > _TRUSTED_FACTOR * own:
            yield (
                f"{contrast} has {own} subjects, and figures for over {_TRUSTED_FACTOR * own} are "
                "only a rough guide."
            )
        if own < _SMALL_PILOT:
            yield f"The noise of {contrast} is judged from only {own} subjects, so it is uncertain."
    yield from (f"Left out: {reason}." for reason in described["left_out"])


def closing_lines(results: SensitivityResults) -> Iterator[str]:
    yield from textwrap.wrap(what_was_added(results), _WIDTH)
    for test, rows in by_test(results):
        table = chances(rows)
        yield f"{', '.join(filter(None, test))}: the chance of a finding"
        yield "  coherence" + "".join(f"{f'n = {size}':>10}" for size in table.columns)
        for strength, row in table.iterrows():
            yield f"  {strength:9g}" + "".join(f"{chance:10.2f}" for chance in row)
        yield textwrap.indent(textwrap.fill(verdict(results, test, rows), _WIDTH - 2), "  ")
    yield from (textwrap.fill(text, _WIDTH) for text in limits(results))
    yield "results.sensitivity() has these figures with their intervals."
