"""What `raybrake study --json` prints, and how often its intervals cover the truth in words."""

from typing import Any, Literal

import pandas as pd

from raybrake.population.population import SUMMARIES
from raybrake.results.page.prose import Answer, label, prose
from raybrake.results.page.tables import ShownTable
from raybrake.results.tallies import describe
from raybrake.results.values import Number, Result

MAIN_PARAMETERS = ("mu_pl", "sigma_pl", "n_pl", "chi")
_SHARES = {
    "trend_favoured": "Trend favoured (%)",
    "favoured": "Favoured over one Gaussian (%)",
    "misfit": "Fail the check of fit (%)",
}


class Verdict(Result):
    """The outcome in words. `trusted` is None where it is undecided."""

    trusted: bool | None
    too_narrow: list[str]
    text: str


class CellSummary(Result):
    """`favoured` is the share of fits that strongly favour the model over one Gaussian.

    `informative_coverage90` is that of n_pl for each sample's most precise pulsar. `data_p` tests the ranks of the fit
    to the data for uniformity, and `metrics` are the means of the user's.
    """

    settings: dict[str, Any]
    realizations: int
    done: int
    failed: int
    unconverged: int
    coverage90: dict[str, Number]
    uniformity_p: dict[str, Number]
    median_err: dict[str, Number]
    median_width90: dict[str, Number]
    median_bias: dict[str, Number]
    contraction: dict[str, Number]
    informative_pulsars: Number
    informative_coverage90: float | None = None
    data_p: float | None = None
    metrics: dict[str, Number] = {}
    outcome: Literal["pass", "fail", "undecided"] | None = None
    more_fits: int | None = None
    misfit: float | None = None
    trend_favoured: float | None = None
    favoured: float | None = None
    median_log_bayes_factor: float | None = None
    verdict: Verdict | None = None


class Preference(Result):
    """The share of samples in which each model is best, and in which one strongly beats the true one."""

    settings: dict[str, Any]
    samples: int
    shares: dict[str, float]
    strongly_wrong: float | None = None


class FailedFit(Result):
    cell: int
    realization: int
    seed: int
    reason: str


class StudySummary(Result):
    """`simulator` says what made the data. `swept` are the settings that tell the cells apart."""

    kind: Literal["study"]
    store: str
    simulator: Literal["recipe", "like", "user"]
    swept: list[str]
    cells: list[CellSummary]
    cpu_hours: float
    preferred: list[Preference] = []
    failures: list[FailedFit]
    warnings: list[str]

    @property
    def is_the_papers(self) -> bool:
        """Whether it is like the paper's studies, which quote ERR and categories of pulsars."""
        settings = [cell.settings for cell in self.cells]
        return self.simulator == "recipe" and any(
            (each["likelihood"], each["truth"]) == ("paper", "fixed") for each in settings
        )

    def swept_in(self, cell: CellSummary) -> dict[str, Any]:
        return {key: cell.settings[key] for key in self.swept}


def coverage_table(study: StudySummary, name: str = "coverage") -> ShownTable:
    rows = []
    for number, cell in enumerate(study.cells):
        row = {"Cell": number, **study.swept_in(cell), "Done": cell.done, "Failed": cell.failed}
        row |= {"Outcome": cell.outcome} if cell.outcome else {}
        shown = (key for key in cell.coverage90 if study.simulator == "user" or key in MAIN_PARAMETERS)
        row |= {f"{label(key)} (%)": 100 * cell.coverage90[key] for key in shown}
        if cell.informative_coverage90 is not None:
            row["Most precise n_pl (%)"] = 100 * cell.informative_coverage90
        if study.simulator == "user":
            row |= {f"90% width of {label(key)}": width for key, width in cell.median_width90.items()}
        else:
            row["Informative pulsars"] = cell.informative_pulsars
            row["90% width of μ_pl"] = cell.median_width90["mu_pl"]
            row |= {"Median ERR(χ)": cell.median_err["chi"]} if study.is_the_papers else {}
        row |= {f"Mean {name}": mean for name, mean in cell.metrics.items()}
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
    worst_first = sorted(study.cells, key=lambda cell: ("fail", "undecided", "pass", None).index(cell.outcome))
    verdicts = [
        f"{describe(study.swept_in(cell))}: {cell.verdict.text}" if study.swept else cell.verdict.text
        for cell in worst_first
        if cell.verdict and cell.done
    ]
    tables = [_preference_table(study.preferred)] if study.preferred else []
    if study.simulator == "like" and "physics" in study.swept:
        tables.append(_physics_table(study))
    tables.append(coverage_table(study))
    if study.failures:
        tables.append(ShownTable.of_rows("failures", "The first failed fits.", map(dict, study.failures)))
    done = sum(cell.done for cell in study.cells)
    return Answer(prose("study/text", "answer", study, done, ranges, verdicts), tables)
