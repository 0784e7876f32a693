"""Which channels are EEG electrodes in use, and their average reference.

The reference is a projector that stays unapplied in the header. Like any other, it then acts on
the channels that are good in the end, in data and lead fields alike. It also tells the electrodes
in use from EEG that a study of MEG ignores.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar

import mne
import numpy as np
from pydantic import BaseModel

from hpcconn.config.study import Study
from hpcconn.errors import InputError, note
from hpcconn.recordings.sensors.caps import FEWEST
from hpcconn.recordings.sensors.electrode_names import some_of, types_by_name
from hpcconn.recordings.sensors.montages import locate
from hpcconn.recordings.sensors.projectors import make_projector

REFERENCE = "hpcconn average reference"
_MONTAGE_SUFFIX = re.compile(r"\.[a-z]\w{1,4}$|[/{]", re.IGNORECASE)
_SPARSE = 0.04  # m between electrodes
_DENSE = 0.025  # m between electrodes, as in a cap of 128


class Electrodes(BaseModel, frozen=True):
    """How a study uses a recording's EEG. `coordinates` is the sidecar of a BIDS `montage`."""

    with_meg: bool
    montage: Path | str | None = None
    coordinates: Path | None = None
    # Raise it when electrodes are chosen or placed otherwise: all that read EEG are keyed on it.
    version: int = 2
    always_keyed: ClassVar = "version"


def electrodes_of(study: Study, subject: str) -> Electrodes | None:
    source = study.input
    if not source.has_eeg:
        return None
    montage: Path | str | None = source.montage
    if source.montage and _MONTAGE_SUFFIX.search(source.montage):
        montage = study.path(source.montage, subject=subject)
    return Electrodes(with_meg=source.channels != "eeg", montage=montage)


def eeg_names(info: mne.Info, *, good: bool = False) -> list[str]:
    """The electrodes in use, in the recording's order. None in a study of MEG."""
    if not any(each["desc"] == REFERENCE for each in info["projs"]):
        return []
    picks = mne.pick_types(info, eeg=True, exclude="bads" if good else ())
    return [info["ch_names"][index] for index in picks]


def set_types(info: mne.Info, types: dict[str, str]) -> None:
    """Unlike MNE's method, also for channels that a projector names."""
    for name, kind in types.items():
        like = mne.create_info(1, 1.0, kind)["chs"][0]
        channel = info["chs"][info["ch_names"].index(name)]
        channel.update(kind=like["kind"], coil_type=like["coil_type"])


def wanted_channels(info: mne.Info, electrodes: Electrodes, where: object) -> np.ndarray:
    """The indices of all channels, less those of MEG where only EEG is used."""
    meg = mne.pick_types(info, meg=True, ref_meg=True, exclude=())
    if electrodes.with_meg and not len(meg):
        raise InputError(f'{where} has no MEG channels. Set input.channels = "eeg".')
    return np.setdiff1d(np.arange(info["nchan"]), [] if electrodes.with_meg else meg)


def use_electrodes(info: mne.Info, electrodes: Electrodes, where: object) -> None:
    """Give the EEG of `info`, which has the `wanted_channels`, its types, places and reference."""

    def typed() -> list[str]:
        return [info["ch_names"][index] for index in mne.pick_types(info, eeg=True, exclude=())]

    by_name = types_by_name(typed())
    taken = set(info.get_channel_types()) & {"eog", "ecg"}  # those that the user or file chose
    set_types(info, {name: "misc" if kind in taken else kind for name, kind in by_name.items()})
    if len(names := typed()) < FEWEST:
        raise InputError(
            f"{where} has {len(names)} EEG channels, and {FEWEST} are the least. Change "
            "input.channels, or the channels' types."
        )
    montage = locate(info, names, electrodes.montage, electrodes.coordinates, where)
    if unplaced := [name for name in names if name not in montage.ch_names]:
        listed = some_of(unplaced)
        note(f"channels without a position in input.montage or by name are left out: {listed}")
        set_types(info, dict.fromkeys(unplaced, "misc"))
    info.set_montage(montage, verbose="error")
    if not electrodes.with_meg:
        info["dev_head_t"] = mne.Transform("meg", "head")
    names = typed()
    mean = np.full((1, len(names)), len(names) ** -0.5)
    info["projs"].append(make_projector(mean, names, REFERENCE))


def electrode_positions(info: mne.Info, names: Sequence[str]) -> np.ndarray:
    """(electrode, 3) in head coordinates, m."""
    places = {channel["ch_name"]: channel["loc"][:3] for channel in info["chs"]}
    return np.reshape([places[name] for name in names], (-1, 3))


def check_voltages(data: np.ndarray, where: object) -> None:
    """Refuse a stretch (electrode, time) whose size shows that it is not in volts."""
    # Differences between electrodes and between samples are free of the reference and of drift.
    steps = np.diff(data - np.median(data, axis=0))
    # The quantile is one standard deviation, but is blind to the jump at a cut.
    size = float(np.median(np.quantile(np.abs(steps), 0.68, axis=1)))
    if size and not 2e-8 < size < 5e-4:
        raise InputError(
            f"{where}: its EEG changes by about {1e6 * size:.2g} µV a sample, where 1 to 10 are "
            "usual, so its unit cannot be right. Save it anew with MNE, in volts."
        )


def _spacing(positions: np.ndarray) -> float:
    gaps = np.linalg.norm(positions[:, None] - positions, axis=2)
    return float(np.median(np.sort(gaps, axis=1)[:, 1]))


def is_sparse(positions: np.ndarray) -> bool:
    """Whether electrodes at these `positions` (electrode, 3) tell no more than lobes apart."""
    return _spacing(positions) > _SPARSE


def blur_caution(positions: np.ndarray, metrics: Sequence[str] = ()) -> str | None:
    """What electrodes at these `positions` (electrode, 3) cannot resolve, unless they are dense."""
    if (gap := _spacing(positions)) < _DENSE:
        return None
    caution = (
        f"{len(positions)} electrodes, {100 * gap:.0f} cm apart, give at most {len(positions) - 1} "
        f"independent signals. Every map is blurred over {100 * gap:.0f} cm or more, however fine "
        "the grid, and nearer sources than twice that share much of their signal. Read the "
        f"findings by {'lobe' if gap > _SPARSE else 'region'}, not by source or parcel"
    )
    if gap > _SPARSE and "plv" in metrics:
        caution += ". With so few, plv can give a change at zero lag the wrong sign"
    return caution
