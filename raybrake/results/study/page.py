"""The report of a PP study."""

from functools import partial

from raybrake.files.settings import toml_text
from raybrake.results.fit.pulsar_figures import extreme_errors_table, measurements_table, pulsar_plots
from raybrake.results.page.prose import label
from raybrake.results.page.report import Plot, Report, Section, grouped_warnings, provenance
from raybrake.results.page.tables import ShownTable
from raybrake.results.study import figures
from raybrake.results.study.realizations import first_realization
from raybrake.results.study.summary import StudySummary, answer
from raybrake.results.study.tally import CellTally, StudyTally, grouped, has_user_code
from raybrake.results.tallies import describe
from raybrake.store.format import open_store

_PANELS, _LINES = 12, 6


def categories_table(cells: list[CellTally]) -> ShownTable:
    rows = (
        {"Case": cell.label, "Category I": cell.mean("category_I"), "Category II": cell.mean("category_II")}
        for cell in cells
    )
    caption = "Pulsars in each realization whose χ misses its 90% interval. In category I, n_meas is over χs from n_pl."
    return ShownTable.of_rows("categories", caption, rows)


def study_plots(cells: list[CellTally]) -> list[Plot]:
    def first(count: int) -> str:
        return f" The first {count} of {len(cells)} cells are drawn." if len(cells) > count else ""

    pp = "PP plots, with bands that hold point by point. What each pulsar has is scored for one in each realization."
    ranks = "The ranks of the truths. With truths from the prior, 95% of correct curves stay wholly inside the band."
    plots = [
        Plot("pp", pp + first(_PANELS), partial(figures.pp, cells[:_PANELS])),
        Plot("rank_ecdf", ranks + first(_PANELS), partial(figures.rank_ecdf, cells[:_PANELS])),
    ]
    if has_user_code(cells[0].settings):
        return plots
    plots += [
        Plot(
            "all_errors",
            "ERR of every pulsar of every realization." + first(_LINES),
            partial(figures.errors, cells[:_LINES]),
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
            plots.append(Plot(name, caption, partial(getattr(figures, name), shown)))
    return plots


def study_report(study: StudyTally, summary: StudySummary) -> Report:
    report = Report(
        title="Can the fit be trusted?" if summary.simulator == "like" else "PP study",
        answer=answer(summary),
        warnings=grouped_warnings(summary.warnings),
        command="raybrake study spec.toml --out study.zarr",
        provenance=provenance(study.header),
        files={"spec.toml": toml_text(study.header["spec"])},
    )
    if not (cells := [cell for cell in study.cells if cell.tally["done"]]):
        return report
    p_values = [
        {"Case": describe(summary.swept_in(cell))} | {label(key): p for key, p in cell.uniformity_p.items()}
        for cell in summary.cells
        if cell.done
    ]
    caption = "p-values of the test that the ranks are uniform. They are never below 1e-4."
    plots, tables = study_plots(cells), [ShownTable.of_rows("uniformity", caption, p_values)]
    if summary.simulator != "user":
        tables.append(categories_table(cells))
    if "n_meas" in (store := open_store(study.url).to_dataset()):  # the pulsars were kept
        examples = {cell.label: first_realization(store, cell) for cell in cells[:_PANELS]}
        plots += pulsar_plots(examples[cells[0].label], " of the first realization")
        tables += [extreme_errors_table(examples), measurements_table(examples[cells[0].label])]
    report.sections = [Section("Figures", plots=plots), Section("Tables", tables=tables)]
    return report
