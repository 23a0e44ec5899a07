"""The whole paper in one run."""

import shlex
from pathlib import Path
from typing import Any

from raybrake.cluster.runner import bars_named
from raybrake.cluster.session import ray_session
from raybrake.commands.calibrate import calibrate
from raybrake.commands.replay import replay
from raybrake.commands.study import study
from raybrake.files.text import PathLike
from raybrake.inputs.catalogue import STAND_IN, load_catalogue
from raybrake.inputs.objects import takes_objects
from raybrake.pipeline.outputs import check_outputs, check_report_folder, publish_report
from raybrake.results.reproduction.page import example_store, reproduction_report
from raybrake.results.reproduction.paper import INFERRED
from raybrake.store.record import Record

# Each store's progress bar, preset, realizations in a quick run, and further settings.
_STUDIES: dict[str, tuple[str, str, int, dict[str, Any]]] = {
    "sizes": ("three sizes", "paper", 5, {}),
    "inferred": ("inferred recipe", "paper", 20, INFERRED | {"engine": "quadrature"}),
    "kdot": ("evolving torque", "kdot", 3, {}),
    "likelihoods": ("three likelihoods", "likelihoods", 8, {"nudot_min": [0, 1e-14, 1e-13]}),
}


@takes_objects
def reproduce(
    out: PathLike,
    *,
    quick: bool = False,
    catalogue: PathLike = STAND_IN,
    seed: int = 0,
    workers: int | None = None,
    address: str | None = None,
    progress: bool = True,
) -> dict[str, Any]:
    """Run the paper's calibration and tests into the folder `out`, and write the comparison there.

    Running it again resumes, and a full run extends a quick one.
    """
    check_outputs(out)
    check_report_folder(out)
    load_catalogue(catalogue)  # a bad file is reported before any work
    folder = Path(out)
    shared: dict[str, Any] = {"seed": seed, "workers": workers, "progress": progress}
    with ray_session(workers, address):
        calibrate(out=folder / "calibration.zarr", realizations=10_000 if quick else 100_000, **shared)
        for name, (label, preset, few, changes) in _STUDIES.items():
            settings: dict[str, Any] = (
                {"realizations": few if quick else 100, "catalogue": catalogue} | shared | changes
            )
            with bars_named(label):
                study(preset, out=folder / f"{name}.zarr", **settings)
    for name, cells in (("sizes", 3), ("kdot", 2)):
        for cell in range(cells):
            replay(folder / f"{name}.zarr", 0, cell=cell, out=example_store(folder, name, cell))
    words = ["raybrake", "reproduce", f"--out={out}", f"--seed={seed}", f"--catalogue={catalogue}"]
    if quick:
        words.append("--quick")
    summary, report = reproduction_report(folder, shlex.join(words))
    page = publish_report(report, folder, Record.of("reproduction", {"command": words}, {}).key)
    return summary.to_json() | {"report": str(page)}
