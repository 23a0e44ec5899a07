"""NAME.model.npz, beside a table: each pulsar's design matrix and listed glitches."""

import io
import json
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.files.companions import models_path
from raybrake.files.text import PathLike, read_bytes
from raybrake.files.writing import write_bytes
from raybrake.physics.glitch import Glitch, Recovery
from raybrake.timing.fit import Residuals
from raybrake.timing.model import TimingModel

_MAX_BYTES = 2**31
_SAME_EPOCH = 1e-3  # of the span, which allows for times that a spreadsheet has rounded


def write_models(
    table: PathLike, names: NDArray[Any], residuals: Sequence[Residuals], models: Sequence[TimingModel]
) -> None:
    index, arrays = {}, dict[str, Any]()
    for row, (name, own, model) in enumerate(zip(names, residuals, models, strict=True)):
        index[name] = {"row": row, "parameters": model.parameters, "glitches": model.glitches}
        index[name]["is_barycentric"] = model.is_barycentric
        if model.order is not None:
            arrays[f"order_{row}"] = model.order
        arrays |= {f"t_{row}": own.t, f"design_{row}": model.design}
    stream = io.BytesIO()
    np.savez_compressed(stream, index=np.array(json.dumps(index)), **arrays)
    write_bytes(models_path(table), stream.getvalue())


def _model(archive: Any, entry: dict[str, Any], t: Floats) -> TimingModel | None:
    """For the TOAs at `t`, or None if some are not among those that were measured."""
    stored, design = archive[f"t_{entry['row']}"], archive[f"design_{entry['row']}"]
    columns = np.arange(t.size) if t.size == stored.size else np.searchsorted(stored, t - 1e-6).clip(0, stored.size - 1)
    if abs(stored[columns] - t).max() > (_SAME_EPOCH * np.ptp(t) if t.size == stored.size else 1.0):
        return None
    glitches = (
        Glitch(*steps)._replace(recoveries=tuple(Recovery(*each) for each in recoveries))
        for *steps, recoveries in entry["glitches"]
    )
    order = archive[key][columns] if (key := f"order_{entry['row']}") in archive else None
    model = TimingModel(tuple(entry["parameters"]), design[:, columns], tuple(glitches))
    return model._replace(order=order, is_barycentric=entry.get("is_barycentric", False))


def _renamed(archive: Any, index: dict[str, Any], names: set[str], t: Floats) -> TimingModel | None:
    """The model of the one pulsar that the table no longer names and that has these TOAs."""
    models = [_model(archive, entry, t) for name, entry in index.items() if name not in names]
    matching = [model for model in models if model is not None]
    return matching[0] if len(matching) == 1 else None


def read_models(table: PathLike, names: NDArray[Any], residuals: Sequence[Residuals]) -> list[TimingModel] | None:
    """None if there is no such file. A pulsar that has been renamed is known by its TOAs."""
    path = models_path(table)
    if not path.exists():
        return None
    try:
        with np.load(io.BytesIO(read_bytes(path, _MAX_BYTES)), allow_pickle=False) as archive:
            if sum(part.file_size for part in archive.zip.infolist()) > _MAX_BYTES:
                raise ValueError("it unpacks to more than the limit of 2 GiB")
            index = json.loads(str(archive["index"]))
            models = {
                name: _model(archive, index[name], each.t)
                if name in index
                else _renamed(archive, index, set(names), each.t)
                for name, each in zip(names, residuals, strict=True)
            }
    except (ValueError, KeyError, TypeError, IndexError, EOFError, OSError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path}: damaged ({error}). Measure again.") from None
    if stale := [name for name, model in models.items() if model is None]:
        raise InputError(
            f"{path}: holds no timing model for the TOAs of {stale[0]}, but is for other TOAs. Measure again."
        )
    return [model for model in models.values() if model is not None]
