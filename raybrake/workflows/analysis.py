"""The steps of an analysis: gather the pulsars, fit them, and draft the report."""

import contextlib
import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from raybrake.errors import InputError
from raybrake.files.beside import noise_files, table_files
from raybrake.files.text import PathLike
from raybrake.inputs.catalogue import load_catalogue
from raybrake.inputs.measurements import Measurements, read_rows
from raybrake.population.checks.concerns import some_names
from raybrake.probability.priors import Priors
from raybrake.report.fit import fit_report
from raybrake.store.cache import Cache
from raybrake.store.claim import Claim
from raybrake.store.damage import Damaged
from raybrake.store.fit import write_fit
from raybrake.store.folder import ResultFolder, set_aside
from raybrake.store.format import existing_header, open_store
from raybrake.store.record import Record
from raybrake.summary.stored_fit import StoredFit
from raybrake.timing.options import TimingOptions
from raybrake.timing.par_source import ParSource
from raybrake.workflows.fitting import FitPlan, parse_settings
from raybrake.workflows.inputs import command_line, gather, has_residuals, sort_inputs, with_listed_glitches
from raybrake.workflows.noise import Noise, write_noise
from raybrake.workflows.noise_fits import fit_each
from raybrake.workflows.par_files import write_par_files
from raybrake.workflows.progress import RayRun
from raybrake.workflows.result import Fit

_EXPERT = {"likelihood": "spectral", "noise_prior": "learned", "extensions": 3, "also_torque": True}
_TABLE, _NOISE = Path("pulsars.csv"), Path("noise.csv")
log = logging.getLogger(__name__)


class _Pulsars(NamedTuple):
    """`table` is what is fitted. `name` is the file that holds all of it, or None for a mixture of inputs."""

    table: Path | Measurements | Noise
    name: str | None
    best_likelihood: str
    failures: dict[str, str]
    sources: Mapping[str, ParSource] = MappingProxyType({})


def _best_likelihood(table: Measurements) -> str:
    if table.has_residuals.any():
        return "spectral"
    return "calibrated" if table.has_summary.any() else "quoted"


class Analysis:
    """Making one checks the settings and the kinds of the inputs, before any work is done."""

    def __init__(
        self,
        given: list[PathLike] | Measurements | Noise,
        priors: PathLike | Priors,
        settings: dict[str, Any],
        options: TimingOptions,
        glitches: PathLike | None,
        catalogue: PathLike | None = None,
    ) -> None:
        self.given = given
        self.priors = priors
        self.settings = settings
        self.options = options
        self.glitches = glitches
        self.catalogue = load_catalogue(catalogue) if catalogue else None
        parse_settings(priors, _EXPERT | settings)
        self.inputs = sort_inputs(given) if isinstance(given, list) else {}

    def _pulsars(self, folder: ResultFolder, draft: Path, run: RayRun) -> _Pulsars:
        if isinstance(self.given, Noise):
            if self.glitches:
                raise InputError("The noise is fitted already. Give the glitches to raybrake.noise.")
            return _Pulsars(self.given, "given", "spectral", self.given.summary["failures"])
        if isinstance(self.given, Measurements):
            table = with_listed_glitches(self.given, self.glitches)
            if table.residuals is None and table.needs("residuals") and "likelihood" not in self.settings:
                raise InputError("The table has residuals, but was read without them. Read it with residuals=True.")
            return _Pulsars(table, "given", _best_likelihood(table), {})
        kinds = list(self.inputs.values())
        if kinds == ["measured"] and not self.glitches:
            (path,) = self.inputs
            if self.settings.get("likelihood") == "quoted":
                return _Pulsars(path, str(path), "quoted", {})
            return _Pulsars(
                path, str(path), "spectral" if has_residuals(read_rows(path).table, path) else "calibrated", {}
            )
        if set(kinds) - {"measured", "quoted"}:
            folder.refuse_taken(file.name for file in table_files(_TABLE))
        table, timed, failures, sources = gather(self.inputs, self.options, self.glitches, run)
        if timed is not None:
            timed.write(draft / _TABLE)
            if len(timed) == len(table):  # it is read back, so that `fit` on that file gives the same numbers
                return _Pulsars(draft / _TABLE, str(folder.path / _TABLE), "spectral", failures, sources)
        return _Pulsars(table, None, _best_likelihood(table), failures, sources)

    def _settings_for(self, best_likelihood: str) -> dict[str, Any]:
        settings = _EXPERT | self.settings
        if settings["likelihood"] == "spectral" and best_likelihood != "spectral":
            log.warning("No pulsar has residuals, so they are fitted with the %s likelihood.", best_likelihood)
            settings["likelihood"] = best_likelihood
        if settings["likelihood"] == "quoted":  # it says nothing of the noise
            settings["noise_prior"] = "fixed"
        return settings

    def _command(self, out: Path) -> str:
        """The command for a mixture of inputs, without the fit's settings."""
        named = {"out": out, "glitches": self.glitches, **self.options._asdict()}
        return command_line("analyse", self.inputs, named)

    def _origins(self, pulsars: _Pulsars, out: Path) -> dict[str, str]:
        """What the store's header says of the inputs, beyond their table."""
        found = {
            "command": "" if pulsars.name else self._command(out),
            "ephemeris": ", ".join(sorted({source.ephemeris for source in pulsars.sources.values()} - {""})),
            "glitch_list": Path(self.glitches).name if self.glitches else "",
        }
        return {key: text for key, text in found.items() if text}

    def _fit(self, plan: FitPlan, folder: ResultFolder, run: RayRun, attributes: dict[str, str]) -> Fit:
        """The stored fit if it is this one. Otherwise a new one, for which all of the earlier run makes way."""
        store = folder.path / "fit.zarr"
        url = str(store.resolve())
        with Claim(url):
            if stored := existing_header(url):
                plan.record_for(stored)
                if stored["ready"] and Record.in_header(stored).key == plan.record.key:
                    try:
                        return Fit(stored["summary"], open_store(url))
                    except Damaged as damage:
                        log.warning("%s is damaged, so the fit is made again.", damage.file)
            result = plan.compute(run, **attributes)
            folder.begin(plan.record.key)
            if stored:
                set_aside(store)
            write_fit(url, result.tree)
        return result

    def _write_par_files(
        self, folder: Path, plan: FitPlan, result: Fit, sources: Mapping[str, ParSource], run: RayRun
    ) -> dict[str, str]:
        """The fits of the noise come from the cache. It returns the reason for each file that failed."""
        rows = np.array([name in sources and name not in result.summary["left_out"] for name in plan.kept["name"]])
        if plan.model.method.likelihood != "spectral" or not rows.any():
            return {}
        run = replace(run, progress=False)
        fitted = fit_each(plan.kept.take(rows), plan.model.priors, run, plan.model.code.get("part"))
        return write_par_files(folder, fitted, sources, run)

    def run(self, folder: ResultFolder, draft: Path, run: RayRun) -> tuple[Fit, Record]:
        """The fit, which is stored in the folder, and its record. Every other file is left in `draft`."""
        folder.refuse_taken(["index.html", *(file.name for file in noise_files(_NOISE))])
        with contextlib.ExitStack() as ray:
            run = replace(run, cache=Cache(folder.path / "work"), lasting=ray)
            pulsars = self._pulsars(folder, draft, run)
            parsed = parse_settings(self.priors, self._settings_for(pulsars.best_likelihood))
            plan = FitPlan(pulsars.table, parsed, pulsars.name, pulsars.failures)
            result = self._fit(plan, folder, run, self._origins(pulsars, folder.path))
            unwritten = self._write_par_files(draft / "par", plan, result, pulsars.sources, run)
        unusable = {name: why for name, why in result.summary["left_out"].items() if name not in plan.left_out}
        failures = {name: why for name, why in pulsars.failures.items() if name not in plan.left_out} | unusable
        stored = StoredFit(result.tree)
        if stored.noise is not None:
            write_noise(draft / _NOISE, *stored.noise_tables())
        fit_report(stored, failures, self.catalogue).write(draft, folder.free_name)
        summary = result.summary.copy()
        summary["failures"] = failures | unwritten
        if failures:
            summary["warnings"] = [f"Not used: {some_names(failures)}. The report says why.", *summary["warnings"]]
        return Fit(summary, result.tree), plan.record
