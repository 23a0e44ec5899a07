"""The report that sets the paper's results beside ours."""

import math
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from raybrake.report import fit_figures, study_figures
from raybrake.report.calibration import calibration_plots
from raybrake.report.common import extreme_errors_table, measurements_table, provenance, pulsar_plots
from raybrake.report.fit import detail_plots, population_plots, residuals_plots
from raybrake.report.page import Plot, Report, Section, grouped_warnings
from raybrake.report.study import categories_table, coverage_table, study_plots
from raybrake.report.tables import ShownTable, as_text
from raybrake.store.format import open_store
from raybrake.summary.calibration import estimates, summarise_calibration
from raybrake.summary.paper import INFERRED, Comparison, compare_calibration, compare_study
from raybrake.summary.stored_fit import StoredFit
from raybrake.summary.study import CellSummary, summarise_study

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


class Reproduction(NamedTuple):
    report: Report
    headline: list[dict[str, str]]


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


def _discussion(constants: dict[str, float], cells: dict[tuple[float, str], CellSummary]) -> dict[str, str]:
    cuts = [cell for (_, likelihood), cell in cells.items() if likelihood == "paper"]
    informative = ", ".join(f"{cell.informative_pulsars:.2g}" for cell in cuts)
    widths = ", ".join(f"{cell.width('mu_pl'):.2g}" for cell in cuts)
    paper, calibrated, toa = (cells[0, name] for name in ("paper", "calibrated", "toa"))
    return {
        "C₁ and C₀": (
            f"We find C₁ = {constants['C1']:.3f} for the Appendix B pulsar; the paper gives 0.45, as an average over "
            "pulsars. C₁ falls with γ_ν̈ T, to 0.44 at γ_ν̈ = 1e-7 s⁻¹, which can account for the gap. The paper's "
            f"C₀ = 0.063 matches our Var(S)/A = {constants['C0']:.4f}. It cannot be the ratio of second moments, as "
            f"the text has it: that is {constants['second_moment']:.3f}, and must exceed C₁²."
        ),
        "The scatter of n": (
            f"A cubic fit scatters n with {constants['n_variance_factor']:.2f} times the variance of the paper's "
            f"formula. The formula is right for the two-epoch estimator ({constants['two_epoch_factor']:.2f})."
        ),
        "The number of informative pulsars": (
            "Only pulsars whose n scatters by less than σ_pl say anything of μ_pl. Of 100 pulsars drawn by the paper's "
            f"recipe, then with |ν̇| > 1e-14 and 1e-13 Hz/s, the equivalent of {informative} do. The 90% "
            f"interval on μ_pl is then {widths} wide. The paper's 0.47 needs ten or more, so its one "
            "sample was probably richer in young, quiet pulsars than its recipe usually gives. That would explain "
            "why its intervals are narrower than ours at every M."
        ),
        "The coverage of χ": (
            f"The paper's likelihood covers the true χ {paper.coverage('chi'):.0%} of the time, where 90% is claimed. "
            "It takes the extra scatter of the cubic fit and the white noise for timing noise, and its prior is "
            f"centred far above the injected range. All three push χ up. "
            f"On the same data the calibrated likelihood gives {calibrated.coverage('chi'):.0%}, "
            f"and the TOA likelihood {toa.coverage('chi'):.0%}. The median ERR(χ) falls "
            f"from {paper.median_error('chi'):.2f} to {calibrated.median_error('chi'):.2f} and "
            f"{toa.median_error('chi'):.2f}."
        ),
        "Categories I and II": (
            "With its own likelihood, the paper misses χ more often than we do (30% of pulsars against "
            f"{1 - paper.coverage('chi'):.0%}), and nearly all its misses are in category I. Of ours, "
            f"{paper.mean('category_I'):.0f} in 100 are in category I and {paper.mean('category_II'):.0f} in "
            "category II. No setting that we swept gives its 29 and 2. The paper also writes category I's condition "
            "as n_meas ≳ χs, without taking n_pl off. Counted so, young pulsars move from II to I, which comes closer."
        ),
        "PP curves off the diagonal": (
            "With the truth fixed, as in the paper, even an exact posterior need not give a diagonal. "
            "For the test that it must pass, run: raybrake study sbc --out sbc.zarr"
        ),
        "ΔS_meas": (
            "The paper's bootstrap gives about Δ_TOA/√N, as in our table of example measurements. "
            "The values in the paper's own table are far smaller."
        ),
    }


def reproduction_report(folder: Path, command: str) -> Reproduction:
    calibration = summarise_calibration(folder / "calibration.zarr")
    sizes, kdot, likelihoods = (summarise_study(folder / f"{name}.zarr") for name in ("sizes", "kdot", "likelihoods"))
    rows = list(compare_calibration(calibration, open_store(calibration.url).to_dataset()))
    for study in (sizes, kdot):
        rows += compare_study(study.cells, open_store(study.url).to_dataset())
    reading = summarise_study(folder / "inferred.zarr")
    inferred = {row[:2]: row for row in compare_study(reading.cells, open_store(reading.url).to_dataset())}
    stated = sum(row.agrees for row in rows if row[:2] in inferred)
    fits, kdot_fits = (
        [StoredFit(open_store(example_store(folder, name, cell))) for cell in range(len(study.cells))]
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
    report = Report(
        title="The paper, reproduced",
        answer=[
            f"Of {len(rows)} numbers stated by Vargas, Carlin & Melatos, {sum(row.agrees for row in rows)} lie inside "
            "the middle 90% of our realizations.",
            f"That is with the recipe as stated. Of the {len(inferred)} numbers on the three sizes, {stated} agree. "
            f"With |ν̇| > {INFERRED['nudot_min']:g} Hz/s and TOA errors of {INFERRED['toa_err_us']} µs at "
            f"random epochs, "
            f"{sum(row.agrees for row in inferred.values())} do. The paper does not state these settings: they are "
            "inferred from its results, so that agreement is no independent test. Its columns are marked Inferred.",
            "The paper quotes one realization of each test, so about one number in ten should fall outside by chance. "
            "Figures of a single fit show our first realization, with M = 100 unless they say otherwise.",
        ],
        warnings=grouped_warnings({"warnings": warnings}),
        command=command,
        provenance=provenance(sizes.header),
        headline=_table(
            "headline", "The main results. The table of all of them is below the figures.", headline, inferred
        ),
    )
    plots = [
        *population_plots(example),
        *pulsar_plots(example.pulsars)[:1],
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
        coverage_table(sizes.cells),
        coverage_table(kdot.cells, "kdot_coverage"),
        coverage_table(likelihoods.cells, "likelihoods"),
        categories_table(sizes.cells),
        extreme_errors_table({f"M = {fit.summary['pulsars']}": fit.pulsars for fit in fits}),
        measurements_table(example.pulsars),
    ]
    report.sections = [
        Section("Where we differ from the paper, and why", topics=_discussion(estimates(calibration.pooled), by_cut)),
        Section("Figures", plots=plots),
        Section("Tables", tables=tables),
    ]
    brief = [
        {"quantity": f"{row.case}: {row.quantity}", "paper": as_text(row.paper)}
        | {"raybrake": _range_text(row), "inferred recipe": _range_text(inferred.get(row[:2]))}
        for row in headline
    ]
    return Reproduction(report, brief)
