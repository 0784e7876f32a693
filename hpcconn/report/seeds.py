"""The section on seeds and external channels, and its paragraph of the methods."""

from collections.abc import Iterator

from hpcconn import figures
from hpcconn.config.connectivity import Seed
from hpcconn.figures.canvas import joined
from hpcconn.methods.metrics.table import METRICS
from hpcconn.report.findings import warn_beside
from hpcconn.report.main_methods import cited_metrics
from hpcconn.report.page import Page, coordinates
from hpcconn.report.references import Citations
from hpcconn.report.statistics_methods import beyond
from hpcconn.report.words import listed
from hpcconn.results import Results
from hpcconn.results.power import cluster_peaks
from hpcconn.results.reader import reader


def write(page: Page) -> None:
    results = page.results
    maps = [
        (s, m, *span)
        for s, ms in results.seeds.items()
        for m in ms
        for span in reader(results).spans
    ]
    for seed, metric, band, window in page.some(maps, 6, "maps"):
        which = {"metric": metric, "window": window}
        page.heading(joined(seed, metric, band, window))
        leads = " Positive where the seed leads." * (METRICS[metric].is_directed)
        page.figure(figures.seed_map, seed, band, caption=f"The group's mean.{leads}", **which)
        for contrast in results.contrasts:
            test = results.seed_test(contrast, band, seed=seed, **which)
            if (p := test["p_value"].min()) <= reader(results).alpha:
                peak = cluster_peaks(test, results.sources, reader(results).alpha).iloc[0]
                caption = (
                    f"The cluster test of {contrast}. The clearest cluster has p = {p:.3g}, and "
                    f"peaks at {coordinates(peak[['x', 'y', 'z']])} mm in MNI152."
                )
                page.figure(
                    figures.seed_map, seed, band, contrast=contrast, caption=caption, **which
                )
                warn_beside(page, contrast, f"the map of {metric} with the seed {seed}")
            else:
                page.text(f"{contrast}: no significant cluster.")


def _seed_place(seed: Seed) -> str:
    if seed.parcel:
        return f"the mean of the maps of the sources in {seed.parcel}"
    if seed.position:
        position = ", ".join(f"{1000 * value:g}" for value in seed.position)
        return f"the source nearest to {position} mm in the template's MRI coordinates"
    return f"the source nearest to the template's {seed.hemi} vertex {seed.vertex}"


def methods(results: Results, cite: Citations) -> Iterator[str]:
    settings = reader(results).study.connectivity
    if seeds := settings.seeds:
        metrics = cited_metrics(results.seeds[next(iter(seeds))], cite)
        places = listed(f"{name} ({_seed_place(seed)})" for name, seed in seeds.items())
        yield f"One-to-all maps of {metrics} were computed from {places}."
    if channels := settings.external_channels:
        is_fixed = settings.orientation == "normal"
        yield (
            f"The squared coherence of {'the rectified ' * settings.rectify_external}"
            f"{listed(channels)} with each source was taken "
            f"{'along the cortical normal' if is_fixed else 'at its best orientation'}."
        )
    if results.seeds and results.contrasts and (statistics := reader(results).study.statistics):
        yield (
            "Contrasts of these maps were tested by permutation, with clusters of neighbouring "
            f"sources at {beyond(results, statistics.power_threshold)}."
        )
