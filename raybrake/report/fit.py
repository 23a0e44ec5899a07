"""The report of a fit."""

import math
import shlex
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any
from urllib.parse import unquote

import numpy as np

from raybrake.files.settings import toml_text
from raybrake.inputs.catalogue import Catalogue
from raybrake.inputs.selection import Selection
from raybrake.population.checks.misfit import describe_misfit
from raybrake.population.checks.old_pulsars import OLD_WIDTH, describe_old_pulsars
from raybrake.population.method import Method
from raybrake.report import comparison, fit_figures, fit_text, journal, noise_figures, pulsar_figures, torque
from raybrake.report.common import (
    glitch_table,
    intervals_plot,
    intervals_table,
    leaning_table,
    left_out_table,
    measurements_table,
    notes_section,
    overrides_table,
    provenance,
)
from raybrake.report.methods import methods
from raybrake.report.page import Plot, Report, Section, grouped_warnings
from raybrake.report.pulsar_pages import page_links, pulsar_pages
from raybrake.report.tables import ShownTable, as_text
from raybrake.store.released import second_fit_warnings
from raybrake.summary.intervals import limits
from raybrake.summary.reduce import describe
from raybrake.summary.stored_fit import StoredFit
from raybrake.summary.stored_pulsar import StoredPulsar

_OF_THE_NOISE = {
    "slope_median": "Spectral slope",
    "log_bayes_red": "ln B, red noise",
    "log_bayes_glitch": "ln B, unlisted glitch",
    "outliers": "Outliers",
}
_CHOSEN = ("likelihood", "engine", "priors", "population", "noise_prior", "quoted_noise", "index", "extensions")
_DRAWN_ALREADY = ("mu_pl", "sigma_pl", "n_pl_population")


def _pulsar_row(fit: StoredFit, pulsar: StoredPulsar) -> dict[str, Any]:
    own, (between, long_term) = pulsar.row, pulsar.own_indices
    row = {"Pulsar": pulsar.name, "Weight in the fit": own["information"]}
    if len(fit.summary.get("likelihoods", ())) > 1:
        row["Likelihood"] = own["likelihood"]
    intervals: dict[str, Any] = {"n": between, "Long-term n": long_term}
    intervals |= {"Torque n" if fit.torque else "n_pl": own["n_pl_quantiles"]}
    for name, quantiles in (intervals | {"χ": own["chi_quantiles"]}).items():
        points = (f"{name}, {point}" for point in ("5%", "median", "95%"))
        row |= zip(points, [math.nan] * 3 if quantiles is None else quantiles.tolist(), strict=True)
    if limit := np.nan_to_num(own.get("n_limit", 0)):
        row["n, median"] = f"{'<' if limit > 0 else '>'} {own['n_meas']:g}"
    groups = [str(key) for key in fit.tree["pulsars"].data_vars if str(key).startswith("p_")]
    headings = _OF_THE_NOISE | {key: f"P({unquote(key[2:])})" for key in groups}
    headings |= {"p_first": "P(lower component)", "flags": "Flags"}
    return row | {heading: own[key] for key, heading in headings.items() if key in own}


def _pulsars_table(fit: StoredFit) -> ShownTable:
    pulsars = [fit.pulsar(row) for row in range(len(fit.names))]
    order = np.argsort([-pulsar.row["information"] for pulsar in pulsars], kind="stable")
    every = ShownTable.of_rows("", "", (_pulsar_row(fit, pulsars[row]) for row in order)).columns
    columns = {heading: cells for heading, cells in every.items() if {as_text(cell) for cell in cells} != {"–"}}
    caption = (
        "Every pulsar, the most informative first. n and the long-term n are from its own data alone. Click a name for "
        "its page, or a heading to sort."
    )
    return ShownTable("pulsars", caption, columns, page_links(fit, order))


def population_plots(fit: StoredFit) -> list[Plot]:
    plots = [
        Plot(
            "corner",
            "The posterior of the population's mean and width. Contours enclose 30, 50, 70 and 90%.",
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


def _own_parameters(fit: StoredFit) -> list[str]:
    """Of a law, those that are not the recovery's."""
    return [
        name for name in fit.summary.get("torque_law", {}).get("parameters", fit.intervals) if name in fit.intervals
    ]


def detail_plots(fit: StoredFit) -> list[Plot]:
    plots = [intervals_plot(fit.pulsars)]
    if "mu_1" in fit.summary:
        caption = "The two centres, and the weight of the lower one."
        plots.append(Plot("mixture", caption, partial(fit_figures.marginals, fit, ("mu_1", "mu_2", "weight_1"))))
    elif fit.shape is None and (names := [name for name in _own_parameters(fit) if name not in _DRAWN_ALREADY]):
        plots.append(Plot("parameters", "The model's other parameters.", partial(fit_figures.marginals, fit, names)))
    if "n_pl_true" in fit.pulsars and "chi_true" in fit.pulsars:
        plots.append(
            Plot(
                "errors",
                "ERR = |median − injected| / |injected| for each pulsar.",
                partial(pulsar_figures.errors, fit.pulsars),
            )
        )
    return plots


def residuals_plots(fit: StoredFit) -> list[Plot]:
    caption = "Timing residuals after the cubic fit, from the quietest pulsar to the noisiest."
    return [Plot("residuals", caption, partial(fit_figures.residuals, fit))] if fit.with_toas.size else []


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
        section.tables.append(intervals_table("noise_law", "The scaling law.", law, {}))
    return section


def _checks_section(fit: StoredFit) -> Section:
    section = Section("Checks")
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
    return section


def _glitch_section(fit: StoredFit) -> Section:
    table = glitch_table(fit)
    return Section("Glitches", fit_text.which_index(fit), tables=[table] if table else [])


def _population_section(fit: StoredFit) -> Section:
    """This fit's own posterior, and what it depends on."""
    section = Section("The population", plots=[*population_plots(fit), *detail_plots(fit)])
    if "other_priors" in fit.summary:
        section.tables.append(leaning_table("leaning", fit.summary))
    if len(fit.summary.get("leave_one_out", ())) > 1:
        caption = "The population with each informative pulsar left out in turn, under the same prior on the noise."
        section.plots.append(Plot("leave_one_out", caption, partial(noise_figures.leave_one_out, fit)))
    return section


def _pulsars_section(fit: StoredFit, left_out: Mapping[str, str], catalogue: Catalogue | None) -> Section:
    section = Section("The pulsars", tables=[_pulsars_table(fit), journal.journal_table(fit)])
    if "n_pl_true" in fit.pulsars:  # the paper shows such a table for its simulated pulsars
        section.tables.append(measurements_table(fit.pulsars))
    section.tables += torque.implied_table(fit.torque) if fit.torque else []
    section.tables += overrides_table(fit.summary.get("overrides", {}))
    section.tables += [left_out_table(left_out)] if left_out else []
    if np.isfinite(fit.pulsars["nu_hz"] * fit.pulsars["nudot_hz_s"]).any():  # a quoted index may come without a spin
        caption = (
            "The P–Ṗ diagram, with lines of characteristic age and dipole field. An arrow has the slope 2 − n, for the "
            "long-term index where there is one. Pulsars whose n does not fix a direction have none."
        )
        section.plots.append(Plot("p_pdot", caption, partial(journal.p_pdot, fit, catalogue)))
    section.plots += residuals_plots(fit)
    return section


def fit_report(
    fit: StoredFit,
    failures: Mapping[str, str] | None = None,
    catalogue: Catalogue | None = None,
    laws: Mapping[str, Any] | None = None,
    notes: Sequence[str] = (),
) -> Report:
    """`failures` are the files that could not be measured, with the reasons. `laws` is a comparison of those."""
    summary, left_out = fit.summary, {**(failures or {}), **fit.summary["left_out"]}
    population = _population_section(fit)
    if fit.torque is None:
        answer, lead = fit_text.answer(fit), population.plots.pop(0)
        headline = intervals_table("posterior", "The posterior.", fit.intervals, limits(summary))
    else:
        answer, lead, headline = torque.answer(fit.torque), torque.plot(fit, fit.torque), torque.headline(fit.torque)
    caveats = second_fit_warnings(summary) + describe_misfit(summary.get("misfit"))
    diagnostics = {key: as_text(value) for key, value in summary["diagnostics"].items() if key != "ess"}
    paragraphs, references = methods(fit, left_out)
    paragraphs += [reference.text for reference in references]
    is_mixed = len(summary.get("likelihoods", ())) > 1
    likelihoods = "mixed likelihoods" if is_mixed else f"{summary['likelihood']} likelihood"
    return Report(
        title=f"Braking indices of {summary['pulsars']} pulsars ({likelihoods})",
        answer=[*caveats, *answer, *(comparison.answer(laws) if laws else ())],
        lead=lead,
        above_the_lead=1 + len(caveats),
        warnings=grouped_warnings(summary),
        command=_fit_command(fit.header),
        provenance={"Diagnostics": describe(diagnostics)} | provenance(fit.header),
        headline=headline,
        trust=fit_text.trust(fit, len(left_out)),
        sections=[
            *([comparison.laws_section(laws)] if laws else ()),
            _pulsars_section(fit, left_out, catalogue),
            _glitch_section(fit),
            population,
            _noise_section(fit),
            _checks_section(fit),
            Section("Methods, for a paper", paragraphs),
            notes_section(notes),
        ],
        files={
            "priors.toml": toml_text(fit.header["inputs"]["priors"]),
            "methods.txt": "\n\n".join(paragraphs) + "\n",
            "references.bib": "\n".join(reference.bibtex for reference in references),
        },
        pulsar_pages=partial(pulsar_pages, fit),
    )
