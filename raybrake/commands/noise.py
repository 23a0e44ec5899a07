"""Each pulsar's braking index under its own noise, with no population."""

import contextlib
import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic import Field

from raybrake.cluster.runner import RayRun
from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.files.companions import as_list, is_ours, named_files, noise_files, ours_or
from raybrake.files.settings import Settings
from raybrake.files.text import PathLike
from raybrake.files.writing import refuse_clashes, refuse_foreign, replacing_together
from raybrake.inputs.measurement_file import read_measurements
from raybrake.inputs.measurements import Measurements, row_of
from raybrake.inputs.objects import takes_objects
from raybrake.inputs.overrides import excluded, overrides_of, overruled
from raybrake.inputs.selection import Selection
from raybrake.notes import taking_notes
from raybrake.pipeline.gather import Gathered, command_line, gather, sort_inputs, with_listed_glitches
from raybrake.pipeline.noise_fits import Fitted, fit_each
from raybrake.pipeline.outputs import check_folder, check_outputs, check_report_folder, publish_report
from raybrake.pipeline.par_files import par_files, write_par_files
from raybrake.population.checks.actions import in_summary
from raybrake.probability.priors import Priors, load_priors
from raybrake.pulsar_noise.indices import TARGETS
from raybrake.pulsar_noise.state_space.fit import fit_noise
from raybrake.pulsar_noise.state_space.observed import observed
from raybrake.pulsar_noise.state_space.plain import NoiseModel
from raybrake.results.noise.columns import fitted_noise, old_pulsars
from raybrake.results.noise.page import noise_report
from raybrake.results.noise.stored import StoredPulsars
from raybrake.results.noise.summary import NoiseSummary
from raybrake.results.noise.warnings import noise_warnings
from raybrake.store.fit import FittedNoise
from raybrake.store.folder import ParFolder, ResultFolder, claimed_folder
from raybrake.store.format import open_fit
from raybrake.store.record import Record, digest
from raybrake.store.storage import locate
from raybrake.studies.stored_fit import Origin
from raybrake.studies.sweep import plain_setting
from raybrake.tables.table import Columns, blank_where_unknown, write_csv
from raybrake.timing.options import TimingOptions, files_read
from raybrake.user_code.loading import load_part
from raybrake.user_code.names import file_of


class _Seeded(Settings):
    seed: int = Field(ge=0, lt=2**63)


@dataclass(frozen=True)
class Noise:
    """`summary` is what `raybrake noise --json` prints.

    `columns` are those of NOISE.csv, and `glitches`, `nudot` and `stretches` those of the files beside it.
    """

    columns: Columns
    summary: dict[str, Any]
    glitches: Columns = field(default_factory=dict)
    nudot: Columns = field(default_factory=dict)
    stretches: Columns = field(default_factory=dict)
    _fitted: "Fitted | None" = field(default=None, repr=False, compare=False)

    def draws(self, name: str, count: int, *, index: str = "between", seed: int = 0) -> Floats:
        """Draws of one pulsar's n alone, under a flat prior. `index` is "between" or "long_term"."""
        if index not in TARGETS:
            raise InputError(f"index must be {' or '.join(TARGETS)}, not '{index}'.")
        fitted, rng = fitted_in(self), np.random.default_rng(seed)
        fit = fitted.fits[row_of(name, self.columns["name"])]
        if index == "long_term" and not fit.has_long_term:
            raise InputError(f"{name}: its data cannot show the cycle of its glitches, so it has no long-term index.")
        own = fit.node_set(TARGETS[index])
        (mean, variance), weights = own.gaussians(TARGETS[index]), own.weights(fitted.priors)
        nodes = rng.choice(weights.size, count, p=weights)
        return rng.normal(mean[nodes], np.sqrt(variance[nodes]))

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.columns)


def fitted_in(result: Noise) -> Fitted:
    if result._fitted is None:
        raise InputError("Only a Noise that raybrake.noise has returned holds its fits.")
    return result._fitted


def noise_model(
    table: PathLike | Measurements | Noise, name: str | None = None, *, priors: PathLike | Priors = "real"
) -> NoiseModel:
    """One pulsar's noise model, as a function from parameters to ln L. A table of one pulsar needs no `name`.

    A finished `Noise`, or the store of a fit, gives its own posterior and priors. For a table the noise is fitted here.
    """
    chosen, posteriors, part = load_priors(priors), {}, None
    if isinstance(table, Noise):
        fitted = fitted_in(table)
        posteriors = dict(zip(table.columns["name"], (fit.posterior for fit in fitted.fits), strict=True))
        table, chosen, part = fitted.measurements, fitted.priors, fitted.part
    elif not isinstance(table, Measurements) and ("://" in str(table) or Path(table).is_dir()):
        origin = Origin.of(open_fit(table), table, {})
        table, chosen, posteriors = origin.sample, origin.noise_priors, origin.posteriors
    elif not isinstance(table, Measurements):
        table = read_measurements(table, residuals=True)
    row = 0 if name is None and len(table) == 1 else row_of(name, table["name"])
    if not table.has_residuals[row]:
        raise InputError(f"{table['name'][row]} has no residuals. Read the table with residuals=True.")
    (pulsar,) = observed(table.take(np.array([row])), part)
    return NoiseModel(pulsar, chosen, posteriors.get(table["name"][row]) or fit_noise(pulsar, chosen).posterior)


def write_noise(out: Path, *tables: Columns) -> None:
    """Write NOISE.csv and the three files beside it. What is not known is left empty."""
    with replacing_together(noise_files(out), ours_or(out)) as draft:
        for path, table in zip(noise_files(draft), tables, strict=True):
            if table:
                write_csv(path, blank_where_unknown(table))


def _write_report(
    out: PathLike, fitted: Fitted, found: FittedNoise, summary: NoiseSummary, command: str, keep: list[Path]
) -> str:
    timed = fitted.measurements.take(found.rows)  # a quoted index has no noise to show
    pulsars = StoredPulsars.of(timed, found._replace(rows=np.arange(len(timed))))
    key = Record.of("noise", {}, {"command": command, "result": digest(found.columns)}).key
    return str(publish_report(noise_report(pulsars, summary, command), out, key, keep))


def _refuse_par_files(folder: Path, gathered: Gathered, read: list[Path]) -> tuple[Path, ...]:
    """The par files and residuals that will be written, once it is sure that none replaces a file of the user's."""
    if not gathered.sources:
        raise InputError("Par files can be written only for pulsars that are given as par and tim files.")
    files = tuple(itertools.chain.from_iterable(par_files(folder, gathered.sources).values()))
    needed = [file for file in files if file.suffix != ".tim"]
    refuse_clashes(needed, read, "--par-dir")
    ParFolder(folder).refuse_taken(file.name for file in needed)
    return files


@takes_objects
def noise(
    table: PathLike | Iterable[PathLike] | Measurements,
    *,
    out: PathLike | None = None,
    report: PathLike | None = None,
    priors: PathLike | Priors = "real",
    glitches: PathLike | None = None,
    overrides: PathLike | None = None,
    par_dir: PathLike | None = None,
    part: Any = None,
    seed: int = 0,
    clock_dir: PathLike | None = None,
    ephemeris: PathLike | None = None,
    download: bool = False,
    tim: PathLike | None = None,
    allow_clock_gaps: bool = False,
    sites: PathLike | None = None,
    workers: int | None = None,
    address: str | None = None,
    progress: bool = True,
) -> Noise:
    """Measure each pulsar's n, noise, glitches and ν̇(t). One that fails does not stop the rest.

    `table` is a measured table, a par file, a folder of them, a spin series, or a list of any of these.
    """
    check_outputs(out, par_dir)
    chosen, seed = load_priors(priors), _Seeded.parse({"seed": seed}, "settings").seed
    code = load_part(plain_setting(part)) if part else None
    options = TimingOptions(clock_dir, ephemeris, download, tim, allow_clock_gaps, sites)
    paths = [] if isinstance(table, Measurements) else as_list(table)
    written = noise_files(Path(out)) if out else ()
    read = named_files([*paths, glitches, overrides, sites, tim, priors, code and file_of(code.name)])
    refuse_clashes(written, itertools.chain(read, files_read(paths, options)))
    refuse_foreign(written[1:], is_ours)
    if par_dir is not None:
        check_folder(par_dir, written, ("*.par", "*.tim", "*.whitened.csv"))
    if report is not None:
        check_report_folder(report, written)
        if "://" not in (url := locate(report)):
            ResultFolder(Path(url), read).refuse_taken(["index.html"])
    with contextlib.ExitStack() as ray, taking_notes(has_report=report is not None) as notes:
        run = RayRun(workers, address, progress, lasting=ray)
        if isinstance(table, Measurements):
            gathered = Gathered(with_listed_glitches(table, glitches), {}, {})
        else:
            gathered = gather(sort_inputs(paths), options, glitches, run, needs_residuals=True)
        rulings = overrides_of(overrides, gathered.table["name"], gathered.failures)
        left_out = excluded(rulings)
        faults = {name: reason for name, reason in gathered.failures.items() if name not in left_out}
        kept = overruled(Selection().select(gathered.table, {}, left_out)[0], rulings, overrides)
        if par_dir is not None:
            written += _refuse_par_files(Path(par_dir), gathered, [*read, *files_read(paths, options)])
        fitted = fit_each(kept, chosen, run, code, seed)
        if par_dir is not None:
            with claimed_folder(Path(par_dir), read, ParFolder) as (folder, draft):
                faults |= write_par_files(draft, fitted, gathered.sources, run)
                folder.add(draft, (file.name for file in written))
    found = fitted_noise(fitted.measurements, fitted.fits, chosen)
    if out is not None:
        write_noise(Path(out), found.columns, found.glitches, found.nudot, found.stretches)
    check = old_pulsars(fitted.measurements.take(found.rows), found.columns)
    summary = NoiseSummary(
        kind="noise",
        pulsars=len(found.rows),
        out=str(out) if out else None,
        per_pulsar=pd.DataFrame(found.columns).to_dict("records"),
        old_pulsars=check,
        failures=faults | fitted.failures,
        left_out=left_out,
        notes=notes,
        overrides={name: override.given for name, override in rulings.items()},
        **in_summary(noise_warnings(fitted.measurements, found, check)),
    )
    printed = summary.to_json()
    if report is not None:
        named_priors = None if isinstance(priors, Priors) or priors == "real" else priors
        named = {
            "glitches": glitches,
            "overrides": overrides,
            "par_dir": par_dir,
            "part": code and code.name,
            "priors": named_priors,
            "seed": seed or None,
            **options._asdict(),
            "out": out,
            "report": report,
        }
        command = command_line("noise", paths, named)
        printed["report"] = _write_report(report, fitted, found, summary, command, [*read, *written])
    return Noise(found.columns, printed, found.glitches, found.nudot, found.stretches, fitted)
