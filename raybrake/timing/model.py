"""What a pulsar's timing model leaves free beyond its spin, and how its data were taken."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from raybrake.compiled import Floats, Ints
from raybrake.physics.glitch import Glitch
from raybrake.physics.units import DAY

POSITION = ("RAJ", "DECJ", "ELONG", "ELAT")
PROPER_MOTION = ("PMRA", "PMDEC", "PMELONG", "PMELAT")
DOUBTFUL_GAP, LOST_GAP = FREE_PHASES = "phase after a doubtful count", "phase after a lost count"


def series_scale(order: Ints) -> Floats:
    """What turns Δν/ν and Δν̇/ν into seconds, as residuals are kept: a day, and a day squared."""
    return np.asarray(DAY**order, float)


class TimingModel(NamedTuple):
    """`design`, shaped (parameter, TOA), is each free parameter's effect on the residuals, at any scale.

    `glitches` are the listed ones. They are already out of the residuals, and their epochs count from mid-span.
    `frequency` (MHz, or 0 for infinite) and `backend` are each TOA's, where they are known. A spin series has an
    `order` for each datum: 0 for a TOA, and 1, 2 and 3 for values of ν, ν̇ and ν̈.
    """

    parameters: tuple[str, ...]
    design: Floats
    glitches: tuple[Glitch, ...] = ()
    frequency: Floats | None = None
    backend: NDArray[Any] | None = None
    order: Ints | None = None
    is_barycentric: bool = False

    @classmethod
    def bare(cls, count: int) -> "TimingModel":
        """For so many TOAs of which nothing more is known."""
        return cls((), np.empty((0, count)))

    def take(self, rows: Ints) -> "TimingModel":
        """For these of its TOAs."""
        of_each = {name: getattr(self, name) for name in ("frequency", "backend", "order")}
        taken = {name: values[rows] for name, values in of_each.items() if values is not None}
        return self._replace(design=self.design[:, rows], **taken)

    @property
    def has_position(self) -> bool:
        return any(name in POSITION for name in self.parameters)

    def _gaps(self, *names: str) -> Ints:
        rows = zip(self.parameters, self.design, strict=True)
        firsts = np.unique([row.argmax() for name, row in rows if name in names]).astype(int)
        return firsts[firsts > 0]

    @property
    def doubtful_gaps(self) -> Ints:
        """The datum that ends each gap across which the phase is free, because its count of pulses is in doubt."""
        return self._gaps(*FREE_PHASES)

    @property
    def lost_gaps(self) -> Ints:
        """Those of them in which that doubt is not merely slight."""
        return self._gaps(LOST_GAP)
