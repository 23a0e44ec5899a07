"""The report that sets the paper's results beside ours."""

import math
from functools import partial
from pathlib import Path
from typing import Any

from raybrake.results.calibration.page import calibration_plots
from raybrake.results.calibration.tally import estimates, tally_calibration
from raybrake.results.fit import figures as fit_figures
from raybrake.results.fit.page import detail_plots, population_plots, residuals_plots
from raybrake.results.fit.pulsar_figures import extreme_errors_table, measurements_table, pulsar_plots
from raybrake.results.fit.stored import StoredFit
from raybrake.results.page.prose import prose
from raybrake.results.page.report import Plot, Report, Section, grouped_warnings, provenance
from raybrake.results.page.tables import ShownTable
from raybrake.results.reproduction.paper import INFERRED, Comparison, compare_calibration, compare_study
from raybrake.results.reproduction.summary import ReproductionSummary, answer
from raybrake.results.study import figures as study_figures
from raybrake.results.study.page import categories_table, study_plots
from raybrake.results.study.summary import coverage_table
from raybrake.results.study.tally import CellTally, tally_study
from raybrake.results.values import as_text
from raybrake.store.format import open_fit, open_store

_HEADLINE = (
    ("Appendix B", "C₀ = Var(S)/A"),
    ("Appendix B", "C₁ = ⟨S⟩/√A"),
    ("Appendix B", "Var(n)/χ²s², cubic fit"),
    ("M = 100", "median of μ_pl"),
    ("M = 100", "μ_pl, 95% point less median"),
    ("M = 100", "median of σ_pl"),
    ("M = 100", "n_pl inside its 90% interval (%)"),
    ("M = 100", "χ inside its 90% interval (%)"),
    ("K̇ ≠ 0, wide priors", "median of σ_pl"),
)


def example_store(folder: Path, study: str, cell: int) -> Path:
    return folder / f"{study}-example-{cell}.zarr"


def _range_text(row: Comparison | None) -> str:
    return f"{as_text(row.median)} ({as_text(row.low)} to {as_text(row.high)})" if row else ""


def _inferred_columns(row: Comparison | None) -> dict[str, Any]:
    if row is None:
        return dict.fromkeys(("Inferred: median", "Inferred: 5%", "Inferred: 95%"), math.nan) | {
            "Inferred: paper inside": ""
        }
    ranges = {"Inferred: median": row.median, "Inferred: 5%": row.low, "Inferred: 95%": row.high}
    return ranges | {"Inferred: paper inside": "yes" if row.agrees else "no"}


def _table(name: str, caption: str, rows: list[Comparison], inferred: dict[tuple[str, str], Comparison]) -> ShownTable:
    return ShownTable.of_rows(
        name,
        caption,
        (
            {"Case": row.case, "Quantity": row.quantity, "Paper": float(row.paper), "Our first": row.first}
            | {"Our median": row.median, "5%": row.low, "95%": row.high, "Paper inside": "yes" if row.agrees else "no"}
            | _inferred_columns(inferred.get(row[:2]))
            for row in rows
        ),
    )


def _discussion(constants: dict[str, float], cells: dict[tuple[float, str], CellTally]) -> dict[str, str]:
    cuts = [cell for (_, likelihood), cell in cells.items() if likelihood == "paper"]
    informative, widths = [cell.informative_pulsars for cell in cuts], [cell.width("mu_pl") for cell in cuts]
    likelihoods = (cells[0, name] for name in ("paper", "calibrated", "toa"))
    paragraphs = prose("reproduction/text", "discussion", constants, informative, widths, *likelihoods)
    return dict(zip(paragraphs[::2], paragraphs[1::2], strict=True))


def reproduction_report(folder: Path, command: str) -> tuple[ReproductionSummary, Report]:
    calibration = tally_calibration(folder / "calibration.zarr")
    sizes, kdot, likelihoods = (tally_study(folder / f"{name}.zarr") for name in ("sizes", "kdot", "likelihoods"))
    rows = list(compare_calibration(calibration, open_store(calibration.url).to_dataset()))
    for study in (sizes, kdot):
        rows += compare_study(study.cells, open_store(study.url).to_dataset())
    reading = tally_study(folder / "inferred.zarr")
    inferred = {row[:2]: row for row in compare_study(reading.cells, open_store(reading.url).to_dataset())}
    stated = sum(row.agrees for row in rows if row[:2] in inferred)
    fits, kdot_fits = (
        [StoredFit(open_fit(example_store(folder, name, cell))) for cell in range(len(study.cells))]
        for name, study in (("sizes", sizes), ("kdot", kdot))
    )
    example, count = fits[1], sizes.header["spec"]["realizations"]
    headline = [row for row in rows if row[:2] in _HEADLINE]
    by_cut = {(cell.settings["nudot_min"], cell.settings["likelihood"]): cell for cell in likelihoods.cells}
    warnings = list(dict.fromkeys(sizes.warnings() + kdot.warnings() + likelihoods.warnings()))
    if count < 100:
        warnings.append(
            f"This quick run has {count} realizations of each size, so its ranges are too narrow to judge by."
        )
    counts = (
        len(rows),
        sum(row.agrees for row in rows),
        len(inferred),
        stated,
        sum(row.agrees for row in inferred.values()),
    )
    brief = [
        {"quantity": f"{row.case}: {row.quantity}", "paper": as_text(row.paper)}
        | {"raybrake": _range_text(row), "inferred recipe": _range_text(inferred.get(row[:2]))}
        for row in headline
    ]
    paragraphs = prose("reproduction/text", "answer", *counts, INFERRED)
    summary = ReproductionSummary(kind="reproduction", answer=paragraphs, headline=brief, warnings=warnings)
    report = Report(
        "The paper, reproduced", answer(summary), grouped_warnings(warnings), command, provenance(sizes.header)
    )
    plots = [
        *population_plots(example),
        *pulsar_plots(example.table)[:1],
        *detail_plots(example),
        *residuals_plots(example),
        Plot(
            "sizes",
            "The posterior and its predictive check for each size of population.",
            partial(fit_figures.sizes, fits),
        ),
        *study_plots(sizes.cells),
        Plot(
            "likelihoods",
            "The likelihoods on the same data, for each cut on |ν̇| in Hz/s.",
            partial(study_figures.likelihoods, likelihoods.cells),
        ),
        *(
            Plot(f"kdot_{limit}", f"K̇ ≠ 0, with μ_pl uniform between ±{limit}.", partial(fit_figures.corner, fit))
            for limit, fit in zip((150, 1000), kdot_fits, strict=True)
        ),
        *calibration_plots(calibration),
    ]
    tables = [
        _table("comparison", "Every number that the paper states, and our spread over realizations.", rows, inferred),
        coverage_table(sizes.summary()),
        coverage_table(kdot.summary(), "kdot_coverage"),
        coverage_table(likelihoods.summary(), "likelihoods"),
        categories_table(sizes.cells),
        extreme_errors_table({f"M = {fit.summary.pulsars}": fit.table for fit in fits}),
        measurements_table(example.table),
    ]
    report.sections = [
        Section("Where we differ from the paper, and why", topics=_discussion(estimates(calibration.pooled), by_cut)),
        Section("Figures", plots=plots),
        Section("Tables", tables=tables),
    ]
    return summary, report
