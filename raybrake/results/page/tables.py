"""Tables for the page and the terminal, as CSV, and as LaTeX."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from raybrake.files.writing import write_text
from raybrake.results.values import as_text
from raybrake.tables.table import write_csv

_LATEX = {letter: "\\" + letter for letter in "&%$#_{}"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "[": "{[}", "*": "{*}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "\n": " ", "–": "--"}
_MATHS = {
    "μ": r"\mu", "σ": r"\sigma", "χ": r"\chi", "β": r"\beta", "ν": r"\nu", "Δ": r"\Delta",
    "⟨": r"\langle", "⟩": r"\rangle",
    "√": r"\surd", "≤": r"\le", "×": r"\times", "≠": r"\ne", "±": r"\pm", "−": "-",
    "²": "^2", "⁻¹": "^{-1}", "⁻²": "^{-2}", "⁻³": "^{-3}", "⁻⁹": "^{-9}", "⁻²⁴": "^{-24}", "Σ": r"\Sigma",
    "¹²": "^{12}", "Ṗ": r"\dot P",
    "Ḃ": r"\dot B", "τ": r"\tau", "ε": r"\epsilon", "ν\u0308": r"\ddot\nu",
    "₁₀": "_{10}", "₀": "_0", "₁": "_1", "₂": "_2",
    "K\u0307": r"\dot K", "ν\u0307": r"\dot\nu",
}  # fmt: skip
_MATHS |= {f"{name}_pl": rf"{_MATHS.get(name, name)}_\mathrm{{pl}}" for name in "μσn"}
_LATEX |= {symbol: f"${code}$" for symbol, code in _MATHS.items()}
_ROWS_ON_A_PAGE, _ROWS_ON_A_TERMINAL = 36, 40
_WIDE = 6  # columns, beyond which the type is smaller
_FOR_THE_PAGE = " Click "  # the rest of a caption from here is not for print
_PLAINLY = 3  # powers of ten in the last digit, beyond which a factor is written out
_SPECIAL = re.compile("|".join(map(re.escape, sorted(_LATEX, key=len, reverse=True))) + r"|[^\x20-\xff]")


def latex_text(text: str) -> str:
    text = re.sub(r"(?<=[BJ]\d{4})-(?=\d\d)", "−", unicodedata.normalize("NFC", text))  # as in a pulsar's name
    return _SPECIAL.sub(lambda match: _LATEX.get(match[0], "?"), text)


def raised(exponent: int) -> str:
    return str(exponent).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))


class Rounded(str):
    """A median with the distances to the ends of its interval, rounded to two digits of the lesser of those.

    It is only one end if that is an "upper" or a "lower" `limit`, or if the median lies at the other end.
    """

    latex: str

    def __new__(cls, quantiles: Any, limit: str | None = None) -> Self:
        low, median, high = np.array(list(quantiles), float).tolist()
        if low < high and (limit or median in (low, high)):
            sign, end = ("<", high) if limit == "upper" or (not limit and median == low) else (">", low)
            text, latex = f"{sign} {as_text(end)}", sign + _latex_cell(end).strip("$")
        elif not 0 < min(median - low, high - median) <= high - low < math.inf:
            text = latex = "–" if math.isnan(median) else as_text(median)
        else:
            place = math.floor(math.log10(min(median - low, high - median))) - 1
            power = place + 1 if place > _PLAINLY or place < -2 * _PLAINLY else 0
            value, up, down = (
                f"{round(each, -place) / 10.0**power + 0.0:.{max(power - place, 0)}f}"
                for each in (median, high - median, median - low)
            )
            text = f"{value} (+{up}, -{down})".replace("-", "−") + (f" × 10{raised(power)}" if power else "")
            latex = f"{value}^{{+{up}}}_{{-{down}}}" + (rf"\times10^{{{power}}}" if power else "")
        rounded = super().__new__(cls, text)
        rounded.latex = latex_text(latex) if latex is text else f"${latex}$"
        return rounded


class InBrackets(str):
    """A value with its error in the last digits, such as 1.234(15). An error that starts with 1 or 2 has two."""

    def __new__(cls, value: float, error: float) -> Self:
        if not (math.isfinite(value) and 0 < error < math.inf):
            return super().__new__(cls, "–")
        decimals = max(-math.floor(math.log10(error / 2.95)), 0)
        text = f"{round(value, decimals) + 0.0:.{decimals}f}({error * 10**decimals:.0f})"
        return super().__new__(cls, text.replace("-", "−"))


def _latex_cell(value: Any) -> str:
    if isinstance(value, Rounded):
        return value.latex
    if isinstance(value, float | np.floating) and math.isfinite(value):
        return "$" + re.sub(r"e(.+)", r"\\times10^{\1}", as_text(value)) + "$"
    return latex_text(as_text(value))


@dataclass(frozen=True)
class ShownTable:
    """With `links`, one for each row's first cell or None, the page lets it be sorted and filtered."""

    name: str
    caption: str
    columns: Mapping[str, list[Any]]
    links: list[str | None] | None = None

    @property
    def symbolic(self) -> list[bool]:
        """The columns whose text is ours and holds symbols. A user's text is shown as it is."""
        return [heading in ("Parameter", "Quantity", "Constant") for heading in self.columns]

    @classmethod
    def of_frame(
        cls, name: str, caption: str, frame: pd.DataFrame, links: list[str | None] | None = None
    ) -> "ShownTable":
        return cls(name, caption, frame.to_dict("list"), links)

    @classmethod
    def of_rows(cls, name: str, caption: str, rows: Iterable[Mapping[str, Any]]) -> "ShownTable":
        listed = list(rows)
        headings = dict.fromkeys(key for row in listed for key in row)
        return cls(name, caption, {heading: [row.get(heading) for row in listed] for heading in headings})

    @property
    def rows(self) -> list[tuple[Any, ...]]:
        return list(zip(*self.columns.values(), strict=True))

    def text(self) -> str:
        """For a terminal."""
        rows = [list(self.columns), *(list(map(as_text, row)) for row in self.rows[:_ROWS_ON_A_TERMINAL])]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        more = [f"The first {len(rows) - 1} of {len(self.rows)} rows are shown."] if len(self.rows) >= len(rows) else []
        return "\n".join([self.caption, *lines, *more])

    def latex(self) -> str:
        alignment = "".join("l" if values and type(values[0]) is str else "r" for values in self.columns.values())
        end = r" \\[2pt]" if any(isinstance(cell, Rounded) for row in self.rows for cell in row) else r" \\"
        head, *body = (" & ".join(map(_latex_cell, row)) + end for row in (tuple(self.columns), *self.rows))
        size = r"\footnotesize\setlength{\tabcolsep}{3pt}" if len(self.columns) > _WIDE else ""
        # A table cannot break across pages, so a long one is several.
        lines = []
        for start in range(0, max(len(body), 1), _ROWS_ON_A_PAGE):
            caption = "Continued." if start else latex_text(self.caption.partition(_FOR_THE_PAGE)[0])
            lines += [rf"\begin{{table*}}\centering{size}", rf"\caption{{{caption}}}\smallskip"]
            lines += [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", head, r"\hline"]
            lines += [*body[start : start + _ROWS_ON_A_PAGE], r"\hline", r"\end{tabular}", r"\end{table*}", ""]
        return "\n".join(lines)

    def write(self, folder: Path) -> None:
        write_csv(folder / f"{self.name}.csv", self.columns)
        write_text(folder / f"{self.name}.tex", self.latex())
