"""Find the files of a store that are missing, cut short or changed. Zarr would read a missing one as its fill value."""

import itertools
import json
import math
import re
from collections.abc import Iterator

import fsspec
import numcodecs
import numpy as np
from numcodecs.checksum32 import CRC32C

from raybrake.errors import InputError
from raybrake.store.checksums import Metadata, as_written, nodes_of

EVERY_CHUNK = "every_chunk"  # the attribute of a store in which even a chunk of fill values has its file
# In a store without it, only these arrays are known never to be all fill values.
_NEVER_EMPTY = re.compile(r"posterior/(?!chain|draw).*|pulsars/\w+_quantiles|noise/n_\w+|residuals/(t|residual)_s")
INDEX_ENTRY, CHECKSUM = 16, 4  # the bytes at the end of a shard: for each chunk, and once
CRC = CRC32C(location="end")


class Damaged(InputError):
    def __init__(self, file: str) -> None:
        super().__init__(
            f"{file}: is missing, cut short or changed, so its store is damaged. Restore it from a copy, or make the "
            "store again. A study or a calibration mends its results when its command is run again."
        )
        self.file = file

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Damaged, (self.file,)


def _is_chunk(file: str) -> bool:
    return re.search(r"/c(/\d+)*$", file) is not None


def _keys(array: Metadata) -> Iterator[str]:
    chunk = array["chunk_grid"]["configuration"]["chunk_shape"]
    counts = (math.ceil(length / max(step, 1)) for length, step in zip(array["shape"], chunk, strict=True))
    return ("/".join(["c", *map(str, index)]) for index in itertools.product(*map(range, counts)))


def _is_whole(array: Metadata, data: bytes) -> bool:
    if [codec["name"] for codec in array["codecs"]] == ["bytes"]:  # format 1 has results that are not compressed
        chunk = array["chunk_grid"]["configuration"]["chunk_shape"]
        return len(data) == math.prod(chunk) * np.dtype(array["data_type"]).itemsize
    try:
        return bool(data) and numcodecs.Zstd().decode(data) is not None
    except (RuntimeError, ValueError, MemoryError, OverflowError, SystemError):  # its stated size may be anything
        return False


def _chunks_in_shard(array: Metadata, data: bytes) -> int:
    """How many chunks a shard holds, or 0 if its index or any of them is damaged."""
    shard = array["chunk_grid"]["configuration"]["chunk_shape"]
    sharding = array["codecs"][0]["configuration"]
    has_checksums = sharding["codecs"][-1]["name"] == "crc32c"
    index_bytes = INDEX_ENTRY * (math.prod(shard) // math.prod(sharding["chunk_shape"])) + CHECKSUM
    chunk_bytes = math.prod(sharding["chunk_shape"]) * np.dtype(array["data_type"]).itemsize + CHECKSUM * has_checksums
    count, rest = divmod(len(data) - index_bytes, chunk_bytes)
    if rest or count < 1:
        return 0
    try:
        CRC.decode(data[-index_bytes:])
        for start in range(0, count * chunk_bytes, chunk_bytes) if has_checksums else ():
            CRC.decode(data[start : start + chunk_bytes])
    except RuntimeError:
        return 0
    return count


class Inspection:
    """Of a store whose layout is whole."""

    def __init__(self, url: str) -> None:
        self.url = url
        self.files, self.root = fsspec.url_to_fs(url, use_listings_cache=False)
        root = json.loads(self.files.cat_file(f"{self.root}/zarr.json"))
        self.has_every_chunk = EVERY_CHUNK in root["attributes"]
        self.nodes, self.kind = nodes_of(root), root["attributes"]["kind"]
        self.arrays = {name: node for name, node in self.nodes.items() if node["node_type"] == "array"}

    def _sizes(self, folder: str) -> dict[str, int]:
        found = self.files.find(folder, detail=True)
        return {path.removeprefix(f"{self.root}/"): entry["size"] for path, entry in found.items()}

    def _read(self, name: str) -> bytes:
        try:
            return bytes(self.files.cat_file(f"{self.root}/{name}"))
        except FileNotFoundError:
            return b""

    def _whole_array(self, name: str, sizes: dict[str, int]) -> Iterator[str]:
        """The damaged files of an array without shards."""
        array = self.arrays[name]
        dimensions = array.get("dimension_names") or ()
        is_needed = self.has_every_chunk or _NEVER_EMPTY.fullmatch(name) is not None
        if "realization" in dimensions:  # its files come as the results do
            names, is_needed = [file for file in sizes if file.startswith(f"{name}/c/")], False
        else:
            names = [f"{name}/{key}" for key in _keys(array)]
        for file in names:
            is_expected = (is_needed or file in sizes) and _is_chunk(file)
            if is_expected and not _is_whole(array, self._read(file)):
                yield file

    def damaged(self) -> Iterator[tuple[str, str | None]]:
        """Each damaged file, and the shard of `status` that marks its results as done, if there is one."""
        # First, as a running driver writes these last.
        marks = {mark: self._read(mark) for mark in self._sizes(f"{self.root}/status/c") if _is_chunk(mark)}
        sizes = self._sizes(self.root)
        for name, array in self.arrays.items():
            if array["codecs"][0]["name"] != "sharding_indexed":
                has_results = "realization" in (array.get("dimension_names") or ())
                for file in self._whole_array(name, sizes):
                    mark = "status" + file.removeprefix(name)
                    yield file, mark if has_results and mark in marks else None
                continue
            inner = "/0" * (len(array["shape"]) - len(self.arrays["status"]["shape"]))
            for mark, status in marks.items():
                file = name + mark.removeprefix("status") + inner
                if _chunks_in_shard(array, self._read(file)) < max(_chunks_in_shard(self.arrays["status"], status), 1):
                    yield (file if _chunks_in_shard(self.arrays["status"], status) else mark), mark

    def refuse_damage(self) -> None:
        for file, _ in self.damaged():
            raise Damaged(f"{self.url}/{file}")

    def clear_damaged_results(self) -> list[str]:
        """Before a sweep resumes: mark the results in damaged shards as pending, and return those shards."""
        for name, array in self.arrays.items():  # readers use the root's copy of these
            try:
                own = json.loads(self._read(f"{name}/zarr.json"))
                is_whole = as_written(own, self.kind) == as_written(array, self.kind)
            except (ValueError, KeyError, TypeError, AttributeError):
                is_whole = False
            if not is_whole:
                self.files.pipe_file(f"{self.root}/{name}/zarr.json", json.dumps(self.nodes[name]).encode())
        damaged = dict(self.damaged())
        for file in (file for file, mark in damaged.items() if mark is None):
            raise Damaged(f"{self.url}/{file}")
        for file in (*set(filter(None, damaged.values())), *damaged):
            if self.files.exists(f"{self.root}/{file}"):
                self.files.rm_file(f"{self.root}/{file}")
        return list(damaged)
