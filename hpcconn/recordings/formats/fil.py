"""OPM recordings in the format of the FIL, London: bare samples in _meg.bin, and sidecars."""

from __future__ import annotations

from pathlib import Path

import mne
import numpy as np

from hpcconn.errors import InputError, note
from hpcconn.userfiles.reader_warnings import reading
from hpcconn.userfiles.textfiles import read_table, require_files

ENDING = "_meg.bin"
_UNITS = ("fT", "pT", "nT", "T")  # MNE takes any other for T


def sidecars(path: Path) -> tuple[Path, ...]:
    """The last, which has the fiducials, is optional."""
    endings = ("meg.json", "channels.tsv", "positions.tsv", "coordsystem.json")
    return tuple(path.with_name(f"{path.name[: -len(ENDING)]}_{ending}") for ending in endings)


def read(path: Path) -> mne.io.BaseRaw:
    description, channels, positions, fiducials = sidecars(path)
    require_files(description, channels, positions, advice=f"{path.name} cannot be read without.")
    rows = read_table(channels, ["name", "type", "units", "status"])
    for row in rows:
        if row["type"] in ("MEGMAG", "MEGREFMAG") and row["units"] not in _UNITS:
            raise InputError(
                f"{channels}: {row['name']} has the unit {row['units']!r}. Write one of "
                f"{', '.join(_UNITS)}."
            )
    is_double = _is_double(path)
    if path.stat().st_size % (len(rows) * (8 if is_double else 4)):
        raise InputError(
            f"{path} ends within a sample of the {len(rows)} channels of {channels.name}, so it is "
            "truncated or that table lacks a row. Copy or download both again."
        )
    with reading(path, "No fiducials found"):
        raw = mne.io.read_raw_fil(path, "double" if is_double else "single")
    if not fiducials.exists():
        note(
            f"{path} has no {fiducials.name}, so its sensors' positions are taken for head "
            "coordinates. Add that file, with HeadCoilCoordinates for LPA, NAS and RPA"
        )
    # MNE moves the fiducials to head coordinates, but labels them as the device's.
    for point in raw.info["dig"] or ():
        point["coord_frame"] = mne.io.constants.FIFF.FIFFV_COORD_HEAD
    return raw


def _is_double(path: Path) -> bool:
    """No sidecar states the precision, so read the start as singles.

    The upper half of a double then is a small number, and the lower is zero or of any size.
    """
    with np.errstate(invalid="ignore"):
        sizes = np.abs(np.fromfile(path, ">f4", 8192))
        is_usual = (sizes > 1e-18) & (sizes < 1e15)
        return bool(
            is_usual[::2].mean() > is_usual[1::2].mean() + 0.3 and not (sizes[::2] > 1e3).any()
        )
