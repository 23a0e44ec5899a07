"""Par and tim files with no pulse numbers and no glitches, from a generator that shares no code with raybrake.

The par file's ν and ν̇ hold for a few visits at a random place, and its PEPOCH is somewhere else.
"""

from decimal import Decimal
from typing import NamedTuple

import numpy as np

DAY, SIDEREAL_DAY, START = 86400, 0.99726957, 50000
INDEX = 3.0


class Glitch(NamedTuple):
    """`size` is the whole Δν/ν, `nudot_size` is Δν̇/ν̇, and the share `recovered` fades over `days`."""

    mjd: float
    size: float
    nudot_size: float
    recovered: float
    days: float


class Pulsar(NamedTuple):
    """`pulses` are the true numbers of the TOAs, which are in time order."""

    par: str
    tim: str
    pulses: np.ndarray
    is_outlier: np.ndarray
    is_second_backend: np.ndarray
    glitches: list[Glitch]
    nu: float

    def write(self, folder, name="psr", pulses=None):
        """The par file's path. With `pulses`, the TOAs are numbered."""
        head, *lines = self.tim.splitlines()
        if pulses is not None:
            lines = [f"{line} -pn {pulse}" for line, pulse in zip(lines, pulses, strict=True)]
            head += "\nTRACK -2"
        (folder / f"{name}.tim").write_text("\n".join([head, *lines, ""]))
        (folder / f"{name}.par").write_text(f"PSRJ {name}\n{self.par}")
        return folder / f"{name}.par"


def _days(rng, cadence, visits, transit_minutes):
    """Uneven visits, with one gap of eight times the cadence. A transit telescope keeps to whole sidereal days."""
    gaps = cadence * rng.gamma(3, 1 / 3, visits - 1)
    gaps[rng.integers(gaps.size)] = 8 * cadence
    if transit_minutes is None:
        return np.append(0, gaps.cumsum())
    return SIDEREAL_DAY * np.append(0, np.ceil(gaps).cumsum()) + rng.normal(0, transit_minutes / 1440, visits)


def _red_noise(rng, days, turns):
    """A power law of slope 4 to 6.5, whose periods below 1,000 days have an rms of so many `turns`."""
    edges = np.geomspace(0.1 / days[-1], 1.0, 400)
    frequency, slope = rng.uniform(edges[:-1], edges[1:]), rng.uniform(4, 6.5)
    variance = turns**2 * (slope - 1) * 1000 * (1000 * frequency) ** -slope * np.diff(edges)
    angle = 2 * np.pi * np.outer(days, frequency)
    return np.hstack([np.cos(angle), np.sin(angle)]) @ (np.tile(variance, 2) ** 0.5 * rng.standard_normal(798))


def _glitch(rng, day, size):
    size *= 10 ** rng.uniform(-0.3, 0.3)
    recovered = 10 ** rng.uniform(-2.5, -0.3) * (rng.random() < 0.75)
    nudot_size = 10 ** rng.uniform(-3, -2) * min(abs(size) / 1e-6, 1) ** 0.5
    return Glitch(START + day, size, nudot_size, recovered, 10 ** rng.uniform(1, 2.3))


def _glitch_turns(glitch, days, nu, nudot):
    since, timescale = np.maximum(START + days - glitch.mjd, 0) * DAY, glitch.days * DAY
    lasting = (1 - glitch.recovered) * glitch.size * nu * since + glitch.nudot_size * nudot * since**2 / 2
    return lasting - glitch.recovered * glitch.size * nu * timescale * np.expm1(-since / timescale)


def _par(rng, days, turns, glitches, nu, nudot):
    """From a parabola through the true phase at eight visits with no glitch among them."""
    stretch = np.searchsorted([glitch.mjd - START for glitch in glitches], days)
    first = rng.choice(np.flatnonzero(stretch[7:] == stretch[:-7]))
    seconds, epoch = DAY * days[first : first + 8], round(rng.uniform(-0.2, 1.2) * days[-1])
    curve = np.polynomial.Polynomial.fit(seconds, turns[first : first + 8], 2)
    f0 = Decimal(nu) + Decimal(nudot) * epoch * DAY + Decimal(curve.deriv(1)(epoch * DAY))
    f1 = nudot + float(curve.deriv(2)(0.0))
    return f"RAJ 08:00:00\nDECJ -40:00:00\nF0 {f0:.20f}\nF1 {f1!r}\nPEPOCH {START + epoch}\nUNITS TDB\n"


def pulsar(
    rng, *, cadence_days=20.0, red_turns=0.03, glitch_size=1e-6, glitches=2, visits=150, transit_minutes=None,
    jump_turns=None, outlier_share=0.02,
):  # fmt: skip
    """A second backend takes over for most of the later TOAs, with a jump of `jump_turns`. By default half have one."""
    days = _days(rng, cadence_days, visits, transit_minutes)
    nu, kyr = 10 ** rng.uniform(0.3, 1.3), 10 ** rng.uniform(1, 2.5)
    nudot, t = -nu / (2e3 * kyr * 365.25 * DAY), days * DAY
    epochs = days[-1] * (np.arange(glitches) + rng.uniform(0.25, 0.75, glitches)) / max(glitches, 1)
    events = [_glitch(rng, day, glitch_size) for day in epochs]
    turns = INDEX * nudot**2 / nu * t**3 / 6 + INDEX * (2 * INDEX - 1) * nudot**3 / nu**2 * t**4 / 24
    turns += _red_noise(rng, days, red_turns) + sum(_glitch_turns(each, days, nu, nudot) for each in events)

    errors = 10 ** rng.uniform(-3.5, -2.2) * rng.lognormal(0, 0.3, visits)
    is_outlier, is_second = rng.random(visits) < outlier_share, rng.random(visits) < 0.8 * (days > 0.6 * days[-1])
    jump = rng.uniform(-0.4, 0.4) * (rng.random() < 0.5) if jump_turns is None else jump_turns
    late = rng.normal(0, rng.uniform(1, 1.5) * errors) + is_outlier * rng.uniform(-0.4, 0.4, visits) + jump * is_second
    lines, pulses = ["FORMAT 1"], []
    for row, seconds in enumerate(map(Decimal, t.tolist())):
        phase = Decimal(nu) * seconds + Decimal(nudot) * seconds**2 / 2 + Decimal(turns[row])
        pulses.append(round(phase))
        seconds += (pulses[-1] - phase + Decimal(late[row])) / Decimal(nu + nudot * t[row])
        backend = "B" if is_second[row] else "A"
        lines.append(f"toa 1400 {START + seconds / DAY:.16f} {1e6 * errors[row] / nu:.4g} bat -f {backend}")
    par = _par(rng, days, turns, events, nu, nudot)
    return Pulsar(par, "\n".join(lines) + "\n", np.array(pulses) - pulses[0], is_outlier, is_second, events, nu)
