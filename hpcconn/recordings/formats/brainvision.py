"""BrainVision recordings: a header (.vhdr) that names a file of samples and one of markers."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import mne

from hpcconn.errors import InputError
from hpcconn.recordings.formats import cuts, renamed
from hpcconn.userfiles.damage import file_problem, truncated
from hpcconn.userfiles.reader_warnings import reading
from hpcconn.userfiles.textfiles import require_files

_SAMPLE_BYTES = {"INT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}
_VOLTAGES = ("", "V", "mV", "µV", "μV", "uV", "nV")  # without a unit, it is µV
_HANDLED = r"Omitted \d+ annotation|No coordinate information found"
_LATEST_MARKER = 1.0  # s after the last sample; a recorder may write one while it stops


def _text(path: Path) -> str:
    try:
        return path.read_bytes().decode()
    except UnicodeDecodeError:
        return path.read_bytes().decode("cp1252", errors="replace")


def _entries(path: Path, until: str = "[Comment]") -> dict[str, str]:
    """The `key=value` lines before the free comment, by their key in lower case."""
    text = _text(path).partition("[Comment]")[0].partition(until)[0]
    lines = re.findall(r"(?m)^(\w+)[ \t]*=([^\r\n]*)", text)
    return {key.lower(): value.strip() for key, value in lines}


def _files(path: Path, header: dict[str, str]) -> dict[str, Path]:
    """By the name that the header states, the files of the samples and the markers."""
    stated = [header[key] for key in ("datafile", "markerfile") if header.get(key)]
    return {name: renamed.companion(path, name) for name in stated}


def parts(path: Path) -> tuple[Path, ...]:
    return tuple(_files(path, _entries(path)).values()) if path.is_file() else ()


def read(path: Path) -> mne.io.BaseRaw:
    header = _entries(path)
    if header.get("averaged", "").upper() == "YES":
        raise InputError(
            f"{path} is an average of trials, not a continuous recording. Name the recording that "
            "it was made from."
        )
    files = _files(path, header)
    data, markers = files[header["datafile"]], files.get(header.get("markerfile", ""))
    require_files(data, advice=f"It holds the samples of {path.name}.")
    if problem := file_problem(data):
        raise InputError(problem)
    listed = _entries(markers) if markers and markers.is_file() else {}
    _check_renamed_together(path, header["datafile"], listed.get("datafile"))
    for name in {Path(name).stem: name for name in reversed(files)}.values():  # one note a name
        renamed.note_other_name(path, name)
    with (
        _with_markers_in_utf8(files, markers) as recoded,
        renamed.as_stated(path, recoded) as readable,
        reading(path, _HANDLED),
    ):
        raw = mne.io.read_raw_brainvision(readable)
    raw.filenames = [data]
    _keep_unlocated_electrodes(path, raw)
    _check_length(path, data, header, raw)
    _check_markers(data, markers, listed, raw)
    segment = header.get("segmentdatapoints", "")
    if segment.isdecimal() and int(segment) and header.get("segmentationtype") == "MARKERBASED":
        cuts.mark(raw, range(0, raw.n_times, int(segment)))
    return raw


@contextmanager
def _with_markers_in_utf8(
    files: dict[str, Path], markers: Path | None
) -> Iterator[dict[str, Path]]:
    """MNE fails on a marker file in Windows' code page, which older recorders write."""
    if not (markers and markers.is_file()) or _text(markers).encode() == markers.read_bytes():
        yield files
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, markers.name)
        copy.write_bytes(re.sub(r"(?im)^Codepage=\S*", "Codepage=UTF-8", _text(markers)).encode())
        yield {name: copy if file == markers else file for name, file in files.items()}


def _keep_unlocated_electrodes(path: Path, raw: mne.io.BaseRaw) -> None:
    """MNE takes a channel at 0,0,0 for no electrode, but that only means an unknown position."""
    channels, types = _entries(path, until="[Coordinates]"), {}
    for index in mne.pick_types(raw.info, misc=True, exclude=()):
        unit = [*channels.get(f"ch{index + 1}", "").split(",")[3:], ""][0]
        if unit.strip() in _VOLTAGES:
            types[raw.ch_names[index]] = "eeg"
    raw.set_channel_types(types, on_unit_change="ignore", verbose="error")


def _check_renamed_together(path: Path, in_header: str, in_markers: str | None) -> None:
    """The marker file names the samples too, so it shows whether only the header was renamed."""
    used = renamed.companion(path, in_header)
    named = path.parent / in_header
    if used != named and in_markers == used.name and named.exists() and not named.samefile(used):
        raise InputError(
            f"{path} names {named.name}, but the marker file of its name names {used.name}, so it "
            "is unclear whose samples are whose. Correct DataFile and MarkerFile in the header."
        )


def _check_length(path: Path, data: Path, header: dict[str, str], raw: mne.io.BaseRaw) -> None:
    """MNE takes the length from the size of the file."""
    sample_bytes = _SAMPLE_BYTES.get(header.get("binaryformat", ""))
    is_binary = sample_bytes and header.get("dataformat") == "BINARY"
    stated = header.get("datapoints", "")
    counts_all_channels = stated == str(raw.n_times * raw.info["nchan"])  # as some exports do
    if stated.isdecimal() and raw.n_times < int(stated) and not counts_all_channels:
        raise InputError(truncated(data))
    if is_binary and data.stat().st_size % (sample_bytes * raw.info["nchan"]):
        raise InputError(
            f"{data} ends within a sample of the {raw.info['nchan']} channels of {path.name}, so "
            "it is truncated or of another recording. Copy or download it again."
        )


def _check_markers(
    data: Path, markers: Path | None, listed: dict[str, str], raw: mne.io.BaseRaw
) -> None:
    """MNE leaves out the markers that lie after the last sample."""
    positions = [int(line.split(",")[2]) for key, line in listed.items() if re.match(r"mk\d", key)]
    last = max(positions, default=0) / raw.info["sfreq"]
    if last > raw.times[-1] + _LATEST_MARKER:
        raise InputError(
            f"{data} ends at {raw.times[-1]:.1f} s, but {markers} goes on to {last:.1f} s, so it "
            "is truncated or of another recording. Copy or download it again. If it was shortened "
            "on purpose, remove the later markers."
        )
