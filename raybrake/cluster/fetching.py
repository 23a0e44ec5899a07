"""Bring a job's results home. The Jobs API has no download, so a second job prints them into its log.

On the head node, `python -m raybrake.cluster.fetching PATH` prints one output as a zip archive in base 64. Ray
keeps even a deleted job's log, so the courier then waits to be stopped, and empties its log.
"""

import base64
import filecmp
import io
import logging
import os
import re
import signal
import sys
import tempfile
import threading
import zipfile
from pathlib import Path

from raybrake.errors import RaybrakeError
from raybrake.files.companions import models_path, noise_files, residuals_path
from raybrake.store.folder import MANIFEST, ResultFolder, claimed_folder, files_in, set_aside

MAX_FETCHED_BYTES = 500 * 2**20  # Ray's dashboard holds a whole log in memory
_DATA, _REFUSAL, _END = "raybrake-data:", "raybrake-refusal:", "raybrake-end"
_WAIT_SECONDS = 1800.0  # for a client that has gone for good
# What only serves to resume a run, and what earlier runs left on the head node.
_STAYS = re.compile(r"work|\.raybrake\.claim|\.raybrake-draft|.*\.zarr\.claim|.*-before-\d+(\.zarr)?")
_LINE = 3 * 2**14  # bytes: a multiple of three needs no padding
log = logging.getLogger(__name__)


def _members(output: Path) -> list[Path]:
    """The files of one output: those in its folder, or those that belong beside its table."""
    if output.is_dir():
        return [output / name for name in files_in(output) if not _STAYS.fullmatch(name.partition("/")[0])]
    return sorted(filter(Path.is_file, {*noise_files(output), residuals_path(output), models_path(output)}))


def send(output: Path) -> None:
    members = _members(output)
    if not members:
        print(f"{_REFUSAL}it is not there")
        return
    if sum(path.stat().st_size for path in members) > MAX_FETCHED_BYTES:
        print(f"{_REFUSAL}it is past the limit of 500 MiB; copy it with scp or rsync")
        return
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
        for path in members:
            archive.write(path, path.relative_to(output.parent))
    packed.seek(0)
    for block in iter(lambda: packed.read(_LINE), b""):
        print(_DATA + base64.b64encode(block).decode())


def is_whole(text: str) -> bool:
    """Whether a courier's log holds all that it will print."""
    return f"\n{_END}\n" in text


def _same_files(first: Path, second: Path) -> bool:
    names = files_in(first)
    return names == files_in(second) and all(filecmp.cmp(first / name, second / name, shallow=False) for name in names)


def _put_store(arrived: Path, target: Path) -> None:
    """Two stores are never mixed, and none is lost."""
    if target.is_dir() and _same_files(arrived, target):
        return
    if target.exists():
        set_aside(target)
    arrived.rename(target)


def _put_results(arrived: Path, target: Path) -> None:
    """Put one run's folder in the place of any other run, as the command itself would."""
    run = ResultFolder(arrived)
    (arrived / MANIFEST).unlink()
    with claimed_folder(target, (), ResultFolder) as (folder, _):
        names = []
        for name in run.files:
            if (arrived / name).is_file():
                names.append(free := folder.free_name(name))
                (arrived / name).rename(arrived / free)
                if free != name:
                    log.warning("%s is yours, so the job's is now %s.", target / name, free)
        folder.publish(arrived, run.key, names)
        for member in arrived.iterdir():
            _put_in_place(member, target / member.name)


def _put_in_place(arrived: Path, target: Path) -> None:
    if arrived.is_file():
        arrived.replace(target)
    elif (arrived / "zarr.json").exists():
        _put_store(arrived, target)
    elif (arrived / MANIFEST).exists():
        _put_results(arrived, target)
    else:
        target.mkdir(exist_ok=True)
        for member in arrived.iterdir():
            _put_in_place(member, target / member.name)


def receive(text: str, source: str, folder: Path) -> None:
    """Unpack what `send` printed of `source` into `folder`. The archive's checksums catch a damaged log."""
    lines = text.splitlines()
    try:
        data = b"".join(base64.b64decode(line.removeprefix(_DATA)) for line in lines if line.startswith(_DATA))
        if not data:
            refusals = [line.removeprefix(_REFUSAL) for line in lines if line.startswith(_REFUSAL)]
            raise ValueError(refusals[0] if refusals else text[-300:])
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".raybrake-") as draft:
            zipfile.ZipFile(io.BytesIO(data)).extractall(draft)
            for arrived in Path(draft).iterdir():
                _put_in_place(arrived, folder / arrived.name)
    except (ValueError, OSError, zipfile.BadZipFile) as error:
        raise RaybrakeError(f"Could not fetch {source} from the cluster's head node: {error}.") from None


def main() -> None:
    stopped = threading.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stopped.set())
    send(Path(sys.argv[1]).expanduser())
    print(_END, flush=True)
    stopped.wait(_WAIT_SECONDS)
    os.ftruncate(sys.stdout.fileno(), 0)


if __name__ == "__main__":
    main()
