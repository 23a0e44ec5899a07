"""`analyse`: gather the pulsars, fit their noise and their population, and write the report."""

import contextlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from raybrake.cluster.forked import each_forked, usable_cores
from raybrake.cluster.runner import RayRun
from raybrake.cluster.worker import Failure
from raybrake.commands.fit import asked_of
from raybrake.commands.noise import Noise, fitted_in, write_noise
from raybrake.errors import InputError, some_names
from raybrake.files.companions import as_list, named_files, noise_files, residuals_path, table_files
from raybrake.files.text import PathLike
from raybrake.files.writing import write_text
from raybrake.inputs.catalogue import load_catalogue
from raybrake.inputs.measurement_file import read_rows
from raybrake.inputs.measurements import Measurements
from raybrake.inputs.objects import takes_objects
from raybrake.notes import taking_notes
from raybrake.pipeline.fit_plan import Fit, FitPlan, finished_fit, model_of
from raybrake.pipeline.gather import gather, sort_inputs, with_listed_glitches
from raybrake.pipeline.noise_fits import Fitted
from raybrake.pipeline.outputs import check_folder, index_page, report_folder
from raybrake.pipeline.par_files import write_par_files
from raybrake.population.law import NO_LAW
from raybrake.probability.priors import Priors
from raybrake.results.comparison.page import ranked_laws
from raybrake.results.comparison.ranking import compare_fits
from raybrake.results.comparison.summary import ComparisonSummary
from raybrake.results.fit.page import fit_report
from raybrake.results.fit.stored import StoredFit
from raybrake.store.cache import Cache
from raybrake.store.claim import Claim
from raybrake.store.fit import write_fit
from raybrake.store.folder import ResultFolder, claimed_folder, set_aside
from raybrake.store.format import existing_header
from raybrake.store.record import digest
from raybrake.timing.export import file_stems
from raybrake.timing.options import TimingOptions
from raybrake.timing.par_source import ParSource
from raybrake.user_code.names import RUNS_CODE, file_of

_TABLE, _NOISE = Path("pulsars.csv"), Path("noise.csv")


class _Pulsars(NamedTuple):
    """`table` is what is fitted, and `name` is the file that holds it."""

    table: Path | Measurements | Fitted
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
            return _Pulsars(fitted_in(self.given), "given", self.given.summary["failures"])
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
        with Claim(url := str(store.resolve())):
            if result := finished_fit(url, plan.record):
                return result
            result = plan.compute(run, **attributes)
            folder.begin(plan.record.key)
            if existing_header(url):
                set_aside(store)
            write_fit(url, result.tree)
        return result

    def _rank_laws(self, plan: FitPlan, result: Fit, folder: Path, draft: Path, run: RayRun) -> ComparisonSummary:
        """Each law's store is left in the draft."""
        plan.fit_noise(run)
        stems = file_stems([law.rpartition(":")[2] for law in self.laws])

        def fit_under(law: str) -> xr.DataTree:
            under_law, store = plan.under_law(law), Path("laws", f"{stems[self.laws.index(law)]}.zarr")
            fit = finished_fit(str((folder / store).resolve()), under_law.record) or under_law.compute()
            write_fit(str((draft / store).resolve()), fit.tree)
            return fit.tree

        # All at once, or one core would finish the last of so few alone.
        cores = usable_cores(len(self.laws), run.workers or len(self.laws), fewest_each=1)
        found = dict(each_forked(fit_under, dict(enumerate(self.laws)), cores))
        trees = [result.tree]
        for number, law in enumerate(self.laws):  # one that failed runs again here, to raise its own error
            trees.append(fit_under(law) if isinstance(found[number], Failure) else found[number])
        return compare_fits(list(map(StoredFit, trees)), ["no law", *self.laws])

    def _write_par_files(
        self, folder: Path, plan: FitPlan, result: Fit, sources: Mapping[str, ParSource], run: RayRun
    ) -> dict[str, str]:
        """It returns the reason for each file that failed."""
        rows = np.array([name in sources and name not in result.summary["left_out"] for name in plan.kept["name"]])
        if not rows.any() or (noise := plan.fit_noise(run)) is None:
            return {}
        return write_par_files(folder, noise.of(plan.kept.take(rows)), sources, run)

    def run(self, folder: ResultFolder, draft: Path, run: RayRun) -> tuple[Fit, str]:
        """The fit, which is stored in the folder, and the key of this run. Every other file is left in `draft`."""
        folder.refuse_taken(["index.html", *(file.name for file in noise_files(_NOISE))])
        with contextlib.ExitStack() as ray, taking_notes(has_report=True) as notes:
            run = replace(run, cache=Cache(folder.path / "work"), lasting=ray)
            pulsars = self._pulsars(folder, draft, run)
            plan = FitPlan(pulsars.table, self.asked, pulsars.name, pulsars.failures)
            result = self._fit(plan, folder, run, self._origins(pulsars))
            run = replace(run, progress=False)
            comparison = self._rank_laws(plan, result, folder.path, draft, run) if self.laws else None
            unwritten = self._write_par_files(draft / "par", plan, result, pulsars.sources, run)
        stored = StoredFit(result.tree)
        failures = {
            name: why for name, why in (pulsars.failures | stored.summary.left_out).items() if name not in plan.left_out
        }
        if stored.table["has_noise"].any():
            write_noise(draft / _NOISE, *stored.noise_tables())
        laws = ranked_laws(comparison) if comparison else None
        fit_report(stored, failures, self.catalogue, laws, notes).write(draft, folder.free_name)
        summary = result.summary | {"failures": failures | unwritten, "notes": notes}
        if comparison:
            summary["comparison"] = comparison.to_json()
        if failures:
            summary["warnings"] = [f"Not used: {some_names(failures)}. The report says why.", *summary["warnings"]]
        return Fit(summary, result.tree), digest([plan.record.key, self.laws, sorted(failures)])


def _each_law(law: Any) -> list[Any]:
    if isinstance(law, str):
        return [name.strip() for name in law.split(",")]
    return list(law) if isinstance(law, list | tuple) else [law] if law else []


@takes_objects
def analyse(
    paths: PathLike | Iterable[PathLike] | Measurements | Noise,
    *,
    out: PathLike,
    priors: PathLike | Priors | None = None,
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
    given = paths if isinstance(paths, Measurements | Noise) else as_list(paths)
    laws = _each_law(settings.pop("law", None))
    code = [file_of(each) for each in (*map(settings.get, RUNS_CODE), *laws) if isinstance(each, str)]
    inputs = given if isinstance(given, list) else []
    read = named_files([*inputs, glitches, catalogue, *code, priors, settings.get("overrides")])
    check_folder(out, ())
    with report_folder(out) as path:
        analysis = Analysis(given, priors, settings, laws, options, glitches, catalogue)
        with claimed_folder(path, read, ResultFolder) as (folder, draft):
            result, key = analysis.run(folder, draft, RayRun(workers, address, progress))
            result.summary["report"] = str(index_page(out, path / "index.html"))
            write_text(draft / folder.free_name("summary.json"), json.dumps(result.summary))
            folder.publish(draft, key)
    return result
