"""Each pulsar's finished work, kept in a folder so that a run can resume and a later step can use it again.

An entry is named after all that it was computed from, raybrake's version included. Deleting one only costs time.
"""

import hashlib
import io
import pickle
from pathlib import Path
from typing import Any

from raybrake._version import __version__
from raybrake.files.text import write_bytes

_FOR_ARRAYS = {"_reconstruct", "_frombuffer", "ndarray", "dtype", "scalar"}


class _RecordsOnly(pickle.Unpickler):
    """Builds arrays and raybrake's named tuples, so that a folder from someone else cannot run code."""

    def find_class(self, module: str, name: str) -> Any:
        package = module.partition(".")[0]
        if package == "numpy" and name in _FOR_ARRAYS:
            return super().find_class(module, name)
        if package == "raybrake" and "__main__" not in module and "." not in name:
            record = super().find_class(module, name)
            if isinstance(record, type) and issubclass(record, tuple):
                return record
        raise pickle.UnpicklingError(f"{module}.{name} is no record")


class Cache:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def entry(self, step: str, inputs: Any) -> Path:
        stream = io.BytesIO()
        pickler = pickle.Pickler(stream, protocol=4)
        pickler.fast = True  # equal inputs then give equal bytes, whichever of their parts are one object
        pickler.dump((__version__, inputs))
        return self.folder / step / hashlib.sha256(stream.getvalue()).hexdigest()[:32]

    @staticmethod
    def read(entry: Path) -> Any:
        """None if it is absent or damaged."""
        try:
            return _RecordsOnly(io.BytesIO(entry.read_bytes())).load()
        except Exception:
            return None

    @staticmethod
    def write(entry: Path, result: Any) -> None:
        write_bytes(entry, pickle.dumps(result))
