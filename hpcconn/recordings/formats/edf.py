"""EDF and BDF recordings, with what MNE passes over: truncation, pauses, each channel's filters."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np

from hpcconn.errors import InputError, note
from hpcconn.recordings.formats import cuts
from hpcconn.userfiles.damage import truncated
from hpcconn.userfiles.reader_warnings import reading

SUFFIXES = (".edf", ".bdf")
_LEAST_PAUSE = 0.01  # s; less is the rounding of a record's time
_ANNOTATIONS = ("EDF Annotations", "BDF Annotations")
# An onset, perhaps a duration, and texts: a "time-stamped annotations list" of EDF+
_ANNOTATION_LIST = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\0]*)")


@dataclass(frozen=True)
class _Header:
    """The lists have an entry for each signal, of which some may hold annotations."""

    path: Path
    start: int  # bytes before the first record
    n_records: int  # -1 where the recorder never wrote it
    seconds: float  # of a record
    is_biosemi: bool
    may_pause: bool
    labels: list[str]
    filters: list[str]
    counts: list[int]  # samples in a record

    @property
    def sample_bytes(self) -> int:
        return 3 if self.path.suffix.lower() == ".bdf" else 2

    @property
    def n_present(self) -> int:
        return (self.path.stat().st_size - self.start) // (self.sample_bytes * sum(self.counts))

    def signal(self, index: int) -> np.ndarray:
        """(record, byte), mapped from the file."""
        edges = self.sample_bytes * np.cumsum([0, *self.counts])
        records = np.memmap(self.path, np.uint8, "r", self.start, (self.n_present, edges[-1]))
        return records[:, edges[index] : edges[index + 1]]


def _read_header(path: Path) -> _Header:
    def text(field: bytes) -> str:
        return field.decode("latin-1").partition("\0")[0].strip()

    with path.open("rb") as file:
        head = file.read(256)
        n_signals = int(text(head[252:256]) or 0)
        signals = file.read(256 * n_signals)
    if len(head + signals) < 256 * (n_signals + 1):
        raise InputError(truncated(path))

    def column(offset: int, width: int) -> list[str]:
        return [text(signals[offset * n_signals + width * at :][:width]) for at in range(n_signals)]

    return _Header(
        path,
        start=int(text(head[184:192])),
        n_records=int(text(head[236:244])),
        seconds=float(text(head[244:252])),
        is_biosemi=head[1:8] == b"BIOSEMI",
        may_pause=head[193:197] == b"DF+D",
        labels=column(0, 16),
        filters=column(136, 80),
        counts=[int(count) for count in column(216, 8)],
    )


def read(path: Path) -> mne.io.BaseRaw:
    header = _read_header(path)
    _check_ending(header)
    if header.n_present < max(header.n_records, 1):
        raise InputError(truncated(path))
    if set(header.labels) <= set(_ANNOTATIONS):
        raise InputError(f"{path} has annotations only. Name the file with the signals.")
    starts = _starts_if_paused(header)
    reader = mne.io.read_raw_edf if header.sample_bytes == 2 else mne.io.read_raw_bdf
    with reading(path, None if starts is None else r"Omitted \d+ annotation"):
        try:
            raw = reader(path)
        except Exception as error:
            if "encoding" not in str(error):
                raise
            raw = reader(path, encoding="latin1")  # as old recorders write
    if starts is not None:
        raw.set_annotations(_annotations_without_pauses(header, starts), emit_warning=False)
        pauses = np.flatnonzero(np.abs(np.diff(starts) - header.seconds) > _LEAST_PAUSE) + 1
        cuts.mark(raw, pauses * (raw.n_times // len(starts)))
    cuts.mark(raw, _biosemi_restarts(header, raw.n_times))
    return raw


def _check_ending(header: _Header) -> None:
    """MNE goes by the file's ending, and would read samples of the wrong width."""
    path, n_samples = header.path, header.n_records * sum(header.counts)
    ending, width = (".bdf", 3) if header.sample_bytes == 2 else (".edf", 2)
    has_other_width = n_samples > 0 and path.stat().st_size - header.start == width * n_samples
    if has_other_width or (header.is_biosemi and ending == ".bdf"):
        raise InputError(
            f"{path} is in the format {ending[1:].upper()}. Rename it to {path.stem}{ending}."
        )


def is_paused(path: Path) -> bool:
    """Whether it is an EDF+D whose clock ran on while nothing was recorded."""
    is_edf = path.suffix.lower() in SUFFIXES
    return is_edf and _starts_if_paused(_read_header(path)) is not None


def _annotation_signals(header: _Header) -> list[np.ndarray]:
    return [header.signal(at) for at, label in enumerate(header.labels) if label in _ANNOTATIONS]


def _starts_if_paused(header: _Header) -> np.ndarray | None:
    """(record,): when each began, in s by the file's clock. None if they follow without a pause."""
    if not header.may_pause or not (signals := _annotation_signals(header)):
        return None
    starts = np.array([float(record.tobytes().partition(b"\x14")[0]) for record in signals[0]])
    delays = starts - starts[0] - header.seconds * np.arange(len(starts))
    return starts if np.abs(delays).max() > _LEAST_PAUSE else None


def _annotations_without_pauses(header: _Header, starts: np.ndarray) -> mne.Annotations:
    """Timed by the samples, which leave the pauses out. Those wholly within a pause are gone."""

    def recorded(time: float) -> float:
        record = max(int(np.searchsorted(starts, time, "right")) - 1, 0)
        return record * header.seconds + min(time - starts[record], header.seconds)

    onsets, durations, names = [], [], []
    for signal in _annotation_signals(header):
        for stated, duration, texts in _ANNOTATION_LIST.findall(signal.tobytes()):
            if not texts.strip(b"\x14"):  # only the time of a record
                continue
            onset = float(stated)
            start, end = recorded(onset), recorded(onset + float(duration or 0))
            if start == end and not np.any((starts <= onset) & (onset < starts + header.seconds)):
                continue
            for text in filter(None, texts.split(b"\x14")):
                onsets.append(start)
                durations.append(end - start)
                names.append(_decoded(text))
    return mne.Annotations(onsets, durations, names)


def _decoded(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("latin-1")


def _biosemi_restarts(header: _Header, n_times: int) -> np.ndarray:
    """The samples at which saving was resumed, where bit 16 of BioSemi's Status goes on."""
    if header.sample_bytes != 3 or "Status" not in header.labels:
        return np.empty(0, int)
    is_on = header.signal(header.labels.index("Status"))[:, 2::3].ravel() & 1
    return (np.flatnonzero(is_on[1:] > is_on[:-1]) + 1) * n_times // len(is_on)


def _cutoff(filters: str, kind: str) -> float | None:
    """Hz, from a text such as "HP:0.1Hz LP:75Hz". A high-pass may be a time constant, "HP:10s"."""
    found = re.findall(rf"(?i){kind}:\s*(\d*[.,]?\d+)\s*(k|s)?", filters)
    if not found or not (value := float(found[-1][0].replace(",", "."))):
        return None
    return {"": value, "k": 1000 * value, "s": 1 / (2 * np.pi * value)}[found[-1][1].lower()]


def mixes_rates(path: Path) -> bool:
    """Whether the channels were not all sampled at one rate."""
    header = _read_header(path)
    return len(set(np.array(header.counts)[~np.isin(header.labels, _ANNOTATIONS)])) > 1


def use_filters_of(raw: mne.io.BaseRaw, path: Path, electrodes: np.ndarray) -> None:
    """Give `raw` the band that all `electrodes` pass, where MNE lets any channel narrow it.

    electrodes: indices among the channels as the file has them.
    """
    header, nyquist = _read_header(path), raw.info["sfreq"] / 2
    rows = np.flatnonzero(~np.isin(header.labels, _ANNOTATIONS))[electrodes]
    lows = {_cutoff(header.filters[row], "HP") for row in rows} - {None}
    highs = {_cutoff(header.filters[row], "LP") for row in rows} - {None}
    if len(lows) > 1 or len(highs) > 1:
        note(
            f"the electrodes of {path} were recorded with different filters. That shifts their "
            "phases against each other, which looks like lagged coupling near the filters' edges"
        )
    low, high = max(filter(None, lows), default=0.0), min(filter(None, highs), default=nyquist)
    if low > high:
        low, high = 0.0, nyquist
    slowest = min(header.counts[row] for row in rows) / (header.seconds or 1)
    if slowest / 2 < 0.999 * nyquist:
        high = min(high, slowest / 2)
        # MNE brings slower channels to the highest rate, with artifacts at the ends of each read.
        raw.load_data(verbose="error")
    raw.info = mne.Info(**{**raw.info, "highpass": low, "lowpass": high})
