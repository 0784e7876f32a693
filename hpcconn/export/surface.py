"""What the formats that need a cortical surface share."""

from collections.abc import Iterable

import numpy as np

from hpcconn.errors import InputError
from hpcconn.export.items import ParcelMatrix
from hpcconn.results.shared import SharedResults


def require_surface(results: SharedResults, format_name: str) -> None:
    if results.is_volume:
        raise InputError(
            f"{format_name} holds sources on the cortex, and these results are on a volume grid. "
            "Use --format nifti, tsv or mne-connectivity."
        )


def by_hemisphere(
    results: SharedResults, chosen: np.ndarray | slice = slice(None)
) -> list[np.ndarray]:
    """The template's vertex numbers of the `chosen` sources: left, then right."""
    hemi, vertex = (results.sources[name].values[chosen] for name in ("hemi", "vertex"))
    return [vertex[hemi == side].astype(np.int64) for side in ("lh", "rh")]


def members(
    results: SharedResults, item: ParcelMatrix, names: Iterable[str]
) -> dict[str, np.ndarray]:
    """The sources of each of these rows."""
    if item.members is not None:
        return {name: np.array(item.members[name], int) for name in names}
    parcel = results.sources["parcel"].values
    return {name: np.flatnonzero(parcel == name) for name in names}
