"""4D (BTi) recordings, whose channels MNE names as a Neuromag's: "MEG 006" for "A6"."""

from __future__ import annotations

from pathlib import Path

import mne

from hpcconn.errors import InputError
from hpcconn.userfiles.reader_warnings import reading
from hpcconn.userfiles.textfiles import channel_key


def data_file(path: Path) -> Path | None:
    """The file of samples that `path` is or holds, if it is a 4D recording."""
    if path.is_file():
        return path if path.with_name("config").is_file() else None
    found = [each for pattern in ("[ce],*", "hc,*", "0") for each in sorted(path.glob(pattern))]
    found = [each for each in found if each.is_file() and each.with_name("config").exists()]
    if len(found) > 1:
        raise InputError(f"{path} holds several 4D recordings. Name one, such as {found[0].name}.")
    return found[0] if found else None


def companions(path: Path) -> tuple[Path, ...]:
    return path.with_name("config"), path.with_name("hs_file")


def read(data: Path, rename_channels: bool = True) -> mne.io.BaseRaw:
    config, head_shape = companions(data)
    with reading(data):
        shape = head_shape if head_shape.exists() else None
        return mne.io.read_raw_bti(data, config, shape, rename_channels=rename_channels)


def native_names(path: Path) -> dict[str, str]:
    """MNE's name of each channel, by the `channel_key` of 4D's name for it."""
    if not (data := data_file(path)):
        return {}
    native = map(channel_key, read(data, rename_channels=False).ch_names)
    return dict(zip(native, read(data).ch_names, strict=True))
