"""Headers that name the files of their samples and markers, and keep those names when renamed."""

import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from hpcconn.errors import note


def companion(header: Path, stated: str) -> Path:
    """The file to read where `header` says `stated`: the one named like the header, if any."""
    named = header.parent / stated
    namesake = header.with_suffix(named.suffix)
    return namesake if "/" not in stated and (namesake.exists() or namesake.is_symlink()) else named


def note_other_name(header: Path, stated: str) -> None:
    """Tell of a stated name that leads, or would lead, to another recording's file."""
    named, used = header.parent / stated, companion(header, stated)
    if used != named and named.exists() and not named.samefile(used):
        note(
            f"{header} was renamed, and still names {named.name}. {used.name} is read in its "
            "place, which is right if all of the recording's files were renamed together"
        )
    elif used.stem != header.stem and (other := used.with_suffix(header.suffix)).exists():
        note(
            f"{header} is read with {used.name}, which belongs to {other.name}. If these are "
            f"different recordings, {header.stem}{used.suffix} is missing"
        )


@contextmanager
def as_stated(header: Path, files: Mapping[str, Path]) -> Iterator[Path]:
    """A header beside which MNE finds each of `files` under the name that the header states."""
    if all(file == header.parent / stated for stated, file in files.items()):
        yield header
        return
    with tempfile.TemporaryDirectory() as folder:
        for stated, file in files.items():
            Path(folder, Path(stated).name).symlink_to(file.absolute())
        yield shutil.copyfile(header, Path(folder, header.name))
