"""What more years of timing would give, and on which pulsars."""

import contextlib
import itertools
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from raybrake.cluster.runner import RayRun
from raybrake.errors import InputError, some_names
from raybrake.files.companions import named_files
from raybrake.files.text import PathLike
from raybrake.files.writing import refuse_clashes
from raybrake.forecasts.forecaster import SHARES_OF_THE_YEARS, SPARSE, Asked, Forecaster
from raybrake.inputs.objects import takes_objects
from raybrake.pipeline.fit_plan import Fit
from raybrake.pipeline.gather import command_line
from raybrake.pipeline.outputs import check_folder, check_outputs, check_report_folder, publish_report
from raybrake.results.forecast.page import forecast_report
from raybrake.results.forecast.summary import ForecastSummary
from raybrake.store.format import decode, open_fit
from raybrake.store.migrations import migration_warnings
from raybrake.store.record import Record
from raybrake.store.sample import MODELS
from raybrake.studies.stored_fit import Origin
from raybrake.studies.sweep import plain_setting
from raybrake.tables.table import Columns, blank_where_unknown, write_csv

_WITHOUT_RAY = 2000  # pulsars: for so many, the cores of one machine are enough


@dataclass(frozen=True)
class Forecast:
    """`columns` are those of PLAN.csv, and `summary` is what `raybrake forecast --json` prints."""

    columns: Columns
    summary: dict[str, Any]

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.columns)


def _refuse_what_is_lacking(tree: xr.DataTree, origin: Origin, place: object) -> None:
    sample, header = origin.sample, decode(tree.attrs)
    table = shlex.quote(header["spec"].get("table", "TABLE.csv"))
    again = f"raybrake analyse {table} --out NEW_FOLDER"
    if not sample.has_residuals.any():
        raise InputError(
            f"{place}: no pulsar has residuals, which a forecast continues. Analyse par files or a series."
        )
    if MODELS not in tree.children and (sample.has_flag("glitch") | sample.has_flag("jumps")).any():
        again = f"{header['command']} (with another --out)" if "command" in header else again
        raise InputError(f"{place}: lacks its pulsars' glitches and jumps. Make a new fit with: {again}")


def _with_kept(columns: Columns, forecaster: Forecaster) -> Columns:
    """The best pulsars first, and last those that stay as they are."""
    order, pulsars = np.argsort(-columns["gain"], kind="stable"), forecaster.tree["pulsars"].to_dataset()
    names = forecaster.others["name"]
    now = np.full(names.size, np.nan)
    if "n_alone_quantiles" in pulsars:
        now = np.ptp(pulsars["n_alone_quantiles"].sel(pulsar=list(names)).values, axis=1)
    kept = {"name": names, "what_helps": np.full(names.size, "not forecast", object)}
    kept |= dict.fromkeys(("width_now", "width_q05", "width_median", "width_q95"), now)
    unknown = {key: np.full(names.size, np.nan if "width" in key else 0, each.dtype) for key, each in columns.items()}
    return {key: np.append(each[order], (unknown | kept)[key]) for key, each in columns.items()}


def _warnings(forecaster: Forecaster) -> list[str]:
    found = migration_warnings(decode(forecaster.tree.attrs))
    if forecaster.kept:
        found.append(f"Kept as they are: {some_names(f'{name} ({why})' for name, why in forecaster.kept.items())}.")
    if not forecaster.is_spectral:
        found.append("The fit did not model each pulsar's noise, so today's widths here are not its own.")
    return found


@takes_objects
def forecast(
    fit: PathLike | Fit,
    years: float,
    *,
    cadence_days: float | None = None,
    observations: int | None = None,
    candidates: PathLike | None = None,
    dec_min: float | None = None,
    dec_max: float | None = None,
    out: PathLike | None = None,
    report: PathLike | None = None,
    seed: int = 0,
    population: Any = None,
    part: Any = None,
    law: Any = None,
    selection: Any = None,
    workers: int | None = None,
    address: str | None = None,
    progress: bool = True,
) -> Forecast:
    """The widths of each pulsar's n, and of the population's μ and σ, after so many more `years` of timing.

    With a budget of `observations` it proposes a list. `candidates` is a catalogue of pulsars that could be added.
    Only radio pulsars count, that rise at the sample's sites or else lie between `dec_min` and `dec_max`.
    A fit with a `population`, `law`, `selection` or `part` of your own needs it to be named again.
    """
    given = {"years": years, "cadence_days": cadence_days, "observations": observations, "candidates": candidates}
    given |= {"dec_min": dec_min, "dec_max": dec_max}
    asked = Asked.parse({key: plain_setting(value) for key, value in (given | {"seed": seed}).items()}, "forecast")
    check_outputs(out)
    written, read = [Path(out)] if out else [], named_files([candidates])
    refuse_clashes(written, read)
    if report is not None:
        check_report_folder(report, written)
    place = "the fit" if isinstance(fit, Fit) else fit
    tree = open_fit(fit.tree if isinstance(fit, Fit) else fit)
    if out:
        check_folder(Path(out).parent, ())
    origin = Origin.of(tree, place, {"population": population, "part": part, "law": law, "selection": selection})
    _refuse_what_is_lacking(tree, origin, place)
    with contextlib.ExitStack() as ray:
        run = RayRun(workers, address, progress, lasting=ray)

        def each(function: Any, inputs: list[Any], name: str, labels: list[str]) -> list[Any]:
            return run.each_pulsar(function, inputs, name=name, local_up_to=_WITHOUT_RAY, labels=labels)

        forecaster = Forecaster(tree, origin, asked, each)
        now, (*on_the_way, sparse) = forecaster.pulsar_widths(forecaster.target, [*SHARES_OF_THE_YEARS, SPARSE])
        columns, proposed = forecaster.plan(on_the_way[-1], sparse, now)
        widths = forecaster.population_widths(proposed)
    plan = _with_kept(columns, forecaster)
    summary = ForecastSummary(
        kind="forecast",
        **asked.model_dump(exclude={"candidates"}),
        index=origin.model.method.index,
        population=origin.model.method.population,
        pulsars=forecaster.continued,
        **widths,
        per_pulsar=pd.DataFrame(plan).to_dict("records"),
        kept=forecaster.kept,
        out=str(out) if out else None,
        warnings=_warnings(forecaster),
    )
    printed = summary.to_json()
    if out is not None:
        write_csv(out, blank_where_unknown(plan))
    if report is not None:
        command = command_line("forecast", [str(place)], given | {"seed": seed, "out": out, "report": report})
        curves = dict(zip(columns["name"], np.swapaxes(on_the_way, 0, 1), strict=True))
        key = Record.of("forecast", asked.model_dump(), {"fit": Record.in_header(decode(tree.attrs)).key}).key
        keep = itertools.chain(read, written)
        printed["report"] = str(publish_report(forecast_report(summary, curves, command), report, key, list(keep)))
    return Forecast(plan, printed)
