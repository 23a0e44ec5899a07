"""From one real pulsar's par and tim files to its row of the measurement table."""

import re
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.timing.barycentre import PACKAGED_EPHEMERIS, Phases, Site, barycentre, find_site
from raybrake.timing.clock import Clock, read_clock
from raybrake.timing.fit import Measurement, Residuals, fit_cubic
from raybrake.timing.parfile import ParFile, read_par
from raybrake.timing.timfile import Arrival, read_tim
from raybrake.timing.toas import TOAs

_RECYCLED_FIELD = 1e10  # gauss, from 3.2e19 √(P Ṗ)


class Prepared(NamedTuple):
    """Everything that a worker needs, so that it reads no file of the user's."""

    par: ParFile
    arrivals: list[Arrival]
    ephemeris: str
    corrected: bool
    download: bool


class Measured(NamedTuple):
    row: Measurement
    residuals: Residuals
    flags: str
    warnings: list[str]


@dataclass
class Preparer:
    """Reads pulsars' files, and applies the clock corrections."""

    clock_dir: Path | None
    ephemeris: str | None
    download: bool
    clocks: dict[Path, Clock] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.clock_dir is not None and not self.clock_dir.is_dir():
            raise InputError(f"{self.clock_dir}: no such folder of clock files.")
        if self.ephemeris is None:
            return
        if Path(self.ephemeris).is_file():
            self.ephemeris = str(Path(self.ephemeris).resolve())
        elif not re.fullmatch(r"DE\d+\w?", self.ephemeris.upper()):
            raise InputError(f"{self.ephemeris}: neither an ephemeris file nor a name such as DE440.")
        elif self.download or self.ephemeris.upper() == PACKAGED_EPHEMERIS:
            self.ephemeris = self.ephemeris.upper()
        else:
            raise InputError(
                f"Only {PACKAGED_EPHEMERIS} is packaged. For {self.ephemeris}, give its file or --download."
            )

    def _chain(self, site: Site) -> list[Clock] | None:
        for names in site.chains if self.clock_dir else ():
            paths = [Path(self.clock_dir or "", name) for name in names]
            if all(path.is_file() for path in paths):
                self.clocks |= {path: read_clock(path) for path in paths if path not in self.clocks}
                return [self.clocks[path] for path in paths]
        return None if site.chains else []

    def prepare(self, par_path: Path, tim_path: Path) -> Prepared:
        par, tim = read_par(par_path), read_tim(tim_path)
        par.lines += tim.par_lines
        par.warnings += tim.warnings
        corrections, corrected, topocentric = [], True, False
        for code in dict.fromkeys(arrival.site for arrival in tim.arrivals):
            own = [arrival for arrival in tim.arrivals if arrival.site == code]
            if (site := find_site(code)) is None:
                raise InputError(f"{own[0].place}: the site '{code}' is unknown. Use a code that PINT lists.")
            if (chain := self._chain(site)) is None and not self.download:
                raise InputError(
                    f"{own[0].place}: the site '{code}' needs the clock file {' and '.join(site.chains[0])}. "
                    "Give its folder with --clock-dir, or allow --download."
                )
            if site.on_earth and not site.chains:
                par.warnings.append(f"no clock file is known for {site.name}, so its times are taken as UTC")
            corrected, topocentric = corrected and chain is not None, topocentric or site.name != "barycenter"
            corrections += [(own, clock.corrections(own)) for clock in chain or ()]
        for own, seconds in corrections if corrected else ():
            for arrival, offset in zip(own, seconds, strict=True):
                arrival.mjd += Decimal(offset) / 86400
        ephemeris = self.ephemeris or (par.ephemeris if self.download else "") or PACKAGED_EPHEMERIS
        if topocentric and par.ephemeris and Path(ephemeris).stem.upper() != par.ephemeris:
            par.warnings.append(f"the ephemeris {par.ephemeris} is replaced by {Path(ephemeris).name}")
        return Prepared(par, tim.arrivals, ephemeris, corrected, self.download)


def _phase_residuals(par: ParFile, arrivals: list[Arrival], phases: Phases) -> Floats:
    """In turns, from the first TOA: to the nearest pulse, or under TRACK -2 to the numbered one."""
    fraction = phases.fraction + [arrival.phase_offset + arrival.time_offset * phases.spin[0] for arrival in arrivals]
    fraction = fraction - fraction[0]
    pulses, residuals = phases.turns + np.rint(fraction), fraction - np.rint(fraction)
    numbered = [row for row, arrival in enumerate(arrivals) if arrival.pulse_number is not None]
    if par.use_pulse_numbers and numbered:
        slips = pulses[numbered] - np.array([arrivals[row].pulse_number for row in numbered], float)
        residuals[numbered] += slips - slips[0]
    return residuals + [arrival.extra_turns for arrival in arrivals] - phases.whitening


def _independent(jumps: list[Floats], count: int) -> Floats | None:
    """Leave out jumps that hold no TOA, or that the phase and the other jumps already cover."""
    kept = [np.ones(count)]
    for jump in jumps:
        if np.linalg.matrix_rank([*kept, jump]) > len(kept):
            kept.append(jump)
    return np.array(kept[1:]) if kept[1:] else None


def measure_pulsar(prepared: Prepared) -> Measured:
    par, arrivals = prepared.par, prepared.arrivals
    phases = barycentre(par, arrivals, prepared.ephemeris, corrected=prepared.corrected, download=prepared.download)
    residuals = _phase_residuals(par, arrivals, phases)
    if not np.isfinite(residuals).all():
        raise InputError(f"{par.path}: its timing model gives phases that are not finite. Check the orbit.")
    order = np.argsort(phases.t, kind="stable")
    middle = (phases.t.min() + phases.t.max()) / 2
    t, (nu, nudot, nuddot) = phases.t[order] - middle, phases.spin
    errors = np.hypot(par.efac * phases.errors, par.equad)[order]
    nu, nudot = nu + nudot * middle + nuddot * middle**2 / 2, nudot + nuddot * middle
    labels = np.array([arrival.jump for arrival in arrivals])
    jumps = [*phases.free_jumps, *((labels == label).astype(float) for label in np.unique(labels[labels > 0]))]
    offsets = _independent([jump[order] for jump in jumps], t.size)
    try:
        row, left = fit_cubic(TOAs(t, nuddot * t**3 / 6 - residuals[order], errors, nu, nudot), offsets)
    except InputError as error:
        raise InputError(f"{par.path}: {error}") from None
    flags = {
        "glitch": par.has(r"GLEP_\d+"),
        "binary": par.has("BINARY"),
        "recycled": row.nu_hz > 10 and 3.2e19 * (abs(row.nudot_hz_s) / row.nu_hz**3) ** 0.5 < _RECYCLED_FIELD,
        "spin_up": row.nudot_hz_s > 0,
        "over_half_turn": abs(left.residual).max() * row.nu_hz > 0.5,
        "jumps": offsets is not None,
    }
    notes = [f"PINT does not know {key}, so it is not honoured" for key in phases.ignored]
    if np.ptp(residuals + phases.whitening) > 0.9 and not par.use_pulse_numbers:
        notes.append("residuals fill a whole turn, so the par file may not keep count of the pulses")
    return Measured(row, left, " ".join(name for name, is_set in flags.items() if is_set), par.warnings + notes)
