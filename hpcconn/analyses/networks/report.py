"""The report's section on resting-state networks, and its paragraph of the methods."""

from collections.abc import Iterator

import pandas as pd

from hpcconn import figures
from hpcconn.analyses.networks.results import NetworkResults
from hpcconn.analyses.networks.settings import NetworksSettings
from hpcconn.outputs.parcels import takes_strongest
from hpcconn.report.methods_text.main_methods import span_words
from hpcconn.report.methods_text.references import Citations
from hpcconn.report.page import Page
from hpcconn.results.reader import reader

_MAPS_A_FIGURE = 5


def write(page: Page[NetworkResults]) -> None:
    if not (settings := reader(page.results).study.section(NetworksSettings)):
        return
    for band in page.some(settings.bands, 4, "bands"):
        page.heading(band)
        if settings.n_networks:
            _write_components(page, band)
        if settings.level == "parcels":
            caption = "Mean over subjects of the correlation between the parcels' power."
            page.figure(figures.band_power_matrix, band, caption=caption)
        if settings.nodes:
            _write_windows(page, band)


def _write_components(page: Page[NetworkResults], band: str) -> None:
    found = page.results.networks(band)
    if not found.attrs["converged"]:
        page.warning("The ICA did not converge. Trust only the networks of high stability.")
    table = found[["stability", "explained"]].to_dataframe().reset_index()
    page.table(table, "Stability is the agreement between repeats of the ICA, from 0 to 1.")
    shown = page.some(table["network"].tolist(), 2 * _MAPS_A_FIGURE, "networks")
    for first in range(0, len(shown), _MAPS_A_FIGURE):
        page.figure(
            figures.network_maps,
            band,
            networks=tuple(shown[first : first + _MAPS_A_FIGURE]),
            caption="Where power rises with each network's time course.",
        )


def _write_windows(page: Page[NetworkResults], band: str) -> None:
    mean = page.results.network_correlations(band, average=True)
    windows = page.results.network_windows(band).groupby("network")["subject"]
    table = mean[["share", "chance_share"]].to_dataframe()
    table.insert(0, "windows", windows.size().reindex(table.index, fill_value=0))
    table.insert(1, "subjects", windows.nunique().reindex(table.index, fill_value=0))
    page.table(
        table.reset_index(),
        "Maximal correlation windows, the subjects who have any, and their mean share of the "
        "time, beside the share after rotating each node's power in time.",
    )
    if not table["windows"].any():
        return
    page.figure(figures.network_windows, band, caption="The windows of each subject.")
    page.figure(
        figures.network_seed_maps,
        band,
        caption="Correlation with each seed in its windows. The windows were chosen for high "
        "values at the network's own nodes, so those are no evidence.",
    )
    page.figure(figures.network_matrix, band, caption="Mean correlation between networks' nodes.")
    for network in page.some(table.index[table["windows"] > 0], 4, "networks"):
        caption = f"Correlation between all nodes in the windows of {network}."
        page.figure(figures.network_matrix, band, network, caption=caption)
    page.table(
        pd.DataFrame(mean["overlap"].to_pandas()).reset_index(allow_duplicates=True),
        "Overlap: the share of the row's time in windows that is also the column's.",
    )


def methods(results: NetworkResults, cite: Citations) -> Iterator[str]:
    if not (settings := reader(results).study.section(NetworksSettings)):
        return
    bands = ", ".join(span_words(band, "Hz") for band in settings.bands.values())
    if settings.inverse == "lcmv":
        inverse = (
            f"a unit-noise-gain LCMV beamformer {cite('Van Veen et al., 1997')} for each band, "
            f"with {100 * settings.reg:g}% diagonal loading and each source in its orientation "
            "of most power"
        )
    else:
        inverse = (
            f"the minimum norm (depth weighting {settings.depth:g}, three directions a source) "
            f"of at most {settings.components} independent sensor components, each regularised "
            "by its signal-to-noise ratio"
        )
    pooled = ", from the trials of all conditions" if len(results.conditions) > 1 else ""
    yield (
        f"Band-limited power ({bands}) was computed for the {settings.level}{pooled}, averaged "
        f"over {settings.smoothing:g} s and sampled every {settings.step:g} s "
        f"{cite('Larson-Prior et al., 2013')}."
    )
    yield f"Its source signals were estimated by {inverse}."
    if settings.level == "parcels":
        parcel = "the first principal component of its sources"
        if takes_strongest(settings.inverse):
            parcel = "that of its source with the most power relative to projected noise"
        yield f"A parcel's signal was {parcel}."
    if settings.leakage_correction:
        yield f"The parcels' signals were first orthogonalised {cite('Colclough et al., 2015')}."
    if settings.n_networks:
        scaled = "unit variance" if settings.standardize else "the same total variance"
        each = f" for each of the {settings.level}" if settings.standardize else ""
        yield (
            f"Each subject's power was centred and scaled to {scaled}{each}. It was concatenated "
            f"over subjects, reduced to {settings.n_networks} principal components and "
            f"separated by temporal FastICA {cite('Hyvärinen, 1999')}. Of {settings.repeats} "
            "starts, the one most like the others was kept."
        )
    if settings.nodes:
        rule = settings.windows
        yield (
            f"Maximal correlation windows {cite('de Pasquale et al., 2010')} were spans of "
            f"{rule.length:g} s in which a seed's power, averaged over {rule.smoothing:g} s, "
            f"correlated above {rule.within:g} with every other node of its network, and below "
            f"{rule.external:g} in magnitude with every external node."
        )
        yield (
            f"They were sought every {rule.step:g} s, and those of one seed started at least "
            f"{rule.separation:g} s apart."
        )
