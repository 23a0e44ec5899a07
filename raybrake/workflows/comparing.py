"""Set finished fits side by side."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from raybrake.errors import InputError
from raybrake.files.beside import as_list
from raybrake.files.text import PathLike
from raybrake.store.format import open_store, read_header
from raybrake.store.record import Record
from raybrake.summary.comparison import compare_fits
from raybrake.summary.stored_fit import StoredFit
from raybrake.workflows.inputs import command_line
from raybrake.workflows.outputs import check_report_folder, publish_report
from raybrake.workflows.result import Fit


def _stored(fit: PathLike | Fit, name: str) -> StoredFit:
    if isinstance(fit, Fit):
        tree = fit.tree
    else:
        store = Path(fit, "fit.zarr") if Path(fit, "fit.zarr").is_dir() else fit  # the folder of an analysis
        read_header(store, "fit")
        tree = open_store(store)
    if "pulsars" not in tree.children:
        raise InputError(f"{name}: holds only the draws of a Stan program, and no pulsars.")
    return StoredFit(tree)


def compare(
    fits: Iterable[PathLike | Fit] | PathLike | Fit, *more: PathLike | Fit, report: PathLike | None = None
) -> dict[str, Any]:
    """The fits' parameters, Bayes factors and leave-one-out scores, as `raybrake compare --json` prints them.

    Fits of different data or likelihoods are not ranked, and the result says what changed between them.
    """
    given = [*([fits] if isinstance(fits, Fit) else as_list(fits)), *more]  # type: ignore[arg-type]
    if len(given) < 2:
        raise InputError("Give at least two fits to compare.")
    if report is not None:
        check_report_folder(report)
    names = [f"fit {number}" if isinstance(fit, Fit) else str(fit) for number, fit in enumerate(given, 1)]
    stored = [_stored(fit, name) for fit, name in zip(given, names, strict=True)]
    summary = compare_fits(stored, names)
    if report is not None:
        from raybrake.report.comparison import comparison_report

        page = comparison_report(summary, command_line("compare", names, {"report": report}))
        key = Record.of("comparison", {}, {"fits": [Record.in_header(fit.header).key for fit in stored]}).key
        summary["report"] = str(publish_report(page, report, key))
    return summary
