"""A task's named arrays and values, as one zipped zarr group: one file, however many arrays."""

import errno
import json
import math
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, BinaryIO

import numpy as np

from hpcconn.store import encoding
from hpcconn.store.files import Damaged, StoredFile
from hpcconn.store.patience import os_error
from hpcconn.userfiles.textfiles import JsonObject

# Numeric arrays become zarr arrays; anything else must be JSON, and becomes an attribute.
# Names of arrays come from the code, and never from users' text.
Items = Mapping[str, object] | Iterable[tuple[str, object]]


@dataclass(frozen=True)
class InParts:
    """A float64 array that is never whole in memory. `parts` are cut along its first axis."""

    shape: tuple[int, ...]
    parts: Iterable[np.ndarray]


def _chunk_name(name: str, n_dimensions: int) -> str:
    return f"{name}/c" + ".0" * n_dimensions


def _write_parts(archive: zipfile.ZipFile, member: str, array: InParts) -> None:
    entry = zipfile.ZipInfo(member)
    entry.file_size = size = 8 * math.prod(array.shape) + encoding.CHECKSUM_BYTES
    with archive.open(entry, "w") as target:
        encoded = encoding.with_checksum(np.asarray(part, "<f8").tobytes() for part in array.parts)
        if sum(map(target.write, encoded)) != size:
            raise ValueError(f"the parts of {member} do not have the shape {array.shape}")


def write_arrays(file: BinaryIO, items: Items) -> None:
    """Equal items give equal bytes. An iterator is written as it yields, one item in memory."""
    names, values = [], {}
    with zipfile.ZipFile(file, "w") as archive:

        def add(member: str, *parts: bytes) -> None:
            entry = zipfile.ZipInfo(member)
            entry.file_size = sum(len(part) for part in parts)
            with archive.open(entry, "w") as target:
                for part in parts:
                    target.write(part)

        for name, value in items.items() if isinstance(items, Mapping) else items:
            if name in values or name in names:
                raise ValueError(f"the item {name!r} was given twice")
            if isinstance(value, InParts):
                names.append(name)
                add(f"{name}/zarr.json", encoding.array_metadata(value.shape, float, value.shape))
                _write_parts(archive, _chunk_name(name, len(value.shape)), value)
                continue
            if not isinstance(value, np.ndarray):
                values[name] = value
                continue
            if value.dtype.kind not in "biufc":
                raise TypeError(f"the array {name!r} is not numeric: store a list instead")
            names.append(name)
            add(f"{name}/zarr.json", encoding.array_metadata(value.shape, value.dtype, value.shape))
            data = value.astype(value.dtype.newbyteorder("<"), copy=False).tobytes()
            add(_chunk_name(name, value.ndim), data, encoding.checksum(data))
        add("zarr.json", encoding.group_metadata({"arrays": names, "values": values}))


@contextmanager
def _archive(path: str) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except (zipfile.BadZipFile, KeyError, ValueError, EOFError, RuntimeError, OSError) as error:
        # A seek to a damaged offset is invalid. The system's other errors are not the file's.
        if (cause := os_error(error)) and cause.errno != errno.EINVAL:
            raise cause from None
        raise Damaged(path) from error


def _read_contents(path: str) -> JsonObject:
    with _archive(path) as archive:
        return json.loads(archive.read("zarr.json"))["attributes"]


def _read_array(path: str, name: str) -> np.ndarray:
    with _archive(path) as archive:
        array = json.loads(archive.read(f"{name}/zarr.json"))
        encoded = archive.read(_chunk_name(name, len(array["shape"])))
        return encoding.decode(encoded, array["data_type"]).reshape(array["shape"])


def _read_columns(path: str, name: str, columns: Sequence[int]) -> np.ndarray:
    with _archive(path) as archive:
        array = json.loads(archive.read(f"{name}/zarr.json"))
        shape, dtype = array["shape"], np.dtype(array["data_type"]).newbyteorder("<")
        chosen = np.empty((shape[0], len(columns), *shape[2:]), dtype)
        with archive.open(_chunk_name(name, len(shape))) as chunk:
            for row in chosen:
                data = chunk.read(dtype.itemsize * math.prod(shape[1:]))
                row[:] = np.frombuffer(data, dtype).reshape(shape[1:])[list(columns)]
            chunk.read()  # at its end, the zip file's checksum is compared
        return chosen


class Arrays(Mapping[str, Any]):
    """What `write_arrays` wrote, read by name on demand. Arrays are read-only and not cached."""

    def __init__(self, file: StoredFile) -> None:
        self.file = file

    @cached_property
    def _contents(self) -> JsonObject:
        return self.file.read(_read_contents)

    def __getitem__(self, name: str) -> Any:
        if name in self._contents["values"]:
            return self._contents["values"][name]
        if name not in self._contents["arrays"]:
            raise KeyError(name)
        return self.file.read(_read_array, name)

    def columns(self, name: str, columns: Sequence[int]) -> np.ndarray:
        """`self[name][:, columns]`, without holding the other columns."""
        return self.file.read(_read_columns, name, columns)

    def __contains__(self, name: object) -> bool:
        return name in self._contents["values"] or name in self._contents["arrays"]

    def __iter__(self) -> Iterator[str]:
        return iter([*self._contents["arrays"], *self._contents["values"]])

    def __len__(self) -> int:
        return len(self._contents["arrays"]) + len(self._contents["values"])
