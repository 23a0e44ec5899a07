"""A user's Stan program. It gets what its data block declares, and each variable that has a truth is scored."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from raybrake.compiled import Floats
from raybrake.errors import InputError, suggestion
from raybrake.files.own_code import OwnCode, blaming
from raybrake.population.engines.components import Components
from raybrake.population.engines.stan import runners
from raybrake.population.method import Method

COMPONENTS = ("C", "start", "log_weight", "centre", "variance_n")  # as stan/tabulated.stan declares them
_COMMENT = re.compile(r'//[^\n]*|/\*.*?\*/|"[^"]*"', re.DOTALL)
_TYPE = re.compile(
    r"(?:array\s+)?(int|real|\w*vector|\w*matrix|simplex|\w*ordered|cholesky_factor_\w+)\s(.*)", re.DOTALL
)


def _without(brackets: str, text: str) -> str:
    """With all that lies in such brackets taken out, innermost first."""
    left, right = map(re.escape, brackets)
    while (shorter := re.sub(f"{left}[^{left}{right};]*{right}", " ", text)) != text:
        text = shorter
    return text


def _blocks(text: str) -> dict[str, str]:
    """The statements of each block, less any that lie in braces of their own."""
    blocks, name, depth = dict[str, str](), "", 0
    for piece in re.split(r"([{}])", _COMMENT.sub(" ", text)):
        depth += (piece == "{") - (piece == "}")
        if depth == 0 and piece != "}":
            name = " ".join(piece.split())
        elif depth == 1:
            blocks[name] = blocks.get(name, "") + (";" if piece in "{}" else piece)
    return blocks


def _declared(block: str) -> dict[str, str]:
    """The type of each variable."""
    found: dict[str, str] = {}
    for statement in _without("<>", _without("()", _without("[]", block))).split(";"):
        if match := _TYPE.fullmatch(statement.strip()):
            found |= dict.fromkeys(re.findall(r"(?:^|,)\s*([A-Za-z]\w*)", match[2]), match[1])
    return found


class OwnProgram:
    """Making one checks its syntax. `data` holds the type of each datum, and `variables` all that it draws."""

    def __init__(self, code: OwnCode) -> None:
        self.code = code
        if not isinstance(code.value, str):
            raise InputError(f"{code.name}: a Stan program is a FILE.stan, or its text.")
        try:
            runners.intermediate_code(code.text)
        except RuntimeError as error:
            message = str(error).replace(" in 'string',", " in").strip()
            raise InputError(f"{code.name}: {message}") from None
        blocks = _blocks(code.text)
        self.data = _declared(blocks.get("data", ""))
        drawn = ("parameters", "transformed parameters", "generated quantities")
        self.variables = [name for block in drawn for name in _declared(blocks.get(block, ""))]

    @property
    def needs_components(self) -> bool:
        return "log_weight" in self.data

    def _given(self, count: int, columns: Mapping[str, Floats], components: Components | None) -> dict[str, Any]:
        known: dict[str, Any] = {"M": count}
        if components is not None:
            values = components.mean.size, components.start + 1, components.log_weight, components.mean
            known |= zip(COMPONENTS, (*values, components.variance), strict=True)
        data = {}
        for name, kind in self.data.items():
            if name not in known and name not in columns:
                hint = suggestion(name, [*known, *columns])
                raise InputError(f"its data block declares {name}, which is not M, a column or a component.{hint}")
            data[name] = np.asarray(known[name] if name in known else columns[name])
            if not np.isfinite(data[name]).all() or (kind == "int" and (data[name] % 1).any()):
                raise InputError(f"{name} must hold {'whole' if kind == 'int' else 'finite'} numbers, and does not.")
            data[name] = data[name].astype(int if kind == "int" else float).tolist()
        return data

    def sample(
        self,
        count: int,
        columns: Mapping[str, Floats],
        components: Components | None,
        wanted: Collection[str],
        method: Method,
        rng: np.random.Generator,
    ) -> dict[str, Floats]:
        """Draws of those of the `wanted` variables that it has, and the sampler's statistics."""
        with blaming(self.code.name):
            names = tuple(name for name in self.variables if name in wanted)
            job = runners.Job("own", self._given(count, columns, components), [], names, self.code.text)
            return runners.sample(job, method, int(rng.integers(1, 2**31 - 1)))
