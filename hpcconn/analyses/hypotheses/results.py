"""The stated hypotheses: their tests, and each subject's values."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from hpcconn.analyses.hypotheses.outputs import PAIR_TEST, REGION_MEANS, REGION_POWER_TEST
from hpcconn.analyses.hypotheses.stated import SIGNALS, Values, tested_values
from hpcconn.analyses.power.results import log_power
from hpcconn.errors import InputError
from hpcconn.methods.metrics.table import METRICS
from hpcconn.results.evidence import Evidence, Place
from hpcconn.results.findings import Finding, Outcome, TestName, direction, link, shares_of
from hpcconn.results.labelled import Features
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults
from hpcconn.results.tests import FeatureTest

_ESTIMATES = ("t", "df", "p_value", "p_uncorrected", "effect_size")


class HypothesisResults(SharedResults):
    def hypotheses(self) -> pd.DataFrame:
        """A row for each of `statistics.hypotheses` and each test, in the study file's order.

        region_a and region_b ("" for power); contrast, metric, band and window. analysis:
        "parcels" for the mean over all pairs of sources, "parcel_coupling" for that over the
        parcels' signals, or "power". A directed metric reads from region_a to region_b.

        difference: the contrast's mean, the first group less the second, or the slope, in `unit`.
        low and high: its interval at the level 1 - alpha, for this row alone. t, df, n (subjects).
        p_value: by permutation, corrected over the list of hypotheses, and as `statistics.correct`
        says. p_uncorrected: from t and df. effect_size and effect_size_kind. spread_share and
        amplitude_share: as in `bundles`. In an F test, t is the root of F, and there is no
        difference.
        """
        if _stated_values(self) and not self.contrasts:
            raise InputError("Hypotheses are tested under statistics.contrasts. Add one, and run.")
        return pd.concat([rows(*each) for each in every_test(self)], ignore_index=True)

    def hypothesis_values(self) -> pd.DataFrame:
        """A row for each subject, condition, band and window of each hypothesis, with its value.

        The other columns are as in `hypotheses`. Power is its natural logarithm, over that of
        `spectra.baseline` if there is one.
        """
        tables = []
        for values in _stated_values(self):
            for span in product(values.bands(self._reader.study), self._reader.windows):
                means = self._read(REGION_MEANS, *values, *span)["subject_means"]
                who = pd.DataFrame(
                    product(self.subjects, self.conditions), columns=["subject", "condition"]
                )
                table = who.merge(_labels(self, values, span), how="cross")
                tables.append(table.assign(value=means.ravel()))
        return pd.concat(tables, ignore_index=True)


def _stated_values(results: SharedResults) -> list[Values]:
    if not (found := tested_values(reader(results).study)):
        raise InputError("These results have none: set statistics.hypotheses, and run again.")
    return found


def _labels(results: SharedResults, values: Values, span: tuple[str, ...]) -> pd.DataFrame:
    table = pd.DataFrame(values.ends(reader(results).study), columns=["region_a", "region_b"])
    return table.assign(**values._asdict(), band=span[0], window=span[1])


def _features(results: SharedResults, values: Values) -> Features:
    """Named as the values that they average, so that the same cautions bear on them."""
    if values.is_power:
        return log_power(results)
    name = f"{values.metric} between parcels" if values.analysis == SIGNALS else None
    return Features.of_metric("hypotheses", values.metric, name)


def every_test(results: SharedResults) -> Iterator[tuple[Values, FeatureTest]]:
    for contrast, values in product(results.contrasts, _stated_values(results)):
        output = REGION_POWER_TEST if values.is_power else PAIR_TEST
        for span in values.spans(reader(results).study, contrast):
            test = FeatureTest.read(
                results, output, (contrast, *values), span, _features(results, values)
            )
            yield values, test if values.is_power else test.with_shares(output, values.analysis)


def exponent(values: Values, test: FeatureTest) -> float:
    """The power to which the test raised the values."""
    is_transformed = reader(test.results).study.contrasts[test.contrast].is_transformed
    return (
        METRICS[values.metric].symmetric_exponent if is_transformed and not values.is_power else 1
    )


def unit(values: Values, test: FeatureTest) -> str:
    name, power = test.tested.name if values.is_power else values.metric, exponent(values, test)
    return name if power == 1 else f"{name}^(1/{1 / power:g})"


def name_regions(first: str, second: str, test: FeatureTest) -> str:
    return link(first, second, test.features.has_direction) if second else first


def rows(values: Values, test: FeatureTest) -> pd.DataFrame:
    """One test's part of `results.hypotheses()`."""
    table = _labels(test.results, values, test.span)
    table.insert(2, "contrast", test.contrast)
    table["difference"] = test.stored["difference"]
    table["low"], table["high"] = test.stored["interval"]
    table["unit"] = unit(values, test)
    table = table.assign(**{name: test.stored[name] for name in _ESTIMATES})
    table["effect_size_kind"], table["n"] = test.effect_size_kind, test.n
    table["significant"] = table["p_value"] <= reader(test.results).alpha
    for name in ("spread_share", "amplitude_share"):
        table[name] = np.nan if test.shares is None else test.shares[name]
    return table


def _findings(values: Values, test: FeatureTest, table: pd.DataFrame) -> Iterator[Finding]:
    for number in np.flatnonzero(table["significant"]):
        row = table.iloc[number]
        ends, sign = (row["region_a"], row["region_b"]), row["t"]
        place = Place(name_regions(*ends, test), sign)
        is_signed = test.features.symmetry == "antisymmetric"
        if is_signed and test.compared(REGION_MEANS, *values)[..., number].mean() < 0:
            ends, sign = ends[::-1], -sign
        where = name_regions(*ends, test)
        yield Finding(
            "hypotheses",
            test.contrast,
            values.metric,
            band=test.span[0],
            window=test.span[1],
            where=f"{where} (parcel signals)" if values.analysis == SIGNALS else where,
            direction=direction(test.results, test.contrast, test.span[1], sign),
            p_value=row["p_value"],
            cautions=tuple(test.cautions),
            place=place,
            **shares_of(row.to_dict()),
        )


def findings(results: HypothesisResults) -> Iterator[Outcome]:
    for values, test in every_test(results) if tested_values(reader(results).study) else ():
        table, (band, window) = rows(values, test), test.span
        names = [name_regions(a, b, test) for a, b in table[["region_a", "region_b"]].to_numpy()]
        yield Outcome(
            TestName("hypotheses", test.contrast, values.metric, band, window, values.analysis),
            list(_findings(values, test, table)),
            partial(Evidence.by_name, names, table["t"].to_numpy(), table["p_value"].to_numpy()),
        )
