"""`measure`: a table of pulsars from their par and tim files."""

from collections.abc import Iterable
from dataclasses import dataclass

from raybrake.cluster.runner import RayRun
from raybrake.files.companions import as_list, is_ours, table_files
from raybrake.files.text import PathLike
from raybrake.files.writing import refuse_clashes, refuse_foreign
from raybrake.inputs.measurements import Measurements
from raybrake.inputs.objects import takes_objects
from raybrake.notes import taking_notes
from raybrake.pipeline.measuring import join_pulsars, log_failures, log_warnings, measure_pars, table_of
from raybrake.pipeline.outputs import check_outputs
from raybrake.timing.options import TimingOptions, files_read


@dataclass(frozen=True)
class MeasuredPulsars:
    """`failures` maps a par file to the reason, and `warnings` maps each warning to the pulsars that it concerns."""

    table: Measurements
    failures: dict[str, str]
    warnings: dict[str, list[str]]


@takes_objects
def measure(
    paths: PathLike | Iterable[PathLike],
    *,
    out: PathLike | None = None,
    clock_dir: PathLike | None = None,
    ephemeris: PathLike | None = None,
    download: bool = False,
    tim: PathLike | None = None,
    allow_clock_gaps: bool = False,
    sites: PathLike | None = None,
    workers: int | None = None,
    address: str | None = None,
    progress: bool = True,
) -> MeasuredPulsars:
    """Barycentre and fit each par/tim pair. A pulsar that fails is reported, and does not stop the rest."""
    check_outputs(out)
    options = TimingOptions(clock_dir, ephemeris, download, tim, allow_clock_gaps, sites)
    paths = as_list(paths)
    refuse_clashes(table_files(out) if out else (), files_read(paths, options))
    refuse_foreign(table_files(out)[1:] if out else (), is_ours)
    failures: dict[str, str] = {}
    with taking_notes(has_report=False):
        pulsars = join_pulsars(measure_pars(paths, options, RayRun(workers, address, progress), failures), failures)
        log_failures(failures, any_pulsar_is_left=bool(pulsars))
        warnings, table = log_warnings(pulsars), table_of(pulsars)
    if out is not None:
        table.write(out)
    return MeasuredPulsars(table, failures, warnings)
