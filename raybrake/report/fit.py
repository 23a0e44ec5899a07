"""The report of a fit."""

import shlex
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from raybrake.files.settings import toml_text
from raybrake.inference.checks import OLD_WIDTH, describe_old_pulsars
from raybrake.inference.model import Method
from raybrake.population.selection import Selection
from raybrake.report import fit_figures, fit_text, noise_figures, pulsar_figures
from raybrake.report.common import NAMES, measurements_table, provenance, pulsar_plots
from raybrake.report.page import Plot, Report, Section
from raybrake.report.pulsar_pages import interval_text, page_files, pulsar_pages
from raybrake.report.tables import Table, as_text
from raybrake.summary.reduce import describe
from raybrake.summary.stored_fit import StoredFit


def _pulsars_table(fit: StoredFit) -> Table:
    order, files = np.argsort(-fit.pulsars["information"].values, kind="stable"), page_files(fit)
    ranked = fit.pulsars.isel(pulsar=order)
    headings = {"pulsar": "Pulsar", "information": "σ²/(σ²+v)", "n_meas": "n_meas", "n_meas_sd": "√v"}
    columns = {heading: ranked[key].values.tolist() for key, heading in headings.items()}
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
    optional = {"p_secular": "P(secular)", "p_first": "P(lower component)", "flags": "Flags"}
    columns |= {heading: ranked[key].values.tolist() for key, heading in optional.items() if key in ranked}
    caption = (
        "Every pulsar, the most informative first. v is the variance of its measured n. Click a name for its "
        "page, or a heading to sort."
    )
    return Table(
        "pulsars", caption, columns, [f"pulsars/{files[row]}" if row in files else None for row in order.tolist()]
    )


def _intervals_table(name: str, caption: str, intervals: Mapping[str, Any]) -> Table:
    rows = (
        {"Parameter": NAMES[key], "5%": row["q05"], "Median": row["median"], "95%": row["q95"]}
        for key, row in intervals.items()
    )
    return Table.of_rows(name, caption, rows)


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


def _noise_section(fit: StoredFit) -> Section:
    caption = "The amplitude of the timing noise across the P–Ṗ plane."
    section = Section(
        "The timing noise",
        fit_text.noise_law(fit),
        [Plot("noise_plane", caption, partial(noise_figures.noise_plane, fit))],
    )
    if law := fit.summary.get("noise_population"):
        caption = "The noise's scaling law, and each pulsar's amplitude under it, with 90% intervals."
        section.plots.append(Plot("noise_law", caption, partial(noise_figures.noise_law, fit)))
        section.tables.append(_intervals_table("noise_law", "The scaling law.", law))
    return section


def _checks_section(fit: StoredFit) -> Section:
    section = Section("Checks")
    if check := fit.summary.get("old_pulsars"):
        section.paragraphs.append(
            f"A pulsar counts as old if its own 90% interval on n is wider than {OLD_WIDTH:.0f} and it "
            f"shows no glitch. " + describe_old_pulsars(check)
        )
        caption = (
            "The test on old pulsars. A curve above the band means intervals that are too wide, and below it "
            "too narrow."
        )
        section.plots.append(Plot("old_pulsars", caption, partial(noise_figures.old_pulsars, fit)))
    if len(fit.summary.get("leave_one_out", ())) > 1:
        caption = (
            "The population with each informative pulsar left out in turn, by quadrature and with the same "
            "prior on the noise."
        )
        section.plots.append(Plot("leave_one_out", caption, partial(noise_figures.leave_one_out, fit)))
    return section


def _glitch_section(fit: StoredFit) -> Section:
    section, rows = Section("Glitches", fit_text.which_index(fit)), []
    for pulsar in map(fit.pulsar, range(fit.summary["pulsars"]) if fit.noise is not None else ()):
        if pulsar.glitches:
            listed = sum(bool(np.isnan(log_bayes)) for _, log_bayes in pulsar.glitches)
            row = {"Pulsar": pulsar.name, "Listed": listed, "Unlisted": len(pulsar.glitches) - listed}
            for name, heading in (("n", "n between glitches"), ("n_long_term", "n long-term")):
                row[heading] = interval_text([pulsar.row[f"{name}_{point}"] for point in ("q05", "median", "q95")])
            best = {"ln B": "log_bayes_glitch", "MJD": "glitch_mjd", "Δν/ν": "glitch_size"}
            rows.append(row | {key: pulsar.row[name] if row["Unlisted"] else None for key, name in best.items()})
    if rows:
        caption = "Pulsars with a glitch, each on its own. The last columns are for the best unlisted one."
        section.tables.append(Table.of_rows("glitches", caption, rows))
    return section


def fit_report(fit: StoredFit, failures: Mapping[str, str] | None = None) -> Report:
    """`failures` are the files that could not be measured, with the reasons."""
    summary, tables = fit.summary, [_pulsars_table(fit), measurements_table(fit.pulsars)]
    if left_out := {**(failures or {}), **summary["left_out"]}:
        rows = (
            {"Pulsar": name.rpartition("/")[2], "Reason": reason.removeprefix(f"{name}: ")}
            for name, reason in left_out.items()
        )
        tables.append(Table.of_rows("left_out", "Pulsars left out.", rows))
    diagnostics = {key: as_text(value) for key, value in summary["diagnostics"].items() if key != "ess"}
    return Report(
        f"Braking indices of {summary['pulsars']} pulsars ({summary['likelihood']} likelihood)",
        fit_text.answer(fit),
        summary["warnings"],
        _fit_command(fit.header["spec"]),
        {"Diagnostics": describe(diagnostics)} | provenance(fit.header),
        _intervals_table("posterior", "The posterior.", {name: summary[name] for name in NAMES if name in summary}),
        fit_text.trust(fit, len(left_out)),
        [
            Section("The population", plots=population_plots(fit)),
            Section("The pulsars", plots=detail_plots(fit), tables=tables),
            _noise_section(fit),
            _glitch_section(fit),
            _checks_section(fit),
            Section("Methods, for a paper", fit_text.methods(fit)),
        ],
        {"priors.toml": toml_text(fit.header["inputs"]["priors"])},
        partial(pulsar_pages, fit),
    )
