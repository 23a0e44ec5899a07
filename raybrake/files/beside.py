"""The files that belong beside a table."""

import os
from collections.abc import Iterable
from pathlib import Path

from raybrake.files.text import PathLike


def residuals_path(table: PathLike) -> Path:
    return Path(table).with_suffix(".residuals.csv")


def models_path(table: PathLike) -> Path:
    return Path(table).with_suffix(".model.npz")


def table_files(table: PathLike) -> tuple[Path, Path, Path]:
    return Path(table), residuals_path(table), models_path(table)


def noise_files(table: Path) -> tuple[Path, ...]:
    """NOISE.csv, NOISE.glitches.csv, NOISE.nudot.csv and NOISE.stretches.csv."""
    return table, *(table.with_suffix(f".{kind}.csv") for kind in ("glitches", "nudot", "stretches"))


def as_list(paths: PathLike | Iterable[PathLike]) -> list[PathLike]:
    return [paths] if isinstance(paths, str | os.PathLike) else list(paths)


def named_files(names: Iterable[object]) -> list[Path]:
    """Those of the names that are files, each with any residuals and timing models beside it."""
    files = [Path(name) for name in names if isinstance(name, str | os.PathLike) and Path(name).is_file()]
    return [path for file in files for path in table_files(file) if path.is_file()]
