"""How many of the paper's numbers agree with ours."""

from raybrake.results.page.prose import Answer
from raybrake.results.page.tables import ShownTable
from raybrake.results.reproduction.summary import ReproductionSummary


def answer(summary: ReproductionSummary) -> Answer:
    rows = (
        {key.capitalize() if key != "raybrake" else key: text for key, text in row.items()} for row in summary.headline
    )
    caption = "The main results: the paper's, and our median with the middle 90% of our realizations."
    return Answer(summary.answer, [ShownTable.of_rows("headline", caption, rows)])
