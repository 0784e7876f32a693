"""Files that are missing, empty, not yet downloaded or cut short, or that hold something else."""

import errno
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

import mne

from hpcconn.errors import InputError
from hpcconn.userfiles.textfiles import missing_file_problem

_POINTER_STARTS = (b"version https://git-lfs", b"/annex/objects/", b"../", b".git/annex")
# By the kind of a block. A recording has three, of which the last is for active shielding.
_FIF_CONTENTS = {
    **dict.fromkeys((102, 112, 119), "raw"),
    **{373: "epochs", 104: "evoked", 374: "ICA", 352: "forward", 355: "covariance"},
}


@contextmanager
def opening(
    path: Path, complaint: str, recording: Literal["raw", "epochs"] | None = None
) -> Iterator[None]:
    """Refuse a missing file, and turn any failure of its reader into an InputError.

    complaint: what follows the path in that message. `{error}` stands for the reader's words.
    recording: what the file must hold, if it is a recording. It is then examined more closely.
    """
    if problem := file_problem(path) if recording else missing_file_problem(path):
        raise InputError(problem)
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # readers fail in many ways on a damaged file
        if getattr(error, "errno", None) not in (None, errno.ENOENT, errno.EINVAL, errno.EISDIR):
            raise  # the disk is at fault, and that may pass
        if recording and (content := _fif_content(path)) and content != recording:
            complaint = _wrong_content(content, recording)
        raise InputError(f"{path} {complaint.format(error=error)}") from error


def _wrong_content(content: str, wanted: str) -> str:
    if content == "raw":
        return "is a continuous recording, not epochs. Name it in input.raw."
    if content == "epochs":
        return "holds epochs, not a continuous recording. Name it in input.epochs."
    words = "a continuous recording" if wanted == "raw" else "epochs"
    return f"is MNE's {content} file, not {words}. Check the path."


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


def is_truncated_fif(path: Path) -> bool:
    """MNE reads a truncated FIF file as a shorter recording, so follow its tags to the end."""
    return _fif_blocks(path)[1]


def _fif_content(path: Path) -> str | None:
    """What a FIF file holds, such as "raw" or "epochs". `mne.what` mistakes damaged files."""
    blocks = _fif_blocks(path)[0] if path.is_file() else set()
    return next((content for block, content in _FIF_CONTENTS.items() if block in blocks), None)


def _fif_blocks(path: Path) -> tuple[set[int], bool]:
    """The kinds of the blocks, and whether the file ends inside one. Other formats have none."""
    fiff = mne.io.constants.FIFF
    blocks: set[int] = set()
    size, position, depth = path.stat().st_size, 0, 0
    with path.open("rb", buffering=0) as file:
        if file.read(4) != struct.pack(">i", fiff.FIFF_FILE_ID):
            return blocks, False
        while position + 16 <= size:
            file.seek(position)
            kind, _, length, following = struct.unpack(">iiIi", file.read(16))
            if kind == 0 and depth:  # zeros, where an interrupted download reserved space
                return blocks, True
            if following == fiff.FIFFV_NEXT_NONE or 0 < following <= position:
                return blocks, False
            if kind == fiff.FIFF_BLOCK_START:
                blocks.add(int.from_bytes(file.read(4)))
            depth += (kind == fiff.FIFF_BLOCK_START) - (kind == fiff.FIFF_BLOCK_END)
            position = following if following > 0 else position + 16 + length
    return blocks, depth > 0
