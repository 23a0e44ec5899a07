"""Each pulsar on its own: the columns of NOISE.csv, and of the three files beside it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from raybrake.inputs.measurement_columns import ALIASES
from raybrake.inputs.measurements import Measurements
from raybrake.physics.units import DAY, YEAR
from raybrake.population.checks.old_pulsars import OldPulsars, check_old_pulsars, is_old
from raybrake.population.posterior import DIPOLE_INDEX
from raybrake.probability.densities import QUANTILES, mixture_cdf, mixture_quantiles
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.indices import BETWEEN, LONG_TERM
from raybrake.pulsar_noise.state_space.cycles.families import FAMILIES
from raybrake.pulsar_noise.state_space.evidence import LIKELY_GLITCH
from raybrake.pulsar_noise.state_space.fit import NoiseFit
from raybrake.registry import NOISE_PARTS
from raybrake.results.noise.glitch_columns import dated, glitch_columns
from raybrake.results.values import POINTS
from raybrake.store.fit import FittedNoise
from raybrake.tables.table import Columns

_SURE_GLITCH = 10.0  # in ln B: from here a glitch is counted
RED_DETECTED = 2.0  # in ln B
_LEVELS = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}
_ONE_SIGMA = (0.158655, 0.841345)
_UNSTEADY, _SURE = 0.5, 3.0  # a share of ν̇, and the sigmas by which it is passed
PART_FOUND = 3.0  # in ln B


def _unlisted_glitch(fit: NoiseFit, mid_mjd: float) -> dict[str, Any]:
    glitch = fit.best_glitch
    log_bayes, days, size = (glitch.log_bayes, glitch.epoch / DAY, glitch.size) if glitch else (math.nan,) * 3
    return {
        "log_bayes_glitch": log_bayes,
        "glitch_mjd": mid_mjd + days,
        "glitch_days": days,
        "glitch_size": size,
        "p_glitch": fit.p_glitch,
        "glitches_found": sum(each.log_bayes > _SURE_GLITCH for each in fit.unlisted),
    }


def _activity(fit: NoiseFit) -> dict[str, Any]:
    """Of the glitches that the data show. The activity is Σ Δν/ν for each year of data."""
    sizes, years = [each.whole_size for each in fit.glitches if each.is_detected], np.ptp(fit.stretches.edges) / YEAR
    return {
        "glitches_detected": len(sizes),
        "glitch_activity_per_yr": sum(sizes) / years,
        "glitch_activity_per_yr_err": math.hypot(*sizes) / years,  # as for glitches that come at random
        "smallest_glitch": fit.smallest_glitch,
    }


def _part_columns(fit: NoiseFit) -> dict[str, float]:
    """Each part's ln B, or NaN where the part cannot apply, and its facts, which are NaN unless it is favoured."""
    columns = {}
    for name, kind in NOISE_PARTS.items():
        log_bayes = columns[f"log_bayes_{name}"] = fit.log_bayes.get(name, math.nan)
        for fact in kind.facts:
            columns[fact] = fit.facts.get(fact, math.nan) if log_bayes > 0 else math.nan
    for name in sorted(fit.log_bayes.keys() - set(NOISE_PARTS)):  # a user's
        columns[f"log_bayes_{name}"] = fit.log_bayes[name]
        columns |= {key: fact for key, fact in fit.facts.items() if key.startswith(name) and fit.log_bayes[name] > 0}
    return columns


def is_unsteady(fit: NoiseFit) -> bool:
    """Whether ν̇ surely changes by much of itself, which no braking law with a little noise describes."""
    curve = fit.spin_curve
    change = (curve.nudot - _SURE * curve.error).max() - (curve.nudot + _SURE * curve.error).min()
    return bool(change > _UNSTEADY * abs(curve.nudot.mean()))


def noise_row(fit: NoiseFit, mid_mjd: float, priors: Priors) -> dict[str, Any]:
    """Under a flat prior on n, and the fixed priors on the noise."""
    weights = special.softmax(fit.nodes.log_posterior(priors))
    between = weights, fit.nodes.nuddot[:, BETWEEN], np.sqrt(fit.nodes.variance[:, BETWEEN])
    long_term = fit.node_set(LONG_TERM).quantiles(LONG_TERM, QUANTILES, priors)
    long_term = long_term if fit.has_long_term else long_term * math.nan
    *nuddot, below, above = mixture_quantiles(np.array([*_LEVELS.values(), *_ONE_SIGMA]), *between)
    row: dict[str, Any] = {f"n_{point}": value * fit.to_index for point, value in zip(_LEVELS, nuddot, strict=True)}
    row |= {"nuddot_hz_s2": row["n_median"] / fit.to_index, "nuddot_err_hz_s2": (above - below) / 2}
    for name, quantiles in (
        ("n_long_term", long_term),
        ("slope", fit.spectrum.slope),
        ("log10_amplitude", fit.spectrum.log10_amplitude),
    ):
        row |= {f"{name}_{point}": value for point, value in zip(POINTS, quantiles, strict=True)}
    row |= {"log_bayes_red": fit.log_bayes_red, "outliers": int(np.sum(fit.series.p_outlier > 0.5))}
    return (
        row
        | _unlisted_glitch(fit, mid_mjd)
        | {
            "efac": fit.efac,
            "equad_s": fit.equad,
            "p_below_3": float(mixture_cdf(DIPOLE_INDEX / fit.to_index, *between)),
            "jitter_s": math.sqrt(np.median(fit.jitter)),
            "unsteady": int(is_unsteady(fit)),
            "converged": int(fit.converged),
            "mean_nudot_hz_s": fit.nudot,
        }
        | _part_columns(fit)
        | {f"m_{point}": value for point, value in zip(POINTS, fit.second_index, strict=True)}
        | {"unrepaid": int(long_term[0] > DIPOLE_INDEX and long_term[1] > priors.torque_index_max)}
        | {f"p_{name}_cycle": fit.cycle.probabilities[name] if fit.cycle else math.nan for name in FAMILIES}
        | _activity(fit)
    )


def noise_columns(measurements: Measurements, fits: Sequence[NoiseFit], priors: Priors) -> Columns:
    middles = measurements.get("mid_mjd", np.nan)
    rows = [noise_row(fit, mid_mjd, priors) for fit, mid_mjd in zip(fits, middles, strict=True)]
    keys = dict.fromkeys(key for row in rows for key in row)
    columns = {"name": measurements["name"]} | {key: np.array([row.get(key, math.nan) for row in rows]) for key in keys}
    doubtful = [model.doubtful_gaps.size for model in measurements.models or ()] or [0] * len(measurements)
    is_in_doubt = measurements.has_flag("over_half_turn") | (measurements.get(ALIASES, "") != "")
    return columns | {
        "may_miscount": is_in_doubt.astype(int),
        "recounted_gaps": measurements.filled("recounted_gaps", 0).astype(int),
        "doubtful_gaps": np.array(doubtful),
    }


def has_glitch(measurements: Measurements, columns: Columns | None) -> np.ndarray:
    """Listed, or likely."""
    listed = measurements.has_flag("glitch")
    return listed if columns is None else listed | (columns["log_bayes_glitch"] > LIKELY_GLITCH)


def old_pulsars(measurements: Measurements, columns: Columns) -> OldPulsars | None:
    age = measurements.ages
    old = is_old(columns["n_q95"] - columns["n_q05"], age, has_glitch(measurements, columns))
    return check_old_pulsars(columns["p_below_3"][old])


def stretch_columns(measurements: Measurements, fits: Sequence[NoiseFit], noise: Columns) -> Columns:
    """n in each stretch between glitches. With no glitch it is that of the pulsar's row of `noise`."""
    keys, rows = ("n_q05", "n_median", "n_q95"), []
    for row, fit in enumerate(fits):
        edges, n, observed, _ = fit.stretches
        indices = n if n.size else [[noise[key][row] for key in keys]]
        rows += [(row, edges[k] / DAY, edges[k + 1] / DAY, *observed[k], *index) for k, index in enumerate(indices)]
    owner, start, end, n_observed, n_observed_err, *quantiles = np.array(rows).T
    names, middle = measurements["name"][owner.astype(int)], measurements.get("mid_mjd", np.nan)[owner.astype(int)]
    dates = {"name": names, "start_mjd": middle + start, "end_mjd": middle + end}
    return (
        dates
        | dict(zip(keys, quantiles, strict=True))
        | {"start_days": start, "end_days": end, "n_observed": n_observed, "n_observed_err": n_observed_err}
    )


def nudot_columns(measurements: Measurements, fits: Sequence[NoiseFit]) -> Columns:
    owner = np.repeat(np.arange(len(fits)), [fit.spin_curve.t.size for fit in fits])
    t, nudot, error = np.hstack([fit.spin_curve for fit in fits])
    return dated(measurements, owner, t, {"nudot_hz_s": nudot, "nudot_err_hz_s": error})


def fitted_noise(measurements: Measurements, fits: Sequence[NoiseFit], priors: Priors) -> FittedNoise:
    """`fits` are those of the pulsars that have residuals."""
    rows = np.flatnonzero(measurements.has_residuals)
    own = measurements.take(rows)
    columns = noise_columns(own, fits, priors)
    beside = glitch_columns(own, fits), nudot_columns(own, fits), stretch_columns(own, fits, columns)
    return FittedNoise(rows, columns, *beside, fits)
