"""`study`: simulate many populations, fit each, and compare with the truth."""

from typing import Any, get_args

from raybrake.cluster.runner import DEFAULT_TIMEOUT, RayRun
from raybrake.errors import InputError
from raybrake.files.text import PathLike
from raybrake.inputs.objects import takes_objects
from raybrake.pipeline.batches import Writers
from raybrake.pipeline.outputs import output_store
from raybrake.pipeline.sweeps import estimate, run_study, sweep_header
from raybrake.results.calibration.tally import read_constants
from raybrake.results.fit.summarise import refuse_taken_names
from raybrake.store.migrations import refuse_old_noise_model
from raybrake.store.widening import whole_header, write_sweep
from raybrake.studies import presets
from raybrake.studies.study import StudyPlan
from raybrake.studies.sweep import Spec, gather_settings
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
    **settings: Any,
) -> dict[str, Any]:
    """Run, resume or extend a PP study, and return its summary. A fit may take `timeout` seconds.

    `spec` is a preset's name, a TOML file or a mapping, and `settings` override it.
    """
    stored = None if dry_run else whole_header(output_store(out))
    earlier = stored["inputs"] if stored and stored["kind"] == "study" else None
    plan = StudyPlan(*gather_settings(spec, presets.STUDIES, settings), read_constants, earlier)
    for realizer in plan.realizers.values():
        refuse_taken_names(realizer.model)
    if dry_run:
        return estimate(plan)
    if writers not in get_args(Writers):
        raise InputError(f"writers must be one of {', '.join(get_args(Writers))}, not '{writers}'.")
    if stored and earlier and plan.uses_noise_model:
        refuse_old_noise_model(out, stored)
    if plan.runs_code:
        try_one(plan.setups.values())
    with write_sweep(output_store(out), plan.layout(), sweep_header(plan), plan.defaults) as writer:
        tally = run_study(plan, writer, RayRun(workers, address, progress, timeout), retry_failed, writers)
    return tally.summary("threads").to_json()
