"""What there is to export of resting-state networks."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from hpcconn import outputs as out
from hpcconn.analyses.networks.outputs import NETWORK_WINDOWS
from hpcconn.analyses.networks.results import NetworkResults, on_sources
from hpcconn.analyses.networks.settings import NetworksSettings
from hpcconn.export.items import Item, ParcelMatrix, Request, SourceMap, Table
from hpcconn.results.reader import reader

_METRIC = "power-correlation"


def contents(request: Request[NetworkResults]) -> Iterator[Item]:
    results = request.results
    if not (settings := reader(results).study.section(NetworksSettings)):
        return
    for band in request.chosen("band", settings.bands):
        limits = settings.bands[band]
        if settings.n_networks:
            yield from _components(request, band)
        if settings.level == "parcels":
            each, mean = (results.band_power_correlation(band, average=a) for a in (False, True))
            if request.wants_means:
                yield ParcelMatrix((f"mean-{_METRIC}", band), mean.to_pandas, _METRIC, limits)
            for subject in request.recordings:
                read = each.sel(subject=subject).to_pandas
                yield ParcelMatrix((_METRIC, subject, band), read, _METRIC, limits)
        if settings.nodes:
            yield from _windows(request, band, settings)


def _components(request: Request[NetworkResults], band: str) -> Iterator[Item]:
    results = request.results
    found = results.networks(band)
    yield Table(("networks", band), found[["stability", "explained"]].to_dataframe().reset_index)
    for one in found["maps"]:
        name = ("network-map", band, f"{one['network'].item():02}")
        yield SourceMap(name, partial(on_sources, results, one))
    for subject in request.recordings:
        courses: pd.DataFrame = results.network_time_courses(subject, band).to_pandas()
        yield Table(("network-time-courses", subject, band), courses.reset_index)


def _windows(
    request: Request[NetworkResults], band: str, settings: NetworksSettings
) -> Iterator[Item]:
    results, limits = request.results, settings.bands[band]
    each, mean = (results.network_correlations(band, average=a) for a in (False, True))
    if request.recordings:
        windows = results.network_windows(band)
        yield Table(
            ("network-windows", band), windows[windows["subject"].isin(request.recordings)].copy
        )
        chosen = each.sel(subject=request.recordings)
        yield Table(
            ("network-shares", band), chosen[["share", "chance_share"]].to_dataframe().reset_index
        )
        pairs = chosen[["network_correlation", "overlap"]].to_dataframe()
        yield Table(("network-pairs", band), pairs.reset_index)
    for one in mean["seed_maps"]:
        yield SourceMap(("seed-map", band, one["seed"].item()), partial(on_sources, results, one))

    nodes, networks = _members(results, band, by_parcel=settings.level == "parcels")
    for one in mean["node_correlation"].sel(node_a=list(nodes), node_b=list(nodes)):
        name = ("node-correlation", band, one["network"].item())
        yield ParcelMatrix(name, one.to_pandas, _METRIC, limits, members=nodes)
    for kind in ("network_correlation", "overlap"):
        matrix: xr.DataArray = mean[kind].sel(network=list(networks), other=list(networks))
        word = f"network-{kind.removeprefix('network_')}"
        yield ParcelMatrix((word, band), matrix.to_pandas, word, limits, True, members=networks)


def _members(
    results: NetworkResults, band: str, by_parcel: bool
) -> tuple[dict[str, list[int]], dict[str, list[int]]]:
    """The sources of each node and of each network. In CIFTI, a source can belong to one only."""
    stored = reader(results)
    parcel = stored.read(out.ATLAS)["parcel"]
    listed = stored.read(NETWORK_WINDOWS, stored.recordings[0], band)["nodes"]
    nodes: dict[str, list[int]] = {}
    networks: dict[str, list[int]] = {}
    for network, name, role, column in listed:
        sources = np.flatnonzero(parcel == column).tolist() if by_parcel else [column]
        if role != "external" and sources not in nodes.values():
            nodes[f"{network}/{name}"] = sources
            networks.setdefault(network, []).extend(sources)
    return nodes, networks
