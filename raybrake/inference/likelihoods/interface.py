"""What every likelihood hands to the engines.

At fixed χ, each pulsar's likelihood is Gaussian in n. So on a grid of ln χ it is three numbers a node:

    p(data, χ in cell k | n) = exp(log_weight_k) · N(n; mean_k, variance_k).
"""

from typing import NamedTuple

import numpy as np
from pydantic import Field

from raybrake.compiled import Floats, Ints
from raybrake.files.settings import Settings

LN_CHI_STEP = 0.125  # a quarter of the narrowest posterior that summary data allow


class Constants(Settings):
    """Var(S)/A, ⟨S⟩/√A, and Var(ν̈ fit)·T/χ². The defaults are those of the Appendix B pulsar."""

    C0: float = Field(0.0654, gt=0)
    C1: float = Field(0.477, gt=0)
    n_variance_factor: float = Field(700 / 429, gt=0)


class ChiTable(NamedTuple):
    """Pulsar m owns the nodes from start[m] to start[m + 1], which are step[m] apart in ln χ."""

    start: Ints
    step: Floats
    ln_chi: Floats
    log_weight: Floats
    mean: Floats
    variance: Floats

    @classmethod
    def rectangular(cls, step: float, ln_chi: Floats, log_weight: Floats, mean: Floats, variance: Floats) -> "ChiTable":
        """From arrays that broadcast to (pulsar, node)."""
        pulsars, nodes = log_weight.shape
        parts = (ln_chi, log_weight, mean, variance)
        flat = ((part if part.size == log_weight.size else np.full((pulsars, nodes), part)).ravel() for part in parts)
        return cls(np.arange(pulsars + 1) * nodes, np.full(pulsars, step), *flat)
