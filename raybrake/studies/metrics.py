"""A user's own numbers for each realization."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from raybrake.errors import InputError
from raybrake.user_code.loading import UserCode, blaming

METRIC = "metric_"  # starts the name of each in the store


@dataclass(frozen=True)
class WithMetrics:
    """A realization, whose row goes through the user's function. That returns a dict of numbers."""

    realize: Callable[[int], Mapping[str, Any]]
    code: UserCode

    def __call__(self, index: int) -> dict[str, Any]:
        row = dict(self.realize(index))
        with blaming(self.code.name):
            found = self.code.value(copy.deepcopy(row))
            if not isinstance(found, Mapping) or not all(str(name).isidentifier() for name in found):
                raise InputError('metrics must return numbers under plain names, as in {"is_above_3": 1}')
            return row | {METRIC + name: float(value) for name, value in found.items()}
