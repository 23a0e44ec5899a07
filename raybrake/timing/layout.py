"""Find par files, and the tim file of each, in the layouts that data releases have."""

import contextlib
import re
from collections.abc import Iterable
from pathlib import Path

from raybrake.errors import InputError
from raybrake.files.companions import is_fitted_file
from raybrake.files.text import PathLike, read_head
from raybrake.timing.parfile import read_par

_PULSAR_NAME = re.compile(r"[JB]?\d{4}[+-]\d{2,4}[A-Za-z]{0,2}(?![A-Za-z0-9])")


def is_timing_input(path: Path) -> bool:
    """Whether it is a folder or a par file. One by another name is known by its spin and its epoch."""
    if path.is_dir() or path.suffix.lower() == ".par":
        return True
    head = read_head(path) if path.is_file() else ""
    return all(re.search(rf"^[ \t]*({key})[ \t]+[\d.]", head, re.I | re.M) for key in ("[FP]0?", "PEPOCH"))


def _with_suffix(folder: Path, suffix: str) -> list[Path]:
    return sorted(file for file in folder.iterdir() if file.suffix.lower() == suffix and not file.name.startswith("."))


def _name(par: Path) -> str:
    with contextlib.suppress(InputError):
        return read_par(par).name
    return str(par)


def _without_our_copies(pars: list[Path]) -> list[Path]:
    """A par file that raybrake has fitted counts only if it has TOAs that no other par file has.

    TOAs that raybrake has numbered are a copy of those of any other par file of that pulsar.
    """
    ours = sorted((par for par in pars if is_fitted_file(par)), key=lambda par: len(par.name))
    if not ours:
        return pars
    theirs = [par for par in pars if par not in ours]
    owners, names = dict[Path, Path](), set(map(_name, theirs))
    for par in (*theirs, *ours):
        with contextlib.suppress(InputError):
            tim = find_tim(par).resolve()
            if not (is_fitted_file(tim) and par in ours and _name(par) in names):
                owners.setdefault(tim, par)
    return [par for par in pars if par not in ours or par in owners.values()] or pars


def find_pars(paths: Iterable[PathLike]) -> list[Path]:
    """Par files, and those in folders and in their immediate subfolders."""
    found: dict[Path, Path] = {}
    for path in map(Path, paths):
        if not path.exists():
            raise InputError(f"{path}: no such file or folder.")
        pars = [path]
        if path.is_dir():
            folders = (path, *sorted(filter(Path.is_dir, path.iterdir())))
            pars = _without_our_copies([par for folder in folders for par in _with_suffix(folder, ".par")])
        if not pars:
            raise InputError(f"{path}: holds no .par file, nor do its subfolders.")
        found |= {par.resolve(): par for par in pars}
    return list(found.values())


def _tim_folders(folder: Path) -> list[Path]:
    """The par file's own folder, and any called tim or the like beside it (for par/) or inside it."""
    is_par_folder = folder.resolve().name.lower().startswith("par")
    near = [*(sorted(folder.resolve().parent.iterdir()) if is_par_folder else ()), *sorted(folder.iterdir())]
    return [
        folder,
        *(path for path in near if re.fullmatch(r"tims?(_?files)?|toas?", path.name.lower()) and path.is_dir()),
    ]


def _pulsar(path: Path) -> str | None:
    named = _PULSAR_NAME.match(path.name)
    return named[0].lstrip("JB") if named else None


def find_tim(par: Path) -> Path:
    """The namesake (X.gls.par has X.tim), or else the only one that is named after the pulsar, or the only one."""
    folders = [_with_suffix(folder, ".tim") for folder in _tim_folders(par.parent)]
    stems = [par.name[: dot.start()] for dot in re.finditer(r"\.", par.name)][::-1]
    for stem in stems:
        for tims in folders:
            if namesakes := [tim for tim in tims if tim.stem == stem]:
                return namesakes[0]
    tims = next(filter(None, folders), [])
    candidates = [tim for tim in tims if _pulsar(par) and _pulsar(tim) == _pulsar(par)]
    if not candidates and len(_with_suffix(par.parent, ".par")) == 1:
        candidates = [tim for tim in tims if not (_pulsar(tim) and _pulsar(par))]
    if len(candidates) != 1:
        choices = f" It could be {' or '.join(tim.name for tim in candidates[:4])}." if candidates else ""
        raise InputError(
            f"{par}: no {par.stem}.tim is beside it or in a folder tim.{choices} Give the pair one name, or use --tim."
        )
    return candidates[0]


def files_beside(par: Path) -> list[Path]:
    """All whose names `find_tim` considers."""
    tims = [tim for folder in _tim_folders(par.parent) for tim in _with_suffix(folder, ".tim")]
    return [*tims, *(other for other in _with_suffix(par.parent, ".par") if not is_fitted_file(other))]
