"""The constants that a calibration measured."""

from raybrake.results.calibration.summary import CalibrationSummary
from raybrake.results.page.prose import Answer
from raybrake.results.page.tables import ShownTable

CONSTANT_LABELS = {
    "C0": "C₀ = Var(S)/A",
    "C1": "C₁ = ⟨S⟩/√A",
    "second_moment": "⟨S²⟩/A",
    "sigma_log_s": "sd of ln S",
    "n_variance_factor": "Var(n)/χ²s², polynomial fit",
    "two_epoch_factor": "Var(n)/χ²s², two epochs",
}


def answer(summary: CalibrationSummary) -> Answer:
    if not summary.pooled_realizations:
        return Answer(["No realization is stored yet."])
    constants = (
        {"Constant": text, "Value": getattr(summary, key), "Monte Carlo error": summary.errors[key]}
        for key, text in CONSTANT_LABELS.items()
    )
    fits = ({"Distribution": name} | getattr(summary, name) for name in ("lognormal", "gamma"))
    return Answer(
        [f"C₀ = {summary.C0:.4f} and C₁ = {summary.C1:.3f}, from {summary.pooled_realizations:,} realizations."],
        [
            ShownTable.of_rows("constants", "Pooled over the cells where timing noise dominates.", constants),
            ShownTable.of_rows("distributions", "Fits to S/√A, with Kolmogorov–Smirnov tests.", fits),
        ],
    )
