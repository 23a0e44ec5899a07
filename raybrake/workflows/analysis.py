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
from raybrake.files.beside import noise_files, residuals_path, table_files
from raybrake.files.text import PathLike
from raybrake.inputs.catalogue import load_catalogue
from raybrake.inputs.measurement_file import read_rows
from raybrake.inputs.measurements import Measurements
from raybrake.notes import taking_notes
from raybrake.population.checks.concerns import some_names
from raybrake.population.law import NO_LAW
from raybrake.probability.priors import Priors
from raybrake.report.fit import fit_report
from raybrake.store.cache import Cache
from raybrake.store.claim import Claim
from raybrake.store.damage import Damaged
from raybrake.store.fit import write_fit
from raybrake.store.folder import ResultFolder, set_aside
from raybrake.store.format import existing_header, open_store
from raybrake.store.record import Record
from raybrake.summary.comparison import compare_fits
from raybrake.summary.stored_fit import StoredFit
from raybrake.timing.export import file_stems
from raybrake.timing.options import TimingOptions
from raybrake.timing.par_source import ParSource
from raybrake.workflows.fitting import FitPlan, asked_of, model_of
from raybrake.workflows.inputs import gather, sort_inputs, with_listed_glitches
from raybrake.workflows.noise import Noise, write_noise
from raybrake.workflows.noise_fits import fit_each
from raybrake.workflows.par_files import write_par_files
from raybrake.workflows.progress import RayRun
from raybrake.workflows.result import Fit

_TABLE, _NOISE = Path("pulsars.csv"), Path("noise.csv")
log = logging.getLogger(__name__)


class _Pulsars(NamedTuple):
    """`table` is what is fitted, and `name` is the file that holds it."""

    table: Path | Measurements | Noise
    name: str
    failures: dict[str, str]
    sources: Mapping[str, ParSource] = MappingProxyType({})


class Analysis:
    """Making one checks the settings and the kinds of the inputs, before any work is done.

    With several `laws`, the analysis's own fit is the torque with no law, and each law is ranked beside it.
    """

    def __init__(
        self,
        given: list[PathLike] | Measurements | Noise,
        priors: PathLike | Priors | None,
        settings: dict[str, Any],
        laws: list[Any],
        options: TimingOptions,
        glitches: PathLike | None,
        catalogue: PathLike | None = None,
    ) -> None:
        self.given = given
        self.options = options
        self.glitches = glitches
        self.catalogue = load_catalogue(catalogue) if catalogue else None
        each_law = [asked_of(given, priors, settings | {"law": law}) for law in laws or [None]]
        for asked in each_law:
            model_of(asked.at_its_widest(), asked.priors)
        self.asked, self.laws = each_law[0], list[str]()
        if len(laws) > 1:
            self.laws = list(dict.fromkeys(each.named["law"] for each in each_law if each.named["law"] != NO_LAW))
            shared = {"noise_prior": "fixed"} if self.asked.named.get("engine") == "stan" else {}
            self.asked = self.asked._replace(named=shared | self.asked.named | {"population": "torque", "law": NO_LAW})
        self.inputs = sort_inputs(given) if isinstance(given, list) else {}

    def _pulsars(self, folder: ResultFolder, draft: Path, run: RayRun) -> _Pulsars:
        if isinstance(self.given, Noise):
            if self.glitches:
                raise InputError("The noise is fitted already. Give the glitches to raybrake.noise.")
            return _Pulsars(self.given, "given", self.given.summary["failures"])
        if isinstance(self.given, Measurements):
            table = with_listed_glitches(self.given, self.glitches)
            if table.residuals is None and table.needs("residuals") and "likelihood" not in self.asked.named:
                raise InputError("The table has residuals, but was read without them. Read it with residuals=True.")
            return _Pulsars(table, "given", {})
        kinds = list(self.inputs.values())
        if kinds == ["measured"] and not self.glitches:
            (path,) = self.inputs
            is_lost = "likelihood" not in self.asked.named and not residuals_path(path).exists()
            if is_lost and read_rows(path).table.needs("residuals"):
                raise InputError(f"{residuals_path(path)}: not found. Put it back, or use --likelihood calibrated.")
            return _Pulsars(path, str(path), {})
        if set(kinds) - {"measured", "quoted"}:
            folder.refuse_taken(file.name for file in table_files(_TABLE))
        name = folder.free_name(_TABLE.name)
        table, failures, sources = gather(self.inputs, self.options, self.glitches, run)
        table.write(draft / name)  # it is read back, so that `fit` on that file gives the same numbers
        return _Pulsars(draft / name, str(folder.path / name), failures, sources)

    def _origins(self, pulsars: _Pulsars) -> dict[str, str]:
        """What the store's header says of the inputs, beyond their table."""
        found = {
            "ephemeris": ", ".join(sorted({source.ephemeris for source in pulsars.sources.values()} - {""})),
            "glitch_list": Path(self.glitches).name if self.glitches else "",
        }
        return {key: text for key, text in found.items() if text}

    def _fit(self, plan: FitPlan, folder: ResultFolder, run: RayRun, attributes: dict[str, str]) -> Fit:
        """The stored fit if it is this one. Otherwise a new one, for which all of the earlier run makes way."""
        store = folder.path / "fit.zarr"
        url = str(store.resolve())
        with Claim(url):
            stored = existing_header(url)
            if stored and stored["ready"] and Record.in_header(stored).key == plan.record.key:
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

    def _rank_laws(self, plan: FitPlan, result: Fit, draft: Path, run: RayRun) -> tuple[dict[str, Any], list[str]]:
        """The comparison, and the key of each law's record. Their stores are left in the draft."""
        fits, keys = [StoredFit(result.tree)], []
        for law, stem in zip(self.laws, file_stems([law.rpartition(":")[2] for law in self.laws]), strict=True):
            own = plan.under_law(law)
            tree = own.compute(replace(run, progress=False)).tree
            write_fit(str((draft / "laws" / f"{stem}.zarr").resolve()), tree)
            fits.append(StoredFit(tree))
            keys.append(own.record.key)
        return compare_fits(fits, ["no law", *self.laws]), keys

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

    def run(self, folder: ResultFolder, draft: Path, run: RayRun) -> tuple[Fit, list[str]]:
        """The fit, which is stored in the folder, and the keys of all records. Every other file is left in `draft`."""
        folder.refuse_taken(["index.html", *(file.name for file in noise_files(_NOISE))])
        with contextlib.ExitStack() as ray, taking_notes(has_report=True) as notes:
            run = replace(run, cache=Cache(folder.path / "work"), lasting=ray)
            pulsars = self._pulsars(folder, draft, run)
            plan = FitPlan(pulsars.table, self.asked, pulsars.name, pulsars.failures)
            result = self._fit(plan, folder, run, self._origins(pulsars))
            comparison, keys = self._rank_laws(plan, result, draft, run) if self.laws else (None, [])
            unwritten = self._write_par_files(draft / "par", plan, result, pulsars.sources, run)
        unusable = {name: why for name, why in result.summary["left_out"].items() if name not in plan.left_out}
        failures = {name: why for name, why in pulsars.failures.items() if name not in plan.left_out} | unusable
        stored = StoredFit(result.tree)
        if stored.noise is not None:
            write_noise(draft / _NOISE, *stored.noise_tables())
        fit_report(stored, failures, self.catalogue, comparison, notes).write(draft, folder.free_name)
        summary = result.summary.copy()
        summary["failures"] = failures | unwritten
        summary["notes"] = notes
        if comparison:
            summary["comparison"] = comparison
        if failures:
            summary["warnings"] = [f"Not used: {some_names(failures)}. The report says why.", *summary["warnings"]]
        return Fit(summary, result.tree), [plan.record.key, *keys]
