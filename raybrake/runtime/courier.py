"""Bring a job's results home. The Jobs API has no download, so a second job prints them into its log.

On the head node, `python -m raybrake.runtime.courier PATH` prints one output as a zip archive in base 64.
"""

import base64
import filecmp
import io
import logging
import sys
import tempfile
import zipfile
from pathlib import Path

from raybrake.errors import RaybrakeError

MAX_FETCHED_BYTES = 500 * 2**20  # Ray's dashboard holds a whole log in memory
_DATA, _REFUSAL = "raybrake-data:", "raybrake-refusal:"
_LINE = 3 * 2**14  # bytes: a multiple of three needs no padding
log = logging.getLogger(__name__)


def _members(output: Path) -> list[Path]:
    """An analysis's folder `work` only serves to resume it, so it stays where it is."""
    if output.is_dir():
        return [path for path in sorted(output.rglob("*")) if path.is_file() and output / "work" not in path.parents]
    beside = (output.with_name(output.stem + ending) for ending in (".residuals.csv", ".model.npz"))
    return list(filter(Path.is_file, (output, *beside)))


def send(output: Path) -> None:
    members = _members(output)
    if not members or sum(path.stat().st_size for path in members) > MAX_FETCHED_BYTES:
        print(
            _REFUSAL + ("it is past the limit of 500 MiB; copy it with scp or rsync" if members else "it is not there")
        )
        return
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
        for path in members:
            archive.write(path, path.relative_to(output.parent))
    packed.seek(0)
    for block in iter(lambda: packed.read(_LINE), b""):
        print(_DATA + base64.b64encode(block).decode())


def _same_files(first: Path, second: Path) -> bool:
    names = [{path.relative_to(folder) for path in folder.rglob("*") if path.is_file()} for folder in (first, second)]
    return names[0] == names[1] and all(filecmp.cmp(first / name, second / name, shallow=False) for name in names[0])


def _put_in_place(arrived: Path, target: Path) -> None:
    """Files are replaced, as the command itself would replace them. Two stores are never mixed, and none is lost."""
    if arrived.is_file():
        arrived.replace(target)
        return
    if (target / "zarr.json").exists():
        if _same_files(arrived, target):
            return
        names = (target.with_name(f"{target.stem}-before-{number}{target.suffix}") for number in range(1, 10**6))
        older = target.rename(next(name for name in names if not name.exists()))
        log.warning("%s was there already, and is now %s.", target, older)
    target.mkdir(exist_ok=True)
    for member in arrived.iterdir():
        _put_in_place(member, target / member.name)


def receive(text: str, source: str, folder: Path) -> None:
    """Unpack what `send` printed of `source` into `folder`. The archive's checksums catch a damaged log."""
    lines = text.splitlines()
    data = b"".join(base64.b64decode(line.removeprefix(_DATA)) for line in lines if line.startswith(_DATA))
    try:
        if not data:
            raise ValueError(
                next((line for line in lines if line.startswith(_REFUSAL)), text[-300:]).removeprefix(_REFUSAL)
            )
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".raybrake-") as draft:
            zipfile.ZipFile(io.BytesIO(data)).extractall(draft)
            for arrived in Path(draft).iterdir():
                _put_in_place(arrived, folder / arrived.name)
    except (ValueError, OSError, zipfile.BadZipFile) as error:
        raise RaybrakeError(f"Could not fetch {source} from the cluster's head node: {error}.") from None


if __name__ == "__main__":
    send(Path(sys.argv[1]).expanduser())
