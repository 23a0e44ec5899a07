"""The report of a fit."""

import shlex
from collections.abc import Mapping
from functools import partial
from typing import Any

import xarray as xr

from raybrake.files.settings import toml_text
from raybrake.inference.advice import some_names
from raybrake.inference.model import Method
from raybrake.population.selection import Selection
from raybrake.report import fit_figures, pulsar_figures
from raybrake.report.common import NAMES, measurements_table, provenance, pulsar_plots
from raybrake.report.page import Plot, Report
from raybrake.report.tables import Table, as_text
from raybrake.summary.pulsars import most_informative
from raybrake.summary.reduce import describe
from raybrake.summary.stored_fit import StoredFit
from raybrake.summary.study import PARAMETERS


def _pulsars_table(pulsars: xr.Dataset) -> Table:
    ranked = most_informative(pulsars, pulsars.sizes["pulsar"])
    headings = {"pulsar": "Pulsar", "information": "σ²/(σ²+v)", "n_meas": "n_meas", "n_meas_sd": "√v"}
    columns = {heading: ranked[key].values.tolist() for key, heading in headings.items()}
    for name in ("n_pl", "chi"):
        for point, values in zip(("5%", "median", "95%"), ranked[f"{name}_quantiles"].values.T, strict=True):
            columns[f"{NAMES[name]} {point}"] = values.tolist()
    optional = {"p_secular": "P(secular)", "p_first": "P(lower component)", "flags": "Flags"}
    columns |= {heading: ranked[key].values.tolist() for key, heading in optional.items() if key in ranked}
    return Table("pulsars", "Every pulsar, the most informative first. v is the variance of its measured n.", columns)


def population_plots(fit: StoredFit) -> list[Plot]:
    return [
        Plot(
            "corner",
            "The posterior of the population's mean and width. Contours hold 30, 50, 70 and 90%.",
            partial(fit_figures.corner, fit),
        ),
        Plot(
            "predictive",
            "Posterior predictive check: the braking index of one more pulsar of this population.",
            partial(fit_figures.predictive, fit),
        ),
    ]


def detail_plots(fit: StoredFit) -> list[Plot]:
    plots = pulsar_plots(fit.pulsars)
    if "mu_1" in fit.summary:
        plots.append(
            Plot("mixture", "The two centres, and the weight of the lower one.", partial(fit_figures.mixture, fit))
        )
    if "residuals" in fit.tree.children:
        plots.append(
            Plot(
                "residuals",
                "Timing residuals after the cubic fit, from the quietest pulsar to the noisiest.",
                partial(fit_figures.residuals, fit),
            )
        )
    if "n_pl_true" in fit.pulsars and "chi_true" in fit.pulsars:
        plots.append(
            Plot(
                "errors",
                "ERR = |median − injected| / |injected| for each pulsar.",
                partial(pulsar_figures.errors, fit.pulsars),
            )
        )
    return plots


def _fit_command(spec: Mapping[str, Any]) -> str:
    if "study" in spec:
        return shlex.join(
            ["raybrake", "replay", spec["study"], f"--cell={spec['cell']}", f"--realization={spec['realization']}"]
        )
    defaults = Method().model_dump() | Selection().model_dump() | {"table": spec["table"]}
    changed = {key: value for key, value in spec.items() if key not in defaults or value != defaults[key]}
    changed |= {"priors": "priors.toml"} if spec["priors"] == "given" else {}
    return shlex.join(["raybrake", "fit", spec["table"], *(f"--set={key}={value}" for key, value in changed.items())])


def fit_report(fit: StoredFit) -> Report:
    summary = fit.summary
    intervals = {name: summary[name] for name in NAMES if name in summary}
    stated = (
        "{0} = {2} ({1} to {3})".format(NAMES[name], *map(as_text, summary[name].values())) for name in PARAMETERS[:2]
    )
    answer = [
        f"{' and '.join(stated)}, with 90% intervals.",
        f"Of {summary['pulsars']} pulsars, the equivalent of {summary['informative_pulsars']:.1f} are informative"
        + (f": {some_names(summary['informative'], 12)}." if summary["informative"] else "."),
    ]
    if "log_bayes_factor" in summary:
        factor, error = summary["log_bayes_factor"], summary["log_bayes_factor_error"]
        answer.append(
            f"ln(Bayes factor) = {factor:.2f} ± {error:.2f} for two Gaussians against one. Above 3 is strong evidence."
        )
    tables = [_pulsars_table(fit.pulsars), measurements_table(fit.pulsars)]
    if summary["left_out"]:
        answer.append(f"{len(summary['left_out'])} pulsars of the table were left out; they are listed below.")
        tables.append(
            Table.of_rows(
                "left_out", "Pulsars left out.", ({"Pulsar": n, "Reason": r} for n, r in summary["left_out"].items())
            )
        )
    rows = (
        {"Parameter": NAMES[name], "5%": row["q05"], "Median": row["median"], "95%": row["q95"]}
        for name, row in intervals.items()
    )
    diagnostics = {key: as_text(value) for key, value in summary["diagnostics"].items() if key != "ess"}
    return Report(
        f"Braking indices of {summary['pulsars']} pulsars ({summary['likelihood']} likelihood)",
        answer,
        summary["warnings"],
        _fit_command(fit.header["spec"]),
        {"Diagnostics": describe(diagnostics)} | provenance(fit.header),
        Table.of_rows("posterior", "The posterior.", rows),
        plots=population_plots(fit) + detail_plots(fit),
        tables=tables,
        files={"priors.toml": toml_text(fit.header["inputs"]["priors"])},
    )
