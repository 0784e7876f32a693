"""The chance of detection by strength and number of subjects, and by place."""

from itertools import product

import numpy as np
import pandas as pd
import xarray as xr

from hpcconn import outputs as out
from hpcconn.analyses.sensitivity.outputs import SENSITIVITY
from hpcconn.analyses.sensitivity.request import SCOPE, Request
from hpcconn.errors import InputError
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults
from hpcconn.store.arrays import Arrays
from hpcconn.store.journal import scoped

TEST = ["contrast", "metric", "band", "window"]
_Z = 1.96


def request_of(results: SharedResults) -> Request:
    return Request(**reader(results).extra(SCOPE)["request"])


def _stored(results: SharedResults, test: tuple[str, ...]) -> Arrays:
    journal = reader(results).whole_journal
    return journal.open(journal.current[scoped(SENSITIVITY.name(*test), SCOPE)])


def analysed_tests(results: SharedResults) -> list[tuple[str, ...]]:
    return [tuple(each["name"]) for each in reader(results).extra(SCOPE)["tests"]]


def chosen_test(
    results: SharedResults,
    contrast: str | None,
    band: str | None,
    metric: str | None,
    window: str | None,
) -> tuple[str, ...]:
    """The one of the `analysed_tests` that has these names; of several metrics, the first."""
    every = analysed_tests(results)
    for at, (kind, name) in enumerate(zip(TEST, (contrast, metric, band, window), strict=True)):
        choices = list(dict.fromkeys(test[at] for test in every))
        name = choices[0] if kind == "metric" and name is None else name
        name = reader(results).choose(
            f"sensitivity for the {kind}" if name else kind, name, choices
        )
        every = [test for test in every if test[at] == name]
    return every[0]


def _interval(share: pd.Series, count: int) -> tuple[pd.Series, pd.Series]:
    """Wilson's, of 95%."""
    weight = _Z**2 / count
    reach = np.sqrt(weight * share * (1 - share) + weight**2 / 4)
    low, high = ((share + weight / 2 + sign * reach) / (1 + weight) for sign in (-1, 1))
    return low.clip(0, 1), high.clip(0, 1)


class SensitivityResults(SharedResults):
    def sensitivity(self) -> pd.DataFrame:
        """After `hpcconn sensitivity`: a row for each test, number of subjects and strength.

        contrast, metric, band and window name the bundle test. subjects. strength: the added
        link's squared coherence, and 0 for none. chance: that the test finds anything, with its
        95% interval from low to high, which covers the number of added links and not that of the
        subjects. at_link: the chance that it finds a bundle within 30 mm of both ends. moment:
        each end's RMS amplitude in the band, in nAm. links: how many were added.
        """
        request, rows = request_of(self), []
        for test in self._reader.extra(SCOPE)["tests"]:
            found = _stored(self, tuple(test["name"]))
            moment = 1e9 * np.sqrt(found["density"] * test["bandwidth"])
            cells = product(test["sizes"], request.strengths)
            chances = zip(cells, found["chance"].ravel(), found["at_link"].ravel(), strict=True)
            rows += [
                [*test["name"], *cell, chance, there, moment] for cell, chance, there in chances
            ]
        columns = [*TEST, "subjects", "strength", "chance", "at_link", "moment"]
        table = pd.DataFrame(rows, columns=columns)
        table["low"], table["high"] = _interval(table["chance"], request.links)
        return table[[*columns[:-2], "low", "high", *columns[-2:]]].assign(links=request.links)

    def sensitivity_map(
        self,
        contrast: str | None = None,
        band: str | None = None,
        *,
        metric: str | None = None,
        window: str | None = None,
    ) -> xr.DataArray:
        """(strength, source): the chance of finding a link from this source to a random other.

        It is for the study's own number of subjects, and NaN at sources that form no pairs.
        """
        found = _stored(self, chosen_test(self, contrast, band, metric, window))
        if "map" not in found:
            raise InputError(
                "The map needs links at random places. Run `hpcconn sensitivity` without "
                "--between, and with a strength above 0."
            )
        values = np.full((len(found["map"]), self.sources.sizes["source"]), np.nan)
        values[:, self._read(out.GRID)["kept"]] = found["map"]
        axes = {"strength": request_of(self).strengths[1:], "source": range(values.shape[1])}
        return self._labelled(values, axes, "chance")


def has_maps(results: SharedResults) -> bool:
    return "map" in _stored(results, analysed_tests(results)[0])
