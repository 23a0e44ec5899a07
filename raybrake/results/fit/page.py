"""The report of a fit."""

import shlex
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from raybrake.files.settings import toml_text
from raybrake.inputs.catalogue import Catalogue
from raybrake.inputs.selection import Selection
from raybrake.population.checks.misfit import describe_misfit
from raybrake.population.checks.old_pulsars import OLD_WIDTH, describe_old_pulsars
from raybrake.population.noise_law import REFERENCE_NU
from raybrake.population.settings import Method
from raybrake.results.fit import figures, noise_figures
from raybrake.results.fit.methods import methods
from raybrake.results.fit.pulsar_figures import errors_plot, intervals_plot, measurements_table
from raybrake.results.fit.sensitivity import Variant
from raybrake.results.fit.stored import StoredFit
from raybrake.results.fit.summary import FitSummary, answer, intervals_table, trust
from raybrake.results.noise.glitch_section import glitch_section
from raybrake.results.noise.p_pdot import p_pdot
from raybrake.results.noise.pulsar_page import page_links, pulsar_pages
from raybrake.results.noise.stored import limit_texts, most_informative
from raybrake.results.noise.tables import (
    interval_columns,
    journal_table,
    left_out_tables,
    notes_section,
    overrides_tables,
)
from raybrake.results.page.prose import label, prose
from raybrake.results.page.report import Plot, Report, Section, grouped_warnings, provenance
from raybrake.results.page.tables import Rounded, ShownTable
from raybrake.results.tallies import describe
from raybrake.results.values import as_text

_CHOSEN = ("likelihood", "engine", "priors", "population", "noise_prior", "quoted_noise", "index", "extensions")
_DRAWN_ALREADY = ("mu_pl", "sigma_pl", "n_pl_population")


def _pulsars_table(fit: StoredFit) -> ShownTable:
    """A column that no pulsar has a value for is left out."""
    table = most_informative(fit.table)
    groups = [unquote(str(name)) for name in fit.tree["pulsars"].data_vars if str(name).startswith("p_")]
    columns = {
        "Pulsar": table["name"],
        "Weight in the fit": table["information"],
        "Likelihood": table["likelihood"] if len(fit.summary.likelihoods) > 1 else None,
        **interval_columns(table, "between", "n"),
        **interval_columns(table, "long_term", "Long-term n"),
        **interval_columns(table, "n_pl", "Torque n" if fit.summary.is_torque else "n_pl"),
        **interval_columns(table, "chi", "χ"),
        "Spectral slope": table.get("slope_median"),
        "ln B, red noise": table.get("log_bayes_red"),
        "ln B, unlisted glitch": table.get("log_bayes_glitch"),
        "Outliers": table.get("outliers"),
        **{"P(lower component)" if name == "p_first" else f"P({name[2:]})": table[name] for name in groups},
        "Flags": table.get("flags"),
    }
    shown = pd.DataFrame(columns)
    shown["n, median"] = limit_texts(table).where(pd.notna, shown["n, median"])
    caption = (
        "Every pulsar, the most informative first. n and the long-term n are from its own data alone. Click a name for "
        "its page, or a heading to sort."
    )
    return ShownTable.of_frame("pulsars", caption, shown.dropna(axis=1, how="all"), page_links(fit, table.index))


def _implied_table(summary: FitSummary) -> ShownTable:
    rows = []
    for pulsar in sorted(summary.per_pulsar, key=lambda pulsar: -pulsar.information):
        implied = {
            label(name): Rounded(each.quantiles, pulsar.limits.get(name)) for name, each in pulsar.further.items()
        }
        rows.append({"Pulsar": pulsar.name} | implied)
    caption = (
        "What each pulsar's torque implies, with 90% intervals or 95% limits. The age assumes a constant index since "
        f"a birth period of {summary.birth_period_ms:g} ms."
    )
    return ShownTable.of_rows("implied", caption, rows)


def _sensitivity_table(summary: FitSummary) -> ShownTable:
    variants: dict[str, FitSummary | Variant] = {"This fit": summary}
    variants |= {f"With {each.prior}": each for each in summary.other_priors}
    variants |= {f"Without {each.name}": each for each in summary.leave_one_out if each.name}
    limit = summary.bounds.get("sigma_pl")
    rows = (
        {"Fit": text, "μ_pl": str(each.mu_pl), "σ_pl": each.sigma_pl.bounded(limit)} for text, each in variants.items()
    )
    return ShownTable.of_rows(
        "leaning", "The result under other priors, and without each informative pulsar in turn.", rows
    )


def _torque_plot(fit: StoredFit) -> Plot:
    caption = (
        "Each pulsar's own indices, with 90% intervals, against the fitted torque and recovery. A long-term index is "
        "shown where the data contain a glitch. The bands leave out any change of the torque's index with age."
    )
    return Plot("torque", caption, partial(figures.torque, fit))


def population_plots(fit: StoredFit) -> list[Plot]:
    plots = [
        Plot(
            "corner",
            "The posterior of the population's mean and width. Contours enclose 30, 50, 70 and 90%.",
            partial(figures.corner, fit),
        ),
        Plot(
            "predictive",
            "Posterior predictive check: the braking index of one more pulsar of this population.",
            partial(figures.predictive, fit),
        ),
    ]
    if fit.summary.trend:
        caption = "Each pulsar's index on its own, with its 90% interval, and the fitted trend. Dotted: n = 3."
        plots.insert(0, Plot("trend", caption, partial(figures.trend, fit, fit.summary.trend)))
    return plots


def detail_plots(fit: StoredFit) -> list[Plot]:
    summary, plots = fit.summary, [intervals_plot(fit.table)]
    names = summary.torque_law.parameters if summary.torque_law else summary.parameters
    others = [name for name in names if name in summary.parameters and name not in _DRAWN_ALREADY]
    if summary.population == "mixture":
        caption = "The two centres, and the weight of the lower one."
        plots.append(Plot("mixture", caption, partial(figures.marginals, fit, ("mu_1", "mu_2", "weight_1"))))
    elif fit.model is None and others:
        plots.append(Plot("parameters", "The model's other parameters.", partial(figures.marginals, fit, others)))
    if {"n_pl_err", "chi_err"} <= set(fit.table):
        plots.append(errors_plot(fit.table))
    return plots


def residuals_plots(fit: StoredFit) -> list[Plot]:
    caption = "Timing residuals after the cubic fit, from the quietest pulsar to the noisiest."
    return [Plot("residuals", caption, partial(figures.residuals, fit))] if fit.with_toas.size else []


def _fit_command(header: Mapping[str, Any]) -> str:
    spec = header["spec"]
    if "study" in spec:
        return shlex.join(
            ["raybrake", "replay", spec["study"], f"--cell={spec['cell']}", f"--realization={spec['realization']}"]
        )
    # Every default that depends on the pulsars is spelt out, as the one that it was for this fit.
    defaults = Method().model_dump() | Selection().model_dump() | {"seed": 0}
    changed = {
        key: spec.get(key, value) for key, value in defaults.items() if key in _CHOSEN or spec.get(key, value) != value
    }
    changed |= {"priors": "priors.toml"} if spec["priors"] == "given" else {}
    settings = shlex.join(f"--set={key}={value}" for key, value in changed.items())
    command = header.get("command") or shlex.join(["raybrake", "fit", spec["table"]])
    return f"{command} {settings}".strip()


def _noise_section(fit: StoredFit) -> Section:
    section = Section("The timing noise")
    if not np.isfinite(fit.log10_amplitude).any():
        return section
    caption = "The amplitude of the timing noise across the P–Ṗ plane."
    section.plots.append(Plot("noise_plane", caption, partial(noise_figures.noise_plane, fit)))
    if law := fit.summary.noise_population:
        section.paragraphs = prose("fit/text", "noise_law", law, REFERENCE_NU)
        caption = "The noise's scaling law, and each pulsar's amplitude under it, with 90% intervals."
        section.plots.append(Plot("noise_law", caption, partial(noise_figures.noise_law, fit)))
        section.tables.append(intervals_table("noise_law", "The scaling law.", law, {}))
    return section


def _checks_section(fit: StoredFit) -> Section:
    if not (check := fit.summary.old_pulsars):
        return Section("Checks")
    caption = (
        "The test on old pulsars. A curve above the band means intervals that are too wide, and below it too narrow."
    )
    plot = Plot("old_pulsars", caption, partial(noise_figures.old_pulsars, fit))
    return Section("Checks", prose("fit/text", "old_pulsars", OLD_WIDTH, describe_old_pulsars(check)), [plot])


def _population_section(fit: StoredFit) -> Section:
    """This fit's own posterior, and what it depends on."""
    section = Section("The population", plots=[*population_plots(fit), *detail_plots(fit)])
    if fit.summary.other_priors or fit.summary.leave_one_out:
        section.tables.append(_sensitivity_table(fit.summary))
    if len(fit.summary.leave_one_out) > 1:
        caption = "The population with each informative pulsar left out in turn, under the same prior on the noise."
        section.plots.append(Plot("leave_one_out", caption, partial(noise_figures.leave_one_out, fit)))
    return section


def _pulsars_section(fit: StoredFit, left_out: Mapping[str, str], catalogue: Catalogue | None) -> Section:
    section = Section("The pulsars", tables=[_pulsars_table(fit), journal_table(fit)])
    if "n_pl_true" in fit.table:  # the paper shows such a table for its simulated pulsars
        section.tables.append(measurements_table(fit.table))
    if fit.summary.birth_period_ms:
        section.tables.append(_implied_table(fit.summary))
    section.tables += overrides_tables(fit.summary.overrides) + left_out_tables(left_out)
    if np.isfinite(fit.table["nu_hz"] * fit.table["nudot_hz_s"]).any():  # a quoted index may come without a spin
        caption = (
            "The P–Ṗ diagram, with lines of characteristic age and dipole field. An arrow has the slope 2 − n, for the "
            "long-term index where there is one. Pulsars whose n does not fix a direction have none."
        )
        section.plots.append(Plot("p_pdot", caption, partial(p_pdot, fit.table, catalogue)))
    section.plots += residuals_plots(fit)
    return section


def fit_report(
    fit: StoredFit,
    failures: Mapping[str, str] | None = None,
    catalogue: Catalogue | None = None,
    laws: tuple[list[str], Section] | None = None,
    notes: Sequence[str] = (),
) -> Report:
    """`failures` are the files that could not be measured. `laws` are a comparison's answer, and its section."""
    summary, left_out = fit.summary, {**(failures or {}), **fit.summary.left_out}
    population, opening, points = _population_section(fit), answer(summary), trust(summary)
    lead = _torque_plot(fit) if summary.is_torque else population.plots.pop(0)
    if left_out:
        points.append(f"Pulsars left out: {len(left_out)}. They are listed below, with the reasons.")
    on_glitches = prose("fit/text", "glitches", summary) if fit.table["has_noise"].any() else []
    paragraphs, references = methods(fit, left_out)
    paragraphs += [reference.text for reference in references]
    diagnostics = {key: as_text(value) for key, value in summary.diagnostics.items() if key != "ess"}
    likelihoods = "mixed likelihoods" if len(summary.likelihoods) > 1 else f"{summary.likelihood} likelihood"
    return Report(
        title=f"Braking indices of {summary.pulsars} pulsars ({likelihoods})",
        answer=opening._replace(paragraphs=opening.paragraphs + (laws[0] if laws else [])),
        lead=lead,
        above_the_lead=1 + len(describe_misfit(summary.misfit)),
        warnings=grouped_warnings(summary.warnings, summary.concerns),
        command=_fit_command(fit.header),
        provenance={"Diagnostics": describe(diagnostics)} | provenance(fit.header),
        trust=points,
        sections=[
            *([laws[1]] if laws else ()),
            _pulsars_section(fit, left_out, catalogue),
            glitch_section(fit, on_glitches),
            population,
            _noise_section(fit),
            _checks_section(fit),
            Section("Methods, for a paper", paragraphs),
            notes_section(notes),
        ],
        files={
            "priors.toml": toml_text(fit.priors.model_dump()),
            "methods.txt": "\n\n".join(paragraphs) + "\n",
            "references.bib": "\n".join(reference.bibtex for reference in references),
        },
        pulsar_pages=partial(pulsar_pages, fit),
    )
