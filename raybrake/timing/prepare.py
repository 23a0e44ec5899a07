"""Read one pulsar's files, resolve what picks TOAs out, and correct the clocks."""

import functools
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.timing.arrival import Arrival
from raybrake.timing.barycentre import BARYCENTRE, PACKAGED_EPHEMERIS, Site, find_site, site_name
from raybrake.timing.clock import Clocks, clock_folders
from raybrake.timing.par import ParFile
from raybrake.timing.parfile import read_par
from raybrake.timing.selectors import Picked, Selector, inside_cuts
from raybrake.timing.sites import HOW_TO_GIVE, TWO_MEANINGS, OwnSite
from raybrake.timing.tim_writing import toa_line
from raybrake.timing.timfile import read_tim
from raybrake.timing.toas import MIN_TOAS


class Prepared(NamedTuple):
    """Everything that a worker needs, so that it reads no file of the user's.

    `corrected` says that the arrivals have their clock corrections, and `clock_gap` that some were missing.
    """

    par: ParFile
    arrivals: list[Arrival]
    errors: Floats
    dm_errors: Floats
    jumps: list[Picked]
    ephemeris: str
    corrected: bool
    clock_gap: bool
    download: bool
    sites: dict[str, OwnSite]


@dataclass
class Preparer:
    clock_dir: Path | None
    ephemeris: str | None
    download: bool
    allow_clock_gaps: bool = False
    sites: dict[str, OwnSite] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.folders = clock_folders(self.clock_dir)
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

    @functools.cached_property
    def clocks(self) -> Clocks:
        return Clocks(self.folders)

    def _missing_clock(self, site: Site, arrival: Arrival) -> InputError:
        needed = f"the clock file {' and '.join(site.clock_files)}"
        if link := self.clocks.dead_end(site.codes):
            needed = f"a clock file from {link.end} to UTC(GPS), to follow {link.path.name}"
        return InputError(
            f"{arrival.place}: the site '{arrival.site}' needs {needed}. Give its folder with --clock-dir or $TEMPO2, "
            "allow --download, or go on without it with --allow-clock-gaps."
        )

    def _check_sites(self, arrivals: list[Arrival], is_by_pint: bool) -> None:
        """A code with two meanings has tempo's in tempo's own formats, and PINT's in files that PINT wrote."""
        for arrival in arrivals:
            own = self.sites.get(code := arrival.site.lower())
            if own is not None and own.fault:
                raise InputError(f"{own.fault} {arrival.place} uses that site.")
            if own is None and code in TWO_MEANINGS and arrival.is_format_1 and not is_by_pint:
                raise InputError(
                    "{}: the site code '{}' has two meanings: {} in tempo2, and {} in tempo and PINT. Write the one "
                    "that you mean, or {}.".format(arrival.place, code, *TWO_MEANINGS[code], HOW_TO_GIVE)
                )

    def _correct_clocks(self, par: ParFile, arrivals: list[Arrival]) -> tuple[bool, bool]:
        """Return whether the arrivals are corrected, which is otherwise left to PINT, and whether with a gap."""
        corrections: list[Any] = []
        gap = False
        for code in dict.fromkeys(arrival.site for arrival in arrivals):
            from_site = [arrival for arrival in arrivals if arrival.site == code]
            if own := self.sites.get(code.lower()):
                site = Site(own.codes[0], on_earth=True, codes=list(own.codes), clock_files=[])
            elif listed := find_site(code):
                site = listed
            else:
                raise InputError(
                    f"{from_site[0].place}: the site '{code}' is unknown. Use a code that PINT lists, or {HOW_TO_GIVE}."
                )
            if chains := self.clocks.chains(site.codes) if site.on_earth else []:
                seconds, outside = self.clocks.corrections(chains, from_site, allow_gaps=self.allow_clock_gaps)
                corrections += zip(from_site, seconds.tolist(), strict=True)
                if outside:
                    gap = True
                    par.warnings.append(
                        f"TOAs past the ends of the clock files of {site.name} keep the last correction"
                    )
            elif site.clock_files and self.download:
                return False, False
            elif site.clock_files or self.clocks.dead_end(site.codes):
                if not self.allow_clock_gaps:
                    raise self._missing_clock(site, from_site[0])
                gap = True
                par.warnings.append(f"{site.name} has no clock file here, so its times are taken as UTC")
            elif site.on_earth:
                par.warnings.append(f"no clock file is known for {site.name}, so its times are taken as UTC")
        for arrival, offset in corrections:
            arrival.delay(offset)
        return True, gap

    def _choose_ephemeris(self, par: ParFile, arrivals: list[Arrival]) -> str:
        stated = par.word("EPHEM")
        ephemeris = self.ephemeris or (stated if self.download else "") or PACKAGED_EPHEMERIS
        topocentric = any(site_name(arrival.site) != BARYCENTRE for arrival in arrivals)
        if topocentric and stated and Path(ephemeris).stem.upper() != stated:
            par.notes.append(f"the ephemeris {stated} is replaced by {Path(ephemeris).name}")
        return ephemeris

    def prepare(self, par_path: Path, tim_path: Path) -> Prepared:
        tim = read_tim(tim_path)
        par, arrivals = read_par(par_path, tim.par_lines), tim.arrivals
        par.warnings += tim.warnings
        par.notes += tim.notes
        tim.add_phases(in_file_order=par.written_by_pint or tim.written_by_pint)
        is_numbered = all(arrival.pulse_number is not None for arrival in arrivals)
        if is_numbered and (par.written_by_pint or tim.written_by_pint):  # PINT uses pulse numbers unasked
            par.single.setdefault("TRACK", ["-2"])
        for arrival in arrivals:
            code = arrival.site.lower()
            site = site_name(code) if code in TWO_MEANINGS and code not in self.sites else arrival.site
            arrival.as_read = toa_line(arrival, site)
        # The order is tempo2's: jumps pick their TOAs before -to moves them, and START and FINISH after.
        selector = Selector(par, arrivals, site_name)
        period = 1 / par.number("F0")
        for arrival, seconds in zip(arrivals, selector.site_offsets().tolist(), strict=True):
            arrival.delay(seconds)
            arrival.delay(arrival.total("-parkes_phase") * period)
        errors, dm_errors, jumps = selector.errors(), selector.dm_errors(), selector.jumps()
        for arrival in arrivals:
            arrival.delay(arrival.total("-to"))
        inside = inside_cuts(par, [arrival.mjd for arrival in arrivals], "1")
        if inside.sum() < MIN_TOAS:
            raise InputError(
                f"{par_path}: START and FINISH leave {inside.sum()} TOAs, and a cubic fit needs {MIN_TOAS}."
            )
        arrivals = [arrivals[row] for row in np.flatnonzero(inside)]
        jumps = [jump._replace(mask=jump.mask[inside]) for jump in jumps]
        for jump in jumps:
            for row in np.flatnonzero(jump.mask) if jump.key == "SATJUMP" else ():
                arrivals[row].delay(jump.value)
        self._check_sites(arrivals, par.written_by_pint or tim.written_by_pint)
        corrected, gap = self._correct_clocks(par, arrivals)
        ephemeris = self._choose_ephemeris(par, arrivals)
        codes = {arrival.site.lower() for arrival in arrivals}
        return Prepared(
            par=par,
            arrivals=arrivals,
            errors=errors[inside],
            dm_errors=dm_errors[inside],
            jumps=jumps,
            ephemeris=ephemeris,
            corrected=corrected,
            clock_gap=gap,
            download=self.download,
            sites={code: site for code, site in self.sites.items() if code in codes},
        )
