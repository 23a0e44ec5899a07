"""How par and tim files are read, and every file that reading them may depend on."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from raybrake.errors import InputError
from raybrake.files.companions import named_files
from raybrake.files.text import PathLike
from raybrake.timing.layout import files_beside, find_pars, find_tim, is_timing_input
from raybrake.timing.timfile import read_tim


class TimingOptions(NamedTuple):
    clock_dir: PathLike | None = None
    ephemeris: PathLike | None = None
    download: bool = False
    tim: PathLike | None = None
    allow_clock_gaps: bool = False
    sites: PathLike | None = None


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
