"""Young pulsars with decades of TOAs, from a generator that shares no code with raybrake.

ν̇(t) is built on a fine grid, from the torque, any climb and its glitches, and any switching, and is summed twice.
"""

from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from raybrake import Measurements
from raybrake.physics.glitch import Glitch
from raybrake.timing.fit import Residuals
from raybrake.timing.model import TimingModel

YEAR = 365.25 * 86400
SLOPE = 5.0
LAWS = {  # the median recovery, at an age in kyr
    "rising": lambda kyr: 8 * (kyr / 10) ** 1.1 / (1 + kyr / 400),
    "peaked": lambda kyr: 30 / ((8 / kyr) ** 2 + (kyr / 30) ** 0.6),
    "absent": lambda kyr: 0.0,
}


class Pulsar(NamedTuple):
    row: dict
    residuals: Residuals
    glitches: tuple
    red: np.ndarray  # rows whose sum, with standard normal weights, is its red noise


def red_basis(t, log10_amplitude, rng):
    """P(f) = A²/(12π²) (f yr)^(−5) yr³, from a thirtieth of a cycle in the span to twice the mean Nyquist frequency."""
    edges = np.append(np.geomspace(0.03, 4, 40, endpoint=False), np.arange(4, t.size, 0.7)) / np.ptp(t)
    frequency = rng.uniform(edges[:-1], edges[1:])
    variance = 100**log10_amplitude / (12 * np.pi**2) * YEAR**3 * (frequency * YEAR) ** -SLOPE * np.diff(edges)
    angle = 2 * np.pi * np.outer(frequency, t)
    return np.vstack([np.cos(angle), np.sin(angle)]) * np.tile(variance**0.5, 2)[:, None]


def _glitch_epochs(span, wait, rng):
    """From long before the data to the first one after them."""
    epochs = -span / 2 - 30 * wait + np.cumsum(wait * rng.gamma(8, 1 / 8, 60 + int(3 * span / wait)))
    return epochs[np.searchsorted(epochs, -span / 2) - 2 : np.searchsorted(epochs, span / 2) + 1]


def _switching(grid, depth, days, rng):
    flips = grid[0] + np.cumsum(rng.exponential(days * 86400, int(3 * np.ptp(grid) / days / 86400) + 20))
    return depth * (np.searchsorted(flips, grid) % 2 - 0.5)


def pulsar(
    rng, *, kyr, index, log10_amplitude, recovery=0.0, wait_years=10.0, curved=0.0, switching=0.0, unlisted=0.0,
    toas=160, years=None, error=3e-4,
):  # fmt: skip
    """`curved` is the share of each step in ν̇ that comes back along an exponential of years, and not steadily.

    The model lists each glitch's steps. `unlisted` is the Δν/ν of one more glitch, which it does not list.
    """
    span, nu = (years or rng.uniform(12, 30)) * YEAR, 10 ** rng.uniform(0.4, 1.15)
    nudot, t = -nu / (2e3 * kyr * YEAR), span * (np.sort(np.append([0, 1], rng.random(toas - 2))) - 0.5)
    climb, glitches, seconds = recovery * nudot**2 / nu, [], np.zeros(toas)
    epochs = _glitch_epochs(span, wait_years * YEAR, rng) if recovery else np.empty(0)
    for epoch, wait in zip(epochs[1:], np.diff(epochs), strict=False):
        step, timescale = -climb * wait * rng.lognormal(-0.02, 0.2), rng.uniform(1, 3) * YEAR
        since = np.maximum(t - epoch, 0)
        seconds += curved * step * timescale * (since + timescale * np.expm1(-since / timescale)) / nu
        if t[0] < epoch < t[-1]:  # the par file has the whole step, and so takes out what does not last too
            glitches.append(Glitch(epoch, nu_step=1e-6 * nu, nudot_step=step))
            seconds -= curved * step * since**2 / 2 / nu
    seconds += (1 - curved) * climb * t**3 / 6 / nu
    seconds += (index * nudot**2 * t**3 / 6 + index * (2 * index - 1) * nudot**3 / nu * t**4 / 24) / nu**2
    seconds += index * (2 * index - 1) * (3 * index - 2) * nudot**4 / nu**4 * t**5 / 120
    if switching:
        grid = np.linspace(t[0], t[-1], 200_000)
        change = cumulative_trapezoid(nudot * _switching(grid, switching, 100, rng), grid, initial=0)
        seconds += np.interp(t, grid, cumulative_trapezoid(change, grid, initial=0)) / nu
    unlisted_at = rng.uniform(-0.4, 0.4) * span
    red = red_basis(t, log10_amplitude, rng)
    seconds += (
        unlisted * np.maximum(t - unlisted_at, 0) + rng.standard_normal(len(red)) @ red + rng.normal(0, error, toas)
    )
    fitted, covariance = np.polyfit(t / span, seconds, 3, w=np.full(toas, 1 / error), cov="unscaled")
    residuals = (np.polyval(fitted, t / span) - seconds) / (1 + fitted[2] / span)
    nu, nudot, nuddot = nu * (1 + fitted[2] / span), nudot + 2 * nu * fitted[1] / span**2, 6 * nu * fitted[0] / span**3
    row = {"nu_hz": nu, "nudot_hz_s": nudot, "t_obs_days": span / 86400, "mid_mjd": 55000.0, "n_pl_true": index}
    row |= {"n_meas": nuddot * nu / nudot**2, "n_meas_err": covariance[0, 0] ** 0.5 * 6 * nu**2 / span**3 / nudot**2}
    row |= {"s_meas_s": np.mean(residuals**2) ** 0.5, "unlisted_days": unlisted_at / 86400, "recovery_true": recovery}
    return Pulsar(row, Residuals(t, residuals, np.full(toas, error)), tuple(glitches), red)


def population(rng, law, *, loud, count=None, **timing):
    """Torques of N(2.5, 0.5²), with a secular anomaly of half the age over 100 kyr."""
    pulsars = []
    for _ in range(count or (80 if loud else 60)):
        kyr = np.exp(rng.uniform(*np.log((10, 500) if loud else (2, 1000))))
        amplitude = -9.35 - 0.65 * np.log10(kyr / 2) + 0.7 * loud + 0.35 * rng.standard_normal()
        recovery = (rng.random() < (0.9 if loud else 0.7)) * LAWS[law](kyr) * rng.lognormal(0, 0.7)
        torque, wait = rng.normal(2.5, 0.5), 4 * (kyr / 10) ** 0.7 * rng.lognormal(0, 0.4)
        index = torque + 0.5 * kyr / 100 * rng.standard_normal()
        own = pulsar(
            rng, kyr=kyr, index=index, log10_amplitude=amplitude, recovery=recovery, wait_years=max(wait, 3), **timing
        )
        pulsars.append(own._replace(row=own.row | {"n_pl_true": torque}))
    return pulsars


def table(pulsars):
    columns = {key: np.array([each.row[key] for each in pulsars]) for key in pulsars[0].row}
    columns["name"] = np.array([f"P{m}" for m in range(len(pulsars))], dtype=object)
    columns["flags"] = np.array(["glitch" if each.glitches else "" for each in pulsars], dtype=object)
    models = [
        TimingModel.bare(each.residuals.t.size)._replace(glitches=each.glitches, is_barycentric=True)
        for each in pulsars
    ]
    return Measurements(columns, [each.residuals for each in pulsars], models)


def without_toa(made, row):
    return made._replace(residuals=Residuals(*(np.delete(values, row) for values in made.residuals)))


def _long(rng, toas=1100, **settings):
    kyr = settings.pop("kyr", np.exp(rng.uniform(*np.log((30, 300)))))
    return pulsar(rng, kyr=kyr, index=3.0, toas=toas, years=30, **settings)


def _switches(rng, **settings):
    """ν̇ switches by 0.1% to 1% about every hundred days."""
    return _long(rng, log10_amplitude=-11, switching=10 ** rng.uniform(-3, -2), **settings)


KINDS = {
    "loud": lambda rng, **more: _long(rng, log10_amplitude=rng.uniform(-9.3, -8.3), **more),
    "switching": _switches,
    "switching, with a glitch": lambda rng: _switches(rng, unlisted=10 ** rng.uniform(-8, -7)),
    "recovering": lambda rng: _long(
        rng, toas=400, kyr=20, log10_amplitude=-9.5, recovery=20, wait_years=5, curved=rng.uniform(0.5, 1)
    ),
    "long cycle": lambda rng: _long(
        rng, toas=200, log10_amplitude=-9.8, recovery=np.exp(rng.uniform(*np.log((5, 100)))), wait_years=300
    ),
}
