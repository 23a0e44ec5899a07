"""The priors of the torque's model. docs/population.md gives the reason for each."""

from pydantic import Field

from raybrake.files.settings import Settings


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
