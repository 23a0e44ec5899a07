"""The report of a calibration."""

from functools import partial

from raybrake.files.settings import toml_text
from raybrake.report import calibration_figures
from raybrake.report.common import provenance
from raybrake.report.page import Plot, Report, Section, grouped_warnings
from raybrake.report.tables import ShownTable
from raybrake.summary.calibration import CalibrationSummary

_CONSTANTS = {
    "C0": "C₀ = Var(S)/A",
    "C1": "C₁ = ⟨S⟩/√A",
    "second_moment": "⟨S²⟩/A",
    "sigma_log_s": "sd of ln S",
    "n_variance_factor": "Var(n)/χ²s², polynomial fit",
    "two_epoch_factor": "Var(n)/χ²s², two epochs",
}


def calibration_plots(summary: CalibrationSummary) -> list[Plot]:
    return [
        Plot(name, caption, partial(getattr(calibration_figures, name), summary))
        for name, caption in (
            ("s_histogram", "The rms residual of one pulsar over many realizations of its timing noise."),
            ("constants", "C₀ and C₁ against χ², for up to six pulsars. White noise raises C₁ where χ is small."),
            (
                "mean_square_n",
                "The measured ⟨n²⟩ against the paper's formula, which describes the two-epoch estimator.",
            ),
        )
    ]


def calibration_report(summary: CalibrationSummary) -> Report:
    found = summary.to_dict()
    command = "raybrake calibrate spec.toml --out calibration.zarr"
    files = {"spec.toml": toml_text(summary.header["spec"])}
    report = Report(
        "Calibration",
        ["No realization is stored yet."],
        grouped_warnings(found),
        command,
        provenance(summary.header),
        files=files,
    )
    if not found["pooled_realizations"]:
        return report
    report.answer = [
        f"C₀ = {found['C0']:.4f} and C₁ = {found['C1']:.3f}, from {found['pooled_realizations']:,} realizations."
    ]
    constants = (
        {"Constant": label, "Value": found[key], "Monte Carlo error": found["errors"][key]}
        for key, label in _CONSTANTS.items()
    )
    report.headline = ShownTable.of_rows("constants", "Pooled over the cells where timing noise dominates.", constants)
    cells = (
        cell["settings"] | {"Done": cell["done"]} | {label: cell.get(key) for key, label in _CONSTANTS.items()}
        for cell in found["cells"]
    )
    fits = ({"Distribution": name} | found[name] for name in ("lognormal", "gamma"))
    tables = [
        ShownTable.of_rows("cells", "Each cell.", cells),
        ShownTable.of_rows("distributions", "Fits to S/√A, with Kolmogorov–Smirnov tests.", fits),
    ]
    report.sections = [Section("Figures", plots=calibration_plots(summary)), Section("Tables", tables=tables)]
    return report
