"""Barycentring and pulse phases from PINT. No other module imports it."""

import contextlib
import functools
import io
import re
import warnings
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.errors import InputError, missing_extra
from raybrake.timing.parfile import ParFile
from raybrake.timing.timfile import Arrival

try:
    import astropy.coordinates
    import astropy.utils.data
    import astropy.utils.iers
    import pint.models
    import pint.observatory
    import pint.solar_system_ephemerides
    import pint.toa
    from loguru import logger

    _PACKAGED_KERNEL = resources.files("skyfield_data") / "data" / "de421.bsp"
except ImportError:
    raise missing_extra("timing", "Reading par and tim files") from None

PACKAGED_EPHEMERIS = "DE421"
_PINTS_OWN = ("-error", "-freq", "-scale", "-MJD", "-flags", "-obs", "-name", "-format", "-jump")


class Site(NamedTuple):
    """`chains` are alternative lists of clock files that take its time to UTC(GPS)."""

    name: str
    on_earth: bool
    chains: list[list[str]]


class Phases(NamedTuple):
    """Each TOA in the pulsar's frame, in TDB seconds from PEPOCH, and the par file's phase there.

    `turns` and `fraction` come from the whole model. `whitening` is the part of that phase from terms
    beyond ν̈ that absorb timing noise.
    """

    t: Floats
    turns: Floats
    fraction: Floats
    whitening: Floats
    errors: Floats
    spin: tuple[float, float, float]
    free_jumps: list[Floats]
    ignored: list[str]


@functools.cache
def find_site(code: str) -> Site | None:
    """Look only among the sites that PINT ships: for any other it would go to the network."""
    pint.observatory.Observatory.names()
    for name, aliases in pint.observatory.Observatory.names_and_aliases().items():
        if code.lower() in (name, *map(str.lower, aliases)):
            site = pint.observatory.get_observatory(name)
            files = [file["name"] if isinstance(file, dict) else file for file in getattr(site, "clock_files", [])]
            own = [files] if all(file.endswith(".clk") for file in files) else []
            others = [[f"{alias.lower()}2gps.clk"] for alias in (name, *aliases) if len(alias) > 1]
            return Site(name, hasattr(site, "clock_files"), own + others if files else [])
    return None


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


def _load_toas(arrivals: list[Arrival], ephemeris: str, planets: bool, corrected: bool) -> Any:
    lines = ["FORMAT 1"]
    for arrival in arrivals:
        flags = arrival.flags | ({"-clkcorr": "0"} if corrected else {})  # the flag tells PINT to add none
        usable = (
            f"{key} {value}"
            for key, value in flags.items()
            if re.fullmatch(r"-[A-Za-z]\w*", key) and key not in _PINTS_OWN
        )
        lines.append(
            f"toa {arrival.frequency!r} {arrival.mjd:.20f} {arrival.error_us!r} {arrival.site} {' '.join(usable)}"
        )
    text = io.StringIO("\n".join(lines) + "\n")
    return pint.toa.get_TOAs(text, ephem=ephemeris, include_bipm=False, planets=planets, limits="error")


def barycentre(par: ParFile, arrivals: list[Arrival], ephemeris: str, *, corrected: bool, download: bool) -> Phases:
    """`corrected` says that the arrivals already have their clock corrections."""
    with _contained(download) as caught:
        try:
            model, plain = (
                pint.models.get_model(io.StringIO(par.text(whitening=whitening)), allow_tcb=True, allow_T2=True)
                if whitening or par.is_whitened
                else None
                for whitening in (True, False)
            )
            return _phases(model, plain, arrivals, _use_ephemeris(ephemeris), corrected, caught)
        except InputError:
            raise
        except Exception as error:
            # PINT would keep a chain of clock files that it read only in part, and apply it to the next pulsar.
            for code in () if corrected else {arrival.site for arrival in arrivals}:
                pint.observatory.get_observatory(code)._clock = None
            raise InputError(f"{par.path}: PINT cannot use it ({type(error).__name__}: {error}).") from None


def _phases(
    model: Any,
    plain: Any,
    arrivals: list[Arrival],
    ephemeris: str,
    corrected: bool,
    caught: list[warnings.WarningMessage],
) -> Phases:
    planets = "PLANET_SHAPIRO" in model.params and bool(model.PLANET_SHAPIRO.value)
    toas = _load_toas(arrivals, ephemeris, planets, corrected)
    phase = model.phase(toas, abs_phase=False)
    whitening = np.zeros(len(arrivals))
    if plain is not None:
        difference = phase - plain.phase(toas, abs_phase=False)
        whitening = (difference.int + difference.frac).value.astype(float)
    days = toas.table["tdbld"].value - model.PEPOCH.quantity.tdb.mjd_long
    t = days * 86400 - model.delay(toas).to_value("s")
    jumps = [getattr(model, name) for name in model.params if re.fullmatch(r"JUMP\d+", name)]
    free = [np.isin(np.arange(t.size), jump.select_toa_mask(toas)) for jump in jumps if not jump.frozen]
    ignored = re.findall(r"Unrecognized parfile line '(\S+?)[ ']", " ".join(str(each.message) for each in caught))
    spin = [float(getattr(model, name).value or 0) if name in model.params else 0.0 for name in ("F0", "F1", "F2")]
    return Phases(
        t.astype(float),
        phase.int.value.astype(float),
        phase.frac.value.astype(float),
        whitening,
        model.scaled_toa_uncertainty(toas).to_value("s").astype(float),
        (spin[0], spin[1], spin[2]),
        [mask.astype(float) for mask in free],
        sorted(set(ignored)),
    )
