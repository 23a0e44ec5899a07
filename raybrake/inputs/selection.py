"""Leave pulsars out of a fit by their flags, ν and ν̇, or by name."""

from collections.abc import Mapping

import numpy as np
from pydantic import Field

from raybrake.errors import InputError, suggestion
from raybrake.files.settings import Settings
from raybrake.inputs.measurements import FLAGS, Measurements, flag_words


class Selection(Settings):
    """The defaults keep every pulsar."""

    exclude_flags: str = ""
    overrides: str | None = None
    nu_min: float = Field(0.0, ge=0)
    nu_max: float = Field(1e4, gt=0)
    nudot_min: float = Field(0.0, ge=0)
    nudot_max: float = Field(1e-6, gt=0)

    def _is_cut(self, quantity: str, value: float) -> bool:
        """A default cuts nothing: past it a value is impossible, which is a fault."""
        low = getattr(self, f"{quantity}_min")
        high = getattr(self, f"{quantity}_max")
        return 0 <= value < low or (value > high and high != Selection.model_fields[f"{quantity}_max"].default)

    def select(
        self, table: Measurements, faults: Mapping[int, str], excluded: Mapping[str, str]
    ) -> tuple[Measurements, dict[str, str]]:
        """The pulsars to fit, and why each of the others is left out. Only the fault of a kept row is an error."""
        flags = [flag_words(text) for text in table.get("flags", "")]
        unwanted = flag_words(self.exclude_flags)
        known = {"all", *FLAGS}.union(*flags)
        if unknown := sorted(unwanted - known):
            raise InputError(f"exclude_flags: no pulsar can be flagged '{unknown[0]}'.{suggestion(unknown[0], known)}")
        left_out, kept = {}, []
        for row, (name, nu, nudot) in enumerate(zip(table["name"], table["nu_hz"], table["nudot_hz_s"], strict=True)):
            reasons = sorted(flags[row] if "all" in unwanted else flags[row] & unwanted)
            if self._is_cut("nu", nu):
                reasons.append("cut on ν")
            if self._is_cut("nudot", abs(nudot)):
                reasons.append("cut on ν̇")
            if name in excluded:
                reasons.append(excluded[name])
            if reasons:
                left_out[name] = ", ".join(reasons)
            elif row in faults:
                raise InputError(faults[row])
            else:
                kept.append(row)
        if not kept:
            raise InputError("The cuts, flags and overrides leave no pulsar to fit. Widen them.")
        return table.take(np.array(kept)), left_out
