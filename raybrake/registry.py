"""Likelihoods, noise components, population models and laws are the files in their folders. Listing imports none."""

import importlib
import pkgutil
from pathlib import Path
from typing import Any


def _names(*folders: str) -> tuple[str, ...]:
    return tuple(module.name for module in pkgutil.iter_modules([str(Path(__file__).parent.joinpath(*folders))]))


LIKELIHOODS = _names("pulsar_noise", "likelihoods")
NOISE_PARTS = _names("pulsar_noise", "parts")
MODELS = _names("population", "models")
LAWS = _names("population", "laws")


def load_likelihood(name: str) -> Any:
    return importlib.import_module(f"raybrake.pulsar_noise.likelihoods.{name}").LIKELIHOOD


def load_model(name: str) -> Any:
    return importlib.import_module(f"raybrake.population.models.{name}").MODEL


def load_law(name: str) -> Any:
    return importlib.import_module(f"raybrake.population.laws.{name}").LAW


def load_part(name: str) -> Any:
    return importlib.import_module(f"raybrake.pulsar_noise.parts.{name}").KIND
