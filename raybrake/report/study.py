"""The report of a PP study."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from raybrake.files.settings import toml_text
from raybrake.report import study_figures
from raybrake.report.common import extreme_errors_table, label, measurements_table, provenance, pulsar_plots
from raybrake.report.page import Plot, Report, Section, grouped_warnings
from raybrake.report.tables import ShownTable
from raybrake.summary.pulsars import first_realization
from raybrake.summary.study import PARAMETERS, CellSummary, StudySummary, grouped, is_own

_PANELS, _LINES = 12, 6


def _misfits(cell: CellSummary) -> dict[str, Any]:
    return {"Fail the check of fit (%)": 100 * cell.mean("misfit")} if "misfit" in cell.tally else {}


def _own_coverage(cell: CellSummary) -> dict[str, Any]:
    row = cell.swept | {"Done": cell.tally["done"], "Failed": cell.tally["failed"]}
    row |= {f"{label(key)} (%)": 100 * cell.coverage(key) for key in cell.parameters}
    return row | {f"90% width of {label(key)}": cell.width(key) for key in cell.parameters} | _misfits(cell)


def coverage_table(cells: list[CellSummary], name: str = "coverage") -> ShownTable:
    rows = (
        _own_coverage(cell)
        if is_own(cell.settings)
        else cell.swept
        | {"Done": cell.tally["done"], "Failed": cell.tally["failed"]}
        | {f"{label(key)} (%)": 100 * cell.coverage(key) for key in dict.fromkeys((*PARAMETERS, *cell.parameters))}
        | {"Informative pulsars": cell.informative_pulsars, "90% width of μ_pl": cell.width("mu_pl")}
        | {"Median ERR(χ)": cell.median_error("chi")}
        | ({"Trend favoured (%)": 100 * cell.mean("trend_favoured")} if "trend_favoured" in cell.tally else {})
        | ({"Favoured over one Gaussian (%)": 100 * cell.mean("favoured")} if "favoured" in cell.tally else {})
        | _misfits(cell)
        for cell in cells
    )
    return ShownTable.of_rows(name, "The share of truths inside their 90% interval, and the typical precision.", rows)


def physics_table(cells: list[CellSummary]) -> ShownTable:
    rows = (
        cell.swept
        | {"Samples": cell.tally["done"]}
        | {f"{label(key)} covered (%)": 100 * cell.coverage(key) for key in ("mu_pl", "sigma_pl")}
        | {"90% width of μ_pl": cell.width("mu_pl")}
        for cell in cells
    )
    return ShownTable.of_rows("physics", "Whether this sample's answer survives each kind of physics.", rows)


def preference_table(cases: list[dict[str, Any]]) -> ShownTable:
    rows = (
        case["settings"]
        | {"Samples": case["samples"]}
        | {f"{model} preferred (%)": 100 * share for model, share in case["shares"].items()}
        | ({"A wrong one, by ln B over 3 (%)": 100 * case["strongly_wrong"]} if "strongly_wrong" in case else {})
        for case in cases
    )
    return ShownTable.of_rows("preferred", "How often each model has the highest evidence.", rows)


def categories_table(cells: list[CellSummary]) -> ShownTable:
    rows = (
        {"Case": cell.label, "Category I": cell.mean("category_I"), "Category II": cell.mean("category_II")}
        for cell in cells
    )
    caption = "Pulsars in each realization whose χ misses its 90% interval. In category I, n_meas is over χs from n_pl."
    return ShownTable.of_rows("categories", caption, rows)


def study_plots(cells: list[CellSummary]) -> list[Plot]:
    def first(count: int) -> str:
        return f" The first {count} of {len(cells)} cells are drawn." if len(cells) > count else ""

    pp = "PP plots, with bands that hold point by point. What each pulsar has is scored for one in each realization."
    ranks = "The ranks of the truths. With truths from the prior, 95% of correct curves stay wholly inside the band."
    plots = [
        Plot("pp", pp + first(_PANELS), partial(study_figures.pp, cells[:_PANELS])),
        Plot("rank_ecdf", ranks + first(_PANELS), partial(study_figures.rank_ecdf, cells[:_PANELS])),
    ]
    if is_own(cells[0].settings):
        return plots
    plots += [
        Plot(
            "all_errors",
            "ERR of every pulsar of every realization." + first(_LINES),
            partial(study_figures.errors, cells[:_LINES]),
        ),
    ]
    for key, name, caption in (
        (
            "pulsars",
            "precision",
            "Precision against the population's size: the median and the middle 68% of realizations.",
        ),
        ("likelihood", "likelihoods", "The likelihoods on the same simulated data."),
    ):
        if key in cells[0].swept:
            lines = list(grouped(cells, key).values())
            shown = [cell for line in lines[:_LINES] for cell in line]
            if len(lines) > _LINES:
                caption += f" The first {_LINES} of {len(lines)} lines are drawn."
            plots.append(Plot(name, caption, partial(getattr(study_figures, name), shown)))
    return plots


def study_report(summary: StudySummary, store: xr.Dataset) -> Report:
    cells = [cell for cell in summary.cells if cell.tally["done"]]
    command = "raybrake study spec.toml --out study.zarr"
    files = {"spec.toml": toml_text(summary.header["spec"])}
    report = Report(
        "PP study",
        ["No fit is stored yet."],
        grouped_warnings({"warnings": summary.warnings()}),
        command,
        provenance(summary.header),
        files=files,
    )
    report.headline = coverage_table(summary.cells)
    figures, tables = report.sections = [Section("Figures"), Section("Tables")]
    if failures := summary.failures():
        tables.tables.append(ShownTable.of_rows("failures", "The first failed fits.", failures))
    if not cells:
        return report
    spans = []
    own = is_own(summary.header["spec"])
    for name in dict.fromkeys(name for cell in cells for name in cell.parameters if own or name in PARAMETERS):
        shares = [100 * cell.coverage(name) for cell in cells if name in cell.parameters]
        spans.append(
            f"{label(name)} in {'–'.join(dict.fromkeys(f'{x:.0f}' for x in (np.min(shares), np.max(shares))))}%"
        )
    done = sum(cell.tally["done"] for cell in cells)
    report.answer = [f"Over {done:,} fits, the 90% intervals cover the true {', '.join(spans)} of cases."]
    judged = (cell for cell in cells if "verdict" in cell.to_dict())
    verdicts = [(f"{cell.label}: " if cell.swept else "") + cell.to_dict()["verdict"]["text"] for cell in judged]
    if own:
        report.answer += verdicts[:_PANELS]
    elif summary.header["spec"].get("like"):
        report.title, report.answer = "Can the fit be trusted?", verdicts
        if "physics" in cells[0].swept:
            report.headline = physics_table(cells)
            tables.tables.append(coverage_table(summary.cells))
        report.answer.append(
            "Each sample has the fit's own pulsars, epochs, errors, noise and glitches, and truths near its posterior. "
            "So this tests the method on such a sample, and not whether real pulsars have other kinds of noise."
        )
    elif any(cell.settings["truth"] == "fixed" for cell in cells):
        report.answer.append(
            "With a fixed truth, even an exact posterior need not give 90%. Only truths from the prior must."
        )
    if summary.preferred:
        tables.tables.append(report.headline)
        report.headline = preference_table(summary.preferred)
    p_values = (
        {"Case": cell.label} | {label(key): p for key, p in cell.to_dict()["uniformity_p"].items()} for cell in cells
    )
    caption = "p-values of the test that the ranks are uniform. They are never below 1e-4."
    figures.plots = study_plots(cells)
    tables.tables += [ShownTable.of_rows("uniformity", caption, p_values), *([] if own else [categories_table(cells)])]
    if "n_meas" in store:  # the pulsars were kept
        examples = {cell.label: first_realization(store, cell) for cell in cells[:_PANELS]}
        figures.plots += pulsar_plots(examples[cells[0].label], " of the first realization")
        tables.tables += [extreme_errors_table(examples), measurements_table(examples[cells[0].label])]
    return report
