"""Write the files of one run of realizations, each whole or not at all."""

import uuid
from pathlib import Path
from typing import Any, NamedTuple

import fsspec

from raybrake.store.layout import Cell, Packing, Rows, encode_shard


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
