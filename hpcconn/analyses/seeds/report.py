"""The section on seeds and external channels, and its paragraph of the methods."""

from collections.abc import Iterator
from functools import partial
from itertools import product

from hpcconn import figures
from hpcconn.analyses.seeds.results import SeedResults, seed_maps, seed_test
from hpcconn.config.connectivity import Seed
from hpcconn.figures.canvas import joined
from hpcconn.report.contrasts import warn_of, warn_of_shares
from hpcconn.report.methods_text.main_methods import cited_metrics
from hpcconn.report.methods_text.references import Citations
from hpcconn.report.methods_text.statistics_methods import beyond
from hpcconn.report.page import Page, coordinates
from hpcconn.report.words import listed
from hpcconn.results.reader import reader


def write(page: Page[SeedResults]) -> None:
    results = page.results
    maps = product(seed_maps(results), reader(results).spans)
    for chosen, (band, window) in page.some(maps, 6, "maps"):
        show = partial(
            page.figure, figures.seed_map, chosen.seed, band, metric=chosen.metric, window=window
        )
        page.heading(joined(chosen.seed, chosen.metric, band, window))
        leads = " Positive where the seed leads." if chosen.features.has_direction else ""
        show(caption=f"The group's mean.{leads}")
        for contrast in reader(results).tested_in(window):
            test = seed_test(results, contrast, chosen, (band, window))
            if not test.is_significant.any():
                page.text(f"{contrast}: no significant cluster.")
                continue
            peak = test.clusters().iloc[0]
            caption = (
                f"The cluster test of {contrast} (n = {test.n}). The clearest cluster has p = "
                f"{peak['p_value']:.3g}, and peaks at {coordinates(peak[['x', 'y', 'z']])} mm in "
                "MNI152."
            )
            show(contrast=contrast, caption=caption)
            clusters = test.clusters().query("significant")
            warn_of_shares(
                page, clusters, (f"the cluster in {name}" for name in clusters["parcel"])
            )
            warn_of(page, test.cautions)


def _seed_place(seed: Seed) -> str:
    if seed.parcel:
        return f"the mean of the maps of the sources in {seed.parcel}"
    if seed.position:
        position = ", ".join(f"{1000 * value:g}" for value in seed.position)
        return f"the source nearest to {position} mm in the template's MRI coordinates"
    return f"the source nearest to the template's {seed.hemi} vertex {seed.vertex}"


def methods(results: SeedResults, cite: Citations) -> Iterator[str]:
    settings = reader(results).study.connectivity
    if seeds := settings.seeds:
        metrics = cited_metrics(results.seeds[next(iter(seeds))], cite)
        places = listed(f"{name} ({_seed_place(seed)})" for name, seed in seeds.items())
        yield f"One-to-all maps of {metrics} were computed from {places}."
    if channels := settings.external_channels:
        is_fixed = settings.orientation == "normal"
        yield (
            f"The squared coherence of {'the rectified ' if settings.rectify_external else ''}"
            f"{listed(channels)} with each source was taken "
            f"{'along the cortical normal' if is_fixed else 'at its best orientation'}."
        )
    if results.seeds and results.contrasts and (statistics := reader(results).study.statistics):
        yield (
            "Contrasts of these maps were tested by permutation, with clusters of neighbouring "
            f"sources at {beyond(results, statistics.power_threshold)}."
        )
