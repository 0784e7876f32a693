"""What `check` asks of heads and ready-made forward models, and of their fit to the sensors."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import mne
import numpy as np

from hpcconn.anatomy.forward import leadfields
from hpcconn.anatomy.forward.bem import inside
from hpcconn.anatomy.heads.head_surfaces import inner_skull, watershed_command
from hpcconn.anatomy.heads.placeholders import require_head_position
from hpcconn.anatomy.templates.cortex import (
    Both,
    Head,
    Surface,
    grid_size,
    morphed_vertices,
    read_surface,
    template_grid,
)
from hpcconn.config.study import Study
from hpcconn.engine.inspection import Facts
from hpcconn.engine.task import Task
from hpcconn.errors import InputError, note, suggest
from hpcconn.outputs.items import Arguments
from hpcconn.pipeline.anatomy.coregistration import place_head
from hpcconn.pipeline.anatomy.forward import ready_made_arguments
from hpcconn.pipeline.anatomy.template import grid_arguments
from hpcconn.pipeline.facts import HeadFacts, Known, ModelFacts, as_facts, name_subjects
from hpcconn.pipeline.planner import Planner
from hpcconn.pipeline.recordings.trial_source import EegEpochs, open_trials, trial_source
from hpcconn.recordings.cleaning.head import head_distance
from hpcconn.recordings.csd import read_header
from hpcconn.recordings.datasets.heads import Placement, placement, uses_template
from hpcconn.recordings.datasets.runs import runs
from hpcconn.recordings.raw import Run, meg_names, open_run
from hpcconn.recordings.sensors.helmets import Helmet, helmet, other_sensors
from hpcconn.recordings.signal_space import ChannelFacts
from hpcconn.userfiles.textfiles import (
    channels_among,
    channels_not_among,
    missing_file_problem,
    subject_key,
)

_CORTEX_POINTS = 300
_SLIGHT_MOVE = 0.001  # m, which changes a lead field by a few percent


def _setting_problems(study: Study) -> Iterator[str]:
    settings = study.anatomy
    if settings.subjects_dir and (
        problem := missing_file_problem(study.path(settings.subjects_dir))
    ):
        yield f"anatomy.subjects_dir: {problem}"
    with_mri = [subject for subject in study.subjects if not uses_template(study, subject)]
    if with_mri and not (settings.forward or settings.subjects_dir or settings.freesurfer):
        yield "anatomy.subjects_dir is missing. Name it, or set use_template = true."
    if len(with_mri) > 1 and settings.freesurfer and "{subject}" not in settings.freesurfer:
        yield "anatomy.freesurfer has no {subject}, so all subjects would have one head. Add it."
    if study.input.has_eeg and "{recording}" in (study.whole.anatomy.freesurfer or ""):
        yield "anatomy.freesurfer: with EEG, a subject has one head. Remove {recording}."
    if "{subject}" in (settings.subjects_dir or ""):
        yield "anatomy.subjects_dir is one folder. Put a pattern in anatomy.freesurfer instead."
    for name in settings.without_mri:
        if subject_key(name) not in map(subject_key, [*study.subjects, *study.study.exclude]):
            yield f"anatomy.without_mri: no subject {name!r}. {suggest(name, study.subjects)}"


def _sample(cortex: np.ndarray) -> list[list[float]]:
    return cortex[:: max(1, len(cortex) // _CORTEX_POINTS)].round(4).tolist()


def _checked_cortex(head: Head, grid: Arguments | None) -> np.ndarray:
    """(vertex, 3) of both hemispheres. `grid` is given if it must be morphed to them."""
    sides = []
    for white, sphere in zip(head.white, head.registered_sphere, strict=True):
        sides.append(read_surface(white)[0])
        if len(read_surface(sphere)[0]) != len(sides[-1]):
            raise InputError(
                f"{white} and {sphere} differ in their number of vertices. Take both from one run "
                "of recon-all."
            )
    # Sources compete for vertices only where there are few to spare.
    if grid and min(map(len, sides)) < grid_size(grid["spacing"]):
        try:
            template = template_grid(**grid)
        except (ValueError, RuntimeError):  # the template's inspection says why
            return np.vstack(sides)
        morphed_vertices(template["hemi"], template["sphere"], head.registered_sphere)
    return np.vstack(sides)


def _checked_skull(placed: Placement, spacing: str, cortex: np.ndarray) -> Surface:
    path, surface = placed.head.inner_skull, inner_skull(placed.head, placed.template)
    advice = f"Make it anew: {watershed_command(placed.head)}"
    try:
        skull = leadfields.head_model(surface, spacing)
    except (RuntimeError, ValueError) as error:
        raise InputError(f"{path} cannot serve as a head model ({error}). {advice}") from None
    if (outside := 1 - inside(*skull, np.array(_sample(cortex))).mean()) > 0.5:
        raise InputError(f"{outside:.0%} of the cortex lies outside {path}. {advice}")
    return skull


def _header(recording: Path | Run | EegEpochs) -> tuple[Path, mne.Info]:
    if isinstance(recording, EegEpochs):
        return recording.files[0], open_trials(recording).info
    if isinstance(recording, Run):
        return recording.path, open_run(recording).info
    return recording, read_header(recording)


def inspect_head(
    placed: Placement,
    header: Path | Run | EegEpochs | None,
    skull_spacing: str,
    grid: Arguments | None,
) -> Facts:
    """`header` is the recording with the sensors and the digitised points."""
    head, problems = placed.head, []
    for surface in (*head.white, *head.registered_sphere):
        if problem := missing_file_problem(surface):
            problems.append(f"{problem} Without an MRI, list the subject in anatomy.without_mri.")
            break
    if placed.trans and (problem := missing_file_problem(placed.trans)):
        problems.append(problem)
    if problems:
        raise InputError(*problems)
    cortex = _checked_cortex(head, grid)
    skull, triangles = _checked_skull(placed, skull_spacing, cortex)
    if not head.inner_skull.exists():
        note(
            f"{head.inner_skull} does not exist, so the template's skull is fitted to this cortex. "
            f"FreeSurfer's mri_watershed makes the subject's own: {watershed_command(head)}"
        )
    if placed.trans:
        leadfields.read_trans(placed.trans)
    if header is None:  # input.info is missing, which the settings' check reports
        return {}
    try:
        header, info = _header(header)
    except InputError:  # the recording's inspection says why
        return {}
    try:
        found = place_head(info, placed)
    except InputError as error:
        raise InputError(f"The head of {header} cannot be placed: {error}") from None
    if not placed.trans and found["method"] != "assumed":
        require_head_position(info, header)
    placed_by = str(placed.trans or f"The fit ({found['method']}) to {header}")
    cortex, skull = (
        mne.transforms.apply_trans(found["trans"], found.get("scale", 1.0) * points)
        for points in (cortex, skull)
    )
    within = leadfields.sensors_inside(info, (skull, triangles))
    return as_facts(HeadFacts(_sample(cortex), placed_by, sensors_in_skull=within))


def inspect_ready_made(
    file: Path, template_name: str, registered_sphere: Both, grid: Arguments
) -> Facts:
    model = leadfields.open_forward(file, [])
    template = template_grid(**grid)
    sources = leadfields.template_sources(file, model, template, template_name, registered_sphere)
    if len(sources) < (size := len(template["hemi"])) / 2:
        note(f"{file} has only {len(sources)} of the grid's {size} sources. Check anatomy.spacing")
    info = model["info"]
    return as_facts(
        HeadFacts(_sample(model["source_rr"]), str(file), model["sol"]["row_names"]),
        ModelFacts(vars(helmet(info, meg_names(info))), list(info["bads"])),
    )


def _inspections(study: Study) -> Iterator[Task]:
    for subject in study.subjects:
        if study.anatomy.forward and not study.anatomy.volume_spacing:
            arguments = ready_made_arguments(study, subject) | {"grid": grid_arguments(study)}
            yield Task(("forward", subject), inspect_ready_made, arguments, subject)
            continue
        with suppress(InputError):  # a subject without runs, which the raw stage reports
            morphed = not (study.anatomy.volume_spacing or uses_template(study, subject))
            arguments = {
                "placed": placement(study, subject),
                "header": _header_file(study, subject),
                "skull_spacing": study.anatomy.skull_spacing,
                "grid": grid_arguments(study) if morphed else None,
            }
            yield Task(("head", subject), inspect_head, arguments, subject)


def _header_file(study: Study, subject: str) -> Path | Run | EegEpochs | None:
    if study.input.is_continuous:
        return runs(study, subject)[0]
    if study.input.has_eeg and isinstance(source := trial_source(study, subject), EegEpochs):
        return source
    pattern = study.input.epochs or study.input.info
    return study.path(pattern, subject=subject) if pattern else None


def _model_problems(path: str, model: ModelFacts, recorded: Helmet, limit: float) -> Iterator[str]:
    """Why a ready-made model does not fit the sensors of the cleaned data, if it does not."""
    modelled = Helmet(**model.helmet)
    advice = "Make it anew from the cleaned recording, or remove anatomy.forward."
    if difference := other_sensors(recorded, modelled):
        yield f"{path} {difference}. {advice}"
    if modelled.grade != recorded.grade:
        yield (
            f"{path} is for CTF gradient compensation of order {modelled.grade}, and the data are "
            f"analysed at order {recorded.grade}. Make it anew after apply_gradient_compensation"
            f"({recorded.grade}), or remove anatomy.forward."
        )
    if modelled.head_position and recorded.head_position:
        distance = head_distance(np.array(modelled.head_position), np.array(recorded.head_position))
        moved = f"{path} is for a head position {1e3 * distance:.1f} mm from that of the data"
        if distance > limit:
            yield f"{moved}. {advice}"
        elif distance > _SLIGHT_MOVE:
            note(f"{moved}, which blurs the sources")
    if marked := channels_among(model.bad_channels, recorded.channels):
        note(
            f"{path} marks as bad what the recording does not, and what is therefore used: "
            f"{', '.join(marked)}. If they are faulty, mark them in the recording"
        )


def _scaling_notes(study: Study) -> None:
    settings = study.anatomy
    if not (settings.scale_template and settings.trans) or settings.forward:
        return
    scaled = {s: placement(study, s).scaled for s in study.subjects if uses_template(study, s)}
    if given := [subject for subject in scaled if not scaled[subject]]:
        note(f"anatomy.trans places the template unscaled for {name_subjects(given)}")
    if fitted := [subject for subject in scaled if scaled[subject]]:
        note(f"anatomy.trans has no file for {name_subjects(fitted)}, so the template is fitted")


def _input_problems(study: Study, known: Known) -> Iterator[str]:
    _scaling_notes(study)
    if not study.anatomy.forward:
        yield from known.check(ChannelFacts, lambda facts: filter(None, [facts.coil_problem]))
    for subject, head in known.all(HeadFacts).items():
        if (sensors := known.get(ChannelFacts, subject)) is None:
            continue
        coils = np.array(sensors.positions[: len(sensors.channels) - sensors.n_electrodes])
        if len(coils) and (problem := leadfields.helmet_problem(np.array(head.cortex), coils)):
            yield f"{head.placed_by} {problem}. Check the coregistration and head position."
        if within := channels_among(head.sensors_in_skull, sensors.channels):
            yield (
                f"{head.placed_by} puts {len(within)} of the sensors inside the skull, such as "
                f"{within[0]}. Check the coregistration and head position; for a head smaller "
                "than the template's, set anatomy.scale_template."
            )
        if (model := known.get(ModelFacts, subject)) and sensors.helmet:
            limit = study.preprocessing.max_head_distance
            yield from _model_problems(head.placed_by, model, Helmet(**sensors.helmet), limit)
        modelled = head.modelled_channels or sensors.channels
        if absent := channels_not_among(sensors.channels, modelled):
            yield leadfields.lacking_channels(head.placed_by, absent)


PLANNER = Planner(_setting_problems, _inspections, _input_problems, by_recording=True)
