"""What `raybrake compare --json` prints."""

import math
from typing import Literal

from raybrake.results.values import Interval, Limit, Number, Result


class MovedPulsar(Result):
    """The quantiles of its own index, in the first fit and in this one."""

    name: str
    before: list[Number]
    after: list[Number]


class ComparedFit(Result):
    """`differences` and `moved_pulsars` are against the first fit. The keys after them are against the best."""

    fit: str
    model: str
    pulsars: int
    parameters: dict[str, Interval]
    limits: dict[str, Limit]
    log_evidence: Number
    log_evidence_error: Number
    elpd_loo: Number
    differences: list[str]
    moved_pulsars: list[MovedPulsar]
    log_bayes_factor: Number
    log_bayes_factor_error: Number = math.nan
    prior_correction: float = 0.0
    wider_priors_change: Number = math.nan
    elpd_loo_difference: Number = math.nan
    elpd_loo_difference_error: Number = math.nan
    telling_pulsars: dict[str, float] = {}


class ComparisonSummary(Result):
    kind: Literal["comparison"]
    ranked: bool
    best: str | None
    strong: bool
    verdict: str | None
    fits: list[ComparedFit]
    warnings: list[str]

    @property
    def headings(self) -> list[str]:
        """One for each fit, even if a store is given twice."""
        names = [fit.fit for fit in self.fits]
        return names if len(set(names)) == len(names) else [f"{name} ({k})" for k, name in enumerate(names, 1)]
