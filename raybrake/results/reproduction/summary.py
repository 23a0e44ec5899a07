"""What `raybrake reproduce --json` prints."""

from typing import Literal

from raybrake.results.values import Result


class ReproductionSummary(Result):
    """`answer` counts the numbers that agree. `headline` has the main ones, as text."""

    kind: Literal["reproduction"]
    answer: list[str]
    headline: list[dict[str, str]]
    warnings: list[str]
