"""Symbols that plain text can only spell, set in HTML and MathML. Everything else is escaped."""

import re
from typing import Any

from markupsafe import Markup, escape

_DOTTED = {
    f"{letter}{mark}": f'<math><mover accent="true"><mi>{letter}</mi><mo>{dots}</mo></mover></math>'
    for letter in "νK"
    for mark, dots in (("\u0307", "˙"), ("\u0308", "¨"))
}
_GREEK = {"mu": "μ", "sigma": "σ", "weight": "w"}
_SUBSCRIPTED = re.compile(
    r"(?<![\w-])(mu|sigma|weight|[μσγn]|Δ?[nS]|Δ)_(pl|obs|meas|TOA|[12]|ν[\u0307\u0308]?)(?![\w=])"
)
_POWER_OF_TEN = re.compile(r"(?<![\w.=+])(\d+(?:\.\d+)?)e([-−]?\d+)\b")


def powers_of_ten(text: Any) -> Markup:
    return Markup(
        _POWER_OF_TEN.sub(lambda number: f"{number[1]}×10<sup>{number[2].replace('-', '−')}</sup>", escape(text))
    )


def typeset(text: Any) -> Markup:
    html = _SUBSCRIPTED.sub(
        lambda symbol: f"<i>{_GREEK.get(symbol[1], symbol[1])}</i><sub>{symbol[2]}</sub>", str(powers_of_ten(text))
    )
    return Markup(re.sub("|".join(_DOTTED), lambda symbol: _DOTTED[symbol[0]], html))
