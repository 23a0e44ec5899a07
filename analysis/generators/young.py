"""Young pulsars from a generator that shares no code with raybrake.

Each has 150 uneven TOAs over 8 to 20 years, errors of 100 µs, and a power law that leaves 3 to 100 times that after a
cubic fit. `KINDS` says what is added. Phases are in seconds, and the true index is 3.
"""

from typing import NamedTuple

import numpy as np

from analysis.generators.independent import ERROR, YEAR, red_noise
from raybrake import Measurements
from raybrake.physics.glitch import Glitch
from raybrake.timing.fit import Residuals
from raybrake.timing.model import TimingModel

DAY, INDEX = 86400.0, 3.0


class Made(NamedTuple):
    """`covariance` is that of the true white noise and dispersion, for a fit that is told them."""

    row: dict
    residuals: Residuals
    model: TimingModel
    covariance: np.ndarray | None = None
    red: tuple | None = None


def expected_rms(x, slope):
    """Of `red_noise`, after a cubic fit."""
    cycles = np.geomspace(0.01, 250, 150)
    waves, basis = np.exp(2j * np.pi * np.outer(x, cycles)), np.linalg.qr(np.vander(x, 4))[0]
    left = np.mean(abs(waves - basis @ (basis.T @ waves)) ** 2, axis=0)
    return (left @ (cycles**-slope * np.gradient(cycles))) ** 0.5


def power_law(t, slope, rms, rng):
    return red_noise(t, slope, rng) * rms / expected_rms(t / np.ptp(t), slope)


def power_law_covariance(t, slope, rms):
    """Of `power_law`, less a quadratic, which any fit absorbs."""
    x, edges = t / np.ptp(t), np.append(np.geomspace(0.01, 10, 300, endpoint=False), np.linspace(10, 250, 801))
    cycles, basis = (edges[1:] + edges[:-1]) / 2, np.linalg.qr(np.vander(x, 3))[0]
    waves = np.exp(2j * np.pi * np.outer(x, cycles))
    waves -= basis @ (basis.T @ waves)
    return ((waves * cycles**-slope * np.diff(edges)) @ waves.conj().T).real * (rms / expected_rms(x, slope)) ** 2


def twice_integrated(t, nudot_at):
    fine = np.linspace(t[0], t[-1], 200_001)
    once = np.cumsum(nudot_at(fine)) * (fine[1] - fine[0])
    return np.interp(t, fine, np.cumsum(once) * (fine[1] - fine[0]))


def observed(t, seconds, errors, nu, nudot, index=INDEX, **model):
    """As a cubic fit reports a phase with these additions to a power law."""
    span = np.ptp(t)
    seconds = seconds + (index * nudot**2 * t**3 / 6 + index * (2 * index - 1) * nudot**3 / nu * t**4 / 24) / nu**2
    fitted, covariance = np.polyfit(t / span, seconds, 3, w=1 / errors, cov="unscaled")
    residuals, nudot = np.polyval(fitted, t / span) - seconds, nudot + 2 * nu * fitted[1] / span**2
    to_index = 6 * nu**2 / span**3 / nudot**2
    row = {"nu_hz": nu, "nudot_hz_s": nudot, "t_obs_days": span / DAY, "n_pl_true": index}
    row |= {"n_meas": fitted[0] * to_index, "n_meas_err": covariance[0, 0] ** 0.5 * to_index}
    row["s_meas_s"] = np.mean(residuals**2) ** 0.5
    return Made(row, Residuals(t, residuals, errors), TimingModel((), np.empty((0, t.size)), **model))


def pulsar(rng, kind):
    span, nu, nudot = rng.uniform(8, 20) * YEAR, rng.uniform(2, 10), -(10 ** rng.uniform(-13, -11.5))
    epochs, bands = (75, 8) if kind == "jitter" else (150, 1)
    t = span * (np.sort(np.append([0, 1], rng.random(epochs - 2))) - 0.5).repeat(bands)
    slope, rms = 6.0 if kind == "two slopes" else rng.uniform(4, 6), ERROR * 10 ** rng.uniform(np.log10(3), 2)
    seconds, sd, model = power_law(t, slope, rms, rng), np.full(t.size, ERROR), {}
    others = np.zeros((t.size, t.size))
    if kind == "two slopes":
        seconds += power_law(t, 2, 0.3 * rms, rng)
    elif kind == "jitter":
        jitter = rng.uniform(1e-4, 5e-4)
        seconds += rng.normal(0, jitter, epochs).repeat(bands)
        model["frequency"] = np.tile(np.linspace(1250, 1550, bands), epochs)
        others = jitter**2 * (t[:, None] == t)
    elif kind == "bad backend":
        is_old = t < span * rng.uniform(-0.3, 0.2)
        sd[is_old] *= rng.uniform(3, 20)
        model["backend"] = np.where(is_old, "old", "new").astype(object)
    elif kind == "dm":
        model["frequency"] = rng.choice([610.0, 1520.0], t.size)
        scale, at_1400 = (1400 / model["frequency"]) ** 2, ERROR * 10 ** rng.uniform(0, 1.3)
        wander = power_law(t, 8 / 3, at_1400, rng)
        seconds += scale * (wander - np.polyval(np.polyfit(t / span, wander, 2), t / span))
        others = power_law_covariance(t, 8 / 3, at_1400) * np.outer(scale, scale)
    elif kind == "periodic":
        omega, depth = 2 * np.pi / (rng.uniform(300, 1000) * DAY), 10 ** rng.uniform(np.log10(5e-4), np.log10(5e-3))
        for harmonic, share in ((1, 1.0), (2, 0.4)):
            wave = np.cos(harmonic * omega * t + rng.uniform(0, 2 * np.pi))
            seconds += share * depth * nudot / nu * wave / (harmonic * omega) ** 2
        model["period"] = 2 * np.pi / omega / DAY
    elif kind == "switching":
        switches = t[0] + np.cumsum(rng.exponential(rng.uniform(100, 500) * DAY, 400))
        depth = 10 ** rng.uniform(np.log10(5e-4), np.log10(5e-3)) * rng.choice([-1, 1])
        seconds += twice_integrated(t, lambda when: depth * nudot / nu * (np.searchsorted(switches, when) % 2 - 0.5))
    elif kind == "recovery":
        timescale = rng.uniform(160, 800) * DAY
        seconds -= 10 ** rng.uniform(-9, -8) * timescale * np.exp(-(t - t[0]) / timescale)
    period = model.pop("period", np.nan)
    made = observed(t, seconds + sd * rng.standard_normal(t.size), np.full(t.size, ERROR), nu, nudot, **model)
    return made._replace(row=made.row | {"period_true": period}, covariance=others + np.diag(sd**2), red=(slope, rms))


KINDS = ("nothing", "two slopes", "jitter", "periodic", "switching", "recovery", "bad backend", "dm")


def vela_like(rng, cycles, long_term=1.7, between=45.0):
    """A sawtooth in ν̇ that begins and ends anywhere. Its cycles last 1,000 ± 250 days, and each step is within about
    10% of the climb before it."""
    nu, nudot, span = 11.2, -1.56e-11, (cycles + rng.uniform(-0.5, 0.5)) * 1000 * DAY
    t = span * (np.sort(np.append([0, 1], rng.random(60 * cycles - 2))) - 0.5)
    waits = rng.uniform(570, 1430, 3 * cycles + 3) * DAY
    epochs = t[0] - rng.random() * waits[0] + np.cumsum(waits)
    climbs = (between - long_term) * nudot**2 / nu * waits * (1 + 0.1 * rng.standard_normal(waits.size))
    glitches = tuple(
        Glitch(epoch, 0, 2e-5, -climb) for epoch, climb in zip(epochs, climbs, strict=True) if epoch < t[-1]
    )
    seconds = (
        power_law(t, 5, 10 * ERROR, rng) + ERROR * rng.standard_normal(t.size) + between * (nudot / nu) ** 2 * t**3 / 6
    )
    mean_step = sum(glitch.nudot_step * (t[-1] - glitch.epoch) / span for glitch in glitches)
    return observed(t, seconds, np.full(t.size, ERROR), nu, nudot - mean_step, index=0.0, glitches=glitches)


def table(pulsars):
    columns = {key: np.array([made.row[key] for made in pulsars]) for key in pulsars[0].row}
    names = np.array([f"P{m}" for m in range(len(pulsars))], dtype=object)
    return Measurements({"name": names, **columns}, [p.residuals for p in pulsars], [p.model for p in pulsars])
