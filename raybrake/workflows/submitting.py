"""Send a command to a cluster, with the files that it reads."""

import logging
import shutil
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from raybrake.errors import InputError, Interrupted
from raybrake.files.settings import plain_key, read_toml, toml_text
from raybrake.inference.priors import PRESETS as PRIORS
from raybrake.population.catalogue import STAND_IN
from raybrake.population.measurements import residuals_path
from raybrake.runtime.jobs import job_status, start_job
from raybrake.studies import presets

MAX_UPLOAD_BYTES = 400 * 2**20  # Ray refuses 500 MiB
_OUTPUTS = ("--out", "--toas")
_FILE_SETTINGS = ("catalogue", "priors", "calibration", "epochs", "table")
_FILE_OPTIONS = ("--clock-dir", "--ephemeris", *(f"--{key}" for key in _FILE_SETTINGS))
_SWITCHES = ("--json", "--quiet", "--quick", "--dry-run", "--retry-failed", "--download", "--help")
# These mean what they say, even if a local file or folder has the same name.
_NAMED = (*PRIORS, STAND_IN, "atnf", "even", "random")
_PRESETS = {"study": presets.STUDIES, "calibrate": presets.CALIBRATIONS}
_READS_A_STORE = ("status", "report", "replay")
log = logging.getLogger(__name__)


class _Parcel:
    """Copies of the input files, each in a folder of its own so that names cannot clash."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.count, self.size = folder, 0, 0

    def pack(self, text: str) -> str:
        """The argument as the job should see it. What is not a local file is left as it is."""
        source = Path(text)
        if "://" in text or not text or not source.exists():
            return text
        sources = [source]
        if source.suffix.lower() == ".par":  # its tim files, and whatever they include, lie beside it
            sources = [path for path in source.parent.iterdir() if path.suffix.lower() == ".tim"]
            sources += [
                source,
                *(path for path in source.parent.iterdir() if path.is_dir() and any(path.glob("*.tim"))),
            ]
        elif source.is_file() and residuals_path(source).exists():
            sources.append(residuals_path(source))
        self.count += 1
        target = self.folder / f"input{self.count}"
        target.mkdir()
        for path in sources:
            self.size += sum(file.stat().st_size for file in (path, *path.rglob("*")) if file.is_file())
            if self.size > MAX_UPLOAD_BYTES:
                raise InputError(f"{text}: the inputs are past the limit of 400 MiB. Put them on the cluster.")
            copy = shutil.copytree if path.is_dir() else shutil.copyfile
            copy(path, target / path.absolute().name)
        name = source.absolute().name
        if source.suffix.lower() == ".toml":
            settings = {key: self.setting(key, value) for key, value in read_toml(source).items()}
            (target / name).write_text(toml_text(settings), encoding="utf-8")
        return f"{target.name}/{name}"

    def setting(self, key: str, value: Any) -> Any:
        if isinstance(value, list):
            return [self.setting(key, item) for item in value]
        return self.pack(value) if key in _FILE_SETTINGS and isinstance(value, str) and value not in _NAMED else value

    def pack_list(self, text: str) -> str:
        words = [text] if Path(text).exists() else text.split(",")
        return ",".join(word if word in _NAMED else self.pack(word) for word in words)


def _rewrite(command: Sequence[str], parcel: _Parcel) -> tuple[list[str], list[str]]:
    """The arguments for the job, and where it will write."""
    words = [part for word in command[1:] for part in (word.split("=", 1) if word.startswith("--") else [word])]
    arguments, outputs, option = [command[0]], [], None
    for word in words:
        if option in _OUTPUTS:
            if "://" not in word and not Path(word).is_absolute():
                raise InputError(
                    f"{option} {word}: would be in the job's temporary folder, which Ray deletes. "
                    "Give a full path on the cluster's head node, or a URL such as s3://bucket/name.zarr."
                )
            outputs.append(word if "://" in word else f"{word} on the cluster's head node")
        elif option in _FILE_OPTIONS:
            word = parcel.pack_list(word)
        elif option == "--set" and plain_key(word.partition("=")[0]) in _FILE_SETTINGS:
            word = f"{word.partition('=')[0]}={parcel.pack_list(word.partition('=')[2])}"
        elif option is None and not word.startswith("--"):
            on_the_head = command[0] in _READS_A_STORE and word.startswith("/")
            word = word if on_the_head or word in _PRESETS.get(command[0], ()) else parcel.pack(word)
        option = word if option is None and word.startswith("--") and word not in _SWITCHES else None
        arguments.append(word)
    return arguments, outputs


def job(address: str, job_id: str, *, follow: bool = False, stop: bool = False) -> dict[str, Any]:
    """A submitted job's state, exit status and results. `follow` copies its log to stderr until it ends."""
    try:
        return job_status(address, job_id, stop=stop, log=sys.stderr.write if follow else None)
    except KeyboardInterrupt:
        raise Interrupted(f"The job goes on. To stop it: raybrake job {job_id} --address {address} --stop") from None


def submit(address: str, command: Sequence[str], *, detach: bool = False) -> dict[str, Any]:
    """Run a raybrake command, given as a list of words, on the cluster whose Jobs API is at `address`."""
    command = list(command[1:] if list(command[:1]) == ["raybrake"] else command)
    if not command or command[0] in ("submit", "job"):
        raise InputError("Give the command to run after --, as in: -- study --out /scratch/study.zarr")
    with tempfile.TemporaryDirectory(prefix="raybrake-job-") as folder:
        arguments, outputs = _rewrite(command, _Parcel(Path(folder)))
        results = " and ".join(outputs) or "the job's log"
        job_id = start_job(address, arguments, Path(folder), results)
    log.info("Submitted job %s. Its results go to %s.", job_id, results)
    return job(address, job_id, follow=not detach)
