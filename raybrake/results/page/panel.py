"""Small plots as marks and labels. A thousand pulsars take seconds this way, and minutes with Matplotlib's axes."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from raybrake.compiled import Floats
from raybrake.results.values import as_text

WIDTH, HEIGHT = 440, 270
LEFT, RIGHT, TOP, BOTTOM = 68, 418, 10, 226
FONT_SIZE = 13
_MARGIN = 0.05  # of the data's range, on each side
_INK = "#444444"


class Mark(NamedTuple):
    """`strokes` is shaped (stroke, point, 2), with y downwards. One point alone is a dot. No width means a fill."""

    kind: str
    strokes: Floats
    colour: str
    width: float = 1.0
    opacity: float = 1.0
    is_dashed: bool = False


class Label(NamedTuple):
    x: float
    y: float
    text: str
    anchor: Literal["middle", "end"] = "middle"
    is_upright: bool = False


def _limits(values: Any) -> tuple[float, float]:
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    margin = _MARGIN * (high - low) or 1.0
    return low - margin, high + margin


def _ticks(limits: tuple[float, float]) -> list[tuple[float, str]]:
    values = (float(tick) for tick in MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(*limits))
    return [
        (tick, f"{tick:.6g}" if 1e-3 <= abs(tick) < 1e6 else as_text(round(tick, 12) + 0.0))
        for tick in values
        if limits[0] <= tick <= limits[1]
    ]


class Panel:
    """Axes that hold all of `x` and `y`. `rows` label whole values of y from 0, in place of numbers."""

    def __init__(self, x: Any, y: Any, x_label: str, y_label: str, rows: Sequence[str] = ()) -> None:
        self.x_limits, self.y_limits = _limits(x), _limits(y)
        self.x_label, self.y_label = x_label, y_label
        self.left = LEFT + 58 if rows else LEFT
        self.marks, self.labels = list[Mark](), list[Label]()
        self._draw_axes(list(enumerate(rows)) or _ticks(self.y_limits))

    def _places(self, x: Any, y: Any) -> Floats:
        across, down = np.interp(x, self.x_limits, (self.left, RIGHT)), np.interp(y, self.y_limits, (BOTTOM, TOP))
        return np.stack([across, down], axis=-1).round(1)

    def _draw_axes(self, y_ticks: Sequence[tuple[float, str]]) -> None:
        self.marks.append(Mark("axes", np.array([[(self.left, TOP), (self.left, BOTTOM), (RIGHT, BOTTOM)]]), _INK))
        ticks = []
        for value, text in _ticks(self.x_limits):
            x, _ = self._places(value, 0.0)
            ticks.append([(x, BOTTOM), (x, BOTTOM + 4)])
            self.labels.append(Label(x, BOTTOM + 18, text))
        for value, text in y_ticks:
            _, y = self._places(0.0, value)
            ticks.append([(self.left, y), (self.left - 4, y)])
            self.labels.append(Label(self.left - 7, round(y + 4, 1), text, "end"))
        self.marks.append(Mark("ticks", np.reshape(ticks, (-1, 2, 2)), _INK))
        self.labels.append(Label((self.left + RIGHT) / 2, HEIGHT - 6, self.x_label))
        self.labels.append(Label(13, (TOP + BOTTOM) / 2, self.y_label, is_upright=True))

    def line(self, x: Any, y: Any, colour: str, kind: str, *, dashed: bool = False, width: float = 1.5) -> None:
        self.marks.append(Mark(kind, self._places(x, y)[None], colour, width, is_dashed=dashed))

    def band(self, x: Floats, low: Floats, high: Floats, colour: str) -> None:
        self.marks.append(Mark("band", self._places([*x, *x[::-1]], [*low, *high[::-1]])[None], colour, 0.0, 0.25))

    def points(self, x: Any, y: Any, colour: str, kind: str, size: float = 4) -> None:
        self.marks.append(Mark(kind, self._places(x, y)[:, None], colour, size))

    def bars(self, x: Floats, y: Floats, errors: Floats, colour: str) -> None:
        ends = np.stack([self._places(x, y - errors), self._places(x, y + errors)], axis=1)
        self.marks.append(Mark("bars", ends, colour, opacity=0.3))

    def upright(self, x: float, colour: str, kind: str, *, dashed: bool = False) -> None:
        if self.x_limits[0] <= x <= self.x_limits[1]:
            self.line([x, x], self.y_limits, colour, kind, dashed=dashed)
