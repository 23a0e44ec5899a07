"""The report of a PP study."""

from functools import partial
from typing import Any

from raybrake.files.settings import toml_text
from raybrake.results.fit.pulsar_figures import extreme_errors_table, measurements_table, pulsar_plots
from raybrake.results.page.prose import label
from raybrake.results.page.report import Plot, Report, Section, grouped_warnings, provenance
from raybrake.results.page.tables import ShownTable
from raybrake.results.study import figures, trends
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


def study_plots(cells: list[CellTally], *, is_the_papers: bool = True) -> list[Plot]:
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
    if is_the_papers:
        caption = "ERR of every pulsar of every realization." + first(_LINES)
        plots.append(Plot("all_errors", caption, partial(figures.errors, cells[:_LINES])))
    for key, name, caption in (
        (
            "pulsars",
            "precision",
            "Precision against the population's size: the median and the middle 68% of realizations.",
        ),
        ("likelihood", "likelihoods", "The likelihoods on the same simulated data."),
    ):
        if key in cells[0].swept and (is_the_papers or key == "pulsars"):
            lines = list(grouped(cells, key).values())
            shown = [cell for line in lines[:_LINES] for cell in line]
            if len(lines) > _LINES:
                caption += f" The first {_LINES} of {len(lines)} lines are drawn."
            plots.append(Plot(name, caption, partial(getattr(figures, name), shown)))
    return plots


def _parameters_table(summary: StudySummary) -> ShownTable:
    rows: list[dict[str, Any]] = []
    for cell in (cell for cell in summary.cells if cell.done):
        case: dict[str, Any] = {"Case": describe(summary.swept_in(cell))}
        for name, share in cell.coverage90.items():
            scores = {
                "Covered (%)": 100 * share,
                "p": cell.uniformity_p[name],
                "Contraction": cell.contraction.get(name),
            }
            rows.append(case | {"Quantity": label(name)} | scores)
        if cell.data_p is not None:
            rows.append(case | {"Quantity": "the fit to the data", "p": cell.data_p})
    caption = (
        "Every quantity that is scored. p is that of the test that its ranks are uniform, and is never below 1e-4. The "
        "contraction is 0 for a posterior that is as wide as its prior, and 1 for a point."
    )
    return ShownTable.of_rows("uniformity", caption, rows)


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
    store, plots, tables = open_store(study.url).to_dataset(), list[Plot](), list[ShownTable]()
    if len(cells) > 1 and cells[0].parameters:
        name = label(trends.headline(cells))
        caption = f"How {name} fares along each swept setting. The bars are Monte Carlo errors, of one sigma."
        report.lead = Plot("sweep", caption, partial(trends.along_the_axes, cells))
        if len(summary.swept) == len(cells[0].index) == 2:
            plots.append(Plot("heat_map", "The same over both settings.", partial(trends.heat_maps, cells)))
        if (paired := trends.paired_table(cells, store)).columns:
            tables.append(paired)
    plots += study_plots(cells, is_the_papers=summary.is_the_papers)
    tables.append(_parameters_table(summary))
    if summary.is_the_papers:
        tables.append(categories_table(cells))
    if "n_meas" in store:  # the pulsars were kept
        examples = {cell.label: first_realization(store, cell) for cell in cells[:_PANELS]}
        plots += pulsar_plots(examples[cells[0].label], " of the first realization")
        tables += [extreme_errors_table(examples)] if summary.is_the_papers else []
        tables.append(measurements_table(examples[cells[0].label]))
    report.sections = [Section("Figures", plots=plots), Section("Tables", tables=tables)]
    return report
