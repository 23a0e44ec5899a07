"""Set finished fits side by side."""

import os
from collections.abc import Iterable
from typing import Any

from raybrake.errors import InputError
from raybrake.files.text import PathLike
from raybrake.pipeline.fit_plan import Fit
from raybrake.pipeline.gather import command_line
from raybrake.pipeline.outputs import check_report_folder, publish_report
from raybrake.results.comparison.page import comparison_report
from raybrake.results.comparison.ranking import compare_fits
from raybrake.results.fit.stored import StoredFit
from raybrake.store.format import open_fit
from raybrake.store.record import Record


def compare(fits: Iterable[PathLike | Fit], *, report: PathLike | None = None) -> dict[str, Any]:
    """The fits' parameters, Bayes factors and leave-one-out scores, as `raybrake compare --json` prints them.

    Fits of different data or likelihoods are not ranked, and the result says what changed between them.
    """
    given = [fits] if isinstance(fits, str | os.PathLike | Fit) else list(fits)
    if len(given) < 2:
        raise InputError("Give at least two fits to compare.")
    if report is not None:
        check_report_folder(report)
    names = [f"fit {number}" if isinstance(fit, Fit) else str(fit) for number, fit in enumerate(given, 1)]
    stored = [StoredFit(open_fit(fit.tree if isinstance(fit, Fit) else fit)) for fit in given]
    summary = compare_fits(stored, names)
    if report is None:
        return summary.to_json()
    page = comparison_report(summary, command_line("compare", names, {"report": report}))
    key = Record.of("comparison", {}, {"fits": [Record.in_header(fit.header).key for fit in stored]}).key
    return summary.to_json() | {"report": str(publish_report(page, report, key))}
