"""From continuous recordings to clean trials.

    alignment -> continuous -> segments -> ica -> cleaning -> epochs
    (subject)    (run)         (run)       (subject)          (run)

A task holds one run at most, and the ICA the others at a low rate.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from hpcconn import outputs as out
from hpcconn.config.preprocessing import (
    EpochsSettings,
    IcaSettings,
    PreprocessingSettings,
    RejectSettings,
)
from hpcconn.config.study import Study
from hpcconn.engine.task import Task
from hpcconn.errors import InputError, note
from hpcconn.inputs import ctf, cuts
from hpcconn.inputs import events as events_in
from hpcconn.inputs.overrides import Override, select
from hpcconn.inputs.recordings import (
    OTHER_TYPES,
    Run,
    kept_channels,
    meg_names,
    open_raw,
    open_run,
    sensor_names,
)
from hpcconn.inputs.runs import empty_room, runs_and_overrides
from hpcconn.inputs.sensors import header_bytes, read_header_bytes
from hpcconn.outputs.output import Output
from hpcconn.pipeline.recordings.stored_runs import StoredRun
from hpcconn.preprocessing import epochs, ica
from hpcconn.preprocessing.artifacts import overruled
from hpcconn.preprocessing.continuous import clean_run, is_compact, mark_overrides
from hpcconn.preprocessing.empty_room import clean_empty_room
from hpcconn.preprocessing.pooling import Alignment, align_runs, pooled_info
from hpcconn.preprocessing.runs import RunData
from hpcconn.store.arrays import Arrays

Items = Iterator[tuple[str, Any]]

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
) -> dict[str, Any]:
    infos = {each.run: open_run(each).info for each in recordings}
    for run, info in infos.items():
        if info["comps"]:  # a bad reference channel rules out compensation
            mark_overrides(info, overrides, run)
    return vars(align_runs(subject, infos, settings))


def clean_continuous(
    recording: Run, settings: PreprocessingSettings, alignment: Arrays, overrides: list[Override]
) -> Items:
    """The run as float32 blocks `data0`, `data1`, ... of (row, time), as in `RunData`."""
    raw = open_run(recording, settings.eog, settings.ecg)
    run = clean_run(raw, recording, settings, Alignment(**alignment), overrides)
    info, mixing, signals = run.rows()
    rows = kept_channels(signals.info)
    if found := [
        name for name, why in run.bad_channels.items() if why not in ("marked", "override")
    ]:
        note(f"found bad channels: {', '.join(found)}")
    yield "info", header_bytes(info, **OTHER_TYPES)
    if mixing is not None:
        yield "mixing", mixing
    yield "n_times", int(signals.n_times)
    yield "bad_channels", run.bad_channels
    yield "bad_segments", run.bad_segments
    yield "movement", run.movement
    step = _BLOCK_VALUES // len(rows)
    for block, start in enumerate(range(0, signals.n_times, step)):
        yield f"data{block}", signals.get_data(rows, start, start + step).astype(np.float32)


def list_segments(
    continuous: Arrays,
    recording: Run | None,
    overrides: list[Override],
    column: str = "trial_type",
    wanted: Sequence[str] = (),
) -> dict[str, Any]:
    """Bad (start, end) in s by cause. `recording` is given if it has an events table."""
    spans = dict(continuous["bad_segments"])
    if recording:
        tabled = events_in.tabled_spans(recording, open_raw(recording.path), column, wanted)
        spans["marked"] = sorted({*map(tuple, spans["marked"]), *tabled})
    return {"spans": overruled(spans, overrides)}


def _load(continuous: Arrays, segments: Arrays) -> RunData:
    stored, spans = StoredRun(continuous), segments["spans"].values()
    return RunData(
        stored.info, stored.whole(), [span for own in spans for span in own], stored.mixing
    )


def _pooled(runs: list[Arrays], alignment: Arrays) -> Any:
    return pooled_info([read_header_bytes(run["info"]) for run in runs], alignment["position"])


def fit_ica(
    runs: list[Arrays], segments: list[Arrays], alignment: Arrays, components: int, seed: int
) -> dict[str, Any]:
    loaders = [partial(_load, *pair) for pair in zip(runs, segments, strict=True)]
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


def plan_cleaning(
    subject: str,
    runs: list[Arrays],
    alignment: Arrays,
    components: Arrays | None,
    settings: IcaSettings,
    overrides: list[Override],
) -> dict[str, Any]:
    """`matrix` cleans the good sensors of a trial, and `info` describes the result."""
    info = _pooled(runs, alignment)
    count = len(sensor_names(info, good=True))
    removed, mixing, unmixing = {}, np.zeros((count, 0)), np.zeros((0, count))
    if components:
        found = ica.Decomposition(**components)
        removed = ica.choose_components(found, settings, overrides, subject)
        mixing, unmixing = found.mixing[:, list(removed)], found.unmixing[list(removed)]
        if overrides:
            note(
                "preprocessing.overrides names components by number. If the ICA was fitted anew "
                "since you chose them, check the numbers on the subject's page of the report"
            )
    elif overrides:
        raise InputError(f"preprocessing.overrides names components, but {subject} has no ICA.")
    own_bads = [set(read_header_bytes(run["info"])["bads"]) for run in runs]
    if partly := [name for name in info["bads"] if not all(name in bads for bads in own_bads)]:
        note(f"bad in some runs, and so left out of all: {', '.join(partly)}")
    matrix, cleaned = epochs.cleaning(info, mixing, unmixing)
    return {
        "info": header_bytes(cleaned, **OTHER_TYPES),
        "matrix": matrix,
        "removed": list(removed.items()),
        "patterns": np.ascontiguousarray(mixing.T),
    }


def cut_epochs(
    continuous: Arrays,
    segments: Arrays,
    cleaning: Arrays,
    recording: Run | None,
    settings: EpochsSettings,
    wanted: list[str],
    reject: RejectSettings | None,
    overrides: list[Override],
    copies: bool = True,
) -> Items:
    """The fate of all trials. `copies` of the kept ones are float32 blocks `data0`, ... of
    (trial, channel, time).

    `recording` has the events, and is None for resting data that are cut throughout.
    """
    run, info = _load(continuous, segments), read_header_bytes(cleaning["info"])
    sfreq, n_times = run.info["sfreq"], run.data.shape[1]
    if recording:
        events = events_in.read_events(recording, open_raw(recording.path), settings, wanted)
        if settings.length:
            events = epochs.block_events(events, wanted, settings, sfreq, n_times)
    else:
        events = epochs.resting_events(settings, sfreq, n_times)
    samples = epochs.trial_samples(settings, sfreq)
    trials = epochs.list_trials(events, wanted, samples, sfreq, n_times, run.bad_segments)
    kept = epochs.cut_trials(run, trials, samples, info, cleaning["matrix"], reject, overrides)
    if copies:
        size = max(1, _BLOCK_VALUES // (info["nchan"] * len(samples)))
        for number, block in enumerate(iter(lambda: list(islice(kept, size)), [])):
            yield f"data{number}", np.array(block)
        yield "block_size", size
    else:
        deque(kept, maxlen=0)  # cutting them is what judges them
        yield "sfreq", sfreq
    yield "samples", [int(samples[0]), len(samples)]
    yield "duration", n_times / sfreq
    firsts = [epochs.first_sample(t.onset, sfreq, samples[0]) for t in trials if t.status == "kept"]
    if between := cuts.at_trial_starts(run.bad_segments, firsts, sfreq):
        yield "cuts", between
    yield "trials", [trial.record() for trial in trials]


def measure_noise(
    recording: Run,
    settings: PreprocessingSettings,
    alignment: Arrays,
    cleaning: Arrays,
    runs: list[Arrays],
) -> dict[str, Any]:
    """The covariance of an empty room that went through the same steps as the subject's runs.

    Its header `info` is added where it has bad channels or applied projectors.
    """
    like = read_header_bytes(cleaning["info"])
    bad = [name for run in runs for name in run["bad_channels"]]
    raw = clean_empty_room(
        open_run(recording), recording, settings, Alignment(**alignment), like, bad
    )
    names = meg_names(raw.info)
    total, count, step = np.zeros((len(names),) * 2), 0, round(10 * raw.info["sfreq"])
    for start in range(0, raw.n_times, step):
        piece = raw.get_data(names, start, start + step, "omit", verbose="error")
        if piece.size:
            piece -= piece.mean(axis=1, keepdims=True)
            total, count = total + piece @ piece.T, count + piece.shape[1] - 1
    items = {"covariance": total / max(count, 1), "channels": names}
    if set(raw.info["bads"]) & set(names) or any(each["active"] for each in raw.info["projs"]):
        items["info"] = header_bytes(raw.info)
    return items


def wanted_events(study: Study) -> list[str]:
    """Those that the conditions name; none where one takes every trial."""
    listed = list(study.conditions.values())
    return sorted({name for names in listed for name in names or ()}) if all(listed) else []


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


def is_from_triggers(recording: Run, settings: EpochsSettings) -> bool:
    """Whether the settings alone lead to the trigger channel, whose events never share an onset."""
    names_triggers = bool(settings.trigger_channel or settings.trigger_codes)
    by_choice = settings.events == "auto" and names_triggers and not recording.events
    return settings.events == "trigger" or by_choice


def _size(recording: Run) -> float:
    paths = [recording.path, *recording.parts]
    paths = list(recording.path.iterdir()) if recording.path.is_dir() else paths
    return sum(path.stat().st_size for path in paths if path.is_file())


def subject_tasks(study: Study, subject: str) -> Iterator[Task]:
    recordings, overrides = runs_and_overrides(study, subject)
    settings, steps = run_settings(study), study.preprocessing.steps
    alignment, cleaning = out.ALIGNMENT.need(subject), out.CLEANING.need(subject)
    continuous = [out.CONTINUOUS.need(subject, each.run) for each in recordings]
    segments = [out.SEGMENTS.need(subject, each.run) for each in recordings]
    largest, compact = max(map(_size, recordings)), is_compact(settings)

    def task(
        output: Output, function: Any, run: Run | None = None, version: int = 1, **arguments: Any
    ) -> Task:
        # Samples take two to four times their size on disk, where they may be 16-bit integers.
        memory = {out.CONTINUOUS: 4, out.NOISE: 4, out.ICA: 3, out.EPOCHS: 2}.get(
            output, 0
        ) * largest
        has_samples = output is out.CONTINUOUS or (output is out.EPOCHS and not compact)
        disk = _size(run) if run and has_samples else 1e6
        labels = (subject, run.run) if run else subject
        return output.task(labels, function, arguments, version=version, disk=disk, memory=memory)

    wanted = wanted_events(study)
    has_events = not study.epochs.length or epochs.cuts_blocks(study.epochs, wanted)
    marking: dict[str, Any] = {}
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
        timed = Run(path=run.path, parts=run.parts, events=run.events, original=run.original)
        yield task(
            out.CONTINUOUS,
            clean_continuous,
            run,
            version=2 if run.electrodes or (run.jumps and "resample" in steps) else 1,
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
            recording=timed if run.events else None,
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
            recording=timed if has_events else None,
            settings=study.epochs,
            wanted=wanted,
            reject=study.preprocessing.reject if "reject" in steps else None,
            overrides=select(overrides, "trial", run.run),
            **({"copies": False} if compact else {}),
        )
    choice = study.preprocessing.ica
    if "ica" in steps:
        # An ICA that is stored must stay in use, since users' overrides name its components.
        fitted: dict[str, Any] = {"components": choice.components, "seed": choice.seed}
        yield task(
            out.ICA, fit_ica, runs=continuous, segments=segments, alignment=alignment, **fitted
        )
    yield task(
        out.CLEANING,
        plan_cleaning,
        subject=subject,
        runs=continuous,
        alignment=alignment,
        components=out.ICA.need(subject) if "ica" in steps else None,
        settings=choice,
        overrides=select(overrides, "component"),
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
