"""Whose head each subject has, and the files that place it."""

from pathlib import Path

from pydantic import BaseModel

from hpcconn.anatomy.heads import head_surfaces
from hpcconn.anatomy.heads.digitisation import Digitisation
from hpcconn.anatomy.heads.landmarks import Landmarks
from hpcconn.anatomy.templates import cortex
from hpcconn.anatomy.templates.cortex import Head
from hpcconn.config.study import Study
from hpcconn.recordings.datasets.runs import dataset, runs
from hpcconn.userfiles.textfiles import subject_key


class Placement(BaseModel, frozen=True):
    """What places a head. Where it has no scalp or fiducials, the template's stand in."""

    head: Head
    template: Head
    trans: Path | None
    landmarks: Landmarks | None
    digitisation: Digitisation | None = None
    scalp: Path | None
    own_scalp: bool
    fiducials: Path | None
    own_fiducials: bool
    scaled: bool = False  # to the digitised points


def template_folder(study: Study) -> Path | None:
    """None for the built-in fsaverage."""
    settings = study.anatomy
    folder = study.path(settings.subjects_dir or ".") / settings.template
    built_in = settings.template == "fsaverage" and not (settings.subjects_dir and folder.exists())
    return None if built_in else folder


def uses_template(study: Study, subject: str) -> bool:
    settings = study.anatomy
    return settings.use_template or subject_key(subject) in map(subject_key, settings.without_mri)


def head_folder(study: Study, subject: str) -> Path | None:
    """The FreeSurfer folder of the subject's head; None for the built-in fsaverage."""
    settings = study.anatomy
    if uses_template(study, subject):
        return template_folder(study)
    pattern = settings.freesurfer or f"{settings.subjects_dir or '.'}/{{subject}}"
    return study.path(pattern, subject=subject)


def placement(study: Study, subject: str) -> Placement:
    folder, template = head_folder(study, subject), template_folder(study)
    scalp, fiducials = head_surfaces.scalp_file(folder), head_surfaces.fiducials_file(folder)
    trans = study.path(study.anatomy.trans, subject=subject) if study.anatomy.trans else None
    scaled = study.anatomy.scale_template and uses_template(study, subject)
    if scaled and trans:  # a transform holds only for the size that it was made with
        scaled = not (trans.is_symlink() or trans.exists())
    return Placement(
        head=cortex.head_files(folder),
        template=cortex.head_files(template),
        trans=None if scaled else trans,
        landmarks=None if trans else _landmarks(study, subject),
        digitisation=None if trans else _digitisation(study, subject),
        scalp=scalp or head_surfaces.scalp_file(template),
        own_scalp=scalp is not None,
        fiducials=fiducials or head_surfaces.fiducials_file(template),
        own_fiducials=fiducials is not None,
        scaled=scaled,
    )


def _landmarks(study: Study, subject: str) -> Landmarks | None:
    bids, folder = dataset(study), head_folder(study, subject)
    if bids is None or folder is None or uses_template(study, subject):
        return None
    recording, t1 = runs(study, subject)[0].path, folder / "mri" / "T1.mgz"
    return study.remembered(("landmarks", subject), lambda: bids.landmarks(recording, t1))


def _digitisation(study: Study, subject: str) -> Digitisation | None:
    if (bids := dataset(study)) is None:
        return None
    recording = runs(study, subject)[0].path
    return study.remembered(("digitisation", subject), lambda: bids.digitisation(recording))
