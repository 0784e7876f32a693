"""Files that are missing, empty, not yet downloaded or cut short."""

import errno
import struct
from pathlib import Path

import mne

from hpcconn.textfiles import missing_file_problem

_POINTER_STARTS = (b"version https://git-lfs", b"/annex/objects/", b"../", b".git/annex")


def file_problem(path: Path) -> str | None:
    """Why a file or a recording's folder is not all there, as far as no reader is needed."""
    if problem := missing_file_problem(path):
        return problem
    if path.is_dir():
        inside = sorted(path.iterdir())
        if not inside:
            return f"{path} is an empty folder. Copy or download the recording again."
        return next(filter(None, map(missing_file_problem, inside)), None)
    if path.stat().st_size == 0:
        return f"{path} is empty (0 bytes). Copy or download it again."
    try:
        with path.open("rb") as file:
            start = file.read(32)
    except OSError as error:
        return f"{path} cannot be read: {error.strerror}."
    if start.startswith(_POINTER_STARTS):
        return (
            f"{path} only points to content that is not downloaded yet. "
            "Run `datalad get`, `git annex get` or `git lfs pull`."
        )
    return truncated(path) if is_truncated_fif(path) else None


def truncated(path: Path) -> str:
    return f"{path} is truncated after {path.stat().st_size} bytes. Copy or download it again."


def is_disk_trouble(error: Exception) -> bool:
    """Whether a reader failed for a cause that may pass, and not for the file's content."""
    return getattr(error, "errno", None) not in (None, errno.ENOENT, errno.EINVAL, errno.EISDIR)


def is_truncated_fif(path: Path) -> bool:
    """MNE reads a truncated FIF file as a shorter recording, so follow its tags to the end."""
    size, position, depth = path.stat().st_size, 0, 0
    with path.open("rb", buffering=0) as file:
        if file.read(4) != struct.pack(">i", mne.io.constants.FIFF.FIFF_FILE_ID):
            return False
        while position + 16 <= size:
            file.seek(position)
            kind, _, length, following = struct.unpack(">iiIi", file.read(16))
            if kind == 0 and depth:  # zeros, where an interrupted download reserved space
                return True
            if following == mne.io.constants.FIFF.FIFFV_NEXT_NONE or 0 < following <= position:
                return False
            depth += (kind == mne.io.constants.FIFF.FIFF_BLOCK_START) - (
                kind == mne.io.constants.FIFF.FIFF_BLOCK_END
            )
            position = following if following > 0 else position + 16 + length
    return depth > 0
