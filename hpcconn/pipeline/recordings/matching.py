"""Brings a subject's recordings to the same channels, projectors and rank.

Each changes every coherence and power a little, which a contrast would find.
"""

from __future__ import annotations

from collections.abc import Iterator

import mne
import numpy as np

from hpcconn import outputs as out
from hpcconn.config.study import Study
from hpcconn.engine.task import Task
from hpcconn.errors import InputError, note
from hpcconn.pipeline.facts import Known, TrialFacts, merged
from hpcconn.pipeline.planner import Planner
from hpcconn.recordings.cleaning.bridges import count_bridges
from hpcconn.recordings.cleaning.head import head_distance
from hpcconn.recordings.sensors.projectors import MATCHED, make_projector
from hpcconn.recordings.signal_space import ChannelFacts, header_rank, read_header_bytes
from hpcconn.store.arrays import Arrays, Items
from hpcconn.userfiles.textfiles import channel_key

_CLEANED_ELSEWHERE = (
    "a recording lacks dimensions that no projector names, as after an ICA or interpolation made "
    "elsewhere. What it lost cannot be taken from the other recordings, and can look like an "
    "effect. Start from uncleaned files, or apply one ICA to all of a subject's recordings"
)


def shared_channels(by_recording: list[list[str]]) -> list[str]:
    """The keys of the channels that all recordings have, in the first recording's order."""
    keys = [list(map(channel_key, names)) for names in by_recording]
    shared = [key for key in keys[0] if all(key in others for others in keys)]
    if len(shared) < 0.5 * max(map(len, keys)):
        raise InputError(
            f"input.recordings: they share only {len(shared)} good channels. Are they from one "
            "system? Analyse them as separate studies."
        )
    return shared


def in_matched_order(names: list[str], matched: list[str]) -> list[str]:
    """The channels with the `matched` keys, as `names` spells them."""
    spelling = {channel_key(name): name for name in names}
    return [spelling[key] for key in matched]


def projector_patterns(info: mne.Info, keys: list[str]) -> np.ndarray:
    """(pattern, channel): what the header's projectors remove, on the channels of these `keys`."""
    rows = []
    for each in info["projs"]:
        for vector in each["data"]["data"]:
            by_key = dict(zip(map(channel_key, each["data"]["col_names"]), vector, strict=True))
            rows.append([by_key.get(key, 0) for key in keys])
    return np.array([row for row in rows if any(row)], np.float32).reshape(-1, len(keys))


def with_all_projectors(info: mne.Info, names: list[str], patterns: np.ndarray) -> mne.Info:
    """`info`, less the `patterns` (pattern, name) that any of the subject's recordings lost."""
    present, info = projector_patterns(info, list(map(channel_key, names))), info.copy()
    if others := [row for row in patterns if not any(np.allclose(row, each) for each in present)]:
        info["projs"].append(make_projector(np.array(others), names, MATCHED))
    return info


def _bridged_dimensions(sensors: Arrays) -> int:
    """How many of the dimensions that the signal space lacks are those of unnamed bridges."""
    if sensors.get("electrodes") != sensors["channels"]:
        return 0
    spanned = np.linalg.pinv(sensors["transform"]) @ sensors["transform"]
    return count_bridges(sensors["projector"] - spanned, sensors["projector"])


def match_recordings(sensors: dict[str, Arrays], is_rank_set: bool) -> Items:
    shared = shared_channels([each["channels"] for each in sensors.values()])
    infos = {name: read_header_bytes(each["info"]) for name, each in sensors.items()}
    lost_by_any = [projector_patterns(info, shared) for info in infos.values()]
    patterns = np.unique(np.vstack(lost_by_any), axis=0)
    ranks, warnings = {}, []
    for name, each in sensors.items():
        names = in_matched_order(each["channels"], shared)
        info = with_all_projectors(infos[name], names, patterns)
        emptied = header_rank(infos[name], each["channels"]) - each["rank"]
        possible = header_rank(info, names) - (0 if is_rank_set else emptied)
        ranks[name] = min(each["rank"], possible)
        if emptied > _bridged_dimensions(each) and not is_rank_set:
            warnings = [_CLEANED_ELSEWHERE]
    for warning in warnings:
        note(warning)
    lost = {
        n for each in sensors.values() for n in each["channels"] if channel_key(n) not in shared
    }
    if lost:
        note(f"bad or missing in one recording, and so left out of all: {', '.join(sorted(lost))}")
    if min(ranks.values()) < max(ranks.values()):
        listed = ", ".join(f"{name}: {rank}" for name, rank in ranks.items())
        note(f"the recordings differ in rank ({listed}), so all are cut to the lowest")
    positions = np.array([info["dev_head_t"]["trans"] for info in infos.values()])
    distances = head_distance(positions, positions[0]).tolist()
    return {
        "channels": shared,
        "patterns": patterns,
        "warnings": warnings,
        "rank": min(ranks.values()),
        "distance": dict(zip(sensors, distances, strict=True)),
    }


def _tasks(study: Study) -> Iterator[Task]:
    for subject in study.subjects if study.input.recordings else ():
        sensors = {n: out.OWN_SENSORS.need(study.label(subject, n)) for n in study.input.recordings}
        yield out.MATCHING.task(
            subject, match_recordings, {"sensors": sensors, "is_rank_set": bool(study.input.rank)}
        )


def _differences(study: Study, known: Known, subject: str) -> Iterator[str]:
    labels = study.labels(subject)
    channels = [facts for label in labels if (facts := known.get(ChannelFacts, label))]
    try:
        shared_channels([facts.channels for facts in channels] or [[]])
    except InputError as error:
        yield str(error)
    trials = [found for label in labels if (found := known.get(TrialFacts, label))]
    if len({round(facts.sfreq, 1) for facts in trials}) > 1:
        yield (
            "input.recordings differ in sampling rate, and so would their spectra. Resample them "
            "alike: for raw files, set preprocessing.sfreq."
        )
    for band, limits in study.tested_bands.items():
        if len({facts.passed_of(limits) for facts in trials}) > 1:
            yield f"input.recordings were filtered differently within {band}. Filter them alike."


def _input_problems(study: Study, known: Known) -> Iterator[str]:
    subjects = study.subjects if study.input.recordings else ()
    return merged({subject: _differences(study, known, subject) for subject in subjects})


def _setting_problems(study: Study) -> Iterator[str]:
    """Problems between recordings. Other planners check each recording alone."""
    files: dict[str, str] = {}
    for part in study.parts if study.input.recordings else ():
        if (first := files.setdefault(repr(part.input), part.recording)) != part.recording:
            yield f"input.recordings: {first} and {part.recording} are the same files. Change one."


PLANNER = Planner(_setting_problems, input_problems=_input_problems, tasks=_tasks)
