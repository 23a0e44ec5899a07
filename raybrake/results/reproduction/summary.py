"""What `raybrake reproduce --json` prints: how many of the paper's numbers agree with ours."""

from typing import Literal

from raybrake.results.page.prose import Answer
from raybrake.results.page.tables import ShownTable
from raybrake.results.values import Result


class ReproductionSummary(Result):
    """`answer` counts the numbers that agree. `headline` has the main ones, as text."""

    kind: Literal["reproduction"]
    answer: list[str]
    headline: list[dict[str, str]]
    warnings: list[str]


def answer(summary: ReproductionSummary) -> Answer:
    rows = (
        {key.capitalize() if key != "raybrake" else key: text for key, text in row.items()} for row in summary.headline
    )
    caption = "The main results: the paper's, and our median with the middle 90% of our realizations."
    return Answer(summary.answer, [ShownTable.of_rows("headline", caption, rows)])
