"""Places for results, each checked before any work is done."""

import contextlib
import fnmatch
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import fsspec

from raybrake.errors import InputError
from raybrake.files.text import PathLike
from raybrake.store.folder import ResultFolder, claimed_folder, files_in
from raybrake.store.storage import locate, patiently, storage_errors

if TYPE_CHECKING:
    from raybrake.results.page.report import Report


_OF_A_REPORT = (
    "index.html",
    "figures",
    "figures/*",
    "tables",
    "tables/*",
    "pulsars",
    "pulsars/*.html",
    "pulsars/*.pdf",
    ".raybrake*",
)


def _refuse_temporary(output: str) -> None:
    if "/runtime_resources/working_dir_files/" in output:
        raise InputError(f"{output}: is in the job's temporary folder, which Ray deletes. Give a full path or a URL.")


def check_outputs(*paths: PathLike | None) -> None:
    """For files and folders, which must be local."""
    for path in filter(None, paths):
        if "://" in str(path):
            raise InputError(f"{path}: only stores and reports can be written to a URL. Give a path.")
        _refuse_temporary(str(Path(path).resolve()))


def check_folder(folder: PathLike, files: Iterable[Path], own: Iterable[str] = _OF_A_REPORT) -> None:
    """Refuse a folder to write in that is a file, or where one of the command's other `files` cannot go.

    `own` are the patterns of what is written in it.
    """
    if "://" in (url := locate(folder)):
        return
    path = Path(url)
    for place in (path, *path.parents):
        if place.is_file():
            raise InputError(f"{folder}: cannot be a folder, as {place} is a file. Choose another path.")
        if (place / "zarr.json").is_file():
            raise InputError(f"{folder}: lies in the store {place}. Choose a folder outside it.")
    for file in files:
        resolved = file.resolve()
        inside = resolved.relative_to(path).as_posix() if resolved.is_relative_to(path) else ""
        if path.is_relative_to(resolved) or any(fnmatch.fnmatch(inside, pattern) for pattern in own):
            raise InputError(f"{file}: is in the way of what is written in {folder}. Choose another path for one.")


def check_report_folder(folder: PathLike, files: Iterable[Path] = ()) -> None:
    """For a report that would take the place of all the results in its folder."""
    check_folder(folder, files)
    if "://" not in (url := locate(folder)) and ResultFolder(Path(url)).holds_a_fit:
        raise InputError(f"{folder}: holds a fit's own report, which would be replaced. Choose another folder.")


def output_store(store: PathLike) -> str:
    """The store's absolute path or URL."""
    url = locate(store)
    _refuse_temporary(url)
    return url


@contextlib.contextmanager
def report_folder(out: PathLike) -> Iterator[Path]:
    """A local folder to write in. For a URL it is a temporary one, which is uploaded at the end."""
    if "://" not in (url := output_store(out)):
        yield Path(str(out).removeprefix("file://")).expanduser()
        return
    files, root = fsspec.url_to_fs(url, use_listings_cache=False)
    with storage_errors(url):
        files.pipe_file(f"{root}/.writable", b"")
        files.rm_file(f"{root}/.writable")
        if files.exists(f"{root}/fit.zarr"):
            raise InputError(f"{url}: holds an analysis already, and one at a URL cannot be resumed. Choose another.")
    with tempfile.TemporaryDirectory(prefix="raybrake-") as name:
        yield (folder := Path(name))
        names = [name for name in files_in(folder) if not name.startswith("work/")]
        patiently(url, lambda: files.put([str(folder / name) for name in names], [f"{root}/{name}" for name in names]))


def index_page(out: PathLike, written: Path) -> Path | str:
    return f"{locate(out)}/{written.name}" if "://" in locate(out) else written


def publish_report(report: "Report", out: PathLike, key: str, keep: Iterable[Path] = ()) -> Path | str:
    """Write a report into the folder or URL `out`, in the place of any earlier one, and return its page.

    `keep` are the files that the command reads, or has written.
    """
    with report_folder(out) as path, claimed_folder(path, keep, ResultFolder) as (folder, draft):
        report.write(draft, folder.free_name)
        folder.publish(draft, key)
        return index_page(out, path / "index.html")
