"""A sweep at a glance, for the command's last lines, the report and the figure."""

from collections.abc import Iterator

import pandas as pd

from hpcconn.analyses.sweep.choices import choices_text
from hpcconn.analyses.sweep.matching import ANYWHERE
from hpcconn.analyses.sweep.results import NAMING, SweepResults
from hpcconn.results.reader import reader

_A_TEST, _MOST_ROWS = 3, 30


def variant_names(results: SweepResults) -> list[str]:
    return [choices_text(each) for each in reader(results).extra("sweep")["values"]]


def by_finding(table: pd.DataFrame) -> pd.DataFrame:
    """From `results.sweep()`, a row a finding: test, where, direction, the stated p, the lowest and
    the highest, and the numbers of variants in which it is significant and in which it is tested.
    """
    grouped = table.groupby("finding")
    rows = table.query("variant == 0").set_index("finding")
    tests = [", ".join(filter(None, names)) for names in rows[NAMING[:5]].to_numpy()]
    return rows[["where", "direction"]].assign(
        test=tests,
        stated=rows["p_value"],
        lowest=grouped["p_value"].min(),
        highest=grouped["p_value"].max(),
        significant=grouped["significant"].sum(),
        tested=grouped["p_value"].count(),
    )


def leading(rows: pd.DataFrame) -> pd.DataFrame:
    """As many rows of `by_finding` as can be taken in, with the first of every test ahead."""
    rank = rows.groupby("test").cumcount()
    chosen = rank[rank < _A_TEST].sort_values(kind="stable").index[:_MOST_ROWS]
    return rows.loc[chosen].sort_index()


def closing_lines(results: SweepResults) -> Iterator[str]:
    table, names = results.sweep(), variant_names(results)
    rows = by_finding(table)
    shown, p_values = leading(rows), table.groupby("finding")["p_value"]
    yield "Variants:"
    yield from (f"  {n}: {name}{' (stated)' * (n == 0)}" for n, name in enumerate(names))
    yield f"Findings ({len(shown):,} of {len(rows):,} in results.sweep()), with p by variant:"
    for test, of_test in shown.groupby("test", sort=False):
        yield f"  {test}"
        for finding, row in of_test.iterrows():
            if row["where"] == ANYWHERE:
                yield "    nothing is significant in any variant. The smallest p:"
            else:
                yield (
                    f"    {row['where']}: {row['direction']}, significant in {row['significant']} "
                    f"of {row['tested']}"
                )
            each = p_values.get_group(finding)
            yield "      " + " ".join("-" if pd.isna(p) else f"{p:.2g}" for p in each)
    yield "The stated study stays the result. results.findings() has its cautions."
