"""`analyse`: from any inputs to a finished report, unless the folder holds that very report already."""

import contextlib
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from raybrake.files.beside import as_list, named_files
from raybrake.files.code_names import RUNS_CODE, file_of, names_code
from raybrake.files.in_memory import takes_objects
from raybrake.files.text import PathLike
from raybrake.files.writing import write_text
from raybrake.store.damage import Damaged
from raybrake.store.folder import ResultFolder, claimed_folder
from raybrake.store.format import existing_header, open_store
from raybrake.store.record import Record, digest, file_digest
from raybrake.timing.layout import is_timing_input
from raybrake.timing.options import TimingOptions, timing_files
from raybrake.workflows.outputs import check_folder, index_page, report_folder
from raybrake.workflows.result import Fit

if TYPE_CHECKING:
    from raybrake.inputs.measurements import Measurements
    from raybrake.probability.priors import Priors
    from raybrake.workflows.noise import Noise

_SUMMARY = "summary.json"


def _is_in_memory(value: Any) -> bool:
    return not isinstance(value, str | os.PathLike)


def _each_law(law: Any) -> list[Any]:
    if isinstance(law, str):
        return [name.strip() for name in law.split(",")]
    return list(law) if isinstance(law, list | tuple) else [law] if law else []


def _contents(paths: list[PathLike], named: list[Path], options: TimingOptions) -> dict[str, str | None] | None:
    """The digest of every file that the analysis may read, or None if they cannot be listed."""
    folders = [path for path in map(Path, paths) if is_timing_input(path)]
    timing = timing_files(folders, options) if folders else []
    return None if timing is None else {str(file): file_digest(file) for file in (*named, *timing)}


def _finished(folder: ResultFolder, key: str) -> Fit | None:
    """The result of this very analysis, if the folder holds all of it."""
    store = folder.path / "fit.zarr"
    if not folder.holds(key) or _SUMMARY not in folder.files:
        return None
    summary = json.loads((folder.path / _SUMMARY).read_bytes())
    stored = existing_header(str(store.resolve()))
    if stored and stored["ready"] and Record.in_header(stored).key == summary.pop("record"):
        with contextlib.suppress(Damaged):
            return Fit(summary, open_store(store))
    return None


@takes_objects
def analyse(
    paths: "PathLike | Iterable[PathLike] | Measurements | Noise",
    *,
    out: PathLike,
    priors: "PathLike | Priors | None" = None,
    glitches: PathLike | None = None,
    catalogue: PathLike | None = None,
    clock_dir: PathLike | None = None,
    ephemeris: PathLike | None = None,
    download: bool = False,
    tim: PathLike | None = None,
    allow_clock_gaps: bool = False,
    sites: PathLike | None = None,
    workers: int | None = None,
    address: str | None = None,
    progress: bool = True,
    **settings: Any,
) -> Fit:
    """Measure the pulsars, fit each one's noise and then the population, and write the report into the folder `out`.

    `paths` are any mixture of par files, their folders, spin series, measured tables and tables of quoted indices.
    `settings` are those of `fit`, but `law` may be several, which are then ranked. A `catalogue` is drawn behind the
    pulsars in the P–Ṗ diagram. Running it again uses all the work that is already in the folder.
    """
    options = TimingOptions(clock_dir, ephemeris, download, tim, allow_clock_gaps, sites)
    given: Any = paths if hasattr(paths, "columns") else as_list(paths)
    listed = given if isinstance(given, list) else []
    laws = _each_law(settings.pop("law", None))
    code = [*(settings[key] for key in RUNS_CODE if settings.get(key)), *laws]
    files = [file_of(each) for each in code if isinstance(each, str)]
    named = named_files([*listed, glitches, catalogue, *files, priors, settings.get("overrides")])
    contents = _contents(listed, named, options)
    # What is in memory, what a user's code does, and a calibration are known only by the fit's own record.
    is_all_in_files = (
        listed and contents is not None and not _is_in_memory(priors or "") and not settings.get("calibration")
    )
    is_all_in_files = is_all_in_files and all(isinstance(each, str) and not names_code(each) for each in code)
    words = [str(word) for word in (*listed, out, priors, glitches, catalogue, *options, os.environ.get("CMDSTAN"))]
    asked = Record.of("analysis", {}, {"files": contents, "words": words, "settings": digest([settings, laws])})

    check_folder(out, ())
    with report_folder(out) as path:
        if is_all_in_files and (result := _finished(ResultFolder(path, named), asked.key)):
            return result
        from raybrake.workflows.analysis import Analysis
        from raybrake.workflows.progress import RayRun

        analysis = Analysis(given, priors, settings, laws, options, glitches, catalogue)
        with claimed_folder(path, named, ResultFolder) as (folder, draft):
            result, keys = analysis.run(folder, draft, RayRun(workers, address, progress))
            result.summary["report"] = str(index_page(out, path / "index.html"))
            write_text(draft / folder.free_name(_SUMMARY), json.dumps(result.summary | {"record": keys[0]}))
            folder.publish(draft, asked.key if is_all_in_files else digest(keys))
    return result
