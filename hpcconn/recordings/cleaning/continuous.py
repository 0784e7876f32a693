"""The steps that treat one run alone, from the file to filtered continuous data."""

from __future__ import annotations

from collections.abc import Sequence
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
from hpcconn.recordings.cleaning.filtering import band_pass, has_breaks, resample
from hpcconn.recordings.cleaning.maxwell import maxwell_filter, maxwell_moments, sss_rank
from hpcconn.recordings.cleaning.pooling import Alignment
from hpcconn.recordings.cleaning.runs import Mixer, channel_matrix
from hpcconn.recordings.datasets.overrides import Override, select
from hpcconn.recordings.events.events import Span, annotated_spans
from hpcconn.recordings.raw import EMPTY_ROOM, Run, find_channel, kept_channels, sensor_names
from hpcconn.recordings.samples import sample_blocks
from hpcconn.recordings.sensors.electrodes import eeg_names


@dataclass
class CleanRun:
    """A run after the steps, and what they found."""

    signals: mne.io.BaseRaw | moments.Moments
    bad_channels: dict[str, str]  # name -> cause, rebuilt ones included
    bridges: list[list[str]] = field(default_factory=list)  # groups of good electrodes
    bad_segments: dict[str, list[Span]] = field(default_factory=dict)  # by cause
    movement: float | None = None

    @cached_property
    def raw(self) -> mne.io.BaseRaw:
        return self.signals.sensors() if isinstance(self.signals, moments.Moments) else self.signals

    def rows(self) -> tuple[mne.Info, np.ndarray | None, mne.io.BaseRaw]:
        """The header and mixing of `RunData`, and a recording whose kept channels are its rows."""
        if isinstance(self.signals, moments.Moments):
            return self.signals.header(), self.signals.mixing, self.signals.raw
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
    run = CleanRun(raw, *_mark_bad_channels(raw, settings, overrides, recording, marked))

    positions = None
    if recording.head_positions:
        positions = head.read_head_positions(recording.head_positions, raw)
    elif alignment.maxwell and settings.maxwell.movement and recording.run != EMPTY_ROOM:
        positions = head.fit_head_positions(raw)
    run.movement = head.movement(raw, positions)

    raw.pick(kept_channels(raw.info))
    flat = {"flat": find_flat_spans(raw)} if eeg_names(raw.info, good=True) else {}
    positions = positions if settings.maxwell.movement else None
    run.signals = _load(raw, recording, settings, alignment, positions)
    raw = run.rows()[2]
    gaps = _channels_with_gaps(raw)
    _refuse_gaps_in(raw, gaps, recording)
    for index in gaps:
        raw[index] = 0.0
    if alignment.compensation is not None:
        raw.apply_gradient_compensation(alignment.compensation, verbose="error")
    if good := eeg_names(raw.info, good=True):
        # Only for now, so that the reference leaves no trace in the rounding to single precision.
        mean = raw.get_data(good).mean(axis=0)
        raw.apply_function(lambda channel: channel - mean, eeg_names(raw.info), verbose="error")
    _filter(raw, settings)
    if alignment.regression:
        _regress_references(raw)
    if "resample" in steps and settings.sfreq and settings.sfreq != raw.info["sfreq"]:
        resample(raw, settings.sfreq)
    run.bad_segments = {"marked": marked, **flat}
    if "bad_segments" in steps:
        run.bad_segments["detected"] = find_bad_segments(
            _good_sensors(run), raw.info["sfreq"], settings.max_segment_ratio
        )
    return run


def _load(
    raw: mne.io.BaseRaw,
    recording: Run,
    settings: PreprocessingSettings,
    alignment: Alignment,
    positions: np.ndarray | None,
) -> mne.io.BaseRaw | moments.Moments:
    """The samples after the maxwell step, in as few rows as hold them whole."""
    # Later steps mix reference channels into the sensors.
    has_references = "ref_meg" in raw.get_channel_types() or bool(raw.info["comps"])
    if alignment.maxwell:
        how = recording, settings.maxwell, alignment.position, alignment.origin
        varies = settings.maxwell.st_duration or positions is not None or has_breaks(raw)
        if not varies and not has_references:
            found = maxwell_moments(raw, *how)
            if not np.isfinite(found.raw.get_data(0)).all():
                _refuse_gaps_in(raw, _channels_with_gaps(raw), recording)
            return found
        raw = maxwell_filter(raw, *how, positions)
    rank = sss_rank(raw.info)
    if rank and (alignment.maxwell or "filter" in settings.steps) and not has_references:
        return moments.from_sensors(raw, rank) or raw.load_data(verbose="error")
    return raw.load_data(verbose="error")


def _good_sensors(run: CleanRun) -> np.ndarray:
    """(sensor, time) data, without a second copy in double precision."""
    info, mixing, rows = run.rows()
    names = sensor_names(info, good=True)
    mixer = Mixer(channel_matrix(info, mixing, names))
    data = np.empty((len(names), rows.n_times), np.float32)
    for block, piece in sample_blocks(rows):
        data[:, block] = mixer(piece)
    return data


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


def _channels_with_gaps(raw: mne.io.BaseRaw) -> np.ndarray:
    """The indices of the filtered channels that have NaN or infinite samples."""
    with np.errstate(invalid="ignore"):
        sums = np.sum([data.sum(axis=1) for _, data in sample_blocks(raw)], axis=0)
    return np.intersect1d(np.flatnonzero(~np.isfinite(sums)), _filtered_channels(raw.info))


def _refuse_gaps_in(raw: mne.io.BaseRaw, gaps: np.ndarray, recording: Run) -> None:
    for name in (raw.ch_names[index] for index in gaps):
        if name not in raw.info["bads"]:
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
    if raw.orig_format in ("short", "int") or not len(gaps := _channels_with_gaps(raw)):
        return
    raw = raw.copy()
    _mark_bad_channels(raw, settings, overrides, recording, annotated_spans(raw))
    _refuse_gaps_in(raw, gaps, recording)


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


def _filter(raw: mne.io.BaseRaw, settings: PreprocessingSettings) -> None:
    picks = _filtered_channels(raw.info)
    if "notch" in settings.steps and (frequencies := notch_frequencies(raw.info, settings)):
        # MNE copies the channels that it filters, so it gets a few at a time.
        for group in np.array_split(picks, max(1, len(picks) // 32)):
            raw.notch_filter(frequencies, group, verbose="error")
    if "filter" in settings.steps:
        low, high = settings.band[0] or None, settings.band[1]
        band_pass(raw, picks, low, high)
        # MNE notes the band in the header only when it filters all channels at once.
        stub = mne.io.RawArray(np.zeros((raw.info["nchan"], 2)), raw.info, verbose="error")
        raw.info = stub.filter(low, high, verbose="error").info


def _regress_references(raw: mne.io.BaseRaw) -> None:
    """Subtract what the reference sensors of a KIT or 4D system predict, in place."""
    references = mne.pick_types(raw.info, ref_meg=True, exclude="bads")
    if not len(references):
        return
    noise = raw.get_data(references)
    noise -= noise.mean(axis=1, keepdims=True)
    sizes = np.linalg.norm(noise, axis=1, keepdims=True)
    noise /= np.where(sizes > 0, sizes, 1)
    inverse = np.linalg.pinv(noise @ noise.T, rcond=1e-10, hermitian=True)
    for index in meg_rows(raw.info):
        channel = raw[index][0][0]
        raw[index] = channel - (inverse @ (noise @ channel)) @ noise
