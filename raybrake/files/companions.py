"""The files that belong beside a table."""

import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path

from raybrake.files.text import PathLike

FITTED_PAR = "# Written by raybrake, from the fit of this pulsar's noise."
COUNTED_TIM = "FORMAT 1\n# Written by raybrake, which has counted the pulses."
FOR_PINT = "#: This file is for PINT. The one beside it with tempo2 in its name is for tempo2."
FOR_TEMPO2 = "#: This file is for tempo2. The one beside it without tempo2 in its name is for PINT."
# How each file that raybrake writes without the user naming it begins, in every release.
_BEGINNINGS = {
    ".residuals.csv": rb"name,t_s,residual_s,toa_err_s(,freq_mhz)?(,backend)?\n",
    ".model.npz": rb"PK\x03\x04.{26}index\.npy",
    ".glitches.csv": rb"name,mjd,listed,log_bayes,dnu_over_nu,",
    ".nudot.csv": rb"name,mjd,nudot_hz_s,nudot_err_hz_s,days\b",
    ".stretches.csv": rb"name,start_mjd,end_mjd,n_q05,n_median,n_q95,",
    ".par": rb"PSRJ    \S+\n.*\nMODE    1\nTRACK   -2\n",
    ".tim": rb"FORMAT 1\ntoa \S+ \d+\.\d{18} \S+ bat -pn 0\b",
}


def residuals_path(table: PathLike) -> Path:
    return Path(table).with_suffix(".residuals.csv")


def models_path(table: PathLike) -> Path:
    return Path(table).with_suffix(".model.npz")


def table_files(table: PathLike) -> tuple[Path, Path, Path]:
    return Path(table), residuals_path(table), models_path(table)


def noise_files(table: Path) -> tuple[Path, ...]:
    """NOISE.csv, NOISE.glitches.csv, NOISE.nudot.csv and NOISE.stretches.csv."""
    return table, *(table.with_suffix(f".{kind}.csv") for kind in ("glitches", "nudot", "stretches"))


def is_ours(file: Path) -> bool:
    """Whether raybrake can tell that it wrote a file. An empty one holds nothing to lose."""
    if not file.is_file():
        return False
    with file.open("rb") as stream:
        head = stream.read(2000)
    return not head or any(
        re.match(start, head, re.DOTALL) for end, start in _BEGINNINGS.items() if file.name.endswith(end)
    )


def is_fitted_file(file: Path) -> bool:
    """Whether a file is one of the par files, tim files or residuals that follow a fit of the noise."""
    if not file.is_file():
        return False
    with file.open("rb") as stream:
        return stream.read(2000).startswith(
            (FITTED_PAR.encode(), COUNTED_TIM.encode(), b"mjd,residual_s,whitened_residual_s,")
        )


def ours_or(named: Path) -> Callable[[Path], bool]:
    """The rule for what may be replaced: the very path that the user named, and raybrake's own files."""
    return lambda file: file == named or is_ours(file)


def as_list(paths: PathLike | Iterable[PathLike]) -> list[PathLike]:
    return [paths] if isinstance(paths, str | os.PathLike) else list(paths)


def named_files(names: Iterable[object]) -> list[Path]:
    """Those of the names that are files, each with any residuals and timing models beside it."""
    files = [Path(name) for name in names if isinstance(name, str | os.PathLike) and Path(name).is_file()]
    return [path for file in files for path in table_files(file) if path.is_file()]
