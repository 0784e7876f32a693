"""The steps that treat one run alone, from the file to filtered continuous data."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import mne
import numpy as np

from hpcconn.anatomy.heads.placeholders import meg_rows
from hpcconn.config.preprocessing import PreprocessingSettings
from hpcconn.errors import InputError
from hpcconn.recordings.cleaning import head, moments
from hpcconn.recordings.cleaning.artifacts import find_bad_channels, find_bad_segments
from hpcconn.recordings.cleaning.bridges import bridge_projector
from hpcconn.recordings.cleaning.eeg import find_electrode_faults, find_flat_spans
from hpcconn.recordings.cleaning.filtering import band_pass, has_breaks, notch, resample
from hpcconn.recordings.cleaning.maxwell import maxwell_filter, maxwell_moments, sss_rank
from hpcconn.recordings.cleaning.pooling import Alignment
from hpcconn.recordings.cleaning.runs import Mixer, channel_matrix
from hpcconn.recordings.cleaning.signals import Signals
from hpcconn.recordings.datasets.overrides import Override, select
from hpcconn.recordings.events.events import Span, annotated_spans
from hpcconn.recordings.raw import EMPTY_ROOM, Run, find_channel, kept_channels, sensor_names
from hpcconn.recordings.samples import sample_blocks
from hpcconn.recordings.sensors.electrodes import eeg_names
from hpcconn.recordings.spool import spans, time_blocks

_COMPENSATED_AT_ONCE = 10_000  # samples, as in MNE


@dataclass
class CleanRun:
    """A run after the steps, and what they found."""

    signals: Signals | moments.Moments
    bad_channels: dict[str, str]  # name -> cause, rebuilt ones included
    bridges: list[list[str]] = field(default_factory=list)  # groups of good electrodes
    bad_segments: dict[str, list[Span]] = field(default_factory=dict)  # by cause
    movement: float | None = None

    @cached_property
    def raw(self) -> mne.io.BaseRaw:
        """All channels, in memory."""
        return self.sensors().loaded()

    def sensors(self) -> Signals:
        return self.signals.sensors() if isinstance(self.signals, moments.Moments) else self.signals

    def rows(self) -> tuple[mne.Info, np.ndarray | None, Signals]:
        """The header and mixing of `RunData`, and signals whose kept channels are its rows."""
        if isinstance(self.signals, moments.Moments):
            return self.signals.header(), self.signals.mixing, self.signals.rows
        return self.signals.info, None, self.signals


def is_compact(settings: PreprocessingSettings) -> bool:
    """Whether runs are kept as moments where they can be, and trials are not stored apart.

    Studies with neither step keep the outputs of release 1.0, and so recompute nothing.
    """
    return "maxwell" in settings.steps or "filter" in settings.steps


def clean_run(
    raw: mne.io.BaseRaw,
    recording: Run,
    settings: PreprocessingSettings,
    alignment: Alignment,
    overrides: Sequence[Override] = (),
) -> CleanRun:
    """Run the steps up to bad_segments on `raw`, which is opened but not loaded.

    Projectors, and with them the EEG's average reference, are left unapplied, because they depend
    on the bad channels of the subject's other runs.
    """
    steps = settings.steps
    marked = annotated_spans(raw)
    bad_channels, bridges = _mark_bad_channels(raw, settings, overrides, recording, marked)

    positions = None
    if recording.head_positions:
        positions = head.read_head_positions(recording.head_positions, raw)
    elif alignment.maxwell and settings.maxwell.movement and recording.run != EMPTY_ROOM:
        positions = head.fit_head_positions(raw)
    movement = head.movement(raw, positions)

    raw.pick(kept_channels(raw.info))
    flat = {"flat": find_flat_spans(raw)} if eeg_names(raw.info, good=True) else {}
    positions = positions if settings.maxwell.movement else None
    loaded = _load(raw, recording, settings, alignment, positions)
    run = CleanRun(loaded, bad_channels, bridges, {"marked": marked, **flat}, movement)
    signals = run.rows()[2]
    gaps = _channels_with_gaps(signals.info, time_blocks(signals.data))
    _refuse_gaps_in(signals.info, gaps, recording)
    signals.data[gaps, :] = 0.0
    if alignment.compensation is not None:
        _compensate(signals, alignment.compensation)
    # Only for now, so that the reference leaves no trace in the rounding to single precision.
    _subtract_average_electrode(signals)
    _filter(signals, settings)
    if alignment.regression:
        _regress_references(signals)
    if "resample" in steps and settings.sfreq and settings.sfreq != signals.info["sfreq"]:
        resample(signals, settings.sfreq)
    if "bad_segments" in steps:
        run.bad_segments["detected"] = _detect_segments(run, settings.max_segment_ratio)
    return run


def _load(
    raw: mne.io.BaseRaw,
    recording: Run,
    settings: PreprocessingSettings,
    alignment: Alignment,
    positions: np.ndarray | None,
) -> Signals | moments.Moments:
    """The samples after the maxwell step, in as few rows as hold them whole."""
    # Later steps mix reference channels into the sensors.
    has_references = "ref_meg" in raw.get_channel_types() or bool(raw.info["comps"])
    if alignment.maxwell:
        how = recording, settings.maxwell, alignment.position, alignment.origin
        varies = settings.maxwell.st_duration or positions is not None or has_breaks(raw)
        if not varies and not has_references:
            found = maxwell_moments(raw, *how)
            if not np.isfinite(found.rows.data[0, :]).all():
                _refuse_gaps_in(raw.info, _gaps_in_file(raw), recording)
            return found
        raw = maxwell_filter(raw, *how, positions)
    rank = sss_rank(raw.info)
    if rank and (alignment.maxwell or "filter" in settings.steps) and not has_references:
        return moments.from_sensors(raw, rank) or Signals.read(raw)
    return Signals.read(raw)


def _detect_segments(run: CleanRun, max_ratio: float) -> list[Span]:
    info, mixing, rows = run.rows()
    mixer = Mixer(channel_matrix(info, mixing, sensor_names(info, good=True)))

    def good_sensors(span: slice) -> np.ndarray:
        return mixer(rows.data[:, span]).astype(np.float32)

    return find_bad_segments(good_sensors, rows.data.shape[1], info["sfreq"], max_ratio)


def mark_overrides(info: mne.Info, overrides: Sequence[Override], run: str) -> None:
    """Put the user's decisions on this run's channels into its header."""
    for decision in select(overrides, "channel", run):
        name = find_channel(decision.name, info["ch_names"], "preprocessing.overrides")
        info["bads"] = [each for each in info["bads"] if each != name]
        if decision.bad:
            info["bads"].append(name)


def _mark_bad_channels(
    raw: mne.io.BaseRaw,
    settings: PreprocessingSettings,
    overrides: Sequence[Override],
    recording: Run,
    marked: list[Span],
) -> tuple[dict[str, str], list[list[str]]]:
    """Mark bad channels and bridges in `raw`. Returns each one's cause, and the bridges."""
    sensors, bridges = sensor_names(raw.info), []
    bad = {name: "marked" for name in raw.info["bads"] if name in sensors}
    decided = {
        find_channel(decision.name, raw.ch_names, "preprocessing.overrides"): decision.bad
        for decision in select(overrides, "channel", recording.run)
    }
    if "bad_channels" in settings.steps:
        bad |= find_bad_channels(raw, settings.bad_channels, marked)
        raw.info["bads"] += [n for n in eeg_names(raw.info, good=True) if decided.get(n)]
        faults = find_electrode_faults(raw, settings.bad_channels, marked)
        bad, bridges = bad | faults.bad, faults.bridges
    for name, is_bad in decided.items():
        bad.pop(name, None)
        if is_bad and name in sensors:
            bad[name] = "override"
    raw.info["bads"] = [*bad, *(name for name in raw.info["bads"] if name not in sensors)]
    mark_overrides(raw.info, overrides, recording.run)
    bridges = [[name for name in group if name not in decided] for group in bridges]
    bridges = [group for group in bridges if len(group) > 1]
    raw.info["projs"].extend(bridge_projector(group, eeg_names(raw.info)) for group in bridges)
    return bad, bridges


def _channels_with_gaps(info: mne.Info, blocks: Iterable[np.ndarray]) -> np.ndarray:
    """The indices of the filtered channels that have NaN or infinite samples."""
    with np.errstate(invalid="ignore"):
        sums = sum(block.sum(axis=1) for block in blocks)
    return np.intersect1d(np.flatnonzero(~np.isfinite(sums)), _filtered_channels(info))


def _gaps_in_file(raw: mne.io.BaseRaw) -> np.ndarray:
    return _channels_with_gaps(raw.info, (block for _, block in sample_blocks(raw)))


def _refuse_gaps_in(info: mne.Info, gaps: np.ndarray, recording: Run) -> None:
    for name in (info["ch_names"][index] for index in gaps):
        if name not in info["bads"]:
            raise InputError(
                f"{recording.path}: {name} has samples that are not numbers (NaN or infinite). "
                "Mark the channel as bad, in the recording or in preprocessing.overrides."
            )


def check_samples(
    raw: mne.io.BaseRaw,
    recording: Run,
    settings: PreprocessingSettings,
    overrides: Sequence[Override] = (),
) -> None:
    """Refuse NaN or infinite samples in a channel that `clean_run` would take for good."""
    if raw.orig_format in ("short", "int") or not len(gaps := _gaps_in_file(raw)):
        return
    raw = raw.copy()
    _mark_bad_channels(raw, settings, overrides, recording, annotated_spans(raw))
    _refuse_gaps_in(raw.info, gaps, recording)


def notch_frequencies(info: mne.Info, settings: PreprocessingSettings) -> list[float]:
    """The frequencies (Hz) that the notch step removes; none if the mains frequency is unknown."""
    highest = info["sfreq"] / 2 - 2
    if settings.notch:
        return [frequency for frequency in settings.notch if frequency < highest]
    mains = info["line_freq"]
    return list(np.arange(mains, highest, mains)) if mains else []


def _filtered_channels(info: mne.Info) -> np.ndarray:
    """Muscle and other external signals stay as recorded."""
    eeg = bool(eeg_names(info))
    return mne.pick_types(info, meg=True, ref_meg=True, eeg=eeg, eog=True, ecg=True, exclude=())


def _compensate(signals: Signals, grade: int) -> None:
    """`apply_gradient_compensation`, by the matrix that it gives for unit input."""
    if signals.info.compensation_grade == grade:
        return
    unit = mne.io.RawArray(np.eye(signals.info["nchan"]), signals.info, verbose="error")
    matrix = unit.apply_gradient_compensation(grade, verbose="error").get_data()
    signals.info = unit.info
    for start in range(0, signals.data.shape[1], _COMPENSATED_AT_ONCE):
        span = slice(start, start + _COMPENSATED_AT_ONCE)
        signals.data[:, span] = matrix @ signals.data[:, span]


def _subtract_average_electrode(signals: Signals) -> None:
    names = eeg_names(signals.info)
    rows = np.flatnonzero(np.isin(signals.info["ch_names"], names))
    is_good = np.isin(names, eeg_names(signals.info, good=True))
    for span in spans(signals.data) if is_good.any() else ():
        block = signals.data[rows, span]
        block -= block[is_good].mean(axis=0)
        signals.data[rows, span] = block


def _filter(signals: Signals, settings: PreprocessingSettings) -> None:
    picks, info = _filtered_channels(signals.info), signals.info
    if "notch" in settings.steps and (frequencies := notch_frequencies(info, settings)):
        notch(signals, picks, frequencies)
    if "filter" in settings.steps:
        low, high = settings.band[0] or None, settings.band[1]
        band_pass(signals, picks, low, high)
        signals.info = signals.stub().filter(low, high, verbose="error").info


def _regress_references(signals: Signals) -> None:
    """Subtract what the reference sensors of a KIT or 4D system predict, in place."""
    references = mne.pick_types(signals.info, ref_meg=True, exclude="bads")
    if not len(references):
        return
    noise = signals.data[references, :]
    noise -= noise.mean(axis=1, keepdims=True)
    sizes = np.linalg.norm(noise, axis=1, keepdims=True)
    noise /= np.where(sizes > 0, sizes, 1)
    inverse = np.linalg.pinv(noise @ noise.T, rcond=1e-10, hermitian=True)
    for index in meg_rows(signals.info):
        channel = signals.data[index, :]
        signals.data[index, :] = channel - (inverse @ (noise @ channel)) @ noise
