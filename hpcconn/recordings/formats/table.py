"""Every format of recordings, by how its file names end."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import mne

from hpcconn.errors import InputError
from hpcconn.recordings.formats import (
    brainvision,
    bti,
    ctf,
    edf,
    eeglab,
    egi,
    fieldtrip,
    fif,
    fil,
    kit,
)
from hpcconn.recordings.formats.epoched import EpochsFile
from hpcconn.userfiles.textfiles import channel_key


@dataclass(frozen=True)
class Format:
    """`companions` gives the further files that the readers open, on which tasks are keyed too."""

    endings: tuple[str, ...]
    read_raw: Callable[[Path], mne.io.BaseRaw] | None
    companions: Callable[[Path], tuple[Path, ...]] = lambda _: ()
    read_epochs: Callable[[Path], EpochsFile] | None = None


def _read_without_known_ending(path: Path) -> mne.io.BaseRaw:
    ending = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set"}.get(path.suffix.lower())
    if ending and (header := path.with_suffix(ending)).exists():
        raise InputError(f"{path} is only a part of a recording. Name {header.name}.")
    if data := bti.data_file(path):
        return bti.read(data)
    raise InputError(
        f"{path} is not a recording that hpcconn reads: Neuromag (.fif), CTF (a .ds folder), "
        "KIT (.con, .sqd), 4D (a file such as c,rfDC beside its config), the FIL's OPMs "
        "(_meg.bin), EDF, BDF, BrainVision (.vhdr), EEGLAB (.set) or EGI (a .mff folder). "
        "Convert it to FIF."
    )


FIF = Format((".fif", ".fif.gz"), fif.read, fif.parts, fif.read_epochs)
EDF = Format(edf.SUFFIXES, edf.read)
BTI = Format((), _read_without_known_ending, bti.companions)  # 4D's files have no usual ending
_FORMATS = (
    FIF,
    EDF,
    Format((".ds",), ctf.read),
    Format((".con", ".sqd"), kit.read, kit.companions),
    Format((fil.ENDING,), fil.read, fil.sidecars),
    Format((".vhdr",), brainvision.read, brainvision.parts),
    Format((".set",), eeglab.read, eeglab.parts, eeglab.read_epochs),
    Format((".mff",), egi.read),
    Format((".mat",), None, lambda path: (fieldtrip.header_file(path),), fieldtrip.read_epochs),
)


def format_of(path: Path, otherwise: Format = BTI) -> Format:
    return next((each for each in _FORMATS if path.name.lower().endswith(each.endings)), otherwise)


def native_names(path: Path) -> dict[str, str]:
    """The channels that MNE renames, by the `channel_key` of their names in the file."""
    return bti.native_names(path) if format_of(path) is BTI else {}


def as_read(name: str, path: Path) -> str:
    """The name under which a user's channel `name` is read from the recording at `path`."""
    return native_names(path).get(channel_key(name), name)
