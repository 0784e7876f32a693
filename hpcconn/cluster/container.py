"""The folders that a job in an image must be shown."""

import csv
import io
import os
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from hpcconn.config.study import Study
from hpcconn.pipeline.plan import setting_problems, study_tasks


def current_image() -> str | None:
    """The image that this process runs in."""
    return os.environ.get("APPTAINER_CONTAINER") or os.environ.get("SINGULARITY_CONTAINER")


def _inputs(study: Study) -> set[Path]:
    paths = (path for task in study_tasks(study) for path in task.inputs)
    return {path for path in paths if not path.is_relative_to(sys.prefix)}


def _by_tree(folders: Iterable[Path]) -> dict[str, list[Path]]:
    """The folders, by the one mount that shows those whose first two names agree."""
    trees: dict[tuple[str, ...], list[Path]] = {}
    for folder in sorted(folders):
        trees.setdefault(folder.parts[:3], []).append(folder)
    return {os.path.commonpath(members): members for members in trees.values()}


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str) and value.isprintable():
        yield value
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)


def _is_there(folder: Path) -> bool:
    """An image has empty folders where the host has /mnt, /home and the like."""
    try:
        return any(folder.iterdir()) if folder.is_dir() else folder.exists()
    except OSError:
        return False


def unseen_problems(study: Study) -> list[str]:
    """Inside an image: the paths outside the study's folder that the image does not show.

    The job could not be given the right mounts, since those depend on where the links there lead.
    """
    if not current_image():
        return []
    # A setting that is no path comes out as one in the study's folder, and is passed over.
    settings = study.model_dump(exclude={"slurm": True, "study": {"output"}})
    named = {study.path(re.sub(r"[^/]*[*?{].*", "", text)) for text in _texts(settings)}
    existing = next(path for path in (study.output, *study.output.parents) if path.exists())
    if existing == existing.parent or not os.access(existing, os.W_OK):
        named.add(study.output)
    for path in () if setting_problems(study) else _inputs(study):
        nearest = next(each for each in (path, *path.parents) if os.path.lexists(each))
        if nearest.is_symlink():
            named.add(nearest)
    home, unseen = os.path.realpath(study.file.parent), set()
    for path in (Path(os.path.realpath(path)) for path in named):
        folder = path.parent if path.suffix and not os.path.isdir(path) else path
        if not folder.is_relative_to(home) and not _is_there(folder):
            unseen.add(folder)
    return [
        f"{folders[0]} cannot be seen from inside the image, so the job would not mount it. Check "
        f"the path, and add `--bind {common}` before the image's name."
        for common, folders in _by_tree(unseen).items()
    ]


def mounts(study: Study) -> Iterator[str]:
    """Options that show an image the study, its output, and inputs where their links lead."""
    paths = _inputs(study)
    inputs = {p.parent for p in paths} | {p.resolve().parent for p in paths if p.is_symlink()}
    output = next(path for path in (study.output, *study.output.parents) if path.exists())
    folders = {study.file.parent, output, *(folder for folder in inputs if folder.exists())}
    forms = {form for each in folders for form in (Path(os.path.abspath(each)), each.resolve())}
    for common in _by_tree(forms):
        if re.fullmatch(r"[\w/.+@-]+", common):
            yield from ("--bind", common)  # older Singularity has no --mount
            continue
        # Unlike --bind, --mount takes CSV, so a path may hold a colon or a comma.
        fields = io.StringIO()
        csv.writer(fields, lineterminator="").writerow(
            ["type=bind", f"src={common}", f"dst={common}"]
        )
        yield from ("--mount", fields.getvalue())
