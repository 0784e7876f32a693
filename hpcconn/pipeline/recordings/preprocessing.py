"""From continuous recordings to clean trials.

    alignment -> continuous -> segments -> ica -> components -> cleaning -> epochs
    (subject)    (run)         (run)       (subject)                        (run)

A task holds one run at most, and the ICA the others at a low rate.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import mne
import numpy as np

from hpcconn import outputs as out
from hpcconn.anatomy.heads.placeholders import meg_rows
from hpcconn.config.conditions import with_where
from hpcconn.config.preprocessing import (
    EpochsSettings,
    IcaSettings,
    PreprocessingSettings,
)
from hpcconn.config.study import Study
from hpcconn.engine.task import Task
from hpcconn.errors import InputError, note
from hpcconn.outputs.items import Arguments
from hpcconn.outputs.output import Output
from hpcconn.pipeline.dimensions import Dimensions, dimensions
from hpcconn.pipeline.recordings.cutting import (
    cut_epochs,
    learns_limits,
    timing_of,
    wanted_events,
    with_events,
)
from hpcconn.pipeline.recordings.stored_runs import load_run
from hpcconn.recordings.cleaning import epochs, ica
from hpcconn.recordings.cleaning.artifacts import overruled
from hpcconn.recordings.cleaning.components import LOWEST_RATE, Description, describe
from hpcconn.recordings.cleaning.continuous import clean_run, is_compact, mark_overrides
from hpcconn.recordings.cleaning.empty_room import clean_empty_room
from hpcconn.recordings.cleaning.pooling import Alignment, align_runs, pooled_info
from hpcconn.recordings.datasets.overrides import Override, select
from hpcconn.recordings.datasets.runs import empty_room, runs_and_overrides
from hpcconn.recordings.events import events as events_in
from hpcconn.recordings.formats import ctf
from hpcconn.recordings.raw import (
    OTHER_TYPES,
    Run,
    kept_channels,
    meg_names,
    open_raw,
    open_run,
    sensor_names,
)
from hpcconn.recordings.sensors.electrodes import eeg_names
from hpcconn.recordings.signal_space import header_bytes, read_header_bytes
from hpcconn.store.arrays import Arrays, Items

_BLOCK_VALUES = 2**21
_KEYS_OF_STEP = {
    "bad_channels": ["bad_channels"],
    "maxwell": ["maxwell"],
    "references": [],
    "notch": ["notch"],
    "filter": ["band"],
    "resample": ["sfreq"],
    "bad_segments": ["max_segment_ratio"],
}


def align(
    subject: str,
    recordings: list[Run],
    settings: PreprocessingSettings,
    overrides: Sequence[Override] = (),
) -> Items:
    infos = {each.run: open_run(each).info for each in recordings}
    for run, info in infos.items():
        if info["comps"]:  # a bad reference channel rules out compensation
            mark_overrides(info, overrides, run)
    return vars(align_runs(subject, infos, settings))


def clean_continuous(
    recording: Run, settings: PreprocessingSettings, alignment: Arrays, overrides: list[Override]
) -> Iterator[tuple[str, object]]:
    raw = open_run(recording, settings.eog, settings.ecg)
    run = clean_run(raw, recording, settings, Alignment(**alignment), overrides)
    info, mixing, signals = run.rows()
    rows = kept_channels(signals.info)
    if found := [
        name for name, why in run.bad_channels.items() if why not in ("marked", "override")
    ]:
        note(f"found bad channels: {', '.join(found)}")
    if run.bridges:
        note(f"bridged, and so counted as one: {', '.join(map(' + '.join, run.bridges))}")
        yield "bridges", run.bridges
    yield "info", header_bytes(info, **OTHER_TYPES)
    if mixing is not None:
        yield "mixing", mixing
    yield "n_times", signals.data.shape[1]
    yield "bad_channels", run.bad_channels
    yield "bad_segments", run.bad_segments
    yield "movement", run.movement
    step = _BLOCK_VALUES // len(rows)
    for block, start in enumerate(range(0, signals.data.shape[1], step)):
        yield f"data{block}", signals.data[rows, start : start + step].astype(np.float32)


def list_segments(
    continuous: Arrays,
    recording: Run | None,
    overrides: list[Override],
    column: str = "trial_type",
    wanted: Sequence[str] = (),
) -> Items:
    """`recording` is given if it has an events table."""
    spans = dict(continuous["bad_segments"])
    if recording:
        tabled = events_in.tabled_spans(recording, open_raw(recording.path), column, wanted)
        spans["marked"] = sorted({*map(tuple, spans["marked"]), *tabled})
    return {"spans": overruled(spans, overrides)}


def _pooled(runs: list[Arrays], alignment: Arrays) -> mne.Info:
    return pooled_info([read_header_bytes(run["info"]) for run in runs], alignment["position"])


def fit_ica(
    runs: list[Arrays], segments: list[Arrays], alignment: Arrays, components: int, seed: int
) -> Items:
    loaders = [partial(load_run, *pair) for pair in zip(runs, segments, strict=True)]
    settings = IcaSettings(components=components, seed=seed)
    found = ica.decompose(loaders, info := _pooled(runs, alignment), settings)
    if found is None:
        note(f"ICA is left out: it needs {ica.SHORTEST:g} s of good data")
        return {}
    if np.isnan(found.eye).all():
        note("no eye channel, so no blinks are removed. Name one in preprocessing.eog")
    if np.isnan(found.heart).all() and meg_names(info):
        note("no heartbeats were found, so none are removed. Name an ECG in preprocessing.ecg")
    return vars(found)


def describe_components(
    runs: list[Arrays], segments: list[Arrays], alignment: Arrays, found: Arrays
) -> Items:
    if not found:
        return {}
    loaders = [partial(load_run, *pair) for pair in zip(runs, segments, strict=True)]
    return vars(describe(loaders, _pooled(runs, alignment), found["mixing"], found["unmixing"]))


def plan_cleaning(
    subject: str,
    runs: list[Arrays],
    alignment: Arrays,
    components: Arrays | None,
    settings: IcaSettings,
    overrides: list[Override],
    looks: Arrays | None = None,
) -> Items:
    info = _pooled(runs, alignment)
    count = len(sensor_names(info, good=True))
    removed, mixing, unmixing = {}, np.zeros((count, 0)), np.zeros((0, count))
    if components:
        found = ica.Decomposition(**components)
        described, n_electrodes = Description(**looks) if looks else None, len(eeg_names(info))
        removed = ica.choose_components(
            found, settings, overrides, subject, described, n_electrodes
        )
        mixing, unmixing = found.mixing[:, list(removed)], found.unmixing[list(removed)]
        if overrides:
            note(
                "preprocessing.overrides names components by number. If the ICA was fitted anew "
                "since you chose them, check the numbers on the subject's page of the report"
            )
    elif overrides:
        raise InputError(f"preprocessing.overrides names components, but {subject} has no ICA.")
    bads_by_run = [set(read_header_bytes(run["info"])["bads"]) for run in runs]
    if partly := [name for name in info["bads"] if not all(name in bads for bads in bads_by_run)]:
        note(f"bad in some runs, and so left out of all: {', '.join(partly)}")
    matrix, cleaned = epochs.cleaning(info, mixing, unmixing)
    return {
        "info": header_bytes(cleaned, **OTHER_TYPES),
        "matrix": matrix,
        "removed": list(removed.items()),
        "patterns": np.ascontiguousarray(mixing.T),
    }


def measure_noise(
    recording: Run,
    settings: PreprocessingSettings,
    alignment: Arrays,
    cleaning: Arrays,
    runs: list[Arrays],
) -> Items:
    """The covariance of an empty room that went through the same steps as the subject's runs.

    Its header `info` is added where it has bad channels or applied projectors.
    """
    like = read_header_bytes(cleaning["info"])
    bad = [name for run in runs for name in run["bad_channels"]]
    room = clean_empty_room(
        open_run(recording), recording, settings, Alignment(**alignment), like, bad
    )
    info, line = room.info, room.timeline()
    unmarked = np.isfinite(line.get_data(reject_by_annotation="NaN", verbose="error")[0])
    names, rows = meg_names(info), meg_rows(info)
    total, count, step = np.zeros((len(names),) * 2), 0, round(10 * info["sfreq"])
    for start in range(0, len(unmarked), step):
        span = slice(start, start + step)
        piece = room.data[rows, span].compress(unmarked[span], axis=1)
        if piece.size:
            piece -= piece.mean(axis=1, keepdims=True)
            total, count = total + piece @ piece.T, count + piece.shape[1] - 1
    items = {"covariance": total / max(count, 1), "channels": names}
    if set(info["bads"]) & set(names) or any(each["active"] for each in info["projs"]):
        items["info"] = header_bytes(info)
    return items


def run_settings(study: Study) -> PreprocessingSettings:
    """The settings of the steps that treat a run alone. No other key may rerun them."""
    settings = study.preprocessing
    steps = [step for step in _KEYS_OF_STEP if step in settings.steps]
    keys = ["eog", "ecg", *(key for step in steps for key in _KEYS_OF_STEP[step])]
    used = {key: getattr(settings, key) for key in keys}
    if "maxwell" in used:  # the files count by their content
        files = dict.fromkeys(("calibration", "cross_talk", "head_positions"))
        used["maxwell"] = settings.maxwell.model_copy(update=files)
    return PreprocessingSettings.model_validate({"steps": steps, **used})


def alignment_settings(study: Study) -> PreprocessingSettings:
    limit = {"max_head_distance": study.preprocessing.max_head_distance}
    return run_settings(study).model_copy(update=limit)


def _size(recording: Run) -> float:
    paths = [recording.path, *recording.parts]
    paths = list(recording.path.iterdir()) if recording.path.is_dir() else paths
    return sum(path.stat().st_size for path in paths if path.is_file())


def _disk(study: Study, dims: Dimensions, output: Output, seconds: float) -> float:
    """The bytes that a task stores. `seconds` is the length of its run, if it has one."""
    if output is out.CONTINUOUS:
        return 4 * dims.stored_rows * dims.sfreq * seconds + dims.sensor_bytes / 2
    if output is out.EPOCHS:
        copied = 0 if is_compact(study.preprocessing) else 4 * dims.stored_rows * dims.n_times
        n_trials = dims.n_trials * seconds / (sum(dims.run_seconds) or 1)
        return n_trials * (100 + copied) + (8 * dims.channels**2 if learns_limits(study) else 0)
    if output in (out.CLEANING, out.NOISE):
        return 8 * dims.file_channels**2
    return 1e5 if output in (out.ICA, out.COMPONENTS) else 0


def _memory(study: Study, dims: Dimensions, output: Output) -> float:
    """The bytes that a task works in. It holds a part of a run, but at least one whole channel."""
    longest, total = max(dims.run_seconds, default=0), sum(dims.run_seconds)
    if output in (out.CONTINUOUS, out.NOISE):
        a_sample = 130 if {"notch", "resample"} & set(study.preprocessing.steps) else 48
        neighbours = dims.channels * (1600 * dims.file_sfreq + 2000 * dims.channels)
        parts = max(a_sample * dims.file_sfreq * longest, neighbours * study.input.has_eeg)
        return 1e8 + parts + 2 * dims.loaded_bytes
    memory = 1e8 + 24 * dims.sfreq * longest
    if output is out.ICA:  # which works at a lower rate, and learns from at most 60,000 samples
        rate = dims.sfreq / max(1, dims.sfreq // LOWEST_RATE)
        memory += 1e8 + 20 * dims.file_channels * min(60_000, rate * total)
        memory += rate * (150 * longest + 40 * total)
    return memory


def subject_tasks(study: Study, subject: str) -> Iterator[Task]:
    recordings, overrides = runs_and_overrides(study, subject)
    settings, steps = run_settings(study), study.preprocessing.steps
    alignment, cleaning = out.ALIGNMENT.need(subject), out.CLEANING.need(subject)
    continuous = [out.CONTINUOUS.need(subject, each.run) for each in recordings]
    segments = [out.SEGMENTS.need(subject, each.run) for each in recordings]
    dims, compact = dimensions(study, subject), is_compact(settings)
    if not dims.run_seconds:  # not inspected, so any run may have to be held whole
        dims = replace(dims, loaded_bytes=int(2 * max(map(_size, recordings))))
    seconds = dict(zip((each.run for each in recordings), dims.run_seconds, strict=False))

    def task(
        output: Output,
        function: Callable[..., Items],
        run: Run | None = None,
        version: int = 1,
        **arguments: object,
    ) -> Task:
        memory = _memory(study, dims, output)
        disk = _disk(study, dims, output, seconds.get(run.run, 0) if run else 0)
        labels = (subject, run.run) if run else subject
        return output.task(labels, function, arguments, version=version, disk=disk, memory=memory)

    wanted = wanted_events(study)
    limits = {"limits": out.ELECTRODE_LIMITS.need(subject)} if learns_limits(study) else {}
    marking: Arguments = {}
    if study.epochs.column != EpochsSettings().column:
        marking["column"] = study.epochs.column
    if named_bad := events_in.named_bad(wanted):
        marking["wanted"] = named_bad
    signals = [each.model_copy(update={"events": None, "original": None}) for each in recordings]
    yield task(
        out.ALIGNMENT,
        align,
        version=2,
        subject=subject,
        recordings=signals,
        overrides=[each for each in overrides if ctf.REFERENCE_NAME.fullmatch(each.name)],
        settings=alignment_settings(study),
    )
    for index, run in enumerate(recordings):
        timed = with_events(study, run)
        yield task(
            out.CONTINUOUS,
            clean_continuous,
            run,
            version=2 if run.electrodes or "resample" in steps else 1,
            recording=signals[index],
            settings=settings,
            alignment=alignment,
            overrides=select(overrides, "channel", run.run),
        )
        yield task(
            out.SEGMENTS,
            list_segments,
            run,
            version=2 if run.events else 1,
            continuous=continuous[index],
            recording=timing_of(run) if run.events else None,
            overrides=select(overrides, "segment", run.run),
            **(marking if run.events else {}),
        )
        yield task(
            out.EPOCHS,
            cut_epochs,
            run,
            version=3,
            continuous=continuous[index],
            segments=segments[index],
            cleaning=cleaning,
            recording=timed,
            settings=study.epochs,
            wanted=wanted,
            reject=study.preprocessing.reject if "reject" in steps else None,
            overrides=select(overrides, "trial", run.run),
            **({"copies": False} if compact else {}),
            **({"with_table": True} if with_where(study.conditions) else {}),
            **limits,
        )
    choice = study.preprocessing.ica
    if "ica" in steps:
        data: Arguments = {"runs": continuous, "segments": segments, "alignment": alignment}
        # MEG's stored ICA must stay in use, since users' overrides name its components.
        version = 2 if study.input.channels == "eeg" else 1
        fitting = {"components": choice.components, "seed": choice.seed}
        yield task(out.ICA, fit_ica, None, version, **data, **fitting)
        yield task(out.COMPONENTS, describe_components, **data, found=out.ICA.need(subject))
    goes_by_looks = "ica" in steps and (choice.max_muscle or choice.eye_field_threshold < 1)
    looks: Arguments = {"looks": out.COMPONENTS.need(subject)} if goes_by_looks else {}
    yield task(
        out.CLEANING,
        plan_cleaning,
        subject=subject,
        runs=continuous,
        alignment=alignment,
        components=out.ICA.need(subject) if "ica" in steps else None,
        settings=choice,
        overrides=select(overrides, "component"),
        **looks,
    )
    if study.input.noise_cov == "empty_room":
        yield task(
            out.NOISE,
            measure_noise,
            recording=empty_room(study, subject),
            settings=settings,
            alignment=alignment,
            cleaning=cleaning,
            runs=continuous,
        )
