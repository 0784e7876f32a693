"""Telling a network file system's passing failures from lasting ones, and sitting them out."""

import errno
import os
import time
from collections.abc import Callable, Iterator
from functools import lru_cache
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

DISK_FULL = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}
_PASSING = {errno.EIO, errno.ESTALE, errno.EAGAIN, errno.ETIMEDOUT, errno.EBUSY, errno.ECONNRESET}
PAUSES = (0.2, 1.0, 4.0)
# NFS remembers for up to a minute that a name was missing (acdirmax).
LONG_PAUSES = (10.0, 20.0, 30.0)
_AT_REST_SECONDS = 5.0


class Unavailable(OSError):
    """A failure that should have passed has not. It says nothing of the file's content."""

    def __str__(self) -> str:
        name = self.filename or "A file"
        return f"{name} cannot be reached just now ({self.strerror}). Check the file system"


def _with_causes(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__


def os_error(error: BaseException) -> OSError | None:
    """The system's error behind `error`. zipfile, for one, calls a failed read a bad file."""
    return next((e for e in _with_causes(error) if isinstance(e, OSError) and e.errno), None)


def is_passing(error: BaseException) -> bool:
    """Whether another try may succeed."""
    cause = os_error(error)
    if cause is None or isinstance(cause, Unavailable):
        return False
    if cause.errno == errno.ENOENT and isinstance(cause.filename, str | Path):
        return cause.filename2 is None and _is_listed(os.path.realpath(cause.filename))
    return cause.errno in _PASSING


def patiently(function: Callable[..., T], *arguments: object) -> T:
    """Call until no passing failure comes. FileNotFoundError then means that the file is gone."""
    tries = 0
    while True:
        try:
            return function(*arguments)
        except OSError as error:
            if not is_passing(error):
                raise
            pauses = PAUSES + LONG_PAUSES if isinstance(error, FileNotFoundError) else PAUSES
            if tries >= len(pauses):
                name = error.filename or next(
                    (a for a in arguments if isinstance(a, str | Path)), None
                )
                raise Unavailable(errno.EIO, error.strerror, name) from error
        time.sleep(pauses[tries])
        tries += 1


def if_present(function: Callable[..., T], *arguments: object) -> T | None:
    """`patiently`, with None where the file is gone."""
    try:
        return patiently(function, *arguments)
    except (FileNotFoundError, NotADirectoryError):
        return None


def remove(path: str | Path) -> None:
    if_present(os.unlink, path)


def _is_listed(path: str) -> bool:
    """Whether the folder has this name, whatever a look-up said.

    Opening the folder also makes NFS ask its server, and forget what it wrongly remembers.
    """
    folder, name = os.path.split(path)
    try:
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        try:
            status = os.fstat(descriptor)
        finally:
            os.close(descriptor)
        if time.time() - status.st_ctime < _AT_REST_SECONDS:
            return name in os.listdir(folder)
        return name in _names_at_rest(folder, status.st_ctime_ns)
    except FileNotFoundError:
        return bool(name) and _is_listed(folder)
    except OSError as error:
        return error.errno in _PASSING


@lru_cache(maxsize=16)
def _names_at_rest(folder: str, _changed: int) -> frozenset[str]:
    """After a purge, thousands of names are missing from one folder."""
    return frozenset(os.listdir(folder))
