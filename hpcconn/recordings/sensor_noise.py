"""Where each sensor's noise goes when the data are Maxwell filtered, projected and whitened."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import Any

import mne
import numpy as np

from hpcconn.anatomy.heads.placeholders import unlocated_sensors
from hpcconn.recordings.signal_space import (
    MAGNETOMETER_SCALE,
    has_neuromag_magnetometers,
    is_maxwell_filtered,
    read_header_bytes,
    spatial_filter,
)

_GEOMETRY = ("kind", "unit", "coil_type", "loc")


def can_rebuild_maxwell_filter(info: mne.Info) -> bool:
    """Whether the header states a filter, and has nearly all Neuromag sensors that went into it."""
    kinds, sss = info.get_channel_types(), spatial_filter(info)
    is_whole = kinds.count("grad") >= 180 and kinds.count("mag") >= 90
    return is_whole and {"origin", "frame", "out_order"} <= set(sss)


def _kept_inside(sss: dict[str, Any]) -> np.ndarray:
    """The indices of the inner moments that the filter kept, in MNE's order."""
    by_mne, listed = re.match(r"mne-python v(\d+)\.(\d+)", sss["creator"]), []
    for degree in range(1, sss["in_order"] + 1):
        orders = list(range(-degree, degree + 1))
        # MaxFilter lists them as 0, 1, -1, 2, -2, ..., and so does MNE since 1.13.
        if not by_mne or tuple(map(int, by_mne.groups())) >= (1, 13):
            orders.sort(key=lambda order: (abs(order), -order))
        listed += [degree * (degree + 1) + order - 1 for order in orders]
    is_kept = sss.get("components", np.ones(len(listed)))[: len(listed)]
    return np.array(listed)[np.flatnonzero(is_kept)]


def maxwell_operator(info: mne.Info) -> np.ndarray:
    """The header's filter (channel, channel), for a still head and with no bad sensor."""
    sss = spatial_filter(info)
    picks = mne.pick_types(info, meg=True, ref_meg=False, exclude=unlocated_sensors(info))
    bare = mne.create_info([info["ch_names"][pick] for pick in picks], 1000.0)
    for channel, pick in zip(bare["chs"], picks, strict=True):
        channel.update({key: info["chs"][pick][key] for key in _GEOMETRY})
    bare["dev_head_t"] = info["dev_head_t"]
    basis, _, _, n_inside = mne.preprocessing.compute_maxwell_basis(
        bare,
        origin=sss["origin"],
        int_order=sss["in_order"],
        ext_order=sss["out_order"],
        coord_frame="head" if sss["frame"] == mne.io.constants.FIFF.FIFFV_COORD_HEAD else "meg",
        regularize=None,
        bad_condition="ignore",
        verbose="error",
    )
    scale = np.where(np.equal(bare.get_channel_types(), "mag"), MAGNETOMETER_SCALE, 1.0)
    basis = basis / np.linalg.norm(scale[:, None] * basis, axis=0)
    inside = basis[:, _kept_inside(sss)]
    moments = np.linalg.pinv(scale[:, None] * np.hstack([inside, basis[:, n_inside:]])) * scale
    operator = np.eye(info["nchan"])
    operator[np.ix_(picks, picks)] = inside @ moments[: inside.shape[1]]
    return operator


@lru_cache(maxsize=2)  # a subject's conditions, bands and windows ask in turn
def _header(content: bytes) -> mne.Info:
    return read_header_bytes(np.frombuffer(content, np.uint8))


@lru_cache(maxsize=2)
def _cleaning(content: bytes) -> np.ndarray:
    info = _header(content)
    return maxwell_operator(info) if can_rebuild_maxwell_filter(info) else np.eye(info["nchan"])


def noise_patterns(header: np.ndarray, channels: list[str], transform: np.ndarray) -> np.ndarray:
    """(sensor, rank) for the sensors that reach the signal space. Each kind's squares sum to 1.

    `transform` (rank, channel) takes `channels` to that space.
    """
    info, cleaning = _header(header.tobytes()), _cleaning(header.tobytes())
    patterns = (transform @ cleaning[[info["ch_names"].index(name) for name in channels]]).T
    reaches = patterns.any(axis=1)
    patterns, kinds = patterns[reaches], np.array(info.get_channel_types())[reaches]
    for kind in set(kinds):
        patterns[kinds == kind] /= np.linalg.norm(patterns[kinds == kind])
    return patterns


def maxwell_caution(header: np.ndarray, kind: str, is_whitened: bool) -> str | None:
    """Why the model of uncoupled sources may not fit these data. `kind` is `input.channels`."""
    info = _header(header.tobytes())
    if kind == "eeg" or not is_maxwell_filtered(info):
        return None
    risk = "so the spread share and residual_coherence can take a change in power for coupling"
    if kind == "mag" and has_neuromag_magnetometers(info):
        return (
            f"Maxwell filtering distorts the magnetometers' fields, {risk}. "
            'Set input.channels = "grad"'
        )
    if is_whitened or can_rebuild_maxwell_filter(info):
        return None
    return (
        "Maxwell filtering makes the sensors' noise uneven, and the files lack sensors that are "
        f"needed to model that, {risk}. Give files with all 306 of a Neuromag system, or whiten "
        "with an empty room, by input.noise_cov"
    )
