"""Reports and figures of any store."""

from pathlib import Path

from matplotlib.figure import Figure

from raybrake.errors import InputError, suggestion
from raybrake.files.text import PathLike
from raybrake.inputs.catalogue import load_catalogue
from raybrake.report.calibration import calibration_report
from raybrake.report.fit import fit_report
from raybrake.report.page import Report
from raybrake.report.study import study_report
from raybrake.store.folder import ResultFolder
from raybrake.store.format import open_store, read_header
from raybrake.store.record import Record
from raybrake.store.storage import locate
from raybrake.summary.calibration import summarise_calibration
from raybrake.summary.stored_fit import StoredFit
from raybrake.summary.study import summarise_study
from raybrake.workflows.outputs import check_report_folder, output_store, publish_report
from raybrake.workflows.sweeps import dask_scheduler


def _report(store: PathLike, address: str | None = None, catalogue: PathLike | None = None) -> Report:
    tree = open_store(store)
    if tree.attrs["kind"] == "fit":
        if "pulsars" not in tree.children:
            raise InputError(f"{store}: holds only the draws of your Stan program. Open it with ArviZ.")
        return fit_report(StoredFit(tree), catalogue=load_catalogue(catalogue) if catalogue else None)
    with dask_scheduler(address) as scheduler:
        if tree.attrs["kind"] == "calibration":
            return calibration_report(summarise_calibration(store, scheduler))
        return study_report(summarise_study(store, scheduler), tree.to_dataset())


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
