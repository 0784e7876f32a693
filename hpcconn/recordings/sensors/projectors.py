"""Signal-space projectors: field patterns that data and lead fields lose alike."""

from __future__ import annotations

import mne
import numpy as np

from hpcconn.userfiles.textfiles import channel_key

BRIDGE = "bridge"  # describes the differences within bridged electrodes
MATCHED = "of other recordings"  # describes what only a subject's other recordings lost at first


def projector(info: mne.Info, channels: list[str]) -> np.ndarray:
    """(channel, channel) of all the recording's projectors, active or not, on `channels`."""
    header = mne.create_info(channels, 1.0, "mag")
    identity = mne.EvokedArray(np.eye(len(channels)), header, verbose="error")
    relevant = [p for p in info["projs"] if set(p["data"]["col_names"]) & set(channels)]
    if relevant:
        identity.add_proj(relevant, verbose="error").apply_proj(verbose="error")
    return identity.data


def make_projector(vectors: np.ndarray, names: list[str], description: str) -> mne.Projection:
    """A projector that removes the (vector, channel) field patterns."""
    data = {"nrow": len(vectors), "ncol": len(names), "row_names": None, "col_names": names}
    return mne.Projection(data=data | {"data": vectors}, desc=description, active=False)


def add_projectors(info: mne.Info, projectors: list[mne.Projection]) -> None:
    """Add those that `info` does not have yet, with the channels spelt as it spells them."""
    spelling = {channel_key(name): name for name in info["ch_names"]}
    for new in projectors:
        vectors, names = new["data"]["data"], new["data"]["col_names"]
        if not any(np.array_equal(vectors, old["data"]["data"]) for old in info["projs"]):
            names = [spelling.get(channel_key(name), name) for name in names]
            info["projs"].append(make_projector(vectors, names, new["desc"]))
