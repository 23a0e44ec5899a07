"""A user's Stan program. It gets what its data block declares, and each variable that has a truth is scored."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from raybrake.compiled import Floats
from raybrake.errors import InputError, suggestion
from raybrake.population.engines.components import Components
from raybrake.population.engines.stan import runners
from raybrake.population.settings import Method
from raybrake.user_code.loading import UserCode, blaming

COMPONENTS = ("C", "start", "log_weight", "centre", "variance_n")  # as stan/tabulated.stan declares them
_ASKS_FOR = re.compile(r"unknown (?:data variable|int|variable) (\w+)|does not exist.*variable name=(\w+)")
_COMMENT = re.compile(r'//[^\n]*|/\*.*?\*/|"[^"]*"', re.DOTALL)
_LARGEST_INT = 2**31 - 1


class Undeclared(InputError):
    """The program's data block declares a name that it cannot be given."""

    def __init__(self, name: str, known: list[str]) -> None:
        hint = suggestion(name, known)
        super().__init__(f"its data block declares {name}, which is not M, a column or a component.{hint}")


def _for_stan(name: str, given: Any) -> Any:
    """Whole numbers and booleans go as integers, which Stan takes for reals too."""
    values = np.asarray(given, float)
    if not np.isfinite(values).all():
        raise InputError(f"{name} must hold finite numbers, and does not.")
    is_whole = not (values % 1).any() and (abs(values) <= _LARGEST_INT).all()
    return (values.astype(int) if is_whole else values).tolist()


def with_components(components: Components) -> dict[str, Any]:
    values = components.mean.size, components.start + 1, components.log_weight, components.mean, components.variance
    return dict(zip(COMPONENTS, values, strict=True))


class UserProgram:
    """Making one checks its syntax. Stan itself says which data it needs, and which variables it draws."""

    def __init__(self, code: UserCode) -> None:
        self.code = code
        self.declared: list[str] = []  # the data that Stan has asked for so far
        if not isinstance(code.value, str):
            raise InputError(f"{code.name}: a Stan program is a FILE.stan, or its text.")
        try:
            runners.intermediate_code(code.text)
        except RuntimeError as error:
            message = str(error).replace(" in 'string',", " in").strip()
            raise InputError(f"{code.name}: {message}") from None

    def data_from(self, known: Mapping[str, Any]) -> dict[str, Any]:
        """Those of the `known` values that its data block declares."""
        while True:
            if missing := [name for name in self.declared if name not in known]:
                raise Undeclared(missing[0], list(known))
            data = {name: _for_stan(name, known[name]) for name in self.declared}
            try:
                runners.stanli_model(self.code.text, data)
            except RuntimeError as error:
                if not (asked := _ASKS_FOR.search(str(error))) or (asked[1] or asked[2]) in self.declared:
                    raise InputError(str(error)) from None
                self.declared.append(asked[1] or asked[2])
            else:
                return data

    def is_content_with(self, known: Mapping[str, Any]) -> bool:
        try:
            self.data_from(known)
        except Undeclared:
            return False
        return True

    def variables(self, data: dict[str, Any], text: str = "") -> tuple[str, ...]:
        model = runners.stanli_model(text or self.code.text, data)
        return tuple(model.sample(chains=1, warmup=0, samples=1, max_depth=1, refresh=0).variables)

    def sample(self, data: dict[str, Any], method: Method, rng: np.random.Generator) -> dict[str, Floats]:
        """Draws of its variables, and the sampler's statistics. Generated quantities that throw are left out."""
        seed = int(rng.integers(1, 2**31 - 1))

        def draws_of(text: str) -> dict[str, Floats]:
            return runners.sample(runners.Job("own", data, [], self.variables(data, text), text), method, seed)

        with blaming(self.code.name):
            output = draws_of(self.code.text)
            if all(np.isnan(values).any() for name, values in output.items() if name not in runners.STATISTICS):
                # stanli then blanks the parameters of those draws too, and the other draws are a biased sample.
                output = draws_of(re.split(r"\bgenerated\s+quantities\b", _COMMENT.sub(_unquoted, self.code.text))[0])
            return output


def _unquoted(remark: re.Match[str]) -> str:
    return '""' if remark[0].startswith('"') else " "
