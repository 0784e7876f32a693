"""The latest sweep: each finding under every variant, and each variant's results."""

from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import Self

import pandas as pd

from hpcconn.analyses.sweep.choices import value_text
from hpcconn.analyses.sweep.matching import Followed, follow
from hpcconn.errors import InputError
from hpcconn.results.findings import TestName
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults

NAMING = [*TestName._fields[:5], "where", "direction"]


class SweepResults(SharedResults):
    def sweep(self) -> pd.DataFrame:
        """After `hpcconn sweep`: a row for each finding under each variant.

        finding: its number. analysis, contrast, metric, band, window, where and direction: as in
        `findings`, of the first variant in which it is significant. variant: 0 is the stated
        study. A column for each varied key has the variant's value, as text unless it is a
        number. p_value: of the variant's clearest result of the same sign at that place; 1 if it
        has none there, and NaN if it lacks the test or the parcel. significant.

        A test that finds nothing under any variant is listed once, with `where` as "anywhere" and
        its smallest p.
        """
        values = self._reader.extra("sweep")["values"]
        shown = [
            {key: v if type(v) in (int, float) else value_text(v) for key, v in each.items()}
            for each in values
        ]
        alphas = [reader(self.variant(number)).alpha for number in range(len(values))]
        rows = []
        for finding, each in enumerate(self._followed):
            naming = finding, *each.test[:5], each.where, each.direction
            rows += [
                (*naming, variant, *shown[variant].values(), p_value, p_value <= alphas[variant])
                for variant, p_value in enumerate(each.p_values)
            ]
        columns = ["finding", *NAMING, "variant", *values[0], "p_value", "significant"]
        return pd.DataFrame(rows, columns=columns)

    def variant(self, number: int) -> Self:
        """All results of one variant of `sweep`, as a separate run would give them."""
        sweep = self._reader.extra("sweep")
        if not (isinstance(number, Integral) and 0 <= number < len(sweep["values"])):
            raise InputError(
                f"The sweep has no variant {number!r}. Give 0 to {len(sweep['values']) - 1}."
            )
        if number == 0:
            return self
        journal = self._reader.whole_journal.view(f"sweep {number}")
        facts = journal.inspected | sweep["facts"]
        inspected = {key: facts[key] for key in sweep["inspected"][number - 1] if key in facts}
        study = sweep["studies"][number - 1]
        return self._from_journal(
            replace(journal, study=study, inspected=inspected, outcome="done")
        )

    @cached_property
    def _followed(self) -> list[Followed]:
        from hpcconn.results.opening import every_outcome  # which inherits from this class

        variants = map(self.variant, range(len(self._reader.extra("sweep")["values"])))
        return follow([{each.test: each for each in every_outcome(v)} for v in variants])
