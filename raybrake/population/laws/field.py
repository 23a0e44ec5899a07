"""A magnetic dipole whose field, or whose angle to the spin axis, changes.

With ν̇ = −k B² ν³, where B is the field's part across the spin axis, and τ = ν/2|ν̇|,

    n = ν ν̈/ν̇² = 3 + 2 (Ḃ/B) ν/ν̇ = 3 − 4 τ Ḃ/B.

A growing field gives n < 3, and a decaying one n > 3. The rate Ḃ/B is Gaussian across the pulsars, and so is n. If a
pulsar's rate is steady, then ṅ ν/ν̇ = (3 − n)(n − 1), and that adds to the n (2n − 1) of a fixed index in m.

Priors. Proposed timescales run from a kyr, for a buried field that emerges, to many Myr, for Ohmic decay. So the mean
rate has either sign, with about even odds for each decade from 1/Myr to 1/(3 kyr), and its spread is as broad.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import stats

from raybrake.compiled import Floats
from raybrake.population.model import Gaussian, PopulationModel
from raybrake.population.two_torques import INDEX_SCATTER


class Field(PopulationModel):
    priors: ClassVar[dict[str, Any]] = {  # type: ignore[misc]
        "field_rate_per_kyr": stats.johnsonsu(0, 1 / 3, scale=1e-3),  # 10⁻³ sinh(3 z), for a standard normal z
        "field_rate_spread_per_kyr": stats.lognorm(2.5, scale=1e-3),
        "index_scatter": INDEX_SCATTER,
    }

    def gaussians(self, theta: Mapping[str, Floats], pulsars: Mapping[str, Floats]) -> list[Gaussian]:
        lever = 4 * pulsars["age_years"] / 1e3
        width = np.hypot(lever * theta["field_rate_spread_per_kyr"], theta["index_scatter"])
        return [Gaussian(1.0, 3 - lever * theta["field_rate_per_kyr"], width)]

    def derived(self, theta: Mapping[str, Floats]) -> dict[str, Floats]:
        with np.errstate(divide="ignore"):  # at the prior's median
            return {"field_timescale_kyr": 1 / abs(theta["field_rate_per_kyr"])}

    def each_pulsar(self, n: Floats, pulsars: Mapping[str, Floats]) -> dict[str, Floats]:
        rate = (3 - n) / (4 * pulsars["age_years"] / 1e3)
        return {"field_rate_per_kyr": rate, "field_timescale_kyr": 1 / abs(rate)}

    def second_index(self, n: Floats) -> Floats:
        return n * (2 * n - 1) + (3 - n) * (n - 1)


LAW = Field
