"""Opening a continuous recording, with what its sidecars and the settings say of it."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import ClassVar

import mne
import numpy as np
from pydantic import BaseModel

from hpcconn.anatomy.heads.placeholders import mark_unlocated
from hpcconn.errors import InputError, Note, note, suggest
from hpcconn.recordings.formats import ctf, cuts, edf
from hpcconn.recordings.formats.table import EDF, as_read, format_of, native_names
from hpcconn.recordings.sensors.channels_table import apply_channels_table
from hpcconn.recordings.sensors.electrodes import (
    Electrodes,
    eeg_names,
    set_types,
    use_electrodes,
    wanted_channels,
)
from hpcconn.userfiles.damage import file_problem, opening
from hpcconn.userfiles.reader_warnings import reading
from hpcconn.userfiles.textfiles import channel_key

EMPTY_ROOM = "empty room"  # in place of a run's label
_LEAST_JUMP = 0.1  # s; a clock in single precision is too coarse for less
# Kept beside the sensors, for artifacts and as external signals
OTHER_TYPES = dict.fromkeys(("eog", "ecg", "emg", "misc", "bio", "stim"), True)


class Run(BaseModel, frozen=True):
    """One run, and the files beside it that describe it."""

    path: Path
    run: str = "1"
    parts: tuple[Path, ...] = ()  # the further files that opening `path` reads
    jumps: tuple[int, ...] = ()  # the samples at which a CTF dataset's separate trials begin
    bad_trials: tuple[tuple[int, int], ...] = ()  # (start, stop) in samples, of a CTF dataset
    tabled_cuts: tuple[float, ...] = ()  # s, from the events table
    not_cuts: tuple[str, ...] = ()  # names of cuts that the study's conditions use for events
    events: Path | None = None
    channels: Path | None = None
    calibration: Path | None = None
    cross_talk: Path | None = None
    head_positions: Path | None = None
    line_freq: float | None = None
    # The recording that `events` was written for, if `path` was derived from it.
    original: Path | None = None
    electrodes: Electrodes | None = None
    always_keyed: ClassVar = (
        "path run parts events channels calibration cross_talk head_positions line_freq original"
    )


def open_raw(path: Path) -> mne.io.BaseRaw:
    """Open a continuous recording of any format, without loading its samples if MNE can."""
    complaint = (
        "cannot be read as a continuous recording ({error}). "
        "If it is truncated or a part is missing, copy or download it again."
    )
    with opening(path, complaint, "raw"):
        if not (read := format_of(path).read_raw):
            raise InputError(
                f"{path} is not a continuous recording that hpcconn reads. If it holds FieldTrip's "
                "trials, name it in input.epochs."
            )
        raw = read(path)
        with reading(path):
            raw.get_data(start=raw.n_times - 1)
    for part in raw.filenames[1:]:
        if problem := file_problem(Path(part)):
            raise InputError(problem)
    return raw


def later_files(path: Path) -> tuple[Path, ...]:
    """The further files that opening `path` reads, as far as their names tell."""
    return () if path.is_dir() else format_of(path).companions(path)


def run_at(path: Path, run: str) -> Run:
    """The run in `path`, before its sidecars are known."""
    jumps, bad_trials = ctf.jumps(path), ctf.bad_trials(path)
    return Run(path=path, run=run, parts=later_files(path), jumps=jumps, bad_trials=bad_trials)


def without_later_parts(paths: Iterable[Path]) -> list[Path]:
    """Leave out the second and later parts of split FIF files: the first part leads to them."""
    paths = list(paths)
    later: set[Path] = set()
    for path in paths:
        first_name = re.sub(r"(?<=split-)\d+(?=_)", "01", path.name)
        first_name = re.sub(r"-\d+(?=\.fif(\.gz)?$)", "", first_name)
        first = path.with_name(first_name)
        if first != path and first.exists():
            try:
                with warnings.catch_warnings(action="ignore", category=Note):  # `check` gives them
                    later.update(Path(part).resolve() for part in open_raw(first).filenames[1:])
            except InputError:  # it is reported when the first part is inspected
                later.add(path.resolve())
    return [path for path in paths if path.resolve() not in later]


def open_run(recording: Run, eog: Sequence[str] = (), ecg: str | None = None) -> mne.io.BaseRaw:
    """Open a run, with the channel types and bad channels of its sidecar and the settings."""
    raw = open_raw(recording.path)
    foreseen = {part.resolve() for part in recording.parts}
    if unknown := [part for part in raw.filenames[1:] if Path(part).resolve() not in foreseen]:
        raise InputError(
            f"{recording.path} goes on in {unknown[0]}, whose name does not follow its own. "
            "Split files cannot be renamed: read the recording with MNE and save it anew."
        )
    _mark_cuts(raw, recording)
    types: dict[str, str] = {}
    if recording.channels:
        aliases = native_names(recording.path)
        types = apply_channels_table(raw, recording.channels, bool(recording.electrodes), aliases)
    mark_unlocated(raw.info)
    named = {"eog": eog, "ecg": [ecg] if ecg else []}
    for kind, names in named.items():
        if names:
            marked = mne.pick_types(raw.info, **{kind: True}, exclude=())
            types |= {raw.ch_names[index]: "misc" for index in marked}
            types = {name: "misc" if old == kind else old for name, old in types.items()}
    for kind, names in named.items():
        for name in names:
            where = f"preprocessing.{kind}, {recording.path}"
            found = find_channel(as_read(name, recording.path), raw.ch_names, where)
            if found in meg_names(raw.info):
                raise InputError(f"preprocessing.{kind}: {found} is an MEG sensor. Remove it.")
            types[found] = kind
    if recording.line_freq:
        raw.info["line_freq"] = recording.line_freq
    if electrodes := recording.electrodes:
        set_types(raw.info, types)
        raw.pick(picked := wanted_channels(raw.info, electrodes, recording.path))
        use_electrodes(raw.info, electrodes, recording.path)
        if format_of(recording.path) is EDF:
            in_use = mne.pick_types(raw.info, eeg=True, exclude=())
            edf.use_filters_of(raw, recording.path, picked[in_use])
        return raw
    meg = set(meg_names(raw.info))
    if not meg:
        raise InputError(
            f'{recording.path} has no MEG channels. For EEG, set input.channels = "eeg".'
        )
    # An EEG reference projector would stop channels from changing type, and is never needed.
    projectors = raw.info["projs"]
    unused = [
        index
        for index, projector in enumerate(projectors)
        if not projector["active"] and meg.isdisjoint(projector["data"]["col_names"])
    ]
    if unused:
        raw.del_proj(unused)
    applied = {name for each in raw.info["projs"] for name in each["data"]["col_names"]}
    types = {name: kind for name, kind in types.items() if name not in applied}
    raw.set_channel_types(types, on_unit_change="ignore", verbose="error")
    return raw


def _mark_cuts(raw: mne.io.BaseRaw, recording: Run) -> None:
    """Mark what neither a filter nor a trial may span, and the trials that CTF calls bad."""
    if (count := ctf.trials_averaged(recording.path)) > 1:
        raise InputError(
            f"{recording.path} is an average of {count} trials, not a continuous recording. "
            "Name the dataset that it was made from."
        )
    sfreq = raw.info["sfreq"]
    named = cuts.named(raw, recording.not_cuts) if cuts.is_eeg_only(raw) else []
    cuts.mark(raw, [*recording.jumps, *named])
    # A table that repeats the cuts that the recording marks may round them otherwise.
    repeats = {sample + shift for sample in cuts.marked(raw) for shift in (-1, 0, 1)}
    cuts.mark(raw, {cuts.sample_after(time, sfreq) for time in recording.tabled_cuts} - repeats)
    for start, stop in recording.bad_trials:
        raw.annotations.append(
            raw.first_time + start / sfreq, (stop - start - 1) / sfreq, "BAD trial"
        )


def note_jumps(raw: mne.io.BaseRaw, recording: Run) -> None:
    """Tell of a discontinuous recording, also of a CTF one that was converted to FIF."""
    clocks = [name for name in raw.ch_names if name.startswith(ctf.CLOCK_CHANNEL)]
    # Those who join FIF files, or whose MEG skips, know of it from MNE.
    is_news = recording.jumps or recording.tabled_cuts or cuts.is_eeg_only(raw)
    if is_news and (count := cuts.count_stretches(raw)) > 1:
        note(
            f"{recording.path} is discontinuous. Its {count} stretches are "
            "filtered apart, and trials that span two are dropped"
        )
    elif clocks and recording.path.is_file():
        clock = raw.get_data(clocks[:1])[0]
        times = raw.times[1:][(np.abs(np.diff(clock)) > _LEAST_JUMP) & (clock[1:] != 0)]
        spans = np.reshape(cuts.spans_named(raw, "bad"), (-1, 2))
        starts, ends = spans[:, 0] - _LEAST_JUMP, spans[:, 1] + _LEAST_JUMP
        if unmarked := [time for time in times if not ((starts < time) & (time < ends)).any()]:
            note(
                f"{recording.path} seems discontinuous: its clock jumps at {unmarked[0]:.3f} s, "
                'and trials may span that. Use the .ds folder, or annotate each jump as "BAD '
                'boundary" and "EDGE boundary"'
            )


def find_channel(name: str, names: Sequence[str], where: str) -> str:
    """The recording's spelling of the channel that a user called `name`."""
    for candidate in names:
        if channel_key(candidate) == channel_key(name):
            return candidate
    raise InputError(f"{where}: there is no channel {name!r}. {suggest(name, names)}")


def kept_channels(info: mne.Info) -> np.ndarray:
    """Indices of the channels that preprocessing keeps."""
    eeg = bool(eeg_names(info))
    return mne.pick_types(info, meg=True, ref_meg=True, eeg=eeg, exclude=(), **OTHER_TYPES)


def sensor_names(info: mne.Info, *, good: bool = False) -> list[str]:
    """The MEG sensors and the electrodes in use, in the recording's order."""
    names = {*meg_names(info, good=good), *eeg_names(info, good=good)}
    return [name for name in info["ch_names"] if name in names]


def meg_names(info: mne.Info, *, good: bool = False) -> list[str]:
    """Names of the MEG sensors, in the recording's order."""
    picks = mne.pick_types(info, meg=True, ref_meg=False, exclude="bads" if good else ())
    return [info["ch_names"][index] for index in picks]
