"""Files that are whole or absent, and proof that they have not changed."""

import errno
import os
import re
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO, TypeVar

import xxhash

from hpcconn.errors import IncompleteResults
from hpcconn.store.patience import if_present, patiently, remove
from hpcconn.store.sharing import share

T = TypeVar("T")

# Size and times of last change. ctime cannot be set back, unlike mtime.
Stamp = tuple[int, int, int]

# An input's stamps, one for each of its files, and the digest of its content
Fingerprint = tuple[list[list[int]], str]
PART = re.compile(r"[0-9a-f]{32}\.part")  # the name of a file that is being written


class Damaged(IncompleteResults):
    """A stored file is missing, or is not what was written."""

    def __init__(self, path: str) -> None:
        super().__init__(path)
        self.path = path

    def __str__(self) -> str:
        return (
            f"{self.path} is missing or damaged. "
            "`hpcconn verify` and then `hpcconn run` recompute it."
        )


def stamp(path: str | Path) -> Stamp:
    return _stamp_of(patiently(os.stat, path))


def _stamp_of(status: os.stat_result) -> Stamp:
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _fresh_stamp(path: str) -> Stamp:
    # NFS may answer stat from memory, about a file that another node has since replaced.
    with open(path, "rb", buffering=0) as file:
        return _stamp_of(os.fstat(file.fileno()))


def digest_file(path: str | Path) -> str:
    return patiently(_digest, path)


def _digest(path: str | Path) -> str:
    digest = xxhash.xxh3_128()
    with open(path, "rb", buffering=0) as file:
        while block := file.read(2**20):
            digest.update(block)
    return digest.hexdigest()


def digest_text(text: str) -> str:
    return xxhash.xxh3_128_hexdigest(text.encode("utf-8", "surrogateescape"))


@lru_cache(maxsize=4096)
def _digest_at(path: str, _: Stamp) -> str:
    return digest_file(path)


@dataclass(frozen=True, slots=True)
class StoredFile:
    """A finished task's file, with the digest and stamp that it had when it was written."""

    path: str
    digest: str
    stamp: Stamp

    def is_untouched(self) -> bool:
        """A quick look, which never waits. False says only that `check` has to decide."""
        try:
            return _stamp_of(os.stat(self.path)) == self.stamp
        except OSError:
            return False

    def check(self) -> Stamp:
        """The present stamp. Only a touched or copied file is read.

        Raises `Damaged` where the file is gone or differs, and OSError where it cannot be read.
        """
        if self.is_untouched():
            return self.stamp
        now = if_present(_fresh_stamp, self.path)
        if now is None or now[0] != self.stamp[0]:
            raise Damaged(self.path)
        if now != self.stamp and if_present(_digest_at, self.path, now) != self.digest:
            raise Damaged(self.path)
        return now

    def read(self, reader: Callable[..., T], *arguments: object) -> T:
        """`reader(path, *arguments)`, once the file is checked."""
        self.check()
        try:
            return patiently(reader, self.path, *arguments)
        except FileNotFoundError:
            raise Damaged(self.path) from None


@contextmanager
def durable(path: Path) -> Iterator[BinaryIO]:
    """Write `path` through a file beside it. On leaving, it is whole and on the disk.

    A rename from another folder would take a lock on all of a Lustre file system.
    """
    temporary = path.with_name(f"{uuid.uuid4().hex}.part")
    patiently(make_folder, path.parent)
    try:
        with open(temporary, "wb") as file:
            share(temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        if if_present(temporary.replace, path) is None:
            # Purged, or renamed by a try whose answer was lost. Writing it again mends both.
            raise OSError(errno.ESTALE, os.strerror(errno.ESTALE), str(path))
    except BaseException:
        with suppress(OSError):
            remove(temporary)
        raise
    patiently(_sync_folder, path.parent)


def write_whole(path: Path, parts: Callable[[], Iterable[bytes]]) -> None:
    """`durable`, starting over after a passing failure."""

    def write(path: Path) -> None:
        with durable(path) as file:
            file.writelines(parts())

    patiently(write, path)


def make_folder(folder: Path) -> None:
    if not folder.is_dir():
        make_folder(folder.parent)
        with suppress(FileExistsError):
            folder.mkdir()
            share(folder)
        _sync_folder(folder.parent)


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot
            raise
    finally:
        os.close(descriptor)
