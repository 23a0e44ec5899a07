"""Write the files of one run of realizations, each whole or not at all.

Zarr can write them too, but takes five to nine times the CPU time, which bounds the workers that one driver can feed.
"""

import uuid
from pathlib import Path
from typing import Any, NamedTuple

import fsspec
import numpy as np
from numpy.typing import NDArray

from raybrake.store.damage import CRC
from raybrake.store.layout import Cell, Packing, Rows

_ABSENT = 2**64 - 1


def encode_shard(values: NDArray[Any], packing: Packing) -> list[Any]:
    """The buffers that make up a shard's file, from its first whole chunks.

    A chunk keeps its place as the shard grows, so a reader that holds an older index still reads it rightly.
    """
    little_endian = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
    chunks = little_endian.reshape(len(values) // packing.chunk, -1).view(np.uint8)
    encoded = [CRC.encode(chunk) if packing.has_checksums else chunk.data for chunk in chunks]
    index = np.full((packing.shard // packing.chunk, 2), _ABSENT, "<u8")
    index[: len(chunks), 0] = len(encoded[0]) * np.arange(len(chunks))
    index[: len(chunks), 1] = len(encoded[0])
    return [*encoded, bytes(CRC.encode(index))]


def put(url: str, buffers: list[Any]) -> None:
    if "://" in url:
        files, path = fsspec.url_to_fs(url, use_listings_cache=False)
        files.pipe_file(path, b"".join(buffers))
        return
    file = Path(url)
    draft = file.with_name(f"{file.name}.{uuid.uuid4().hex}.partial")
    file.parent.mkdir(parents=True, exist_ok=True)
    try:
        with draft.open("wb") as stream:
            stream.writelines(buffers)
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)


class Shard(NamedTuple):
    """Where the realizations from `first` on of one cell go."""

    url: str
    packing: Packing
    cell: Cell
    first: int

    def write(self, rows: Rows) -> None:
        """`rows` are numeric, and fill whole chunks. They are written in their order."""
        for name, values in rows.items():
            key = (*self.cell, self.first // self.packing.shard, *[0] * (values.ndim - 1))
            put(f"{self.url}/{name}/c/{'/'.join(map(str, key))}", encode_shard(values, self.packing))
