"""The channels in use, and the space in which their signals lie."""

from __future__ import annotations

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mne
import numpy as np

from hpcconn.anatomy.forward.coils import coil_problem
from hpcconn.anatomy.heads import placeholders
from hpcconn.errors import InputError, note
from hpcconn.recordings.sensors.caps import FEWEST
from hpcconn.recordings.sensors.electrodes import eeg_names
from hpcconn.recordings.sensors.helmets import helmet
from hpcconn.recordings.sensors.projectors import projector
from hpcconn.recordings.trials import Trials
from hpcconn.userfiles.textfiles import JsonObject

MAGNETOMETER_SCALE = 100.0  # 1/m, as MaxFilter and MNE weigh them against the gradiometers
_RANK_SAMPLES = 20_000
_USUAL_LOADING = 0.05
_TO_TESLA = {"grad": 0.04, "mag": 1.0, "eeg": 3e-8}  # brings each to about the same size


def header_bytes(info: mne.Info, **other_types: bool) -> np.ndarray:
    """The sensors' header as a FIF file, with nothing that names a person or a time."""
    eeg = bool(eeg_names(info))
    picks = mne.pick_types(info, meg=True, ref_meg=True, eeg=eeg, exclude=(), **other_types)
    info = mne.pick_info(info, picks, verbose="error")
    info.set_meas_date(None).anonymize(verbose="error")
    with tempfile.TemporaryDirectory() as folder:
        mne.io.write_info(path := Path(folder, "stored.fif"), info)
        return np.fromfile(path, np.uint8)


def read_header_bytes(content: np.ndarray) -> mne.Info:
    with tempfile.TemporaryDirectory() as folder:
        content.tofile(path := Path(folder, "stored.fif"))
        return mne.io.read_info(path, verbose="error")


def good_channels(info: mne.Info, kind: str) -> list[str]:
    """`kind` is as `input.channels`. MNE counts the axial gradiometers of CTF, KIT and 4D
    systems as magnetometers, so "grad" takes those where there are no planar ones."""
    if "eeg" in kind:
        if len(names := eeg_names(info, good=True)) < FEWEST:
            raise InputError(f"there are {len(names)} good electrodes, and {FEWEST} are the least.")
        return names if kind == "eeg" else good_channels(info, "meg") + names
    planar = len(mne.pick_types(info, meg="grad", ref_meg=False, exclude=()))
    is_axial = kind == "grad" and not planar and not has_neuromag_magnetometers(info)
    meg = True if kind == "meg" or is_axial else kind
    picks = mne.pick_types(info, meg=meg, ref_meg=False, exclude="bads")
    unlocated = placeholders.unlocated_sensors(info)
    picks = [pick for pick in picks if info["ch_names"][pick] not in unlocated]
    if len(picks) < 4 and unlocated:
        raise InputError(f"{len(unlocated)} sensors have no position. Add theirs with MNE.")
    if len(picks) < 4:
        raise InputError(
            f'there are {len(picks)} good {kind} channels. Change input.channels, for EEG to "eeg".'
        )
    return [info["ch_names"][pick] for pick in picks]


def has_neuromag_magnetometers(info: mne.Info) -> bool:
    return any(3021 <= channel["coil_type"] <= 3025 for channel in info["chs"])


def sensor_positions(info: mne.Info, channels: list[str]) -> np.ndarray:
    """(channel, 3) in head coordinates, m."""
    if info["dev_head_t"] is None:
        raise InputError("the recording has no head position (dev_head_t). Add it with MNE.")
    located = {channel["ch_name"]: channel["loc"][:3] for channel in info["chs"]}
    places = np.array([located[name] for name in channels])
    on_head = np.isin(channels, eeg_names(info))[:, None]
    return np.where(on_head, places, mne.transforms.apply_trans(info["dev_head_t"], places))


def sampled_covariance(trials: Trials, channels: list[str]) -> tuple[np.ndarray, int]:
    """Summed outer products (channel, channel) of trials spread over the recording; samples."""
    n_trials = min(len(trials.events), max(12, _RANK_SAMPLES // len(trials.times)))
    spread_out = np.linspace(0, len(trials.events) - 1, n_trials).round().astype(int)
    covariance = np.zeros((len(channels),) * 2)
    for _, batch in trials.batches(channels, spread_out):
        for trial in batch - batch.mean(axis=2, keepdims=True):
            covariance += trial @ trial.T
    return covariance, n_trials * len(trials.times)


def header_rank(info: mne.Info, channels: list[str]) -> int:
    """The most that the rank can be, after the header's Maxwell filtering and projectors."""
    full = round(np.trace(projector(info, channels)))
    if not is_maxwell_filtered(info) or set(channels) <= set(eeg_names(info)):
        return full
    picked = mne.pick_info(info, mne.pick_channels(info["ch_names"], channels), verbose="error")
    stub = mne.EpochsArray(np.zeros((1, len(channels), 1)), picked, proj=False, verbose="error")
    return min(full, sum(mne.compute_rank(stub, rank="info", verbose="error").values()))


def is_maxwell_filtered(info: mne.Info) -> bool:
    return any(record.get("max_info", {}).get("sss_info") for record in info["proc_history"])


def spatial_filter(info: mne.Info) -> dict[str, Any]:
    """The header's account of its Maxwell filter, with the `creator`; empty if it has none."""
    for record in info["proc_history"]:
        if "in_order" in (sss := record.get("max_info", {}).get("sss_info", {})):
            return sss | {"creator": record.get("creator") or ""}
    return {}


def rank_too_high(rank: int, most: int) -> str:
    return f"input.rank is {rank}, but the data have at most {most}. Lower it, or remove it."


def _nearly_empty(power: np.ndarray) -> int:
    """How many of the falling eigenvalues a beamformer would weigh far above all the others.

    A dimension that ICA emptied is no longer quite empty once a channel has been dropped.
    """
    steps = np.diff(np.log(power + _USUAL_LOADING * power.mean())[::-1])
    if (most := min(10, len(power) // 5)) == 0:
        return 0
    # With few channels, every step is large.
    least = max(np.log(1.5), 5 * np.median(steps[: len(steps) // 2]))
    return int(np.flatnonzero(steps[:most] > least).max(initial=-1)) + 1


def signal_space(
    info: mne.Info,
    channels: list[str],
    projection: np.ndarray,
    covariance: np.ndarray,
    n_samples: int,
    rank: int | None,
    may_lower: bool = False,
) -> np.ndarray:
    """(rank, channel) rows that project, and span the projected data. Orthonormal for one kind of
    sensor; with two kinds, they also bring both to one unit.

    Maxwell filtering, ICA and interpolation empty dimensions that no projector names. A lead
    field that kept them would be weighted most where there are no data. So a `rank` above the
    data's is refused, or with `may_lower`, lowered to it.
    """
    full = round(np.trace(projection))
    types = info.get_channel_types(channels)
    is_mixed = len(set(types)) > 1
    scaled = np.array([[_TO_TESLA[kind] if is_mixed else 1.0] for kind in types]) * projection
    power, axes = np.linalg.eigh(scaled @ covariance @ scaled.T)
    power, axes = power[::-1], axes[:, ::-1]
    if not power[0] > 0:
        raise InputError("every channel is flat. Check the recording.")
    present = int((power > 1e-11 * power[0]).sum())
    # Only a cliff counts, and not that of a simulation with a few sources and no noise.
    has_cliff = (
        n_samples >= 4 * len(channels)
        and len(channels) / 8 <= present < len(channels)
        and power[present - 1] > 1e3 * power[present]
    )
    stated = header_rank(info, channels)
    # Runs that were Maxwell filtered apart may fill more dimensions than one header states.
    most = min(present, full) if has_cliff else stated
    if rank is None:
        rank = min(most, stated)
        if n_samples >= 10 * len(channels):
            rank -= _nearly_empty(power[:rank])
    elif rank > most:
        if not may_lower:
            raise InputError(rank_too_high(rank, most))
        note(f"cleaning left a rank of {most}, which is used in place of input.rank = {rank}")
        rank = most
    if rank == len(channels):
        return scaled
    by_data = rank < full or (is_mixed and "eeg" in types)  # whose scales are too far apart
    rows = axes[:, :rank] if by_data else np.linalg.eigh(scaled @ scaled.T)[1][:, -full:]
    return rows.T @ scaled


@dataclass(frozen=True)
class ChannelFacts:
    """The good `channels` in use, their `positions` in head coordinates, and their highest rank.

    `helmet` has the fields of a `Helmet`. `coil_problem` says why no lead field can be computed.
    """

    channels: list[str]
    all_channels: list[str]
    positions: list[list[float]]
    mixed_units: bool
    rank: int
    helmet: JsonObject | None = None
    coil_problem: str | None = None
    n_electrodes: int = 0  # the last of the channels


def channel_facts(info: mne.Info, kind: str, where: object) -> ChannelFacts:
    """What `check` learns from a header. `where` names its file in messages."""
    try:
        names = good_channels(info, kind)
        positions = sensor_positions(info, names).round(4).tolist()
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    if unlocated := placeholders.unlocated_sensors(info):
        note(f"without a position in {where}, and so left out: {', '.join(unlocated)}")
    if placeholders.has_placeholder_position(info):
        advice = placeholders.HEAD_POSITION_ADVICE.removesuffix(".")
        note(
            f"{where} {placeholders.NO_HEAD_POSITION}. Sources are right only if your transform "
            f"or forward model was made for that. {advice}"
        )
    is_mixed = len(set(info.get_channel_types(names))) > 1
    n_electrodes = len(eeg_names(info, good=True))
    coils = names[: len(names) - n_electrodes]
    problem = coil_problem(info, coils)
    return ChannelFacts(
        names,
        list(info["ch_names"]),
        positions,
        is_mixed,
        header_rank(info, names),
        vars(helmet(info, coils)),
        problem and f"{where}: {problem}",
        n_electrodes,
    )
