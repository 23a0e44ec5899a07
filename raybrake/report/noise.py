"""The report of `noise`: each pulsar on its own."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from raybrake.population.checks.old_pulsars import describe_old_pulsars
from raybrake.report.common import glitch_table, left_out_table, notes_section, overrides_table
from raybrake.report.fit_text import TWO_INDICES
from raybrake.report.journal import journal_table
from raybrake.report.page import Report, Section, grouped_warnings
from raybrake.report.pulsar_pages import page_links, parts_found, pulsar_pages
from raybrake.report.tables import ShownTable, interval_text
from raybrake.store.record import versions
from raybrake.summary.stored_pulsar import StoredPulsar, StoredPulsars


def _row(pulsar: StoredPulsar) -> dict[str, Any]:
    row: dict[str, Any] = {"Pulsar": pulsar.name}
    for name, label in (("n", "n"), ("n_long_term", "long-term")):
        points = (f"{label} 5%", f"{label} median", f"{label} 95%")
        row |= zip(points, pulsar.noise_interval(name).tolist(), strict=True)
    row |= {"β": pulsar.row["slope_median"], "ln B red": pulsar.row["log_bayes_red"], "Glitches": len(pulsar.glitches)}
    return row | {"Outliers": pulsar.row["outliers"], "Noise components": ", ".join(parts_found(pulsar))}


def _answer(best: StoredPulsar, count: int) -> list[str]:
    subject = best.name if count == 1 else f"The most precise of these {count} pulsars, {best.name},"
    index = f"{subject} has a braking index of n = {interval_text(best.alone)}"
    if best.glitches:
        index += f" between its glitches, and {interval_text(best.noise_interval('n_long_term'))} in the long term"
    return [f"{index}.", "Ranges are 90% intervals. Each pulsar is fitted alone, under a flat prior on n."]


def noise_report(stored: StoredPulsars, summary: Mapping[str, Any], command: str) -> Report:
    """`summary` is what `raybrake noise --json` prints."""
    pulsars = [stored.pulsar(row) for row in range(len(stored.names))]
    order = np.argsort([np.ptp(pulsar.alone) for pulsar in pulsars], kind="stable")
    caption = "Every pulsar, the most precise first. Click a name for its page, or a heading to sort."
    columns = ShownTable.of_rows("", "", (_row(pulsars[row]) for row in order)).columns
    tables = [ShownTable("pulsars", caption, columns, page_links(stored, order)), journal_table(stored)]
    tables += overrides_table(summary["overrides"])
    if summary["failures"]:
        tables.append(left_out_table(summary["failures"]))
    sections = [Section("The pulsars", tables=tables)]
    if glitches := glitch_table(stored):
        sections.append(Section("Glitches", [TWO_INDICES], tables=[glitches]))
    return Report(
        title=f"Braking index of {pulsars[0].name}"
        if len(pulsars) == 1
        else f"Braking indices of {len(pulsars)} pulsars",
        answer=_answer(pulsars[order[0]], len(pulsars)),
        warnings=grouped_warnings(summary),
        command=command,
        provenance={"Packages": ", ".join(map(" ".join, versions().items()))},
        trust=[describe_old_pulsars(summary["old_pulsars"])] if summary["old_pulsars"] else [],
        sections=[*sections, notes_section(summary["notes"])],
        pulsar_pages=partial(pulsar_pages, stored),
    )
