"""Likelihoods, population models and laws are the files in their folders. Listing imports none."""

import importlib
import pkgutil
from pathlib import Path
from typing import Any, NamedTuple


def _names(*folders: str) -> tuple[str, ...]:
    return tuple(module.name for module in pkgutil.iter_modules([str(Path(__file__).parent.joinpath(*folders))]))


LIKELIHOODS = _names("pulsar_noise", "likelihoods")
DISTRIBUTIONS = _names("population", "models")
MODELS = (*DISTRIBUTIONS, "torque")  # that is a Gaussian or a law, with the recoveries from glitches added
LAWS = _names("population", "laws")


class PartKind(NamedTuple):
    """`title` names a noise component on a pulsar's page. `facts` are the columns that it adds to NOISE.csv."""

    title: str
    facts: tuple[str, ...] = ()


NOISE_PARTS = {
    "damped": PartKind("ν̈ that wanders and returns"),
    "dm": PartKind("Wandering dispersion"),
    "nuddot_steps": PartKind("Steps in ν̈ at its glitches"),
    "periodic": PartKind("Quasi-periodic changes of ν̇", ("period_days",)),
    "recovery": PartKind("A recovery from before the data", ("recovery_days",)),
    "relaxation": PartKind("Recoveries after its glitches"),
    "shallow": PartKind("A shallow power law"),
    "shared_errors": PartKind("Errors shared by neighbouring epochs"),
    "slow_recovery": PartKind("Recoveries of ν̇ that take years", ("slow_recovery_days",)),
    "switching": PartKind("ν̇ that switches at random"),
}


def load_likelihood(name: str) -> Any:
    return importlib.import_module(f"raybrake.pulsar_noise.likelihoods.{name}").LIKELIHOOD


def load_distribution(name: str) -> Any:
    return importlib.import_module(f"raybrake.population.models.{name}").MODEL


def load_law(name: str) -> Any:
    return importlib.import_module(f"raybrake.population.laws.{name}").LAW
