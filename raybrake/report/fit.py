"""The report of a fit."""

import shlex
from collections.abc import Mapping
from functools import partial
from typing import Any
from urllib.parse import unquote

import numpy as np

from raybrake.files.settings import toml_text
from raybrake.inputs.selection import Selection
from raybrake.population.checks.old_pulsars import OLD_WIDTH, describe_old_pulsars
from raybrake.population.method import Method
from raybrake.report import fit_figures, fit_text, noise_figures, pulsar_figures, torque
from raybrake.report.common import (
    glitch_table,
    intervals_table,
    leaning_table,
    left_out_table,
    measured_indices,
    measurements_table,
    provenance,
    pulsar_plots,
)
from raybrake.report.page import Plot, Report, Section
from raybrake.report.pulsar_pages import page_links, pulsar_pages
from raybrake.report.tables import ShownTable, as_text
from raybrake.summary.intervals import all_warnings
from raybrake.summary.reduce import describe
from raybrake.summary.stored_fit import StoredFit

_DRAWN_ALREADY = ("mu_pl", "sigma_pl", "n_pl_population")


def _pulsars_table(fit: StoredFit) -> ShownTable:
    order = np.argsort(-fit.pulsars["information"].values, kind="stable")
    ranked = fit.pulsars.isel(pulsar=order)
    headings = {"pulsar": "Pulsar", "information": "σ²/(σ²+v)", "n_meas": "n_meas", "n_meas_sd": "√v"}
    columns = {heading: ranked[key].values.tolist() for key, heading in headings.items()}
    columns["n_meas"] = measured_indices(ranked)
    if len(fit.summary.get("likelihoods", ())) > 1:
        columns = {"Pulsar": columns["Pulsar"], "Likelihood": ranked["likelihood"].values.tolist()} | columns
    for name, label in (("n_alone", "n alone"), ("n_pl", "n_pl"), ("chi", "χ")):
        if f"{name}_quantiles" in ranked:
            for point, values in zip(("5%", "median", "95%"), ranked[f"{name}_quantiles"].values.T, strict=True):
                columns[f"{label} {point}"] = values.tolist()
    if fit.noise is not None:
        of_noise = {
            "slope_median": "β",
            "log_bayes_red": "ln B red",
            "log_bayes_glitch": "ln B glitch",
            "outliers": "Outliers",
        }
        columns |= {heading: fit.noise[key].values[order].tolist() for key, heading in of_noise.items()}
    optional = {
        str(key): f"P({unquote(str(key)[2:])})" for key in fit.tree["pulsars"].data_vars if str(key).startswith("p_")
    }
    optional |= {"p_first": "P(lower component)", "flags": "Flags"}
    columns |= {heading: ranked[key].values.tolist() for key, heading in optional.items() if key in ranked}
    caption = (
        "Every pulsar, the most informative first. v is the variance of its measured n. Click a name for its "
        "page, or a heading to sort."
    )
    return ShownTable("pulsars", caption, columns, page_links(fit, order))


def population_plots(fit: StoredFit) -> list[Plot]:
    plots = [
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
    if "trend" in fit.summary:
        caption = "Each pulsar's index on its own, with its 90% interval, and the fitted trend. Dotted: n = 3."
        plots.insert(0, Plot("trend", caption, partial(fit_figures.trend, fit)))
    return plots


def detail_plots(fit: StoredFit) -> list[Plot]:
    plots = pulsar_plots(fit.pulsars)
    if "mu_1" in fit.summary:
        caption = "The two centres, and the weight of the lower one."
        plots.append(Plot("mixture", caption, partial(fit_figures.marginals, fit, ("mu_1", "mu_2", "weight_1"))))
    elif fit.shape is None and (names := [name for name in fit.intervals if name not in _DRAWN_ALREADY]):
        plots.append(Plot("parameters", "The model's other parameters.", partial(fit_figures.marginals, fit, names)))
    if fit.with_toas.size:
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


def _fit_command(header: Mapping[str, Any]) -> str:
    spec = header["spec"]
    if "study" in spec:
        return shlex.join(
            ["raybrake", "replay", spec["study"], f"--cell={spec['cell']}", f"--realization={spec['realization']}"]
        )
    defaults = Method().model_dump() | Selection().model_dump() | {"table": spec["table"], "also_torque": False}
    changed = {key: value for key, value in spec.items() if key not in defaults or value != defaults[key]}
    changed |= {"priors": "priors.toml"} if spec["priors"] == "given" else {}
    if spec["population"] == "torque":  # whose default engine is the other
        changed["engine"] = spec["engine"]
    if "command" in header:  # a mixture of inputs, which only analyse takes
        changed |= {key: spec[key] for key in ("likelihood", "noise_prior", "extensions")}
        changed.setdefault("priors", spec["priors"])
    settings = shlex.join(f"--set={key}={value}" for key, value in changed.items())
    command = header.get("command") or shlex.join(["raybrake", "fit", spec["table"]])
    return f"{command} {settings}".strip()


def _noise_section(fit: StoredFit) -> Section:
    if not np.isfinite(fit.log10_amplitude).any():
        return Section("The timing noise")
    caption = "The amplitude of the timing noise across the P–Ṗ plane."
    section = Section(
        "The timing noise",
        fit_text.noise_law(fit),
        [Plot("noise_plane", caption, partial(noise_figures.noise_plane, fit))],
    )
    if law := fit.summary.get("noise_population"):
        caption = "The noise's scaling law, and each pulsar's amplitude under it, with 90% intervals."
        section.plots.append(Plot("noise_law", caption, partial(noise_figures.noise_law, fit)))
        section.tables.append(intervals_table("noise_law", "The scaling law.", law))
    return section


def _checks_section(fit: StoredFit) -> Section:
    section = Section("Checks")
    if "other_priors" in fit.summary:
        section.tables.append(leaning_table("leaning", fit.summary))
    if check := fit.summary.get("old_pulsars"):
        section.paragraphs.append(
            f"A pulsar counts as old if it shows no glitch, and its own 90% interval on n is wider than "
            f"{OLD_WIDTH:.0f} and far wider than any secular anomaly at its age. " + describe_old_pulsars(check)
        )
        caption = (
            "The test on old pulsars. A curve above the band means intervals that are too wide, and below it "
            "too narrow."
        )
        section.plots.append(Plot("old_pulsars", caption, partial(noise_figures.old_pulsars, fit)))
    if len(fit.summary.get("leave_one_out", ())) > 1:
        caption = "The population with each informative pulsar left out in turn, under the same prior on the noise."
        section.plots.append(Plot("leave_one_out", caption, partial(noise_figures.leave_one_out, fit)))
    return section


def _glitch_section(fit: StoredFit) -> Section:
    table = glitch_table(fit)
    return Section("Glitches", fit_text.which_index(fit), tables=[table] if table else [])


def fit_report(fit: StoredFit, failures: Mapping[str, str] | None = None) -> Report:
    """`failures` are the files that could not be measured, with the reasons."""
    summary = fit.summary
    tables = [_pulsars_table(fit), measurements_table(fit.pulsars)]
    if left_out := {**(failures or {}), **summary["left_out"]}:
        tables.append(left_out_table(left_out))
    diagnostics = {key: as_text(value) for key, value in summary["diagnostics"].items() if key != "ess"}
    methods = fit_text.methods(fit, left_out)
    likelihoods = (
        "mixed likelihoods" if len(summary.get("likelihoods", ())) > 1 else f"{summary['likelihood']} likelihood"
    )
    posterior = intervals_table("posterior", "The posterior.", fit.intervals, fit.sigma_is_limit)
    population = Section("The population", plots=population_plots(fit))
    answer, headline = fit_text.answer(fit), posterior
    if fit.torque is not None:
        answer = torque.answer(fit.torque)
        if "torque" in summary:  # it leads, and this fit follows
            population = Section(
                "The indices as they are measured", fit_text.answer(fit), population.plots, [posterior]
            )
            answer, headline = [*answer, fit_text.as_measured(fit)], torque.headline(fit.torque)
    return Report(
        title=f"Braking indices of {summary['pulsars']} pulsars ({likelihoods})",
        answer=answer,
        warnings=all_warnings(summary),
        command=_fit_command(fit.header),
        provenance={"Diagnostics": describe(diagnostics)} | provenance(fit.header),
        headline=headline,
        trust=fit_text.trust(fit, len(left_out)),
        sections=[
            torque.section(fit),
            population,
            Section("The pulsars", plots=detail_plots(fit), tables=tables),
            _noise_section(fit),
            _glitch_section(fit),
            _checks_section(fit),
            Section("Methods, for a paper", methods),
        ],
        files={"priors.toml": toml_text(fit.header["inputs"]["priors"]), "methods.txt": "\n\n".join(methods) + "\n"},
        pulsar_pages=partial(pulsar_pages, fit),
    )
