"""The chances as a table, and their maps."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from hpcconn.analyses.sensitivity.request import SCOPE
from hpcconn.analyses.sensitivity.results import (
    TEST,
    SensitivityResults,
    analysed_tests,
    has_maps,
    request_of,
)
from hpcconn.export.items import Item, Request, SourceMap, Table
from hpcconn.results.reader import Measure, reader


def _map(results: SensitivityResults, test: tuple[str, ...], strength: float) -> np.ndarray:
    every = results.sensitivity_map(test[0], **Measure(*test[1:]).keywords)
    return every.sel(strength=strength).to_numpy()


def items(request: Request[SensitivityResults]) -> Iterator[Item]:
    results = request.results
    if not reader(results).has_whole(SCOPE):
        return
    yield Table(("sensitivity",), partial(request.chosen_rows, results.sensitivity))
    for test in analysed_tests(results) if has_maps(results) else ():
        is_wanted = request.wants(**dict(zip(TEST, test, strict=True)))
        for strength in request_of(results).strengths[1:] if is_wanted else ():
            name = "sensitivity", *test, f"{strength:g}"
            yield SourceMap(name, partial(_map, results, test, strength))
