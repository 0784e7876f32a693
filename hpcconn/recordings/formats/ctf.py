"""What MNE does not tell of a CTF dataset: which of its trials are bad, or apart in time.

The planner asks for every run, so only the header and three clock values a trial are read.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import mne

from hpcconn.errors import InputError, note
from hpcconn.userfiles.reader_warnings import reading

CLOCK_CHANNEL = "SCLK01"
REFERENCE_NAME = re.compile(r"(?i)(B[GPR]\d|[GPQR]\d\d)(-\d+)?")
_DATA_START = 8
# The names of the gradient compensations, "G1BR" to "G3BR", by their order
_COMPENSATIONS = {0x47314252: 1, 0x47324252: 2, 0x47334252: 3}


@dataclass(frozen=True)
class _Header:
    n_averaged: int
    n_samples: int  # of one trial
    n_trials: int
    before_trigger: int  # samples
    channels: list[str]


def _read_header(folder: Path) -> _Header | None:
    """None for other systems, and for a damaged file, which opening the recording reports."""
    try:
        with (folder / f"{folder.stem}.res4").open("rb") as file:
            start = file.read(1844)
            (n_averaged,) = struct.unpack_from(">h", start, 776)
            n_samples, n_channels, n_trials, before = struct.unpack_from(">ih18xh2xi", start, 1288)
            file.seek(struct.unpack_from(">i", start, 1836)[0], 1)  # the run's description
            for _ in range(struct.unpack(">h", file.read(2))[0]):  # its filters
                file.seek(8 * struct.unpack(">16xh", file.read(18))[0], 1)
            names = [file.read(32).split(b"\0")[0].decode("latin-1") for _ in range(n_channels)]
    except (OSError, struct.error):
        return None
    return _Header(n_averaged, n_samples, n_trials, before, names) if n_samples > 1 else None


def read(path: Path) -> mne.io.BaseRaw:
    with reading(path):
        raw = mne.io.read_raw_ctf(path)
    # MNE reads as many trials as there are, also where a later file of them is missing.
    if (header := _read_header(path)) and header.n_averaged <= 1:
        trial_bytes = 4 * header.n_samples * len(header.channels)
        present = sum(part.stat().st_size // trial_bytes for part in _data_files(path))
        if present < header.n_trials:
            raise InputError(
                f"{path} is truncated: it has {present} of its {header.n_trials} trials. Copy or "
                "download it again."
            )
    return raw


def _data_files(folder: Path) -> list[Path]:
    parts: list[Path] = []
    part = folder / f"{folder.stem}.meg4"
    while part.is_file():
        parts.append(part)
        part = folder / f"{folder.stem}.{len(parts)}_meg4"
    return parts


def bad_trials(path: Path) -> tuple[tuple[int, int], ...]:
    """(start, stop) in samples of the trials that ClassFile.cls puts in a class of bad ones."""
    classes = path / "ClassFile.cls"
    if not classes.is_file() or not (header := _read_header(path)):
        return ()
    listing = r"(?is)NAME:\s+(\S+).*?TRIAL NUMBER((?:\s+\+?\d+)*)"
    numbers = {
        int(number)
        for name, listed in re.findall(listing, classes.read_text("latin-1"))
        if name.lower().startswith("bad")
        for number in listed.split()
    }
    return tuple((n * header.n_samples, (n + 1) * header.n_samples) for n in sorted(numbers))


def usable_compensation(subject: str, infos: Sequence[mne.Info], wanted: int) -> int:
    """The order of gradient compensation for these runs: `wanted`, unless it needs a bad channel.

    Compensation subtracts the reference channels from every sensor, and their noise with them.
    """
    bad = {
        name
        for info in infos
        for each in info["comps"]
        if _COMPENSATIONS.get(each["ctfkind"], each["ctfkind"]) == wanted
        for name in each["data"]["col_names"]
        if name in info["bads"]
    }
    if not bad:
        return wanted
    names, recorded = ", ".join(sorted(bad)), {info.compensation_grade for info in infos}
    if recorded == {wanted}:
        note(
            f"{subject} was saved with gradient compensation of order {wanted}, which mixed the "
            f"bad reference channels ({names}) into all sensors. To undo that, save the recording "
            "after MNE's apply_gradient_compensation(0)"
        )
        return wanted
    note(
        f"{subject} gets no gradient compensation, which would mix the bad reference channels "
        f"({names}) into all sensors. The references step regresses out the good ones instead"
    )
    return 0


def trials_averaged(path: Path) -> int:
    header = _read_header(path)
    return header.n_averaged if header else 0


def jumps(path: Path) -> tuple[int, ...]:
    """The samples that do not follow the one before them in time.

    Continuous recordings are often stored as trials too, so the system's clock decides. Without
    one, trials that are placed around a trigger are taken to be separate.
    """
    header = _read_header(path)
    if header is None or header.n_trials < 2:
        return ()
    length = header.n_samples
    rows = [row for row, name in enumerate(header.channels) if name.startswith(CLOCK_CHANNEL)]
    ticks = _clock_ticks(path, header, rows[0]) if rows else []
    if not ticks or ticks[0][0] == ticks[0][1]:
        return (
            tuple(range(length, length * header.n_trials, length)) if header.before_trigger else ()
        )
    step = (ticks[0][1] - ticks[0][0]) % 2**32
    return tuple(
        trial * length
        for trial in range(1, len(ticks))
        # The clock is zero after a recording was aborted, and MNE stops there.
        if ticks[trial][0]
        and abs((ticks[trial][0] - ticks[trial - 1][2]) % 2**32 - step) > max(1, step / 2)
    )


def _clock_ticks(folder: Path, header: _Header, row: int) -> list[tuple[int, ...]]:
    """The clock at the first, second and last sample of each trial."""
    trial_bytes = 4 * header.n_samples * len(header.channels)
    ticks = []
    for part in _data_files(folder):
        with part.open("rb", buffering=0) as file:
            for start in range(_DATA_START, part.stat().st_size - trial_bytes + 1, trial_bytes):
                file.seek(start + 4 * row * header.n_samples)
                first_two = file.read(8)
                file.seek(4 * (header.n_samples - 3), 1)
                ticks.append(struct.unpack(">3I", first_two + file.read(4)))
    return ticks
