"""The links that account for a test's significant bundles."""

import numpy as np
import pandas as pd

from hpcconn.analyses.connectivity.bundles.results import BundleResults, oriented, stored_links
from hpcconn.analyses.connectivity.outputs import BUNDLES
from hpcconn.errors import InputError
from hpcconn.methods.metrics.table import of_the_csd
from hpcconn.results.reader import Measure

DIFFUSE = (
    "the change is diffuse: a few links cannot account for this test's bundles, so none is "
    "listed. Report it as a widespread change, and not as connections between these regions"
)


class LinkResults(BundleResults):
    def links(
        self,
        contrast: str | None = None,
        band: str | None = None,
        *,
        metric: str | None = None,
        window: str | None = None,
    ) -> pd.DataFrame:
        """A row for each of the fewest links that account for the significant bundles.

        source_a and source_b, of `sources` (for a directed metric, a leads b); parcel_a and
        parcel_b; x_a, y_a, z_a, x_b, y_b and z_b, in MNI152; radius_a and radius_b, within which
        the true ends are likely to lie. Coordinates and radii are in mm. bundle: the row of
        `bundles` that it lies in. p_value and sign: that bundle's. A link describes a bundle, and
        has no test of its own. The method is hpcconn's own and unpublished.

        `attrs["diffuse"]` is true, and there is no row, where a few links cannot account for the
        bundles. Metrics of envelopes have no links.
        """
        test = self._reader.test(contrast, metric, band, window)
        if not of_the_csd(test[1]):
            raise InputError(
                f"{test[1]} has no links, since a coupling of envelopes cannot be taken out of "
                "cross-spectra. Use bundles()."
            )
        if (resolved := stored_links(self, test)) is None:
            raise InputError(
                f"{self.path} is from before hpcconn 1.2, which finds links. Run the study again."
            )
        member, found = resolved["member"], self._read(BUNDLES, *test)
        ends, bundle = oriented(self, test)[0][:, member], found["bundle"][member]
        is_swapped = ends[0] != found["sources"][0, member]
        radius = np.where(is_swapped, resolved["radius"].T[::-1], resolved["radius"].T)
        table = pd.DataFrame({"source_a": ends[0], "source_b": ends[1]}).rename_axis("link")
        table["parcel_a"], table["parcel_b"] = self.sources["parcel"].values[ends]
        for end, sources in zip("ab", ends, strict=True):
            table[[f"{axis}_{end}" for axis in "xyz"]] = self.sources["mni"].values[sources]
        table["radius_a"], table["radius_b"] = 1000 * radius
        bundles = self.bundles(test[0], **Measure(*test[1:]).keywords)
        table["bundle"], table["p_value"] = bundle, found["p_value"][bundle]
        table["sign"] = np.sign(bundles["mass"].to_numpy()[bundle]).astype(int)
        table.attrs = {"diffuse": resolved["is_diffuse"], "cautions": bundles.attrs["cautions"]}
        return table


def ends_in_mni(row: pd.Series) -> np.ndarray:
    """(end, 3) in mm, of a row of `links` or of `bundles`."""
    return np.array([[row[f"{axis}_{end}"] for axis in "xyz"] for end in "ab"], float)
