"""What `raybrake study --json` prints."""

from typing import Any, Literal

from raybrake.results.values import Number, Result


class Verdict(Result):
    """`trusted` is None where there are too few realizations to say."""

    trusted: bool | None
    too_narrow: list[str]
    text: str


class CellSummary(Result):
    """`favoured` is the share of fits that strongly favour the model over one Gaussian."""

    settings: dict[str, Any]
    realizations: int
    done: int
    failed: int
    unconverged: int
    coverage90: dict[str, Number]
    uniformity_p: dict[str, Number]
    median_err: dict[str, Number]
    median_width90: dict[str, Number]
    informative_pulsars: Number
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
    preferred: list[Preference] = []
    failures: list[FailedFit]
    warnings: list[str]

    def swept_in(self, cell: CellSummary) -> dict[str, Any]:
        return {key: cell.settings[key] for key in self.swept}
