"""`calibrate`: the constants of the paper's likelihood, by simulation."""

from typing import Any

from raybrake.cluster.runner import RayRun
from raybrake.commands.status import status
from raybrake.files.text import PathLike
from raybrake.inputs.objects import takes_objects
from raybrake.pipeline.estimates import estimate
from raybrake.pipeline.outputs import output_store
from raybrake.pipeline.sweeps import run_calibration, sweep_header
from raybrake.store.widening import write_sweep
from raybrake.studies import presets
from raybrake.studies.calibration import CalibrationPlan
from raybrake.studies.sweep import Spec, gather_settings


@takes_objects
def calibrate(
    spec: Spec = None,
    *,
    out: PathLike,
    workers: int | None = None,
    address: str | None = None,
    progress: bool = True,
    dry_run: bool = False,
    **settings: Any,
) -> dict[str, Any]:
    """Run, resume or extend a calibration, and return its summary.

    `spec` is a preset's name, a TOML file or a mapping, and `settings` override it.
    """
    plan = CalibrationPlan(*gather_settings(spec, presets.CALIBRATIONS, settings))
    if dry_run:
        return estimate(plan, plan.sweep.realizations)
    with write_sweep(output_store(out), plan.layout(), sweep_header(plan), plan.defaults) as writer:
        run_calibration(plan, writer, RayRun(workers, address, progress))
    return status(out)
