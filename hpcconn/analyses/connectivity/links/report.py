"""The links, ahead of their test's bundles, and their sentences of the methods."""

from collections.abc import Iterator

import pandas as pd

from hpcconn import figures
from hpcconn.analyses.connectivity.bundles.results import stored_links
from hpcconn.analyses.connectivity.links.results import DIFFUSE, LinkResults, ends_in_mni
from hpcconn.methods.metrics.table import METRICS, of_the_csd
from hpcconn.report.methods_text.references import Citations
from hpcconn.report.page import Page, coordinates, count
from hpcconn.results.findings import direction
from hpcconn.results.reader import Measure, reader


def _row(results: LinkResults, contrast: str, window: str, link: pd.Series) -> list[object]:
    ends = [
        (
            link[f"parcel_{end}"],
            f"{coordinates(place)} ±\N{NO-BREAK SPACE}{link[f'radius_{end}']:.0f}",
        )
        for end, place in zip("ab", ends_in_mni(link), strict=True)
    ]
    way = direction(results, contrast, window, link["sign"])
    return [link.name, *ends[0], *ends[1], way, link["bundle"], link["p_value"]]


def write_links(page: Page[LinkResults], contrast: str, measure: Measure) -> None:
    results = page.results
    if not stored_links(results, (contrast, *measure)):
        return
    links = results.links(contrast, **measure.keywords)
    if links.attrs["diffuse"]:
        page.text(f"{DIFFUSE[0].upper()}{DIFFUSE[1:]}.")
    if links.empty:
        return
    is_directed = reader(results).has_direction(measure.metric, contrast)
    first, second = ("from", "to") if is_directed else ("one end", "other end")
    page.table(
        pd.DataFrame(
            [_row(results, contrast, measure.window, link) for _, link in links.iterrows()],
            columns=["link", first, "MNI", second, "MNI", "direction", "bundle", "bundle's p"],
        ),
        f"The significant bundles come down to {count(len(links), 'link')}. Coordinates are in "
        "MNI152, each with its radius, in mm. Links describe the bundles and have no test of "
        "their own. The method is hpcconn's own and unpublished.",
    )
    caption = "The links. A circle shows how far an end moves when the subjects are resampled."
    page.figure(figures.link_map, contrast, caption=caption, **measure.keywords)


def methods(results: LinkResults, _: Citations) -> Iterator[str]:
    resolved = [
        (measure.metric, found)
        for contrast, measure in reader(results).tests
        if (found := stored_links(results, (contrast, *measure)))
    ]
    if any(found["is_diffuse"] for _, found in resolved):
        yield (
            "Bundles were called diffuse, by a rule of hpcconn's own, where most pairs changed "
            "alike or a few links could not account for them."
        )
    if not (with_links := [metric for metric, found in resolved if len(found["member"])]):
        return
    yield (
        "Significant bundles were described by links, with hpcconn's own and unpublished method. "
        "The heaviest bundle's pair of the largest effect was taken as a link, the cross-spectra "
        "between its ends were subtracted from each subject's data, and this was repeated until no "
        "significant bundle was left. Each end's radius combines the grid's spacing with how far "
        "the end moved when subjects were resampled. Links have no p-values of their own."
    )
    for metric in dict.fromkeys(with_links):
        if (stand_in := of_the_csd(metric)) and stand_in != metric:
            yield f"The links of {METRICS[metric].words} were placed by {METRICS[stand_in].words}."
