"""The picture of any test of values by subject and feature."""

import numpy as np
from matplotlib.figure import Figure

from hpcconn.figures.circle import matrix_image
from hpcconn.figures.cortex import source_maps
from hpcconn.results.tests import MapTest, ParcelTest

ROW_LEADS = " (positive: row leads column)"


def map_test(test: MapTest, *title: str | None) -> Figure:
    """The statistic at all sources, and below it in the significant clusters."""
    t = test.table["t"].to_numpy()
    maps = {"No cluster is significant": t}
    if test.is_significant.any():
        maps = {"All sources": t, "Significant clusters": np.where(test.is_significant, t, np.nan)}
    return source_maps(test.results, maps, test.statistic, *title, signed=test.is_signed)


def pair_test(test: ParcelTest, *title: str | None) -> Figure:
    """The statistic of each pair of parcels, dotted where it is significant."""
    unit = test.statistic + (ROW_LEADS if test.features.symmetry == "antisymmetric" else "")
    return matrix_image(test.dataset["t"].to_pandas(), unit, *title, marked=test.is_significant)
