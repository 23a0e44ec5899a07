"""The likelihoods and the population shapes are the files in their folders. Listing them imports nothing."""

import importlib
import pkgutil
from pathlib import Path
from typing import Any


def _names(folder: str) -> tuple[str, ...]:
    return tuple(module.name for module in pkgutil.iter_modules([str(Path(__file__).parent / "inference" / folder)]))


LIKELIHOODS, SHAPES = _names("likelihoods"), _names("shapes")


def load_likelihood(name: str) -> Any:
    return importlib.import_module(f"raybrake.inference.likelihoods.{name}").LIKELIHOOD


def load_shape(name: str) -> Any:
    return importlib.import_module(f"raybrake.inference.shapes.{name}").SHAPE
