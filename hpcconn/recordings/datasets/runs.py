"""A subject's runs, from a BIDS dataset or from patterns, with the files that go with each."""

import warnings
from contextlib import suppress
from pathlib import Path

from hpcconn.config import files
from hpcconn.config.conditions import events_of
from hpcconn.config.study import Study
from hpcconn.errors import InputError
from hpcconn.recordings.datasets.bids import Dataset
from hpcconn.recordings.datasets.overrides import Override, read_overrides, select
from hpcconn.recordings.formats import cuts
from hpcconn.recordings.formats.table import FIF, format_of, native_names
from hpcconn.recordings.raw import EMPTY_ROOM, Run, run_at, without_later_parts
from hpcconn.recordings.sensors.electrodes import electrodes_of
from hpcconn.userfiles.textfiles import channel_key


def dataset(study: Study) -> Dataset | None:
    source = study.input
    if source.bids_root is None:
        return None
    labels = (source.task, source.session, source.acquisition, source.processing)
    root = study.path(source.bids_root)
    return study.remembered(
        ("dataset", root, labels), lambda: Dataset(root, *labels, source.bids_datatype)
    )


def runs_and_overrides(study: Study, subject: str) -> tuple[list[Run], list[Override]]:
    """The runs that the study uses, and the user's decisions about the subject."""
    return study.remembered(("runs", subject), lambda: _choose(study, subject))


def runs(study: Study, subject: str) -> list[Run]:
    return runs_and_overrides(study, subject)[0]


def empty_room(study: Study, subject: str) -> Run:
    first, bids = runs(study, subject)[0], dataset(study)
    found = None
    if study.input.empty_room:
        path = study.path(study.input.empty_room, subject=subject)
        found = run_at(path, EMPTY_ROOM)
    elif bids:
        found = study.remembered(("empty room", subject), lambda: bids.empty_room(first))
    if found is None:
        raise InputError(
            f"input.noise_cov: {subject} has no empty-room recording. Name it in input.empty_room."
        )
    machine = {"calibration": first.calibration, "cross_talk": first.cross_talk}
    return found.model_copy(update={"events": None, "original": None, **machine})


def mixed_labels(study: Study, entity: str) -> str | None:
    """The labels of a BIDS entity, each with a subject that has it, if the subjects differ."""
    examples: dict[str, str] = {}
    for subject in study.subjects if study.input.bids_root else ():
        with suppress(InputError):  # which is reported for that subject
            label = files.entities(runs(study, subject)[0].path).get(entity, "")
            examples.setdefault(files.label_key(entity, label), f"{subject}: {label or 'none'}")
    shown = [*examples.values()]
    if len(shown) > 4:
        shown[4:] = ["..."]
    return ", ".join(shown) if len(examples) > 1 else None


def _choose(study: Study, subject: str) -> tuple[list[Run], list[Override]]:
    bids = dataset(study)
    found = bids.recordings(subject) if bids else _from_patterns(study, subject)
    labels = [each.run for each in found]
    overrides: list[Override] = []
    if study.preprocessing.overrides:
        table = study.path(study.preprocessing.overrides)
        recordings = list(study.whole.input.recordings)
        overrides = read_overrides(table, subject, labels, study.recording, recordings)
    wanted = {files.label_key("run", run): run for run in study.input.runs}
    if absent := wanted.keys() - {files.label_key("run", label) for label in labels}:
        raise InputError(
            f"input.runs: {subject} has no run {wanted[min(absent)]}, only {', '.join(labels)}."
        )
    chosen = [
        _with_named_files(study, subject, each)
        for each in found
        if (not wanted or files.label_key("run", each.run) in wanted)
        and not select(overrides, "run", each.run)
    ]
    if not chosen:
        raise InputError(f"preprocessing.overrides leaves {subject} no run. Use study.exclude.")
    return chosen, _with_names_as_read(overrides, chosen[0].path)


def _with_names_as_read(overrides: list[Override], recording: Path) -> list[Override]:
    """Channels may be given by the names that a 4D system gives them."""
    names: dict[str, str] = {}
    if any(each.type == "channel" for each in overrides):
        # Inspecting the recording says why it cannot be read.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            names = native_names(recording)
    return [
        each.model_copy(update={"name": names.get(channel_key(each.name), each.name)})
        if each.type == "channel"
        else each
        for each in overrides
    ]


def _from_patterns(study: Study, subject: str) -> list[Run]:
    labels: dict[Path, str | None] = {}
    for pattern in study.input.raw:
        fields = files.respelt(study.file.parent, pattern, {"subject": subject})
        matches = files.matches(study.file.parent, pattern, **fields)
        if not matches:
            raise InputError(
                f"input.raw: {study.path(pattern, subject=subject)} does not exist. Check the path."
            )
        labels |= {path: found.get("run") for path, found in matches}
    paths = without_later_parts(labels)
    names = [labels[path] or "" for path in paths]
    if not all(names) or len({files.label_key("run", name) for name in names}) < len(names):
        names = [str(number + 1) for number in range(len(paths))]
    return [run_at(path, name) for path, name in zip(paths, names, strict=True)]


def _with_named_files(study: Study, subject: str, recording: Run) -> Run:
    maxwell = study.preprocessing.maxwell
    patterns = {
        "events": study.input.events,
        "calibration": maxwell.calibration,
        "cross_talk": maxwell.cross_talk,
        "head_positions": maxwell.head_positions,
    }
    named: dict[str, Path | None] = {
        key: study.path(pattern, subject=subject, run=recording.run)
        for key, pattern in patterns.items()
        if pattern
    }
    if study.input.events:
        named["original"] = None
    if "maxwell" not in study.preprocessing.steps:
        named |= {"calibration": None, "cross_talk": None}
    electrodes, bids = electrodes_of(study, subject), dataset(study)
    if (
        electrodes
        and not electrodes.montage
        and bids
        and (table := bids.electrodes(recording.path))
    ):
        electrodes = electrodes.model_copy(update={"montage": table[0], "coordinates": table[1]})
    recording = recording.model_copy(update={**named, "electrodes": electrodes})
    return _with_cuts(study, recording)


def _with_cuts(study: Study, recording: Run) -> Run:
    """Add what the study and the events table tell of cuts, which filters need to know."""
    tags = {
        tag
        for selection in study.conditions.values()
        for selector in events_of(selection) or ()
        for tag in selector.split("/")
    }
    events = tuple(name for name in cuts.AMBIGUOUS_NAMES if name in tags)
    # A FIF file keeps its annotations, and an original's table is not timed by its derivative.
    is_fif = format_of(recording.path) is FIF
    times: tuple[float, ...] = ()
    if recording.events and recording.electrodes and not is_fif and not recording.original:
        with suppress(InputError):  # which reading the events reports
            times = cuts.tabled(recording.events, events)
    not_cuts = events if recording.electrodes else ()
    return recording.model_copy(update={"tabled_cuts": times, "not_cuts": not_cuts})
