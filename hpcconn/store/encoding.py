"""The part of zarr format 3 that the store uses: raw little-endian chunks, each with a CRC32C.

zarr-python opens all of it, and the tests hold the two to each other. It is encoded here since
that is several times faster (docs/performance.md), and since zarr reads a missing chunk as fill
values where this must raise.
"""

import json
import struct
from collections.abc import Iterable, Iterator, Sequence

import google_crc32c
import numpy as np
from numpy.typing import DTypeLike

CHECKSUM_BYTES = 4
CODECS = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]


def checksum(data: bytes) -> bytes:
    return struct.pack("<I", google_crc32c.value(data))


def with_checksum(parts: Iterable[bytes]) -> Iterator[bytes]:
    """The parts of one chunk, and then its checksum."""
    total = 0
    for part in parts:
        total = google_crc32c.extend(total, part)
        yield part
    yield struct.pack("<I", total)


def decode(encoded: bytes, dtype: DTypeLike) -> np.ndarray:
    """A chunk's values, flat and read-only; ValueError if its checksum fails."""
    data = encoded[:-CHECKSUM_BYTES]
    if checksum(data) != encoded[-CHECKSUM_BYTES:]:
        raise ValueError("checksum mismatch")
    return np.frombuffer(data, np.dtype(dtype).newbyteorder("<"))


def group_metadata(attributes: dict[str, object]) -> bytes:
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return json.dumps(group, default=_plain).encode()


def array_metadata(
    shape: Sequence[int],
    dtype: DTypeLike,
    chunk_shape: Sequence[int],
    codecs: Sequence[object] = CODECS,
    **extra: object,
) -> bytes:
    dtype = np.dtype(dtype)
    grid = {"chunk_shape": [max(1, length) for length in chunk_shape]}
    array = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(shape),
        "data_type": dtype.name,
        "chunk_grid": {"name": "regular", "configuration": grid},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": {"f": "NaN", "c": ["NaN", "NaN"], "b": False, "i": 0, "u": 0}[dtype.kind],
        "codecs": codecs,
    }
    return json.dumps(array | extra).encode()


def _plain(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"a stored value must be a numeric array or JSON, not {type(value).__name__}")
