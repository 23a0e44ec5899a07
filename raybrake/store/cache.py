"""Each pulsar's finished work, kept in a folder so that a run can resume and a later step can use it again.

An entry is named after its record, so it is never stale, and deleting one only costs time. It is a NumPy archive of
plain arrays, with their arrangement in JSON.
"""

import io
import json
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from raybrake.files.writing import write_bytes
from raybrake.store.packing import arranged, rebuilt
from raybrake.store.record import Record, digest


class Cache:
    def __init__(self, folder: Path, is_read_only: bool = False) -> None:
        self.folder, self.is_read_only = folder, is_read_only

    def entries(self, step: str, pulsars: Sequence[Any], settings: Any) -> list[Path]:
        """The file for each pulsar's result. `settings` are whatever else the results depend on."""
        records = (Record.of(step, {}, {"pulsar": digest(pulsar), "settings": settings}) for pulsar in pulsars)
        return [self.folder / step / f"{record.key}.npz" for record in records]

    @staticmethod
    def read(entry: Path) -> Any:
        """None if it is absent or damaged."""
        try:
            with np.load(entry, allow_pickle=False) as arrays:
                return rebuilt(json.loads(arrays["arrangement"].tobytes()), arrays)
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            return None

    @staticmethod
    def write(entry: Path, result: Any) -> None:
        arrays: dict[str, Any] = {}
        text, stream = json.dumps(arranged(result, arrays)), io.BytesIO()
        np.savez(stream, arrangement=np.frombuffer(text.encode(), np.uint8), **arrays)
        write_bytes(entry, stream.getvalue())
