"""How often a study's intervals cover the truth."""

import pandas as pd

from raybrake.population.population import SUMMARIES
from raybrake.results.page.prose import Answer, label, prose
from raybrake.results.page.tables import ShownTable
from raybrake.results.study.summary import Preference, StudySummary
from raybrake.results.study.tally import MAIN_PARAMETERS
from raybrake.results.tallies import describe

_SHARES = {
    "trend_favoured": "Trend favoured (%)",
    "favoured": "Favoured over one Gaussian (%)",
    "misfit": "Fail the check of fit (%)",
}


def coverage_table(study: StudySummary, name: str = "coverage") -> ShownTable:
    rows = []
    for number, cell in enumerate(study.cells):
        row = {"Cell": number, **study.swept_in(cell), "Done": cell.done, "Failed": cell.failed}
        row |= {f"{label(key)} (%)": 100 * share for key, share in cell.coverage90.items()}
        if study.simulator == "user":
            row |= {f"90% width of {label(key)}": width for key, width in cell.median_width90.items()}
        else:
            row["Informative pulsars"] = cell.informative_pulsars
            row["90% width of μ_pl"] = cell.median_width90["mu_pl"]
            row["Median ERR(χ)"] = cell.median_err["chi"]
        row |= {heading: 100 * share for key, heading in _SHARES.items() if (share := getattr(cell, key)) is not None}
        rows.append(row)
    return ShownTable.of_rows(name, "The share of truths inside their 90% interval, and the typical precision.", rows)


def _physics_table(study: StudySummary) -> ShownTable:
    rows = []
    for cell in study.cells:
        covered = {f"{label(key)} covered (%)": 100 * cell.coverage90[key] for key in SUMMARIES}
        rows.append(
            {**study.swept_in(cell), "Samples": cell.done, **covered, "90% width of μ_pl": cell.median_width90["mu_pl"]}
        )
    return ShownTable.of_rows("physics", "Whether this sample's answer survives each kind of physics.", rows)


def _preference_table(cases: list[Preference]) -> ShownTable:
    rows = []
    for case in cases:
        row = case.settings | {"Samples": case.samples}
        row |= {f"{model} preferred (%)": 100 * share for model, share in case.shares.items()}
        if case.strongly_wrong is not None:
            row["A wrong one, by ln B over 3 (%)"] = 100 * case.strongly_wrong
        rows.append(row)
    return ShownTable.of_rows("preferred", "How often each model has the highest evidence.", rows)


def answer(study: StudySummary) -> Answer:
    percents = 100 * pd.DataFrame([cell.coverage90 for cell in study.cells]).dropna(axis=1, how="all")
    ranges = {
        name: "–".join(dict.fromkeys(f"{end:.0f}" for end in (column.min(), column.max())))
        for name, column in percents.items()
        if study.simulator == "user" or name in MAIN_PARAMETERS
    }
    verdicts = [
        f"{describe(study.swept_in(cell))}: {cell.verdict.text}" if study.swept else cell.verdict.text
        for cell in study.cells
        if cell.verdict
    ]
    tables = [_preference_table(study.preferred)] if study.preferred else []
    if study.simulator == "like" and "physics" in study.swept:
        tables.append(_physics_table(study))
    tables.append(coverage_table(study))
    if study.failures:
        tables.append(ShownTable.of_rows("failures", "The first failed fits.", map(dict, study.failures)))
    done = sum(cell.done for cell in study.cells)
    return Answer(prose("study/text", "answer", study, done, ranges, verdicts), tables)
