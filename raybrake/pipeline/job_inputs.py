"""The input files of a job, as one archive, and the arguments that name them there."""

import contextlib
import logging
import os
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

from raybrake.errors import InputError
from raybrake.files.companions import named_files
from raybrake.files.settings import plain_key, read_toml, toml_text
from raybrake.files.text import read_text
from raybrake.inputs.catalogue import STAND_IN
from raybrake.probability.priors import PRESETS as PRIORS
from raybrake.registry import LAWS, LIKELIHOODS, MODELS
from raybrake.studies import presets
from raybrake.timing.layout import files_beside, find_pars, find_tim, is_timing_input
from raybrake.timing.timfile import read_tim
from raybrake.user_code.loading import stan_text
from raybrake.user_code.modules import MAX_CODE_BYTES, modules_beside
from raybrake.user_code.names import RUNS_CODE, names_code

MAX_UPLOAD_BYTES = 100 * 2**20  # of the Jobs API, for the compressed archive
OUTPUTS = ("--out", "--toas", "--report", "--par-dir")
_FILE_SETTINGS = ("catalogue", "priors", "calibration", "epochs", "table", "like", "overrides", *RUNS_CODE)
_FILE_OPTIONS: tuple[str, ...] = (
    "--clock-dir",
    "--ephemeris",
    "--glitches",
    "--sites",
    "--candidates",
)
_FILE_OPTIONS += tuple(f"--{key.replace('_', '-')}" for key in _FILE_SETTINGS)
_SWITCHES = (
    "--json",
    "--quiet",
    "--quick",
    "--dry-run",
    "--retry-failed",
    "--download",
    "--keep-secular",
    "--check-fit",
    "--require-pass",
    "--allow-clock-gaps",
    "--help",
)
# These mean what they say, even if a local file or folder has the same name.
_NAMED = (*MODELS, *LAWS, *LIKELIHOODS, *PRIORS, STAND_IN, "atnf", "even", "random")
_PRESETS = {"study": presets.STUDIES, "calibrate": presets.CALIBRATIONS}
_READS_A_STORE, _READS_TIMING_FILES = (
    ("status", "report", "replay", "forecast", "compare"),
    ("measure", "noise", "analyse"),
)
_BLOCK = 2**20
log = logging.getLogger(__name__)


def _mirrored(path: Path) -> str:
    """Timing files keep their places relative to each other, so each is sent once and is found as it is here."""
    absolute = path.resolve() if path.is_dir() else path.parent.resolve() / path.name
    return str(PurePosixPath("timing", *absolute.parts[1:]))


class Parcel:
    """`files` maps each name in the archive to a local file or to its text."""

    def __init__(self) -> None:
        self.files: dict[str, Path | str] = {}
        self.count = 0

    def pack(self, text: str, *, may_be_a_spec: bool = False) -> str:
        """The argument as the job should see it. What is not a local file is left as it is."""
        if names_code(text) and not text.endswith(".stan"):
            file, _, name = text.rpartition(":")
            return f"{self.pack(file)}:{name}"
        source = Path(text)
        if "://" in text or not text or not source.exists():
            return text
        self.count += 1
        folder = f"input{self.count}"  # one for each, so that names cannot clash
        name = f"{folder}/{source.resolve().name if source.is_dir() else source.name}"
        if source.is_dir():
            for parent, _, files in os.walk(source, followlinks=True):
                inside = (Path(parent, file) for file in files)
                self.files |= {f"{name}/{path.relative_to(source).as_posix()}": path for path in inside}
        elif source.suffix == ".stan":
            self.files[name] = stan_text(source)
        elif source.suffix.lower() == ".py":
            beside = modules_beside(source, read_text(source, MAX_CODE_BYTES))
            self.files |= {name: source} | {f"{folder}/{relative}": code for relative, code in beside}
        elif may_be_a_spec and source.suffix.lower() == ".toml":  # the files that it names go too
            self.files[name] = toml_text({key: self._setting(key, value) for key, value in read_toml(source).items()})
        else:
            self.files |= {f"{folder}/{path.name}": path for path in named_files([source])}
        return name

    def _setting(self, key: str, value: Any) -> Any:
        if isinstance(value, list):
            return [self._setting(key, item) for item in value]
        return self.pack(value) if key in _FILE_SETTINGS and isinstance(value, str) and value not in _NAMED else value

    def pack_list(self, text: str) -> str:
        words = [text] if Path(text).exists() else text.split(",")
        return ",".join(word if word in _NAMED else self.pack(word) for word in words)

    def pack_tim(self, tim: Path) -> str:
        """With the files that it includes."""
        name, included = _mirrored(tim), []
        if not isinstance(self.files.get(name), Path):
            try:
                included = read_tim(tim).paths[1:]
            except InputError as error:
                log.warning("%s", error)
        for path in included:
            relative = Path(os.path.relpath(path, tim.resolve().parent)).as_posix()
            self.files[os.path.normpath(f"{name}/../{relative}")] = path
        self.files[name] = tim
        return name

    def pack_pulsars(self, source: Path, with_tims: bool) -> str:
        """A par file or a folder of them."""
        for par in find_pars([source]):
            self.files[_mirrored(par)] = par
            try:
                if with_tims:
                    self.pack_tim(find_tim(par))
            except InputError:  # the job must meet the same doubt, rather than take the one tim file that it has
                self.files = dict.fromkeys(map(_mirrored, files_beside(par)), "") | self.files
        return _mirrored(source)

    def write(self, target: Path) -> None:
        """The same files give the same bytes, which Ray then does not upload again."""
        with target.open("wb") as raw, zipfile.ZipFile(raw, "w") as archive:
            for name, source in sorted(self.files.items()):
                entry = zipfile.ZipInfo(name)
                entry.compress_type = zipfile.ZIP_DEFLATED
                entry.external_attr = 0o100644 << 16
                with archive.open(entry, "w", force_zip64=True) as member:
                    for block in _blocks(source):
                        member.write(block)
                        _refuse_past_limit(raw.tell(), source)
        _refuse_past_limit(target.stat().st_size, "the last file")


def _blocks(source: Path | str) -> Iterable[bytes]:
    if isinstance(source, str):
        yield source.encode()
        return
    with contextlib.ExitStack() as stack:
        try:
            file = stack.enter_context(source.open("rb"))
        except OSError as error:
            raise InputError(f"{source}: cannot be read ({error.strerror}).") from None
        yield from iter(lambda: file.read(_BLOCK), b"")


def _refuse_past_limit(size: int, source: Path | str) -> None:
    if size > MAX_UPLOAD_BYTES:
        raise InputError(
            f"With {source}, the compressed inputs are past Ray's limit of 100 MiB for a job. "
            "Copy them to the head node, and give their full paths there."
        )


def _positional(command: str, word: str, parcel: Parcel, with_tims: bool) -> str:
    path = Path(word)
    if (command in _READS_A_STORE and word.startswith("/")) or word in _PRESETS.get(command, ()):
        return word
    if command in _READS_TIMING_FILES and word and path.exists() and is_timing_input(path):
        return parcel.pack_pulsars(path, with_tims)
    return parcel.pack(word, may_be_a_spec=True)


def rewrite(command: Sequence[str], parcel: Parcel) -> tuple[list[str], list[int]]:
    """The arguments for the job, and the positions of those that name its outputs."""
    words = [part for word in command[1:] for part in (word.split("=", 1) if word.startswith("--") else [word])]
    arguments, outputs, option = [command[0]], [], None
    for word in words:
        if option in OUTPUTS:
            outputs.append(len(arguments))
        elif option == "--tim" and Path(word).is_file():
            word = parcel.pack_tim(Path(word))
        elif option in _FILE_OPTIONS:
            word = parcel.pack_list(word)
        elif option == "--set" and plain_key(word.partition("=")[0]) in _FILE_SETTINGS:
            word = f"{word.partition('=')[0]}={parcel.pack_list(word.partition('=')[2])}"
        elif option is None and not word.startswith("--"):
            word = _positional(command[0], word, parcel, with_tims="--tim" not in words)
        option = word if option is None and word.startswith("--") and word not in _SWITCHES else None
        arguments.append(word)
    return arguments, outputs
