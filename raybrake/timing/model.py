"""What a pulsar's timing model leaves free, beyond its spin."""

from typing import NamedTuple

from raybrake.compiled import Floats
from raybrake.physics.glitch import Glitch

POSITION = ("RAJ", "DECJ", "ELONG", "ELAT")


class TimingModel(NamedTuple):
    """`design`, shaped (parameter, TOA), is each free parameter's effect on the residuals, at any scale.

    `glitches` are the listed ones. They are already out of the residuals, and their epochs count from mid-span.
    """

    parameters: tuple[str, ...]
    design: Floats
    glitches: tuple[Glitch, ...] = ()

    @property
    def has_position(self) -> bool:
        return any(name in POSITION for name in self.parameters)
