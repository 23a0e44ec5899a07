"""Reports and figures of any store."""

from pathlib import Path

from matplotlib.figure import Figure

from raybrake.commands.status import dask_scheduler
from raybrake.errors import InputError, suggestion
from raybrake.files.text import PathLike
from raybrake.inputs.catalogue import load_catalogue
from raybrake.pipeline.outputs import check_report_folder, output_store, publish_report
from raybrake.results.calibration.page import calibration_report
from raybrake.results.calibration.tally import tally_calibration
from raybrake.results.fit.page import fit_report
from raybrake.results.fit.stored import StoredFit
from raybrake.results.page.report import Report
from raybrake.results.study.page import study_report
from raybrake.results.study.tally import tally_study
from raybrake.store.folder import ResultFolder
from raybrake.store.format import open_fit, read_header
from raybrake.store.record import Record
from raybrake.store.storage import locate


def _report(store: PathLike, address: str | None = None, catalogue: PathLike | None = None) -> Report:
    kind = read_header(store)["kind"]
    if kind == "fit":
        return fit_report(StoredFit(open_fit(store)), catalogue=load_catalogue(catalogue) if catalogue else None)
    with dask_scheduler(address) as scheduler:
        if kind == "calibration":
            return calibration_report(tally_calibration(store, scheduler))
        study = tally_study(store, scheduler)
        return study_report(study, study.summary(scheduler))


def write_report(
    store: PathLike, out: PathLike, *, address: str | None = None, catalogue: PathLike | None = None
) -> Path | str:
    """Write a store's page, figures and tables into the folder or URL `out`, and return the page's path or URL.

    A `catalogue` is drawn behind a fit's pulsars in the P–Ṗ diagram.
    """
    key = Record.in_header(read_header(store)).key
    if locate(store) == f"{output_store(out)}/fit.zarr" and "://" not in locate(store):
        key = ResultFolder(Path(locate(out))).key or key  # the report belongs to the analysis that is there
    else:
        check_report_folder(out)
    return publish_report(_report(store, address, catalogue), out, key)


def figure_names(store: PathLike) -> list[str]:
    """The figures that this store's report holds."""
    return [plot.name for plot in _report(store).plots]


def figure(store: PathLike, name: str) -> Figure:
    """One figure of a store's report, to restyle or save."""
    plots = {plot.name: plot for plot in _report(store).plots}
    if name not in plots:
        raise InputError(f"{store}: has no figure '{name}', only {', '.join(plots)}.{suggestion(name, plots)}")
    return plots[name].draw()
