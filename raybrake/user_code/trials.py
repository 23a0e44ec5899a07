"""What a user's code does, in a few numbers that a store can keep and compare.

Reading code never finds all that it depends on: a global, a base class, an imported module or a data file. So each kind
of code is called on fixed inputs, and a store is reused only if the code still returns the same.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from raybrake.compiled import Floats

Behaviour = dict[str, list[float]]  # a fingerprint for each named trial
_ROUNDING = 1e-6  # relative: processors round differently, and a fit inside a simulator magnifies that


def _arrays(value: Any) -> Iterator[Floats]:
    if isinstance(value, Mapping):
        value = [value[key] for key in sorted(value, key=str)]
    if isinstance(value, list | tuple):
        for item in value:
            yield from _arrays(item)
    elif np.asarray(value).dtype.kind in "biuf":
        yield np.asarray(value, float).ravel()
    elif isinstance(value, str):
        yield np.array(list(value.encode()), float)


def _moments(values: Floats) -> list[float]:
    """The typical size, and two sums with no cancellation, whose weights make them depend on the order too."""
    finite = np.where(np.isfinite(values), values, 0.0)
    size = float(np.median(abs(finite[finite != 0]))) if finite.any() else 1.0
    compressed = np.arcsinh(finite / size)  # so that a few huge values do not hide the others
    weights = 2 + np.sin(np.arange(values.size))
    return [
        size,
        weights @ abs(compressed),
        weights @ (2 * abs(compressed) + compressed),
        weights @ np.isfinite(values),
    ]


def fingerprint(trial: Callable[[], Any]) -> list[float]:
    """Of all the numbers that `trial` returns. It is empty if that raises, as code may on made-up inputs."""
    try:
        with np.errstate(all="ignore"):
            return [float(f"{number:.9g}") for values in _arrays(trial()) for number in _moments(values)]
    except Exception:
        return []


def is_same_code(old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    """Whether two records of code agree in all that the old one holds, and in the trials that both have."""
    trials = old.get("behaviour", {}).keys() & new["behaviour"].keys()
    pairs = ((old["behaviour"][trial], new["behaviour"][trial]) for trial in trials)
    returns_the_same = all(len(a) == len(b) and np.allclose(a, b, _ROUNDING, 0) for a, b in pairs)
    return returns_the_same and all(old[key] == new.get(key) for key in old.keys() - {"behaviour"})


def spread(low: float, high: float, count: int, name: str) -> Floats:
    """Evenly spaced values, in an order that depends on the name alone."""
    return np.random.default_rng(list(name.encode())).permutation(np.linspace(low, high, count))
