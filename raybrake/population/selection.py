"""Leave pulsars out of a fit by their flags, ν and ν̇."""

import re

import numpy as np
from pydantic import Field

from raybrake.errors import InputError, suggestion
from raybrake.files.settings import Settings
from raybrake.population.measurements import FLAGS, Measurements


def _words(text: str) -> set[str]:
    return set(re.findall(r"[^\s,;|+]+", text.lower()))


class Selection(Settings):
    """The defaults keep every pulsar."""

    exclude_flags: str = ""
    nu_min: float = Field(0.0, ge=0)
    nu_max: float = Field(1e4, gt=0)
    nudot_min: float = Field(0.0, ge=0)
    nudot_max: float = Field(1e-6, gt=0)

    def select(self, table: Measurements) -> tuple[Measurements, dict[str, str]]:
        """The pulsars to fit, and why each of the others is left out."""
        flags, unwanted = [_words(text) for text in table.get("flags", "")], _words(self.exclude_flags)
        known = {"all", *FLAGS}.union(*flags)
        for word in unwanted - known:
            raise InputError(f"exclude_flags: no pulsar can be flagged '{word}'.{suggestion(word, known)}")
        left_out = {}
        for name, own, nu, nudot in zip(table["name"], flags, table["nu_hz"], table["nudot_hz_s"], strict=True):
            reasons = sorted(own if "all" in unwanted else own & unwanted)
            reasons += [] if self.nu_min <= nu <= self.nu_max else ["cut on ν"]
            reasons += [] if self.nudot_min <= abs(nudot) <= self.nudot_max else ["cut on ν̇"]
            if reasons:
                left_out[name] = ", ".join(reasons)
        if len(left_out) == len(table):
            raise InputError("The cuts and flags leave no pulsar to fit. Widen them.")
        return table.take(np.array([name not in left_out for name in table["name"]])), left_out
