"""The report of `noise`: each pulsar on its own."""

from functools import partial

import numpy as np
import pandas as pd

from raybrake.results.noise.glitch_section import glitch_section
from raybrake.results.noise.pulsar_page import page_links, parts_found, pulsar_pages
from raybrake.results.noise.stored import StoredPulsars, quantiles
from raybrake.results.noise.summary import NoiseSummary, answer
from raybrake.results.noise.tables import (
    interval_columns,
    journal_table,
    left_out_tables,
    notes_section,
    overrides_tables,
)
from raybrake.results.page.prose import prose
from raybrake.results.page.report import Report, Section, grouped_warnings, provenance
from raybrake.results.page.tables import ShownTable
from raybrake.store.record import versions


def _pulsars_table(pulsars: StoredPulsars) -> ShownTable:
    table = pulsars.table.iloc[np.argsort(np.ptp(quantiles(pulsars.table, "n"), axis=1), kind="stable")]
    columns = {
        "Pulsar": table["name"],
        **interval_columns(table, "n", "n"),
        **interval_columns(table, "n_long_term", "Long-term n"),
        "β": table["slope_median"],
        "ln B red": table["log_bayes_red"],
        "Glitches": table["glitches_detected"],
        "Outliers": table["outliers"],
        "Noise components": [", ".join(parts_found(row)) for row in table.to_dict("records")],
    }
    caption = "Every pulsar, the most precise first. Click a name for its page, or a heading to sort."
    return ShownTable.of_frame("pulsars", caption, pd.DataFrame(columns), page_links(pulsars, table.index))


def noise_report(pulsars: StoredPulsars, summary: NoiseSummary, command: str) -> Report:
    tables = [_pulsars_table(pulsars), journal_table(pulsars)]
    tables += overrides_tables(summary.overrides) + left_out_tables(summary.failures)
    names, has_glitches = pulsars.names, pulsars.table["glitches_in_span"].any()
    return Report(
        title=f"Braking index of {names[0]}" if len(names) == 1 else f"Braking indices of {len(names)} pulsars",
        answer=answer(summary),
        warnings=grouped_warnings(summary.warnings, summary.concerns),
        command=command,
        provenance=provenance({"versions": versions()}),
        sections=[
            Section("The pulsars", tables=tables),
            glitch_section(pulsars, prose("noise/text", "two_indices") if has_glitches else []),
            notes_section(summary.notes),
        ],
        pulsar_pages=partial(pulsar_pages, pulsars),
    )
