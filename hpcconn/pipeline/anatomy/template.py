"""The template's grid and its atlas, on the cortex or in the volume."""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcconn import outputs as out
from hpcconn.anatomy.templates.annotation_files import (
    ANNOTATION_SUFFIXES,
    annotation_labels,
    both_hemispheres,
    check_annotation,
)
from hpcconn.anatomy.templates.atlas import (
    Labelling,
    built_in_aparc,
    geometric_labels,
    grid_parcels,
    listed_parcels,
    read_annotation,
)
from hpcconn.anatomy.templates.cortex import (
    HEMISPHERES,
    Both,
    TemplateSurfaces,
    grid_size,
    head_files,
    read_surface,
    template_grid,
    template_surfaces,
)
from hpcconn.anatomy.templates.image_on_cortex import image_labels
from hpcconn.anatomy.templates.parcel_names import is_cortex
from hpcconn.anatomy.templates.volume import scanner_offset, volume_grid
from hpcconn.anatomy.templates.volume_atlas import IMAGE_SUFFIXES, volume_parcels
from hpcconn.config.study import Study
from hpcconn.engine.inspection import Facts
from hpcconn.engine.task import Task
from hpcconn.errors import InputError, Note, note
from hpcconn.outputs.items import Arguments, NamedItems
from hpcconn.pipeline.dimensions import inspected
from hpcconn.pipeline.facts import AtlasFacts, TemplateFacts, as_facts
from hpcconn.pipeline.planner import Planner
from hpcconn.recordings.datasets.heads import template_folder
from hpcconn.userfiles.textfiles import JsonObject, require_files

_BRAIN_VOLUME = 1.8e-3  # m³
_NO_ATLAS = "no atlas is in use, so the parcels are derived from the grid's geometry"
_GEOMETRIC_PARCELS = 64
_FINEST, _COARSEST = 0.004, 0.04  # m, of a volume grid


def template_size(study: Study) -> int:
    """Sources of the template's grid; an estimate for a volume."""
    if spacing := study.anatomy.volume_spacing:
        return round(_BRAIN_VOLUME / spacing**3)
    return grid_size(study.anatomy.spacing)


def _names_an_image(study: Study) -> bool:
    return (study.parcels.atlas or "").lower().endswith(IMAGE_SUFFIXES)


def _names_files(study: Study) -> bool:
    return (study.parcels.atlas or "").lower().endswith(ANNOTATION_SUFFIXES)


def _annotation_files(study: Study) -> Both | None:
    atlas, folder = study.parcels.atlas, template_folder(study)
    if atlas and _names_files(study):
        return both_hemispheres(atlas, study.path)
    if atlas == "aparc" and folder is None:
        return built_in_aparc()
    if atlas == "geometric" or folder is None or _names_an_image(study):
        return None
    left, right = (folder / "label" / f"{h}.{atlas or 'aparc'}.annot" for h in HEMISPHERES)
    return (left, right) if atlas or (left.exists() and right.exists()) else None


def grid_arguments(study: Study) -> Arguments:
    """The arguments of `volume_grid` or of `template_grid`."""
    folder, settings = template_folder(study), study.anatomy
    if settings.volume_spacing:
        return {"head": head_files(folder), "spacing": settings.volume_spacing}
    return {"surfaces": template_surfaces(folder), "spacing": settings.spacing}


def _label_arguments(study: Study) -> Arguments:
    settings, is_volume = study.parcels, bool(study.anatomy.volume_spacing)
    if not (settings.atlas and _names_an_image(study)):
        if is_volume:
            return {"image": None, "table": None}
        downloaded = {"is_templates": False} if _names_files(study) else {}
        return {"annotation": _annotation_files(study), **downloaded}
    table = study.path(settings.atlas_labels) if settings.atlas_labels else None
    arguments: Arguments = {"image": study.path(settings.atlas), "table": table}
    is_mni_by_default = not is_volume and settings.atlas.lower().endswith((".nii", ".nii.gz"))
    is_mni = settings.atlas_space == "mni152" if settings.atlas_space else is_mni_by_default
    if is_volume and is_mni:
        arguments["in_mni_from"] = study.anatomy.template
    elif not (is_volume or is_mni):
        arguments["white"] = template_surfaces(template_folder(study)).white[0]
    return arguments


def _source_labels(
    template: NamedItems,
    annotation: Both | None = None,
    is_templates: bool = True,
    image: Path | None = None,
    table: Path | None = None,
    white: Path | None = None,
) -> list[Labelling]:
    """`white` is the template's surface, for an `image` in its space and not in MNI152."""
    if image:
        return image_labels(template, image, table, scanner_offset(white) if white else None)
    if annotation:
        return annotation_labels(template, annotation, is_templates)
    note(f'{_NO_ATLAS}. parcels.atlas = "aparc" gives named regions')
    return geometric_labels(template["hemi"], template["inflated"])


def _note_missed(both: list[Labelling], names: list[str], annotation: Both | None) -> None:
    """An annotation's table may list labels that no vertex has."""
    if annotation:
        read = read_annotation(annotation)
        both = [(each, [known[n] for n in np.unique(each[each >= 0])]) for each, known in read]
    listed = dict.fromkeys(listed_parcels(both))
    if missed := [name for name in listed if name not in names and is_cortex(name)]:
        note(
            f"no source lies in {len(missed)} of the atlas's parcels, which are left out: "
            f"{', '.join(missed[:3])}{', ...' if missed[3:] else ''}. A finer anatomy.spacing "
            "reaches more"
        )


def label_sources(template: NamedItems, **atlas: Any) -> NamedItems:
    """`atlas` has the arguments of `_source_labels`."""
    both = _source_labels(template, **atlas)
    parcel, names = grid_parcels(template["hemi"], both)
    if "image" in atlas or "is_templates" in atlas:
        _note_missed(both, names, atlas.get("annotation"))
    return {"parcel": parcel, "names": names}


def label_voxels(
    template: NamedItems, image: Path | None, table: Path | None, in_mni_from: str | None = None
) -> NamedItems:
    if image is None:
        note(_NO_ATLAS)
    return volume_parcels(template, image, table, in_mni_from)


def _builders(grid: Arguments) -> tuple[Callable[..., NamedItems], Callable[..., NamedItems]]:
    return (volume_grid, label_voxels) if "head" in grid else (template_grid, label_sources)


def _tasks(study: Study) -> Iterator[Task]:
    make_grid, label = _builders(grid := grid_arguments(study))
    yield out.TEMPLATE.task((), make_grid, grid, disk=130 * template_size(study), memory=2e8)
    labels = _label_arguments(study)
    # Release 1.1 could misread a user's atlas, but not the built-in one.
    is_users = any(labels.values()) and labels.get("annotation") != built_in_aparc()
    arguments = {"template": out.TEMPLATE.need(), **labels}
    yield out.ATLAS.task((), label, arguments, memory=2e8, version=2 if is_users else 1)


def _volume_problems(study: Study, spacing: float) -> Iterator[str]:
    if not _FINEST <= spacing <= _COARSEST:
        yield f"anatomy.volume_spacing must be from {_FINEST} to {_COARSEST} m. 0.01 is usual."
    if study.parcels.atlas not in (None, "geometric") and not _names_an_image(study):
        yield (
            f"parcels.atlas: {study.parcels.atlas!r} is not an image, as a volume grid needs. Name "
            'one, such as "subjects/fsaverage/mri/aparc+aseg.mgz", or use "geometric".'
        )
    if study.anatomy.forward:
        yield "anatomy.forward takes cortical models only. Remove it, or anatomy.volume_spacing."
    for key, settings in ("connectivity", study.connectivity), ("power", study.power):
        if settings.orientation == "normal":
            yield f"{key}.orientation: a volume grid has no cortical normal. Choose another."


def _setting_problems(study: Study) -> Iterator[str]:
    for key in ("atlas_labels", "atlas_space"):
        if getattr(study.parcels, key) and not _names_an_image(study):
            yield f"parcels.{key} goes with an image as parcels.atlas. Name one, or remove it."
    atlas = study.parcels.atlas or "aparc"
    if (spacing := study.anatomy.volume_spacing) is not None:
        yield from _volume_problems(study, spacing)
    elif atlas.lower().endswith(".dlabel.nii"):
        yield (
            f"parcels.atlas: {atlas!r} is a CIFTI file, on another surface. Get the atlas's "
            "version for fsaverage, or its image in MNI space."
        )
    elif _names_files(study):
        if not _annotation_files(study):
            yield (
                f"parcels.atlas: {atlas!r} names no hemisphere. There is a file for each: write "
                '{hemi} where their names differ, as in "atlases/{hemi}.schaefer.annot".'
            )
    elif not (atlas in ("geometric", "aparc") or _names_an_image(study) or template_folder(study)):
        yield (
            f"parcels.atlas: the built-in fsaverage has no {atlas!r}. Name the files, as in "
            '"atlases/{hemi}.schaefer.annot", or an image, or use atlas = "aparc".'
        )


def _check_cortex(surfaces: TemplateSurfaces, spacing: str, annotation: Both | None) -> None:
    require_files(*surfaces.white, *surfaces.sphere, *surfaces.registered_sphere)
    require_files(*annotation or (), advice='Or set parcels.atlas = "geometric".')
    sizes = [len(read_surface(path)[0]) for path in surfaces.white]
    if min(sizes) < grid_size(spacing) // 2:
        raise InputError(
            f"anatomy.spacing: {spacing} needs more than the {min(sizes)} vertices of "
            f"{surfaces.white[0]}. Choose a coarser one."
        )
    if annotation:
        check_annotation(annotation, sizes)


def inspect_template(grid: Arguments, labels: Arguments, build: bool) -> Facts:
    """`build` makes the grid and its atlas, so that users' names and places can be looked up."""
    annotation = labels.get("annotation")
    if "surfaces" in grid:
        _check_cortex(**grid, annotation=annotation)
    listed = listed_parcels(read_annotation(annotation)) if annotation else []
    if not build:
        return as_facts(AtlasFacts(len(listed) or _GEOMETRIC_PARCELS, listed))
    make_grid, label = _builders(grid)
    template = make_grid(**grid)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Note)  # the task gives them
        atlas = label(template, **labels)
        if "surfaces" in grid and "image" in labels:
            listed = listed_parcels(_source_labels(template, **labels))
    places = template["position"].round(5).tolist(), template["hemi"].tolist()
    parcels = TemplateFacts(atlas["names"], atlas["parcel"].tolist(), *places)
    return as_facts(parcels, AtlasFacts(len(atlas["names"]), listed))


def template_inspections(study: Study, names_places: bool = False) -> Iterator[Task]:
    """The grid and its parcels are built only where something needs them, or `names_places`."""
    spacing = study.anatomy.volume_spacing
    if spacing is None or _FINEST <= spacing <= _COARSEST:
        hypotheses = study.statistics and study.statistics.hypotheses
        places = names_places or study.connectivity.seeds or study.regions or hypotheses
        build = bool(spacing or _names_an_image(study) or places or study.analysis_sections)
        arguments = {"grid": grid_arguments(study), "labels": _label_arguments(study)}
        yield Task(("template",), inspect_template, arguments | {"build": build}, version=2)


def _axes(study: Study) -> JsonObject:
    facts = inspected(study).get(AtlasFacts)
    is_built_in = _annotation_files(study) == built_in_aparc()
    return {"built_in_atlas": is_built_in, "atlas_order": facts.listed if facts else []}


PLANNER = Planner(_setting_problems, template_inspections, tasks=_tasks, axes=_axes)
