"""The modules that a user's file imports from its own folder. Their text travels with it, so a worker needs no file."""

import ast
import importlib.abc
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from pathlib import Path, PurePosixPath
from typing import Any

from raybrake.files.text import read_text

MAX_CODE_BYTES = 2**20
Beside = tuple[tuple[str, str], ...]  # each module's path from the file's folder, and its text


def _imported(text: str) -> set[str]:
    try:
        nodes = list(ast.walk(ast.parse(text)))
    except SyntaxError:  # running it will name the line
        return set()
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module and not node.level]
    return {name.partition(".")[0] for name in names} - sys.stdlib_module_names - {"raybrake"}


def modules_beside(file: Path, text: str) -> Beside:
    """Those that the file imports, and those that they import in turn. A package is taken whole."""
    found, waiting = dict[str, str](), [text]
    while waiting:
        for name in _imported(waiting.pop()):
            package = file.parent / name
            paths = package.rglob("*.py") if (package / "__init__.py").is_file() else [file.parent / f"{name}.py"]
            for path in filter(Path.is_file, paths):
                if (relative := path.relative_to(file.parent).as_posix()) not in found:
                    found[relative] = read_text(path, MAX_CODE_BYTES)
                    waiting.append(found[relative])
    return tuple(sorted(found.items()))


class _FromText(importlib.abc.MetaPathFinder, importlib.abc.SourceLoader):  # type: ignore[misc]
    """Imports the modules that have been offered to it."""

    def __init__(self) -> None:
        self.files: dict[str, str] = {}
        self.texts: dict[str, str] = {}

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return importlib.util.spec_from_loader(fullname, self) if fullname in self.files else None

    def get_filename(self, fullname: str) -> str:
        return self.files[fullname]

    def get_data(self, path: str) -> bytes:
        return self.texts[path].encode()


_importer = _FromText()


def offer_modules(folder: Path, beside: Beside) -> None:
    """Make the next import of each of these modules run this text, whatever was imported under its name before."""
    for relative, text in beside:
        name = ".".join(PurePosixPath(relative).with_suffix("").parts).removesuffix(".__init__")
        sys.modules.pop(name, None)
        _importer.files[name] = str(folder / relative)
        _importer.texts[_importer.files[name]] = text
    if beside and _importer not in sys.meta_path:
        sys.meta_path.insert(0, _importer)
