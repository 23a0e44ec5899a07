"""What a user's code does, in a few numbers that a store can keep and compare.

Reading code never finds all that it depends on: a global, a base class, an imported module or a data file. So each kind
of code is called on fixed inputs, and a store is reused only if the code still returns the same.
"""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from raybrake.compiled import Floats
from raybrake.files.columns import YEAR

Behaviour = dict[str, list[float]]  # a fingerprint for each named trial
_ROUNDING = 1e-6  # relative: processors round differently, and a fit inside a simulator magnifies that
_DIGEST_OR_DECIMAL = re.compile(r"(?<=-)[0-9a-f]{8}\b|(?<= )[0-9a-f]{16}\b|(?P<decimal>\d+\.\d{10,})")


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


def _plain(record: Mapping[str, Any]) -> str:
    """A record without its behaviour, and without what differs between processes: digests and last digits."""
    text = json.dumps({key: value for key, value in record.items() if key != "behaviour"}, sort_keys=True)
    return _DIGEST_OR_DECIMAL.sub(lambda found: f"{float(found[0]):.8g}" if found["decimal"] else "", text)


def is_same_code(old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    """Whether two records of code agree, on the trials that both have. Format 4 recorded no trials."""
    if not (trials := old.get("behaviour", {}).keys() & new["behaviour"].keys()):
        return all(value == new.get(key) for key, value in old.items() if key != "behaviour")
    pairs = ((old["behaviour"][trial], new["behaviour"][trial]) for trial in trials)
    return _plain(old) == _plain(new) and all(len(a) == len(b) and np.allclose(a, b, _ROUNDING, 0) for a, b in pairs)


def spread(low: float, high: float, count: int, name: str) -> Floats:
    """Evenly spaced values, in an order that depends on the name alone."""
    return np.random.default_rng(list(name.encode())).permutation(np.linspace(low, high, count))


def of_a_noise_part(part: Any, spans: Iterable[float] = (YEAR, 40 * YEAR)) -> Behaviour:
    """`part` is a NoisePart, or a subclass of it."""

    def own() -> Any:
        return part() if isinstance(part, type) else part

    def theta() -> dict[str, Floats]:
        return {name: spread(low, high, 16, name)[:, None] for name, (low, high) in own().ranges.items()}

    times = np.concatenate([span * np.linspace(-0.5, 0.5, 501) for span in spans])
    return {
        "priors": fingerprint(lambda: [own().amplitude, own().ranges, own().probability, own().is_spin]),
        "curves": fingerprint(lambda: [np.asarray(own().curves(np.sort(times))), own().variances(theta())]),
        "spectrum": fingerprint(lambda: own().spectrum(np.geomspace(1e-11, 1e-4, 500), theta())),
    }
