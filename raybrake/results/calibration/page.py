"""The report of a calibration."""

from functools import partial

from raybrake.files.settings import toml_text
from raybrake.results.calibration import figures
from raybrake.results.calibration.summary import CONSTANT_LABELS, answer
from raybrake.results.calibration.tally import CalibrationTally
from raybrake.results.page.report import Plot, Report, Section, grouped_warnings, provenance
from raybrake.results.page.tables import ShownTable


def calibration_plots(summary: CalibrationTally) -> list[Plot]:
    return [
        Plot(name, caption, partial(getattr(figures, name), summary))
        for name, caption in (
            ("s_histogram", "The rms residual of one pulsar over many realizations of its timing noise."),
            ("constants", "C₀ and C₁ against χ², for up to six pulsars. White noise raises C₁ where χ is small."),
            (
                "mean_square_n",
                "The measured ⟨n²⟩ against the paper's formula, which describes the two-epoch estimator.",
            ),
        )
    ]


def calibration_report(calibration: CalibrationTally) -> Report:
    summary = calibration.summary()
    cells = (
        cell.settings | {"Done": cell.done} | {text: getattr(cell, key) for key, text in CONSTANT_LABELS.items()}
        for cell in summary.cells
    )
    sections = [
        Section("Figures", plots=calibration_plots(calibration)),
        Section("Tables", tables=[ShownTable.of_rows("cells", "Each cell.", cells)]),
    ]
    return Report(
        title="Calibration",
        answer=answer(summary),
        warnings=grouped_warnings(summary.warnings),
        command="raybrake calibrate spec.toml --out calibration.zarr",
        provenance=provenance(calibration.header),
        sections=sections if summary.pooled_realizations else [],
        files={"spec.toml": toml_text(calibration.header["spec"])},
    )
