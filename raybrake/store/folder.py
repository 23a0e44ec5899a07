"""A folder of results is always that of one run.

Its manifest holds the key of that run's record, and a digest of each file that raybrake wrote. Only those files are
ever replaced. One that the user has changed since is set aside, and one that is the user's own is left alone.
"""

import contextlib
import itertools
import json
import logging
import shutil
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import TypeVar

from raybrake.errors import InputError
from raybrake.files.companions import is_fitted_file
from raybrake.files.writing import write_text
from raybrake.store.claim import Claim
from raybrake.store.record import digest
from raybrake.store.storage import storage_errors

MANIFEST, CLAIM = ".raybrake.json", ".raybrake.claim"
_DRAFT = ".raybrake-draft"
log = logging.getLogger(__name__)


def unused_name(path: Path) -> Path:
    """NAME-before-N beside the path, for the first N that is free."""
    names = (path.with_name(f"{path.stem}-before-{number}{path.suffix}") for number in itertools.count(1))
    return next(name for name in names if not name.exists())


def files_in(folder: Path) -> list[str]:
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def _stays_inside(name: str) -> bool:
    return not Path(name).is_absolute() and ".." not in Path(name).parts


def set_aside(store: Path) -> None:
    """Move an earlier store out of a new one's way, whole."""
    older = store.rename(unused_name(store))
    log.warning("The earlier %s is now %s.", store.name, older)


class ResultFolder:
    """`inputs` are files that the run reads. They stay, even if an earlier run wrote them."""

    manifest, aside = MANIFEST, "report"

    def __init__(self, path: Path, inputs: Iterable[Path] = ()) -> None:
        self.path, self.inputs = path, {each.resolve() for each in inputs}
        self.key, self.files = "", dict[str, str]()
        self.is_damaged = False
        try:
            stored = json.loads((path / self.manifest).read_text(encoding="utf-8"))
            self.key = stored["record"]
            self.files = {name: content for name, content in stored["files"].items() if _stays_inside(name)}
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            self.is_damaged = (path / self.manifest).exists() or (path / "fit.zarr").exists()

    def _save(self) -> None:
        manifest = {"record": self.key, "files": self.files}
        write_text(self.path / self.manifest, json.dumps(manifest, indent=0, sort_keys=True))

    def _is_intact(self, name: str) -> bool:
        return (self.path / name).is_file() and digest((self.path / name).read_bytes()) == self.files.get(name)

    def is_taken(self, name: str) -> bool:
        """Whether a file of this name is the user's, or is being read."""
        path = self.path / name
        return path.exists() and (name not in self.files or path.resolve() in self.inputs)

    def free_name(self, name: str) -> str:
        """The name, or another if that is taken. It is for a file that nothing else looks for by its name."""
        stem, _, suffix = name.rpartition(".")
        others = (f"{stem}-used{'' if number == 1 else f'-{number}'}.{suffix}" for number in itertools.count(1))
        return next(each for each in itertools.chain([name], others) if not self.is_taken(each))

    def refuse_taken(self, names: Iterable[str]) -> None:
        for name in filter(self.is_taken, names):
            whose = (
                f"may be yours, as {MANIFEST} beside it is damaged or missing,"
                if self.is_damaged
                else "was not written by raybrake,"
            )
            raise InputError(f"{self.path / name}: {whose} and would be overwritten. Move it, or write elsewhere.")

    def _spare_tim_files(self, draft: Path) -> None:
        """Users keep their own TOAs beside the fitted par files. Ours are then left out of the draft."""
        for name in files_in(draft):
            if name.endswith(".tim") and self.is_taken(name):
                (draft / name).unlink()
                log.warning(
                    "%s is yours, so the TOAs with their pulse numbers are not written there.", self.path / name
                )

    @property
    def holds_a_fit(self) -> bool:
        """Whether the files are those of an analysis, or the report of the fit that lies beside them."""
        is_analysis = any(name.startswith("summary") for name in self.files)
        return is_analysis or (bool(self.files) and (self.path / "fit.zarr").is_dir())

    def _remove(self, names: Collection[str]) -> None:
        aside = unused_name(self.path / self.aside)
        for name in list(names):
            path = self.path / name
            if path.resolve() in self.inputs:
                continue
            if self._is_intact(name):
                path.unlink()
            elif path.is_file():
                (aside / name).parent.mkdir(parents=True, exist_ok=True)
                path.rename(aside / name)
            del self.files[name]
            for folder in Path(name).parents[:-1]:
                with contextlib.suppress(OSError):  # unless it is empty
                    (self.path / folder).rmdir()
        if aside.exists():
            log.warning(
                "Files of an earlier run that may have been changed since, or are outdated, are now in %s.", aside
            )

    def begin(self, key: str) -> None:
        """Clear away the files of any other run."""
        if key == self.key:
            return
        self._remove(self.files.keys())
        self.key = key
        self._save()

    def publish(self, draft: Path, key: str, names: Collection[str] | None = None) -> None:
        """Move a run's files in from `draft`, which is on the same disk. They are all of its files, unless named."""
        self._spare_tim_files(draft)
        new = {name: digest((draft / name).read_bytes()) for name in (files_in(draft) if names is None else names)}
        self.refuse_taken(new)
        for name in (name for name in new if (self.path / name).is_file()):
            shutil.copymode(self.path / name, draft / name)
        self.begin(key)
        self._remove(self.files.keys() & new.keys())
        self.files |= new
        self._save()  # first, so that a crash leaves no file of ours that passes for the user's
        for name in new:
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            (draft / name).replace(self.path / name)


class ParFolder(ResultFolder):
    """Fitted par files, to which each run adds its own pulsars. One that the manifest lacks counts as edited."""

    manifest, aside = ".raybrake-par.json", "par"

    def __init__(self, path: Path, inputs: Iterable[Path] = ()) -> None:
        super().__init__(path, inputs)
        self.files = {file.name: "" for file in path.glob("*") if is_fitted_file(file)} | self.files

    def add(self, draft: Path, outdated: Iterable[str]) -> None:
        """Move the draft's files in. Any of ours that are `outdated`, and have no new version, are set aside."""
        for name in (stale := self.files.keys() & set(outdated) - set(files_in(draft))):
            self.files[name] = ""
        self._remove(stale)
        self.publish(draft, self.key)


Folder = TypeVar("Folder", bound=ResultFolder)


@contextlib.contextmanager
def claimed_folder(path: Path, inputs: Iterable[Path], kind: type[Folder]) -> Iterator[tuple[Folder, Path]]:
    """The folder, which no other run can use meanwhile, and an empty draft folder inside it."""
    with Claim(str(path), str(path.resolve() / CLAIM)):
        draft = path / _DRAFT
        shutil.rmtree(draft, ignore_errors=True)  # of a run that was killed
        try:
            with storage_errors(str(path)):
                draft.mkdir()
            yield kind(path, inputs), draft
        finally:
            shutil.rmtree(draft, ignore_errors=True)
