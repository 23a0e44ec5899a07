"""The injection recipe: Section 3.2 and Table 2 of the paper, with every number settable."""

from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from raybrake.files.settings import Settings
from raybrake.inputs.catalogue import STAND_IN
from raybrake.physics.units import DAY, YEAR
from raybrake.registry import LAWS, MODELS
from raybrake.simulation.interior import Physics
from raybrake.tables.table import MAX_ROWS
from raybrake.timing.toas import MAX_TOAS, MIN_TOAS
from raybrake.user_code.names import names_code

OF_THE_CYCLES = (
    "recovering_share", "recovery_1kyr", "recovery_10kyr", "recovery_100kyr", "recovery_1myr", "recovery_scatter",
    "secular_scale", "secular_exponent", "secular_mean",
)  # fmt: skip
OF_THE_POPULATION = (
    "mu_pl", "sigma_pl", "mu_1", "mu_2", "weight_1", "centre_exponent", "spread_exponent", *OF_THE_CYCLES,
)  # fmt: skip


def model_name(name: str) -> str:
    """The name of a built-in population model in lower case, or that of a user's as it is."""
    if names_code(name := name.strip()):
        return name
    if name.lower() not in MODELS:
        raise ValueError(f"it must be one of {', '.join(MODELS)}, or FILE.py:NAME")
    return name.lower()


def law_name(name: str) -> str:
    """The same for a law of the torque."""
    if names_code(name := name.strip()):
        return name
    if name.lower() not in ("none", *LAWS):
        raise ValueError(f"it must be one of none, {', '.join(LAWS)}, or FILE.py:NAME")
    return name.lower()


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
    injection: str = "auto"
    injected_law: str = "auto"
    mu_1: float = 3.0
    mu_2: float = 5.0
    weight_1: float = Field(0.5, ge=0, le=1)
    centre_exponent: float = Field(0.0, ge=-3, le=3)
    spread_exponent: float = Field(0.0, ge=-3, le=3)
    # Those that are None take the median of their prior, wherever the torque's model is injected.
    recovering_share: float | None = Field(None, ge=0, le=1)
    recovery_1kyr: float | None = Field(None, gt=0, le=1e4)
    recovery_10kyr: float | None = Field(None, gt=0, le=1e4)
    recovery_100kyr: float | None = Field(None, gt=0, le=1e4)
    recovery_1myr: float | None = Field(None, gt=0, le=1e4)
    recovery_scatter: float | None = Field(None, ge=0, le=3)
    secular_scale: float | None = Field(None, ge=0, le=1e4)
    secular_exponent: float | None = Field(None, ge=-3, le=3)
    secular_mean: float | None = Field(None, ge=-1e4, le=1e4)
    physics: Physics = "default"
    cycle_years: float | None = Field(None, ge=0.1, le=1e4)
    cycle_scatter: float = Field(0.3, ge=0, le=1)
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

    noise: Literal["brownian", "powerlaw"] = "brownian"
    slope: float | None = Field(None, ge=0, le=10)
    slope_min: float = Field(3.0, ge=0, le=10)
    slope_max: float = Field(7.0, ge=0, le=10)
    corner: float = Field(0.05, ge=1e-3, le=10)
    efac: float = Field(1.0, gt=0, le=1e3)
    equad: float = Field(0.0, ge=0, le=1e4)
    outlier_share: float = Field(0.0, ge=0, le=0.5)
    outlier_sigmas: float = Field(30.0, ge=0, le=1e4)

    glitch_rate: float = Field(0.0, ge=0, le=10)
    log10_glitch_min: float = Field(-10.5, ge=-14, le=-3)
    log10_glitch_max: float = Field(-9.0, ge=-14, le=-3)
    glitch_nudot: float = Field(0.0, ge=-1, le=1)
    glitch_nudot_scatter: float = Field(0.0, ge=0, le=100)
    glitch_recovery: float = Field(0.0, ge=0, le=1)
    glitch_recovery_days: float = Field(100.0, gt=0, le=1e5)
    glitches_listed: float = Field(0.0, ge=0, le=1)
    glitch_nuddot: float = Field(0.0, ge=0, le=1e4)
    anti_glitch_share: float = Field(0.0, ge=0, le=1)

    shallow_ratio: float = Field(0.0, ge=0, le=1e6)
    shallow_slope: float = Field(2.0, ge=0, le=10)
    nudot_modulation: float = Field(0.0, ge=0, le=1)
    modulation_days: float = Field(500.0, gt=0, le=1e5)
    early_recovery: float = Field(0.0, ge=0, le=1e-3)
    early_recovery_days: float = Field(300.0, gt=0, le=1e5)
    subbands: int = Field(1, ge=1, le=256)
    jitter_us: float = Field(0.0, ge=0, le=1e9)
    backend_efac: float = Field(1.0, gt=0, le=1e3)
    dm_noise_us: float = Field(0.0, ge=0, le=1e9)
    radio_mhz_min: float = Field(700.0, ge=10, le=1e6)
    radio_mhz_max: float = Field(1500.0, ge=10, le=1e6)

    span_years: float | None = Field(None, ge=0.01, le=200)
    span_years_min: float = Field(7.0, ge=0.01, le=200)
    span_years_max: float = Field(15.0, ge=0.01, le=200)
    toas: int | None = Field(None, ge=MIN_TOAS, le=MAX_TOAS)
    toas_min: int = Field(80, ge=MIN_TOAS, le=MAX_TOAS)
    toas_max: int = Field(300, ge=MIN_TOAS, le=MAX_TOAS)
    cadence_days: float | None = Field(None, ge=0.01, le=1e4)
    epochs: str = "even"
    toa_err_us: float = Field(100.0, ge=1e-6, le=1e9)
    toa_err_dex: float = Field(0.0, ge=0, le=2)

    @field_validator("injection")
    @classmethod
    def _known_injection(cls, name: str) -> str:
        return "auto" if name.strip().lower() == "auto" else model_name(name)

    @field_validator("injected_law")
    @classmethod
    def _known_law(cls, name: str) -> str:
        return "auto" if name.strip().lower() == "auto" else law_name(name)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        ranges = (
            "nu",
            "nudot",
            "log10_sigma2",
            "log10_gamma",
            "span_years",
            "toas",
            "slope",
            "log10_glitch",
            "radio_mhz",
        )
        self.check_order(*((f"{name}_min", f"{name}_max") for name in ranges), ("mu_1", "mu_2"))
        if self.noise == "brownian" and (self.slope, self.slope_range) != (None, (3.0, 7.0)):
            raise ValueError("a slope needs noise = 'powerlaw': Brownian noise has a slope of 6")
        if self.cadence_days and (self.toas or self.epochs not in ("even", "random")):
            raise ValueError("cadence_days sets the number of TOAs, so it cannot go with toas or a file of epochs")
        fewest, most = self.toas_range
        if fewest < MIN_TOAS:
            raise ValueError(f"a cadence of {self.cadence_days:g} days gives fewer than {MIN_TOAS} TOAs")
        if self.subbands * most > MAX_TOAS:
            raise ValueError(f"TOAs × subbands is past the limit of {MAX_TOAS:,}")
        if self.pulsars * self.subbands * most > 10**8:
            raise ValueError("pulsars × TOAs is past the limit of 100,000,000")
        return self

    @property
    def injected_shape(self) -> str:
        return "gaussian" if self.injection == "auto" else self.injection

    @property
    def true_law(self) -> str:
        return "none" if self.injected_law == "auto" else self.injected_law

    @property
    def has_cycles(self) -> bool:
        """Whether any setting asks for recoveries from glitches, or for secular anomalies."""
        return self.physics != "default" or any(
            getattr(self, name) is not None for name in (*OF_THE_CYCLES, "cycle_years")
        )

    @property
    def span_range(self) -> tuple[float, float]:
        """In years."""
        return (self.span_years_min, self.span_years_max) if self.span_years is None else (self.span_years,) * 2

    def toas_at_the_cadence(self, span_years: float) -> int:
        assert self.cadence_days is not None
        return round(span_years * YEAR / DAY / self.cadence_days) + 1

    @property
    def toas_range(self) -> tuple[int, int]:
        if self.cadence_days:
            shortest, longest = self.span_range
            return self.toas_at_the_cadence(shortest), self.toas_at_the_cadence(longest)
        return (self.toas_min, self.toas_max) if self.toas is None else (self.toas, self.toas)

    @property
    def slope_range(self) -> tuple[float, float]:
        return (self.slope_min, self.slope_max) if self.slope is None else (self.slope, self.slope)

    @property
    def is_disturbed(self) -> bool:
        """Whether the pulsars have anything that the paper's lack."""
        white = self.efac != 1 or self.equad or self.outlier_share or self.jitter_us
        spin = self.glitch_rate or self.shallow_ratio or self.nudot_modulation or self.early_recovery
        return bool(self.noise == "powerlaw" or white or spin or self.has_receivers)

    @property
    def has_receivers(self) -> bool:
        """Whether the TOAs' radio frequencies or backends matter."""
        return bool(self.subbands > 1 or self.dm_noise_us or self.backend_efac != 1)

    @property
    def chi_range(self) -> tuple[float, float]:
        """The least and greatest χ = σ_ν̈/γ_ν̈ that the recipe can inject."""
        return (
            10 ** (self.log10_sigma2_min / 2 - self.log10_gamma_max),
            10 ** (self.log10_sigma2_max / 2 - self.log10_gamma_min),
        )
