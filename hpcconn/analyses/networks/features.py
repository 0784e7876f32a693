"""Each subject's correlation of band power between parcels, for `results.features()`."""

from collections.abc import Iterator
from functools import partial

import xarray as xr

from hpcconn.analyses.networks.results import NetworkResults
from hpcconn.analyses.networks.settings import NetworksSettings
from hpcconn.results.features import FeatureSet, of_pairs
from hpcconn.results.labelled import PARCEL_PAIR
from hpcconn.results.reader import reader


def _read(results: NetworkResults, band: str) -> xr.DataArray:
    """It is over whole recordings, so a recording's name takes the place of a condition."""
    found = results.band_power_correlation(band)
    labels = {"subject": results.subjects}
    labels["condition"] = [part.recording for part in reader(results).study.parts]
    labels |= {end: list(found[end].values) for end in PARCEL_PAIR}
    values = found.values.reshape([len(names) for names in labels.values()])
    return of_pairs(results, xr.DataArray(values, labels, list(labels)), "symmetric")


def feature_sets(results: NetworkResults) -> Iterator[FeatureSet]:
    settings = reader(results).study.section(NetworksSettings)
    for band in settings.bands if settings and settings.level == "parcels" else ():
        yield FeatureSet("networks", "power_correlation", band, "", partial(_read, results, band))
