"""Cross-spectral densities from MNE's HDF5 files, and the sensors that they belong to."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np

from hpcconn.anatomy.forward.leadfields import open_forward
from hpcconn.anatomy.heads.placeholders import mark_unlocated
from hpcconn.config.base import Band
from hpcconn.errors import InputError
from hpcconn.recordings.formats.table import FIF, format_of
from hpcconn.recordings.raw import meg_names, open_raw
from hpcconn.recordings.sensors.projectors import add_projectors
from hpcconn.recordings.trials import read_epochs
from hpcconn.userfiles.damage import opening
from hpcconn.userfiles.reader_warnings import reading
from hpcconn.userfiles.textfiles import channel_key


@dataclass(frozen=True)
class CsdFile:
    """bins: the frequencies (Hz) that each of the (bin, channel, channel) `matrices` averages."""

    path: Path
    channels: list[str]
    bins: list[np.ndarray]
    matrices: np.ndarray
    projectors: list[mne.Projection]

    def on(self, channels: list[str]) -> np.ndarray:
        row_of = {channel_key(name): row for row, name in enumerate(self.channels)}
        rows = [row_of[channel_key(name)] for name in channels]
        return self.matrices[:, rows][:, :, rows]

    def weights(self, band: Band) -> np.ndarray:
        """(bin,), for the mean over the frequencies within `band`."""
        low, high = band[0] - 1e-9, band[1] + 1e-9
        counts = np.array([len(b) * (low <= b.min() and b.max() <= high) for b in self.bins])
        if not counts.any():
            spans = [f"{b.min():g}-{b.max():g}" if len(b) > 1 else f"{b[0]:g}" for b in self.bins]
            if len(spans) > 12:
                spans[12:] = ["..."]
            raise InputError(
                f"{self.path} has nothing within the band {list(band)}, only "
                f"{', '.join(spans)} Hz. Change spectra.bands."
            )
        return counts / counts.sum()


def read_csd(path: Path) -> CsdFile:
    complaint = (
        "is not a whole CSD file ({error}). Copy it again, or save it anew with "
        "MNE's CrossSpectralDensity.save, under a name that ends in .h5."
    )
    with opening(path, complaint), reading(path):
        csd = mne.time_frequency.read_csd(str(path))
        matrices = np.array([csd.get_data(index=index) for index in range(len(csd))], complex)
    if not np.isfinite(matrices).all():
        raise InputError(f"{path} has NaN or infinite values. Compute it anew.")
    bins = [np.atleast_1d(np.asarray(each, float)) for each in csd.frequencies]
    return CsdFile(path, list(csd.ch_names), bins, matrices, list(csd.projs or []))


def read_header(path: Path) -> mne.Info:
    """The measurement info of a recording, or of any FIF file that has one."""
    if (kind := format_of(path)) is not FIF:
        return open_raw(path).info if kind.read_raw else read_epochs(path).info
    with opening(path, "has no whole header ({error}). Copy it again."), reading(path):
        return mne.io.read_info(path)


def forward_header(path: Path) -> mne.Info:
    """A measurement info with the sensors of a forward model."""
    model = open_forward(path, [])["info"]
    info = mne.create_info(model["ch_names"], 1000.0, "misc")
    for channel, modelled in zip(info["chs"], model["chs"], strict=True):
        channel.update(modelled)
    info["bads"], info["dev_head_t"] = list(model["bads"]), model["dev_head_t"]
    return info


def with_csd_channels(info: mne.Info, files: list[CsdFile]) -> mne.Info:
    """`info` with the files' projectors, and the channels that any of them lacks marked bad."""
    info = info.copy()
    shared = set.intersection(*(set(map(channel_key, file.channels)) for file in files))
    sensors = meg_names(info, good=True)
    if shared.isdisjoint(map(channel_key, sensors)):
        raise InputError(f"{files[0].path} shares no channel with its header. Check input.info.")
    info["bads"] += [name for name in sensors if channel_key(name) not in shared]
    mark_unlocated(info)
    add_projectors(info, [projector for file in files for projector in file.projectors])
    return info
