"""Refuse a place for results before any work is done."""

from pathlib import Path

from raybrake.errors import InputError
from raybrake.files.text import PathLike
from raybrake.store.format import locate


def _refuse_temporary(output: str) -> None:
    if "/runtime_resources/working_dir_files/" in output:
        raise InputError(f"{output}: is in the job's temporary folder, which Ray deletes. Give a full path or a URL.")


def check_outputs(*paths: PathLike | None) -> None:
    """For files and folders, which must be local."""
    for path in filter(None, paths):
        if "://" in str(path):
            raise InputError(f"{path}: only stores can be written to a URL. Give a path.")
        _refuse_temporary(str(Path(path).resolve()))


def output_store(store: PathLike) -> str:
    """The store's absolute path or URL."""
    url = locate(store)
    _refuse_temporary(url)
    return url
