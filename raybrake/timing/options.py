"""How par and tim files are read, and every file that reading them may depend on."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from raybrake.errors import InputError
from raybrake.files.beside import named_files
from raybrake.files.text import PathLike
from raybrake.timing.clock import clock_folders
from raybrake.timing.layout import files_beside, find_pars, find_tim, is_timing_input
from raybrake.timing.timfile import read_tim


class TimingOptions(NamedTuple):
    clock_dir: PathLike | None = None
    ephemeris: PathLike | None = None
    download: bool = False
    tim: PathLike | None = None
    allow_clock_gaps: bool = False
    sites: PathLike | None = None


def timing_files(paths: Iterable[PathLike], options: TimingOptions) -> list[Path] | None:
    """The par files, their tim files with all that those include, and the files that the options name.

    It is None where the list cannot be known: if files may be downloaded, or a tim file cannot be read.
    """
    if options.download:
        return None
    files = [Path(name) for name in (options.ephemeris, options.sites) if name]
    for folder in clock_folders(Path(options.clock_dir) if options.clock_dir else None):
        files += sorted(folder.iterdir())
    with contextlib.suppress(InputError):
        for par in find_pars(paths):
            files += [par, *read_tim(Path(options.tim) if options.tim else find_tim(par)).paths]
        return files
    return None


def files_read(paths: Sequence[PathLike], options: TimingOptions) -> Iterator[Path]:
    """Every file that can be found for these inputs, whatever is wrong with the others."""
    yield from named_files([*paths, options.tim, options.ephemeris, options.sites])
    if options.clock_dir and Path(options.clock_dir).is_dir():
        yield from Path(options.clock_dir).iterdir()
    for path in filter(is_timing_input, map(Path, paths)):
        with contextlib.suppress(InputError):
            for par in find_pars([path]):
                yield from (par, *files_beside(par))
                with contextlib.suppress(InputError):
                    yield from read_tim(Path(options.tim) if options.tim else find_tim(par)).paths
