"""Band-limited power, the group's networks, and maximal correlation windows."""

import numpy as np
import pandas as pd
import xarray as xr

from hpcconn import outputs as out
from hpcconn.analyses.networks.outputs import BAND_POWER, NETWORK_WINDOWS, NETWORKS
from hpcconn.analyses.networks.settings import NetworksSettings
from hpcconn.errors import InputError
from hpcconn.outputs.output import Part
from hpcconn.results.reader import reader
from hpcconn.results.shared import SharedResults
from hpcconn.store.arrays import Arrays


def on_sources(results: SharedResults, values: xr.DataArray) -> np.ndarray:
    """(source,) from a map over sources or parcels. A source in no parcel is NaN."""
    if "source" in values.dims:
        return values.values
    return np.append(values.values, np.nan)[reader(results).read(out.ATLAS)["parcel"]]


def _mean_correlation(correlation: xr.DataArray) -> xr.DataArray:
    with np.errstate(divide="ignore"):  # the diagonal is one, and stays so
        z = xr.apply_ufunc(np.arctanh, correlation.clip(-1, 1))
    return np.tanh(z.mean("subject"))


class NetworkResults(SharedResults):
    """Where a study has several recordings, each counts as a subject, named as in "s01/before"."""

    def band_power(self, subject: str | None = None, band: str | None = None) -> xr.DataArray:
        """(time, source or parcel). Times near bad data are absent; sources outside are NaN."""
        subject = self._choose("subject", subject, self._reader.recordings)
        stored, axis = self._read(BAND_POWER, subject, self._network_band(band)), self._columns
        values = self._on_every_column(stored, "power")
        return self._labelled(values, {"time": stored["times"], **axis}, "power")

    def band_power_correlation(
        self, band: str | None = None, *, average: bool = False
    ) -> xr.DataArray:
        """(subject, parcel_a, parcel_b) over the whole recording, for networks.level = "parcels".

        With `average`, the mean over subjects, through Fisher's z.
        """
        band = self._network_band(band)
        if (names := self._columns.get("parcel")) is None:
            raise InputError("Correlations of power are between parcels: set networks.level.")
        power = (
            self._read(BAND_POWER, subject, band)["power"] for subject in self._reader.recordings
        )
        axes = {"subject": self._reader.recordings, "parcel_a": names, "parcel_b": names}
        found = self._labelled([np.corrcoef(each.T) for each in power], axes, "correlation")
        return _mean_correlation(found) if average else found

    def networks(self, band: str | None = None) -> xr.Dataset:
        """The group ICA: maps (network, source or parcel), stability and explained (network,).

        As from `hpcconn.group_networks`. A source that any subject lacks is NaN.
        """
        stored, axis = self._group_ica(band), self._columns
        items: dict[str, object] = {
            "maps": (("network", *axis), self._on_every_column(stored, "maps"))
        }
        items |= {name: ("network", stored[name].copy()) for name in ("stability", "explained")}
        numbers = {"network": range(len(stored["stability"]))}
        return xr.Dataset(items, numbers | axis, {"converged": stored["converged"]})

    def network_time_courses(
        self, subject: str | None = None, band: str | None = None
    ) -> xr.DataArray:
        """(time, network) of `networks`, at the times of `band_power`."""
        subject = self._choose("subject", subject, self._reader.recordings)
        number = self._reader.recordings.index(subject)
        courses = Part(self._group_ica(band), number)["time_courses"]
        times = self._read(BAND_POWER, subject, self._network_band(band))["times"]
        axes = {"time": times, "network": range(courses.shape[1])}
        return self._labelled(courses.copy(), axes, "time_course")

    def network_windows(self, band: str | None = None) -> pd.DataFrame:
        """A row for each maximal correlation window: subject, network, seed, start and stop (s).

        within is the seed's least correlation with its network's other nodes, and external its
        largest absolute correlation with an external node.
        """
        tables = []
        for subject, stored in zip(
            self._reader.recordings, self._network_windows(band), strict=True
        ):
            seeds = np.array([node[:2] for node in stored["nodes"] if node[2] == "seed"], object)
            network, seed = seeds[stored["seed"]].T
            columns = {name: stored[name] for name in ("start", "stop", "within", "external")}
            labels = {"subject": subject, "network": network, "seed": seed}
            tables.append(pd.DataFrame(labels | columns))
        return pd.concat(tables, ignore_index=True)

    def network_correlations(self, band: str | None = None, *, average: bool = False) -> xr.Dataset:
        """What holds in the maximal correlation windows, by subject. NaN where there is none.

        seed_maps (seed, source or parcel): correlation with the seed, in its windows.
        node_correlation (network, node_a, node_b): in the network's windows.
        network_correlation (network, other): between their nodes, in the first's windows.
        share (network,): of the time. chance_share: the same after rotating each node in time.
        overlap (network, other): the share of the first's time that is also the other's.
        Nodes and seeds are named "network/node". With `average`, the mean over the subjects who
        have a value, through Fisher's z for correlations.
        """
        subjects, axis = self._network_windows(band), self._columns
        nodes = subjects[0]["nodes"]
        members = [f"{node[0]}/{node[1]}" for node in nodes if node[2] != "external"]
        networks = list(dict.fromkeys(node[0] for node in nodes))
        dims = {
            "node_correlation": ("network", "node_a", "node_b"),
            "network_correlation": ("network", "other"),
            "share": ("network",),
            "chance_share": ("network",),
            "overlap": ("network", "other"),
        }
        items = {n: (("subject", *d), [each[n] for each in subjects]) for n, d in dims.items()}
        maps = [self._on_every_column(each, "seed_maps") for each in subjects]
        labels = {"subject": self._reader.recordings, "network": networks, "other": networks}
        labels |= {"node_a": members, "node_b": members}
        labels["seed"] = [f"{node[0]}/{node[1]}" for node in nodes if node[2] == "seed"]
        found = xr.Dataset({"seed_maps": (("subject", "seed", *axis), maps)} | items, labels | axis)
        if not average:
            return found
        mean = found.mean("subject")
        for name in ("seed_maps", "node_correlation", "network_correlation"):
            mean[name] = _mean_correlation(found[name])
        return mean

    def _network_band(self, band: str | None) -> str:
        return self._choose("band", band, list(self._networks.bands))

    @property
    def _networks(self) -> NetworksSettings:
        if (settings := self._reader.study.section(NetworksSettings)) is None:
            raise InputError("These results have no networks. Add [networks], and run again.")
        return settings

    def _group_ica(self, band: str | None) -> Arrays:
        band = self._network_band(band)
        if not self._networks.n_networks:
            raise InputError("These results have no group ICA, since networks.n_networks is 0.")
        return self._read(NETWORKS, band)

    def _network_windows(self, band: str | None) -> list[Arrays]:
        band = self._network_band(band)
        if not self._networks.nodes:
            raise InputError("These results have no windows. Set networks.nodes, and run again.")
        return [self._read(NETWORK_WINDOWS, subject, band) for subject in self._reader.recordings]

    @property
    def _columns(self) -> dict[str, list[str] | np.ndarray]:
        atlas = self._read(out.ATLAS)
        if self._networks.level == "parcels":
            return {"parcel": atlas["names"]}
        return {"source": np.arange(len(atlas["parcel"]))}

    def _on_every_column(self, stored: Arrays, item: str) -> np.ndarray:
        [labels], values = self._columns.values(), stored[item]
        full = np.full((len(values), len(labels)), np.nan, values.dtype)
        full[:, stored["columns"]] = values
        return full
