"""What a run says at its end: the findings, their cautions, and the study's limits."""

import textwrap
from collections.abc import Iterator
from operator import itemgetter
from typing import Any

import numpy as np

from hpcconn.results.cautions import limits
from hpcconn.results.findings import SHARE_CAUTIONS, with_all_cautions
from hpcconn.results.opening import Results, every_finding
from hpcconn.results.reader import reader

_MOST_TESTS, _ROWS_A_TEST = 12, 3
_WIDTH = 100
_test_of = itemgetter("analysis", "contrast", "metric", "band", "window")


def _line(row: dict[str, Any], numbers: dict[str, int]) -> str:
    parts = [f"{row['where']}: {row['direction']}", f"p = {row['p_value']:.2g}"]
    parts += [f"{n.replace('_', ' ')} {row[n]:.2f}" for n in SHARE_CAUTIONS if np.isfinite(row[n])]
    marks = "".join(f" [{numbers.setdefault(text, len(numbers) + 1)}]" for text in row["cautions"])
    return f"    {', '.join(parts)}{marks}"


def _findings(results: Results) -> Iterator[str]:
    if not (rows := with_all_cautions(results, every_finding(results))):
        if results.contrasts and reader(results).study.tested_bands:
            yield "Findings: nothing is significant. That does not show that there is no effect."
        return
    by_test: dict[tuple[str, ...], list[dict[str, Any]]] = {}
    for row in rows:
        by_test.setdefault(_test_of(row), []).append(row)
    tests = list(by_test.values())
    numbers: dict[str, int] = {}
    yield f"Findings ({len(rows):,}; results.findings() has them all):"
    for of_test in tests[:_MOST_TESTS]:
        yield f"  {', '.join(filter(None, _test_of(of_test[0])))} (n = {of_test[0]['n']})"
        yield from (_line(row, numbers) for row in of_test[:_ROWS_A_TEST])
        if rest := of_test[_ROWS_A_TEST:]:
            doubtful = sum(bool(row["cautions"]) for row in rest)
            yield f"    and {len(rest):,} more, of which {doubtful:,} with cautions"
    if tests[_MOST_TESTS:]:
        yield f"  and {len(tests) - _MOST_TESTS:,} more tests with findings"
    for text, number in numbers.items():
        yield _wrapped(f"[{number}] Caution: {text}.")


def _wrapped(text: str) -> str:
    return textwrap.fill(text, _WIDTH, subsequent_indent="    ", break_on_hyphens=False)


def closing_lines(results: Results) -> Iterator[str]:
    yield from _findings(results)
    yield from (_wrapped(f"Limit: {text}.") for text in limits(results))
