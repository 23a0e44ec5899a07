"""The settings of the priors, and their presets. `standard` is the paper's Table 1."""

import math
from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from raybrake.compiled import Floats
from raybrake.errors import InputError, suggestion
from raybrake.files.settings import Settings, read_toml
from raybrake.files.text import PathLike
from raybrake.probability.densities import log_truncated_density

SHALLOW_SLOPE_MAX = 3.0  # the two power laws have separate ranges of slope, or they could swap their labels


class TorquePriors(Settings):
    """A `_median` and an `_ln_sd` describe a log-normal prior, and a `_mean` and an `_sd` a normal one."""

    torque_mean: float = Field(3.0, ge=-100, le=100)
    torque_sd: float = Field(3.0, ge=0.01, le=1000)
    recovering_log_odds_mean: float = Field(-0.5, ge=-20, le=20)
    recovering_log_odds_sd: float = Field(2.5, ge=0.01, le=5)
    glitch_log_odds_mean: float = Field(1.5, ge=-20, le=20)
    glitch_log_odds_sd: float = Field(1.5, ge=0.01, le=5)
    recovery_1kyr_median: float = Field(3.0, gt=0, le=1e4)
    recovery_1kyr_ln_sd: float = Field(1.5, ge=0.01, le=5)
    recovery_10kyr_median: float = Field(20.0, gt=0, le=1e4)
    recovery_10kyr_ln_sd: float = Field(1.2, ge=0.01, le=5)
    recovery_100kyr_median: float = Field(20.0, gt=0, le=1e4)
    recovery_100kyr_ln_sd: float = Field(1.2, ge=0.01, le=5)
    recovery_1myr_median: float = Field(30.0, gt=0, le=1e4)
    recovery_1myr_ln_sd: float = Field(1.5, ge=0.01, le=5)
    recovery_scatter_median: float = Field(0.6, gt=0, le=3)
    recovery_scatter_ln_sd: float = Field(0.4, ge=0.01, le=1)
    secular_scale_median: float = Field(0.7, gt=0, le=1e4)
    secular_scale_ln_sd: float = Field(1.5, ge=0.01, le=5)
    secular_exponent_mean: float = Field(1.0, ge=-3, le=3)
    secular_exponent_sd: float = Field(0.25, ge=0.01, le=2)
    # The secular anomaly's mean is scale × sinh(tail × a standard normal). With a scale of 0 it is zero.
    secular_mean_scale: float = Field(0.5, ge=0, le=1e4)
    secular_mean_tail: float = Field(2.2, ge=0.01, le=4)


_OF_THE_INDICES = {"mu_min", "mu_max", "ln_sigma_mean", "ln_sigma_sd", "truncate"}
OF_THE_NOISE_LAW = {"noise_level_mean", "noise_level_sd", "exponent_sd", "scatter_dex_median", "ln_scatter_sd"}
_OF_THE_POPULATION = {
    *_OF_THE_INDICES, *OF_THE_NOISE_LAW, *TorquePriors.model_fields, "trend_sd", "weight_beta", "timed_for_each_chosen",
}  # fmt: skip


class Priors(TorquePriors):
    """μ_pl is uniform and σ_pl log-normal. docs/specs.md describes each setting."""

    mu_min: float = Field(2.0, ge=-1e9)
    mu_max: float = Field(8.0, le=1e9)
    ln_sigma_mean: float = Field(0.0, ge=-20, le=20)
    ln_sigma_sd: float = Field(1.0, ge=1e-3, le=20)
    truncate: bool = True
    log_chi_mean: float = -19.5
    log_chi_sd: float = Field(5.0, ge=0.1)
    log_chi_base: Literal["auto", "e", "ten"] = "auto"
    chi_min: float = Field(1e-30, ge=1e-60)
    chi_max: float = Field(1e-10, le=1)
    log10_gamma_min: float = Field(-7.0, ge=-10)
    log10_gamma_max: float = Field(-5.0, le=-2)
    ln_white_sd: float = Field(0.5, ge=0.1, le=3)
    efac_min: float = Field(0.8, gt=0, le=1)
    trend_sd: float = Field(1.0, ge=0.01, le=3)
    timed_for_each_chosen: float = Field(10.0, ge=1)
    weight_beta: float = Field(2.0, ge=1, le=100)

    slope_min: float = Field(1.0, ge=0, le=10)
    slope_max: float = Field(9.0, ge=0, le=10)
    slope_mean: float = 5.0
    slope_sd: float = Field(3.0, ge=0.3)
    corner_min: float = Field(0.015, ge=0.003, le=10)
    corner_max: float = Field(0.3, ge=0.003, le=10)
    ln_equad_sd: float = Field(2.0, ge=0, le=5)
    outlier_share: float = Field(0.02, ge=0, le=0.2)
    glitch_rate: float = Field(0.05, ge=0, le=10)
    log10_glitch_min: float = Field(-11.0, ge=-14, le=-3)
    log10_glitch_max: float = Field(-5.0, ge=-14, le=-3)
    anti_glitch_share: float = Field(0.05, ge=0, le=0.5)
    fit_jitter: bool = True
    p_shallow: float = Field(0.6, ge=0, le=0.99)
    p_dm: float = Field(0.5, ge=0, le=0.99)
    p_periodic: float = Field(0.2, ge=0, le=0.99)
    p_switching: float = Field(0.1, ge=0, le=0.99)
    p_damped: float = Field(0.1, ge=0, le=0.99)
    p_recovery: float = Field(0.1, ge=0, le=0.99)
    steady_index_max: float = Field(150.0, ge=3, le=1e4)
    torque_index_max: float = Field(5.0, ge=0, le=100)
    cycle_transient_days: float = Field(150.0, ge=0, le=3650)
    cycle_years_max: float = Field(200.0, ge=1, le=1e5)
    cycle_large_share: float = Field(0.2, gt=0, le=1)
    cycle_scatter_min: float = Field(0.02, ge=1e-4, lt=1)

    noise_level_mean: float = Field(-21.0, ge=-40, le=-10)
    noise_level_sd: float = Field(2.0, ge=0.01, le=10)
    exponent_sd: float = Field(1.0, ge=0.01, le=10)
    scatter_dex_median: float = Field(0.8, ge=0.2, le=5)
    ln_scatter_sd: float = Field(0.5, ge=0.01, le=1)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self.check_order(("mu_min", "mu_max"), ("chi_min", "chi_max"), ("slope_min", "slope_max"), strict=True)
        self.check_order(*((f"{name}_min", f"{name}_max") for name in ("log10_gamma", "corner", "log10_glitch")))
        return self

    @property
    def of_the_noise(self) -> dict[str, Any]:
        """The settings that one pulsar's fit of the noise depends on."""
        return self.model_dump(exclude=_OF_THE_POPULATION)

    @property
    def support(self) -> tuple[float, float]:
        """The range of n_pl."""
        return (self.mu_min, self.mu_max) if self.truncate else (-math.inf, math.inf)

    @property
    def uncut(self) -> Self:
        """These priors, with no range that cuts n_pl."""
        return self.model_copy(update={"truncate": False})

    @property
    def flat_sigma(self) -> float:
        """A truncated Gaussian wider than this is flat to 1e-6, and its normaliser loses precision."""
        return 1e3 * (self.support[1] - self.support[0])

    def ln_chi_normal(self, *, natural: bool = False) -> tuple[float, float]:
        """The mean and standard deviation of ln χ. `natural` is the base that "auto" stands for."""
        natural = natural if self.log_chi_base == "auto" else self.log_chi_base == "e"
        unit = 1.0 if natural else math.log(10)
        return self.log_chi_mean * unit, self.log_chi_sd * unit

    def log_chi_density(self, ln_chi: Floats) -> Floats:
        """The log of the fixed prior's density in ln χ."""
        return log_truncated_density(ln_chi, *self.ln_chi_normal(), (math.log(self.chi_min), math.log(self.chi_max)))

    @property
    def main_slopes(self) -> tuple[float, float]:
        """The range of the main law's slope. Any below it belong to the shallow law."""
        has_shallow = self.p_shallow > 0 and self.slope_max > SHALLOW_SLOPE_MAX
        return max(self.slope_min, SHALLOW_SLOPE_MAX * has_shallow), self.slope_max

    def log_slope_density(self, slope: Floats) -> Floats:
        """The log of the fixed prior's density in the main law's slope."""
        return log_truncated_density(slope, self.slope_mean, self.slope_sd, self.main_slopes)

    def ln_chi_cells(self, widest: float) -> tuple[Floats, float, Floats]:
        """Equal cells from chi_min to chi_max: their centres in ln χ, their width, and ln(prior mass)."""
        low, high = math.log(self.chi_min), math.log(self.chi_max)
        count = math.ceil((high - low) / widest)
        centres = low + (np.arange(count) + 0.5) * (high - low) / count
        mean, sd = self.ln_chi_normal()
        log_mass = -0.5 * ((centres - mean) / sd) ** 2
        log_mass -= log_mass.max()
        return centres, (high - low) / count, log_mass - math.log(np.exp(log_mass).sum())


PRESETS = {
    "standard": Priors(),
    "wide": Priors(mu_min=-150, mu_max=150, ln_sigma_sd=15, truncate=False),
    "widest": Priors(mu_min=-1000, mu_max=1000, ln_sigma_sd=15, truncate=False),
    # Measured χ lie within about 1e-23 to 1e-16. The paper's five decades would call most pulsars perfectly quiet.
    # σ_pl lies between 0.1 and 70 with 90% probability. docs/population.md says why.
    "real": Priors(mu_min=-150, mu_max=150, ln_sigma_mean=1, ln_sigma_sd=2, truncate=False, log_chi_sd=2),
    "real-0.2": Priors(mu_min=-150, mu_max=150, ln_sigma_sd=15, truncate=False, log_chi_sd=2),
}


def _completed(values: Mapping[str, Any], default: Priors, source: PathLike) -> Priors:
    """The priors on μ_pl and σ_pl go together, so settings that change one of them start from `standard`."""
    base = PRESETS["standard"] if values.keys() & _OF_THE_INDICES else default
    return Priors.parse(base.model_dump() | dict(values), source)


def load_priors(source: PathLike | Priors, default: str = "real", presets: Mapping[str, Priors] = PRESETS) -> Priors:
    """A preset, or some settings. Those override the preset that their file names as `base`, or else the `default`."""
    if isinstance(source, Priors):
        changed = source.model_dump(exclude_unset=True)
        return _completed(changed, presets[default], "priors") if changed else source
    if str(source).lower() in PRESETS:
        return presets[str(source).lower()]
    if str(source).isalpha():
        raise InputError(f"priors: '{source}' is no preset or .toml file.{suggestion(str(source), PRESETS)}")
    values = read_toml(source)
    if "base" not in values:
        return _completed(values, presets[default], source)
    if (base := str(values.pop("base")).lower()) not in PRESETS:
        raise InputError(f"{source}: base must be one of {', '.join(PRESETS)}, not '{base}'.")
    return Priors.parse(presets[base].model_dump() | values, source)
