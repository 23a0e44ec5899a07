"""Pulsars from a generator that shares no code with raybrake: its own spectrum, spin-down, glitches and fit."""

import numpy as np

from raybrake import Measurements
from raybrake.timing.fit import Residuals

YEAR = 365.25 * 86400
ERROR = 1e-4


def red_noise(t, slope, rng):
    """A pure power law from 1/100T up, as sinusoids at random frequencies, one in each of 1,500 bins."""
    edges = np.append(np.geomspace(0.01, 10, 700, endpoint=False), np.linspace(10, 250, 801))
    cycles = rng.uniform(edges[:-1], edges[1:])
    angle = 2 * np.pi * np.outer(t / np.ptp(t), cycles)
    sd = np.sqrt(cycles**-slope * np.diff(edges))
    return np.cos(angle) @ rng.normal(0, sd) + np.sin(angle) @ rng.normal(0, sd)


def pulsar(rng, slope, *, index=3.0, outliers=0.0, glitch_size=0.0, toas=120, loudness=None, nudot=None):
    """A row of the table, its residuals, and the glitch's epoch. Red noise is 1 to 100 times the white, after a fit."""
    span, nu = rng.uniform(5, 20) * YEAR, rng.uniform(1, 10)
    nudot = nudot or -(10 ** rng.uniform(-14, -12.5))
    t = span * (np.sort(np.append([0, 1], rng.random(toas - 2))) - 0.5)
    errors, x = ERROR * rng.uniform(0.7, 1.4, toas), t / span
    red = red_noise(t, slope, rng)
    # Scaled by the rms that a cubic leaves on average, so that the amplitude does not depend on this draw.
    cycles = np.geomspace(0.01, 250, 150)
    waves = np.exp(2j * np.pi * np.outer(x, cycles))
    basis = np.linalg.qr(np.vander(x, 4))[0]
    expected = np.mean(abs(waves - basis @ (basis.T @ waves)) ** 2, axis=0) @ (cycles**-slope * np.gradient(cycles))
    seconds = red * ERROR * (10 ** rng.uniform(0, 2) if loudness is None else loudness) / expected**0.5
    seconds += errors * (rng.standard_normal(toas) + 30 * rng.choice([-1, 1], toas) * (rng.random(toas) < outliers))
    epoch = rng.uniform(-0.45, 0.45) * span
    seconds += glitch_size * np.maximum(t - epoch, 0)
    seconds += (index * nudot**2 * t**3 / 6 + index * (2 * index - 1) * nudot**3 / nu * t**4 / 24) / nu**2
    fitted, covariance = np.polyfit(x, seconds, 3, w=1 / errors, cov="unscaled")
    residuals, nudot = np.polyval(fitted, x) - seconds, nudot + 2 * nu * fitted[1] / span**2
    to_index = 6 * nu**2 / span**3 / nudot**2
    row = {"nu_hz": nu, "nudot_hz_s": nudot, "t_obs_days": span / 86400, "n_pl_true": index}
    row |= {"n_meas": fitted[0] * to_index, "n_meas_err": covariance[0, 0] ** 0.5 * to_index}
    return row | {"s_meas_s": np.mean(residuals**2) ** 0.5}, Residuals(t, residuals, errors), epoch


def table(pulsars):
    columns = {key: np.array([row[key] for row, *_ in pulsars]) for key in pulsars[0][0]}
    names = np.array([f"P{m}" for m in range(len(pulsars))], dtype=object)
    return Measurements({"name": names, **columns}, [residuals for _, residuals, _ in pulsars])
