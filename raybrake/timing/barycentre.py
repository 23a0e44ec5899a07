"""Barycentring and pulse phases from PINT."""

import contextlib
import functools
import io
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.errors import InputError, missing_extra
from raybrake.timing import par_keys
from raybrake.timing.arrival import SPACECRAFT_POSITION, SPACECRAFT_VELOCITY, Arrival
from raybrake.timing.model import POSITION, PROPER_MOTION
from raybrake.timing.par import ParFile
from raybrake.timing.parfile import add_solar_system_defaults
from raybrake.timing.sites import ONLY_IN_TEMPO2, OwnSite
from raybrake.timing.time_scales import TCB_ORIGIN, TCB_RATE

try:
    import astropy.coordinates
    import astropy.utils.data
    import astropy.utils.iers
    import pint.models
    import pint.observatory
    import pint.observatory.topo_obs
    import pint.solar_system_ephemerides
    import pint.toa
    from loguru import logger

    from raybrake.timing.pint_toas import SiteTOA, toas_at_once

    _PACKAGED_KERNEL = resources.files("skyfield_data") / "data" / "de421.bsp"
except ImportError:
    raise missing_extra("timing", "Reading par and tim files") from None

PACKAGED_EPHEMERIS = "DE421"
BARYCENTRE, _SPACECRAFT = "barycenter", "stl_geo"

_WRITTEN_BACK = (*POSITION, *PROPER_MOTION, "POSEPOCH", "DM")
_TEMPO2_HARMONICS = 4  # of the Shapiro delay, with H3 and H4
_TEMPO2_CLOCK_FILES = {"arecibo": "ao2gps.clk", "meerkat": "mk2utc.clk", "gb140": "gb1402nist.clk"}
_TEMPO2_CLOCK_FILES |= {"gb853": "gb8532nist.clk"}


class Site(NamedTuple):
    """`codes` are what clock files may call it. `clock_files` are those that it is known to need."""

    name: str
    on_earth: bool
    codes: list[str]
    clock_files: list[str]


class Phases(NamedTuple):
    """Each TOA in the pulsar's frame, in TDB seconds from PEPOCH, and the phase that PINT gives there.

    `whitening` is the part of that phase from terms beyond ν̈ that absorb timing noise. `design` holds the
    derivatives of the delay with respect to the position and the free parameters. `dm` is the polynomial alone, and
    `total_dm` has DMX and the solar wind too. That is only for wideband TOAs. `values` are those of the position, the
    proper motion, its epoch and the DM.
    """

    t: Floats
    frequency: Floats
    dm: Floats
    turns: Floats
    fraction: Floats
    whitening: Floats
    spin: tuple[float, float, float]
    pepoch: float
    design: dict[str, Floats]
    warnings: list[str]
    values: dict[str, float]
    total_dm: Floats | None = None


@functools.cache
def find_site(code: str) -> Site | None:
    """Look only among the sites that PINT ships: for any other it would go to the network."""
    pint.observatory.Observatory.names()
    for name, aliases in pint.observatory.Observatory.names_and_aliases().items():
        if ONLY_IN_TEMPO2.get(code.lower(), code.lower()) in (name, *map(str.lower, aliases)):
            site = pint.observatory.get_observatory(name)
            files = [file["name"] if isinstance(file, dict) else file for file in getattr(site, "clock_files", [])]
            if name in _TEMPO2_CLOCK_FILES or not all(file.endswith(".clk") for file in files):
                files = [_TEMPO2_CLOCK_FILES.get(name, f"{name}2gps.clk")]
            codes = list(dict.fromkeys(alias.lower() for alias in (name, *aliases) if len(alias) > 1))
            return Site(name, hasattr(site, "clock_files"), codes, files)
    return None


def latitude(code: str, sites: Mapping[str, OwnSite]) -> float | None:
    """Geocentric, in degrees, for a telescope on the ground."""
    if own := sites.get(code.lower()):
        x, y, z = own.position
    elif (site := find_site(code)) and site.on_earth:
        x, y, z = (each.value for each in pint.observatory.get_observatory(site.name).location.geocentric)
    else:
        return None
    return math.degrees(math.atan2(z, math.hypot(x, y)))


def site_name(code: str) -> str:
    site = find_site(code)
    return code.lower() if site is None else site.name


@contextlib.contextmanager
def _contained(download: bool) -> Iterator[list[warnings.WarningMessage]]:
    logger.disable("pint")
    try:
        with (
            astropy.utils.data.conf.set_temp("allow_internet", download),
            astropy.utils.iers.conf.set_temp("auto_download", download),
            astropy.utils.iers.conf.set_temp("auto_max_age", None),
            warnings.catch_warnings(record=True) as caught,
        ):
            warnings.simplefilter("always")
            yield caught
    finally:
        logger.enable("pint")


def _use_ephemeris(ephemeris: str) -> str:
    """Load a kernel, and return the name that PINT knows it by."""
    if ephemeris != PACKAGED_EPHEMERIS and re.fullmatch(r"DE\d+\w?", ephemeris):
        return ephemeris.lower()
    path = Path(str(_PACKAGED_KERNEL) if ephemeris == PACKAGED_EPHEMERIS else ephemeris)
    if not path.is_file():
        raise InputError(f"{path}: the ephemeris is not there on the worker. Put it on every node.")
    # PINT keeps whichever kernel it loaded last, whatever name it is later asked for.
    name = path.stem.lower()
    if astropy.coordinates.solar_system_ephemeris.get() != str(path):
        pint.solar_system_ephemerides.clear_loaded_ephem()
        pint.solar_system_ephemerides.load_kernel(name, path=str(path))
    return name


@functools.cache
def _registered(site: OwnSite) -> str:
    """The name under which PINT knows a site of the user's. It depends on the position, as PINT forgets none."""
    name = "own_" + "_".join(f"{metres:.3f}" for metres in site.position)
    pint.observatory.topo_obs.TopoObs(name, itrf_xyz=site.position, apply_gps2utc=False, overwrite=True)
    return name


def _place(arrival: Arrival, sites: Mapping[str, OwnSite]) -> str:
    """The site as PINT knows it, with the flags that say where a spacecraft is."""
    if arrival.is_from_spacecraft:
        flags = (f"{flag} {arrival.total(flag)}" for flag in (*SPACECRAFT_POSITION, *SPACECRAFT_VELOCITY))
        return " ".join([_SPACECRAFT, *flags])
    own = sites.get(arrival.site.lower())
    return site_name(arrival.site) if own is None else _registered(own)


def _rows(par: ParFile, arrivals: list[Arrival], sites: Mapping[str, OwnSite]) -> list[SiteTOA]:
    rows = []
    for arrival in arrivals:
        site = _place(arrival, sites)
        mjd = arrival.mjd
        frequency = arrival.frequency
        if site == BARYCENTRE:
            # Such a TOA is in the par file's time scale, and tempo2 takes it as free of dispersion.
            mjd = TCB_ORIGIN + (mjd - TCB_ORIGIN) / TCB_RATE if par.is_tcb else mjd
            frequency = frequency if par.written_by_pint else 0.0
        rows.append(SiteTOA(mjd, frequency, site))
    return rows


def _load_toas(rows: list[SiteTOA], model: Any, ephemeris: str, corrected: bool) -> Any:
    planets = "PLANET_SHAPIRO" in model.params and bool(model.PLANET_SHAPIRO.value)
    if corrected and not any(row.site.startswith(_SPACECRAFT) for row in rows):
        return toas_at_once(rows, model, ephemeris, planets)
    flag = "-clkcorr 0" if corrected else ""  # it tells PINT to add none
    text = "FORMAT 1\n" + "".join(f"toa {row.frequency!r} {row.mjd:.20f} 1 {row.site} {flag}\n" for row in rows)
    return pint.toa.get_TOAs(io.StringIO(text), ephem=ephemeris, include_bipm=False, planets=planets, limits="error")


def barycentre(
    par: ParFile,
    arrivals: list[Arrival],
    ephemeris: str,
    *,
    sites: Mapping[str, OwnSite],
    corrected: bool,
    download: bool,
) -> Phases:
    """`corrected` says that the arrivals already have their clock corrections."""
    topocentric = any(site_name(arrival.site) != BARYCENTRE for arrival in arrivals)
    if topocentric:
        add_solar_system_defaults(par)
    with _contained(download) as caught:
        try:
            model = _model(par, whitening=True)
            par.notes += _unknown_keys(par, caught)
            toas = _load_toas(_rows(par, arrivals, sites), model, _use_ephemeris(ephemeris), corrected)
            phases = _phases(model, _model(par, whitening=False) if par.is_whitened else None, toas)
            if any(arrival.numbers("-pp_dm") for arrival in arrivals):
                phases = phases._replace(total_dm=model.total_dm(toas).value.astype(float))
        except InputError:
            raise
        except Exception as error:
            # PINT would keep a chain of clock files that it read only in part, and apply it to the next pulsar.
            for code in () if corrected else {arrival.site.lower() for arrival in arrivals} - sites.keys():
                pint.observatory.get_observatory(site_name(code))._clock = None
            raise InputError(f"{par.path}: PINT cannot use it ({type(error).__name__}: {error}).") from None
    if topocentric and any(
        re.search("IERS|polar motion|dubious year|leap.second", str(each.message)) for each in caught
    ):
        phases.warnings.append(
            "some TOAs lie outside astropy's tables of the Earth's rotation and leap seconds, which costs microseconds "
            "or a missed leap second. Upgrade astropy-iers-data"
        )
    return phases


def _model(par: ParFile, *, whitening: bool) -> Any:
    # In tempo2's ELL1H, the orbit has absorbed the first two harmonics of the Shapiro delay. PINT's key is STIGMA.
    shapiro = "absorbed" if "STIG" in par.single and not par.written_by_pint else "full"
    text = par.text_for_pint(whitening=whitening)
    model = pint.models.get_model(io.StringIO(text), allow_tcb=True, ell1h_shapiro=shapiro)
    if "TroposphereDelay" in model.components:  # $PINT_DISABLE_CACHE would have it ignore the delays in our table
        model.components["TroposphereDelay"].use_cache = True
    for component in (*model.PhaseComponent_list, *getattr(model, "DelayComponent_list", ())):
        if not any(kind.fullmatch(name := type(component).__name__) for kind in par_keys.COMPONENTS.values()):
            raise InputError(f"{par.path}: PINT's {name} changes the phase, but cannot be modelled here.")
    if "H4" in par.single and "NHARMS" not in par.single and not par.written_by_pint:
        # Only after loading, which raises it to seven.
        model.NHARMS.value = max(int(par.number("NHARM")), _TEMPO2_HARMONICS)
    return model


def _unknown_keys(par: ParFile, caught: list[warnings.WarningMessage]) -> list[str]:
    """Refuse a key that tempo2 would turn into phase and PINT passes over. Return a note on each other one."""
    messages = " ".join(str(each.message) for each in caught)
    unknown = sorted({key.upper() for key in re.findall(r"Unrecognized parfile line '(\S+?)[ ']", messages)})
    if needed := [key for key in unknown if par.changes_phase(key)]:
        raise InputError(
            f"{par.path}: {', '.join(needed[:5])} changes the phase, but cannot be modelled here. "
            "Fit the pulsar again without it."
        )
    return [f"PINT does not know {key}, so it is not used" for key in unknown]


def _design(model: Any, toas: Any) -> tuple[dict[str, Floats], list[str]]:
    """The derivatives of the delay, and warnings about free parameters that have none."""
    design, notes = {}, []
    for name in dict.fromkeys([*(name for name in POSITION if name in model.params), *model.free_params]):
        if re.fullmatch(r"F\d+", name) or par_keys.WHITENING.fullmatch(name):
            continue
        try:
            derivative = np.asarray(model.d_delay_d_param(toas, name).value, float)
        except (AttributeError, ValueError, KeyError, NotImplementedError):
            derivative = np.array(np.nan)
        if not np.isfinite(derivative).all():
            notes.append(f"PINT has no derivative for {name}, so it is held although marked free")
        elif derivative.any():
            design[name] = derivative
    return design, notes


def _phases(model: Any, plain: Any, toas: Any) -> Phases:
    phase = model.phase(toas, abs_phase=False)
    whitening = np.zeros(len(toas))
    if plain is not None:
        difference = phase - plain.phase(toas, abs_phase=False)
        whitening = (difference.int + difference.frac).value.astype(float)
    pepoch = model.PEPOCH.quantity.tdb.mjd_long
    t = (toas.table["tdbld"].value - pepoch) * 86400 - model.delay(toas).to_value("s")
    spin = [float(getattr(model, name).value or 0) if name in model.params else 0.0 for name in ("F0", "F1", "F2")]
    has_position = any(name in model.params for name in POSITION)
    frequency = model.barycentric_radio_freq(toas) if has_position else toas.get_freqs()
    dispersion = model.components.get("DispersionDM")
    return Phases(
        t.astype(float),
        frequency.to_value("MHz").astype(float),
        np.zeros(len(toas)) if dispersion is None else dispersion.base_dm(toas).value.astype(float),
        phase.int.value.astype(float),
        phase.frac.value.astype(float),
        whitening,
        (spin[0], spin[1], spin[2]),
        float(pepoch),
        *_design(model, toas),
        {name: float(getattr(model, name).value or 0) for name in _WRITTEN_BACK if name in model.params},
    )
