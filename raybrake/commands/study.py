"""`study`: simulate many populations, fit each, and compare with the truth."""

import math
from typing import Any, get_args

from raybrake.cluster.runner import DEFAULT_TIMEOUT, RayRun
from raybrake.errors import InputError
from raybrake.files.text import PathLike
from raybrake.inputs.objects import takes_objects
from raybrake.pipeline.batches import Writers
from raybrake.pipeline.estimates import estimate
from raybrake.pipeline.fit_plan import as_analysed
from raybrake.pipeline.outputs import output_store
from raybrake.pipeline.sweeps import Spending, run_study, sweep_header
from raybrake.results.calibration.tally import read_constants
from raybrake.results.fit.summarise import refuse_taken_names
from raybrake.results.study.outcome import fits_for_an_error
from raybrake.results.study.tally import is_judged
from raybrake.store.format import existing_header, update_header
from raybrake.store.migrations import refuse_old_noise_model
from raybrake.store.widening import whole_header, write_sweep
from raybrake.studies import presets
from raybrake.studies.idle_axes import refuse_idle_axes
from raybrake.studies.study import StudyPlan
from raybrake.studies.sweep import Spec, gather_settings, stored_cells
from raybrake.studies.user_realization import try_one


@takes_objects
def study(
    spec: Spec = None,
    *,
    out: PathLike,
    workers: int | None = None,
    address: str | None = None,
    progress: bool = True,
    dry_run: bool = False,
    timeout: float = DEFAULT_TIMEOUT,
    retry_failed: bool = False,
    writers: Writers = "auto",
    until_error: float | None = None,
    cpu_hours: float | None = None,
    require_pass: bool = False,
    **settings: Any,
) -> dict[str, Any]:
    """Run, resume or extend a PP study, and return its summary. A fit may take `timeout` seconds.

    `spec` is a preset's name, a TOML file or a mapping, and `settings` override it. A cell stops once its coverages
    have the standard error `until_error`, and the study once its fits have had `cpu_hours` in all. With `require_pass`,
    the summary says whether every cell has `passed`.
    """
    spending = Spending.parse({"until_error": until_error, "cpu_hours": cpu_hours}, "settings")
    stored = None if dry_run else whole_header(output_store(out))
    earlier = stored if stored and stored["kind"] == "study" else None
    values, source = gather_settings(spec, presets.STUDIES, settings)
    is_from_a_preset = "realizations" not in settings and str(spec) in presets.STUDIES
    if spending.until_error and (is_from_a_preset or "realizations" not in values):
        values["realizations"] = math.ceil(0.25 / spending.until_error**2)  # enough for any coverage
    plan = StudyPlan(values, source, read_constants, earlier, as_analysed)
    for realizer in plan.realizers.values():
        refuse_taken_names(realizer.model)
    if writers not in get_args(Writers):
        raise InputError(f"writers must be one of {', '.join(get_args(Writers))}, not '{writers}'.")
    if require_pass and not all(is_judged(each) for _, each in stored_cells(plan.sweep.spec)):
        raise InputError("A cell with a fixed truth has no outcome, so it cannot pass. Give --truth prior.")
    if earlier and plan.uses_noise_model:
        refuse_old_noise_model(out, earlier)
    if plan.runs_code and not dry_run:
        try_one(plan.setups.values())
    refuse_idle_axes(plan, earlier["spec"] if earlier else {})
    if dry_run:
        fewest = fits_for_an_error({}, spending.until_error) if spending.until_error else plan.sweep.realizations
        return estimate(plan, min(fewest, plan.sweep.realizations))
    with write_sweep(output_store(out), plan.layout(), sweep_header(plan), plan.defaults) as writer:
        if (target := spending.until_error or 0.0) != (existing_header(writer.url) or {}).get("until_error", 0.0):
            update_header(writer.url, {"until_error": target})  # so that status knows when a cell is done
        tally = run_study(plan, writer, RayRun(workers, address, progress, timeout), retry_failed, writers, spending)
    summary = tally.summary("threads").to_json()
    return summary | ({"passed": all(cell["outcome"] == "pass" for cell in summary["cells"])} if require_pass else {})
