"""From timing files, or a table, to a finished report."""

import contextlib
import logging
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from raybrake.errors import InputError
from raybrake.files.text import PathLike
from raybrake.inference.advice import some_names
from raybrake.inference.priors import Priors
from raybrake.population.measurements import Measurements, residuals_path
from raybrake.report.fit import fit_report
from raybrake.store.cache import Cache
from raybrake.store.format import existing_header
from raybrake.summary.stored_fit import StoredFit
from raybrake.workflows.fitting import Fit, FitPlan
from raybrake.workflows.measuring import TimingOptions, measure_files
from raybrake.workflows.noise import write_noise
from raybrake.workflows.outputs import check_outputs
from raybrake.workflows.progress import RayRun

_EXPERT = {"likelihood": "spectral", "noise_prior": "learned", "extensions": 3}
_WITHOUT_RESIDUALS = {"likelihood": "calibrated"}
log = logging.getLogger(__name__)


def _as_table(paths: list[PathLike]) -> Path | None:
    """The table among the paths, if that is what they are."""
    tables = [path for path in map(Path, paths) if path.is_file() and path.suffix.lower() != ".par"]
    if timing := [table for table in tables if table.suffix.lower() == ".tim"]:
        raise InputError(f"{timing[0]}: give the par file, and name this one with --tim if it is called otherwise.")
    if tables and len(paths) > 1:
        raise InputError(f"{tables[0]}: give either one table, or par files and their folders.")
    return tables[0] if tables else None


def _set_aside(store: Path, digest: str) -> None:
    """A fit of other pulsars keeps its place beside the new one, so that a mended file can simply be run again."""
    stored = existing_header(str(store))
    if stored and stored["kind"] == "fit" and stored["inputs"].get("table") != digest:
        older = next(
            path for number in range(1, 10**6) if not (path := store.with_name(f"fit-before-{number}.zarr")).exists()
        )
        store.rename(older)
        log.warning("The pulsars have changed, so they are fitted again. The earlier fit is now %s.", older)


def analyse(
    paths: PathLike | Iterable[PathLike] | Measurements,
    *,
    out: PathLike,
    priors: PathLike | Priors = "real",
    clock_dir: PathLike | None = None,
    ephemeris: PathLike | None = None,
    download: bool = False,
    tim: PathLike | None = None,
    allow_clock_gaps: bool = False,
    workers: int | None = None,
    address: str | None = None,
    progress: bool = True,
    **settings: Any,
) -> Fit:
    """Measure the pulsars, fit each one's noise and then the population, and write the report into the folder `out`.

    `settings` are those of `fit`. Running it again uses all the work that is already in the folder.
    """
    check_outputs(out)
    folder, settings, failures = Path(out), _EXPERT | settings, dict[str, str]()
    FitPlan.parse(priors, settings)  # a misspelt setting is reported before any work
    table: PathLike | Measurements
    with contextlib.ExitStack() as ray:
        run = RayRun(workers, address, progress, cache=Cache(folder / "work"), lasting=ray)
        if isinstance(paths, Measurements):
            table, has_residuals = paths, paths.residuals is not None
        elif given := _as_table(listed := [paths] if isinstance(paths, str | os.PathLike) else list(paths)):
            table, has_residuals = given, residuals_path(given).exists()
        else:
            table, has_residuals = folder / "pulsars.csv", True
            options = TimingOptions(clock_dir, ephemeris, download, tim, allow_clock_gaps)
            failures = measure_files(listed, table, options, run).failures
        if not has_residuals and settings["likelihood"] == "spectral":
            log.warning("The table has no residuals beside it, so it is fitted with the calibrated likelihood.")
            settings |= _WITHOUT_RESIDUALS
        plan = FitPlan(table, priors, settings)
        _set_aside(folder / "fit.zarr", plan.digest)
        result = plan.run(folder / "fit.zarr", run)

    stored = StoredFit(result.tree)
    if stored.noise is not None:
        write_noise(
            folder / "noise.csv",
            {"name": stored.noise["pulsar"].values}
            | {str(key): stored.noise[key].values for key in stored.noise.attrs["columns"].split()},
        )
    summary = result.summary.copy()
    unusable = {name: reason for name, reason in summary["left_out"].items() if name not in plan.left_out}
    summary.update({"failures": failures | unusable, "report": str(fit_report(stored, failures).write(folder))})
    if failures:
        summary["warnings"] = [f"Not measured: {some_names(failures)}. The report says why.", *summary["warnings"]]
    return Fit(summary, result.tree)
