"""The injection recipe: Section 3.2 and Table 2 of the paper, with every number settable."""

from typing import Literal, Self

from pydantic import Field, model_validator

from raybrake.files.settings import Settings
from raybrake.files.table import MAX_ROWS
from raybrake.population.catalogue import STAND_IN
from raybrake.timing.toas import MAX_TOAS, MIN_TOAS


class Recipe(Settings):
    """How a synthetic population is drawn and observed. docs/specs.md describes each setting."""

    pulsars: int = Field(100, ge=1, le=MAX_ROWS)
    catalogue: str = STAND_IN
    nu_min: float = Field(1.0, gt=0)
    nu_max: float = Field(10.0, gt=0)
    nudot_min: float = Field(0.0, ge=0)
    nudot_max: float = Field(1e-6, gt=0)

    mu_pl: float = 4.0
    sigma_pl: float = Field(0.5, ge=0)
    injection: Literal["auto", "gaussian", "mixture"] = "auto"
    mu_1: float = 3.0
    mu_2: float = 5.0
    weight_1: float = Field(0.5, ge=0, le=1)
    torque: Literal["constant", "evolving"] = "constant"
    torque_index: float = 3.0
    k_change: float = Field(0.5, gt=0, le=1)

    log10_sigma2_min: float = Field(-55.0, ge=-100, le=-35)
    log10_sigma2_max: float = Field(-48.0, ge=-100, le=-35)
    log10_gamma_min: float = Field(-7.0, ge=-12, le=-1)
    log10_gamma_max: float = Field(-5.0, ge=-12, le=-1)
    gamma_nu: float = Field(1e-13, ge=0, le=0.1)
    gamma_nudot: float = Field(1e-13, ge=0, le=0.1)
    sigma2_phase: float = Field(0.0, ge=0)
    sigma2_nu: float = Field(0.0, ge=0)
    sigma2_nudot: float = Field(0.0, ge=0)

    span_years: float | None = Field(None, ge=0.01, le=200)
    span_years_min: float = Field(7.0, ge=0.01, le=200)
    span_years_max: float = Field(15.0, ge=0.01, le=200)
    toas: int | None = Field(None, ge=MIN_TOAS, le=MAX_TOAS)
    toas_min: int = Field(80, ge=MIN_TOAS, le=MAX_TOAS)
    toas_max: int = Field(300, ge=MIN_TOAS, le=MAX_TOAS)
    epochs: str = "even"
    toa_err_us: float = Field(100.0, ge=1e-6, le=1e9)
    toa_err_dex: float = Field(0.0, ge=0, le=2)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        ranges = ("nu", "nudot", "log10_sigma2", "log10_gamma", "span_years", "toas")
        self.check_order(*((f"{name}_min", f"{name}_max") for name in ranges), ("mu_1", "mu_2"))
        if self.pulsars * (self.toas or self.toas_max) > 10**8:
            raise ValueError("pulsars × TOAs is past the limit of 100,000,000")
        return self

    @property
    def injects_mixture(self) -> bool:
        return self.injection == "mixture"

    @property
    def chi_range(self) -> tuple[float, float]:
        """The least and greatest χ = σ_ν̈/γ_ν̈ that the recipe can inject."""
        return (
            10 ** (self.log10_sigma2_min / 2 - self.log10_gamma_max),
            10 ** (self.log10_sigma2_max / 2 - self.log10_gamma_min),
        )
