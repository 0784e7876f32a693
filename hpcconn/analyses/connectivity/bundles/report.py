"""The first section: every bundle test in a line, then the clearest ones in full."""

from collections.abc import Sized
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hpcconn import figures
from hpcconn.analyses.connectivity.links.report import write_links
from hpcconn.analyses.connectivity.links.results import LinkResults
from hpcconn.analyses.connectivity.outputs import BUNDLES
from hpcconn.config.statistics import each_threshold
from hpcconn.figures.canvas import joined
from hpcconn.methods.metrics.table import METRICS
from hpcconn.report.contrasts import SHARES_CAPTION, question, warn_of, warn_of_shares
from hpcconn.report.page import Page, coordinates, count
from hpcconn.report.words import listed
from hpcconn.results.reader import Measure, reader

_DETAILED_TESTS = 5
_OTHER_BUNDLES = 5


@dataclass(frozen=True)
class _Test:
    contrast: str
    matrix: Measure
    n_bundles: int
    n_significant: int
    smallest_p: float

    @classmethod
    def read(cls, results: LinkResults, contrast: str, matrix: Measure) -> "_Test":
        p_values = reader(results).read(BUNDLES, contrast, *matrix)["p_value"]
        n_significant = int((p_values <= reader(results).alpha).sum())
        return cls(contrast, matrix, len(p_values), n_significant, p_values.min(initial=np.inf))


def _overview(page: Page[LinkResults], tests: list[_Test]) -> None:
    results, settings = page.results, reader(page.results).study.statistics
    if total := sum(test.n_significant for test in tests):
        page.text(f"{count(total, 'significant bundle')} at alpha = {reader(results).alpha:g}.")
    else:
        page.text(
            f"No bundle is significant at alpha = {reader(results).alpha:g}. That does not show "
            "that there is no effect."
        )
    if len(tests) == 1:
        return
    table = pd.DataFrame(
        [(t.contrast, *t.matrix, t.n_bundles, t.n_significant, t.smallest_p) for t in tests],
        columns=["contrast", "metric", "band", "window", "bundles", "significant", "smallest p"],
    ).replace({"smallest p": {np.inf: np.nan}})
    assert settings
    sizes: dict[str, Sized] = {
        "bands": reader(results).spans,
        "metrics": results.metrics,
        "contrasts": results.contrasts,
    }
    several = [kind for kind, labels in sizes.items() if len(labels) > 1]
    scope = ["pairs", "thresholds"] if len(each_threshold(settings.threshold)) > 1 else ["pairs"]
    for kind in filter(settings.corrects, several):
        scope += ["bands", "windows"] if kind == "bands" else [kind]
    rest = ""
    if not all(map(settings.corrects, several)):
        rest = f", and not over the rest of these {len(tests):,} tests"
    page.table(
        table if results.windows else table.drop(columns="window"),
        f"Each p is corrected over {listed(scope)}{rest}.",
        marked=list(table["significant"] > 0),
    )


def _peak(bundle: pd.Series, end: str) -> str:
    """The coordinates of an end's peak, with its parcel if most of the end lies in another."""
    place, parcel = coordinates(bundle[[f"{a}_{end}" for a in "xyz"]]), bundle[f"peak_parcel_{end}"]
    return place if parcel == bundle[f"parcel_{end}"] else f"{place} ({parcel or 'no parcel'})"


def _bundle_table(page: Page[LinkResults], test: _Test) -> None:
    bundles = page.results.bundles(test.contrast, **test.matrix.keywords)
    effect = f"selected {reader(page.results).effect_size_kind(test.contrast)}"
    cautions = bundles.attrs["cautions"]
    bundles = bundles.head(test.n_significant + _OTHER_BUNDLES).reset_index()
    stored, metric = reader(page.results), test.matrix.metric
    is_directed = stored.has_direction(metric, test.contrast)
    has_share = metric in stored.with_share
    first, second = ("from", "to") if is_directed else ("one end", "other end")
    columns = {"bundle": "bundle"}
    for end, name in (("a", first), ("b", second)):
        bundles[f"mni_{end}"] = [_peak(row, end) for _, row in bundles.iterrows()]
        columns |= {f"parcel_{end}": name, f"mni_{end}": "MNI"}
    columns["size"] = "pairs"
    if isinstance(page.results.settings["statistics"]["threshold"], list):
        columns["threshold"] = "threshold"
    columns |= {"mass": "mass", "p_value": "p", "effect_size": effect}
    columns |= {"spread_share": "spread share"} if has_share else {"power_differs": "power differs"}
    columns["amplitude_share"] = "amplitude share"
    if bundles["ghost_of"].notna().any():
        columns["ghost_of"] = "ghost of link"
    caption = (
        f"The {len(bundles):,} clearest of {count(test.n_bundles, 'bundle')}; significant ones "
        f"are marked. Mass is the sum of {stored.statistic(test.contrast)}, and each end is named "
        "by the parcel that holds most of it. The coordinates are those of the strongest pair, in "
        "MNI152 (mm), with their parcel where that is another. A p-value belongs to the bundle as "
        "a whole, and to none of its pairs. The effect size is of pairs that were selected for "
        "it, and is large even in pure noise: for one to report, state a hypothesis."
    )
    caption += SHARES_CAPTION
    shown = bundles[list(columns)].rename(columns=columns)
    page.table(shown, caption, marked=list(bundles["significant"]), limit=100)
    significant = bundles.query("significant")
    warn_of_shares(page, significant, "bundle " + significant["bundle"].astype(str))
    suspect = significant.query("power_differs")["bundle"]
    if len(suspect) and METRICS[metric].from_coherence and not has_share:
        page.warning(
            f"Power differs too at an end of bundle {', '.join(map(str, suspect[:20]))}, so field "
            "spread may explain the change. Run the study with statistics.spread_share = true to "
            "find out."
        )
    if test.n_significant:
        warn_of(page, cautions)


def _details(page: Page[LinkResults], test: _Test) -> None:
    def show(name: str, caption: str) -> None:
        page.figure(getattr(figures, name), test.contrast, caption=caption, **test.matrix.keywords)

    page.heading(joined(test.contrast, *test.matrix))
    page.text(f"Tested: {question(page.results, test.contrast)}.")
    if not test.n_bundles:
        page.text("No pair passes the threshold. `hpcconn preview` tries others.")
        return
    if test.n_significant:
        write_links(page, test.contrast, test.matrix)
    _bundle_table(page, test)
    if test.n_significant:
        show("connectogram", "The pairs of the significant bundles, by the parcels that they join.")
        show("degree_map", "The same pairs, by the sources at their ends.")
        show(
            "glass_brain",
            "The heaviest significant bundles, by up to 250 of their strongest pairs.",
        )
    show("null_distribution", "The heaviest bundle of each permutation, and the observed ones.")
    if test.n_significant:
        show(
            "subject_values",
            "Each subject's mean over a bundle's pairs; black is the mean or the fitted line. The "
            "pairs were chosen for their effect, so this and the effect size overstate it.",
        )


def _tests(results: LinkResults) -> list[_Test]:
    """The clearest first."""
    tests = [_Test.read(results, c, m) for c, m in reader(results).tests]
    return sorted(tests, key=lambda test: test.smallest_p)


def write(page: Page[LinkResults]) -> None:
    if not reader(page.results).measures:
        return
    if not (tests := _tests(page.results)):
        page.text(
            "This study has no contrast, so no bundles were tested. Add statistics.contrasts to "
            "compare conditions or groups."
        )
        return
    _overview(page, tests)
    wanted = tests if page.full else [test for test in tests if test.n_significant] or tests[:1]
    for test in page.some(wanted, _DETAILED_TESTS, "tests with significant bundles"):
        _details(page, test)
