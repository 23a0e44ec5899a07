"""PINT's table of TOAs, made for all the TOAs of a site at once.

PINT's own reader makes an astropy Time for each TOA, copies the table for the troposphere, and finds the Earth's
orientation six times over. That is most of the cost of a long tim file. The tests compare the two tables.
"""

from collections.abc import Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pint.observatory
import pint.toa
from astropy import table, time, units
from pint.observatory.topo_obs import TopoObs
from pint.solar_system_ephemerides import objPosVel_wrt_SSB

from raybrake.compiled import Floats


class SiteTOA(NamedTuple):
    """One TOA. `site` is PINT's name for it, and `frequency` is in MHz, or 0 for infinite."""

    mjd: Decimal
    frequency: float
    site: str


def _times(rows: Sequence[SiteTOA], site: Any) -> time.Time:
    days = np.array([float(int(row.mjd)) for row in rows])
    fractions = np.array([float(row.mjd % 1) for row in rows])
    form = "pulsar_mjd" if site.timescale == "utc" else "mjd"
    return time.Time(days, fractions, scale=site.timescale, format=form, location=site.earth_location_itrf())


def _unit(vectors: Any) -> Floats:
    return np.asarray(vectors.value / np.linalg.norm(vectors.value, axis=0))


def _troposphere(model: Any, site: Any, from_the_centre: Any, tdb_mjd: Any) -> Floats:
    """The delay in seconds. The site's own motion points east, which gives the zenith. Aberration is left out."""
    place, up = site.earth_location_itrf(), _unit(from_the_centre.pos)
    north = np.cross(up, _unit(from_the_centre.vel), axis=0)
    tilt = place.lat.rad - np.arctan2(place.z.value, np.hypot(place.x.value, place.y.value))
    towards_the_pulsar = model.coords_as_ICRS().cartesian.xyz.value
    altitude = np.arcsin(towards_the_pulsar @ (np.cos(tilt) * up + np.sin(tilt) * north)) * units.rad
    component = model.components["TroposphereDelay"]
    return np.asarray(component.delay_model(altitude.to(units.deg), place.lat, place.height, tdb_mjd), float)


def _of_one_site(rows: Sequence[SiteTOA], model: Any, ephemeris: str, planets: bool) -> dict[str, Any]:
    site = pint.observatory.get_observatory(rows[0].site)
    times = _times(rows, site)
    tdb = times.tdb
    columns = {"mjd_float": times.mjd * units.day, "tdbld": tdb.mjd_long, "tdb": np.column_stack([tdb.jd1, tdb.jd2])}
    own = site.posvel(tdb, ephemeris)
    columns |= {"ssb_obs_pos": own.pos.T.to("km"), "ssb_obs_vel": own.vel.T.to("km/s")}
    for body in ("sun", *(pint.toa.all_planets if planets else ())):
        columns[f"obs_{body}_pos"] = (objPosVel_wrt_SSB(body, tdb, ephemeris) - own).pos.T.to("km")
    columns["tropo_delay"] = np.zeros(len(rows)) * units.s
    if isinstance(site, TopoObs) and "TroposphereDelay" in model.components and model.CORRECT_TROPOSPHERE.value:
        from_the_centre = own - objPosVel_wrt_SSB("earth", tdb, ephemeris)
        columns["tropo_delay"] = _troposphere(model, site, from_the_centre, columns["tdbld"]) * units.s
    return columns


def toas_at_once(rows: Sequence[SiteTOA], model: Any, ephemeris: str, planets: bool) -> Any:
    """For TOAs that have their clock corrections, and are not from a spacecraft."""
    sites = np.array([row.site for row in rows])
    groups = [np.flatnonzero(sites == site) for site in np.unique(sites)]
    each = [_of_one_site([rows[k] for k in group.tolist()], model, ephemeris, planets) for group in groups]
    order = np.argsort(np.concatenate(groups))
    columns = {name: np.concatenate([own[name] for own in each])[order] for name in each[0]}
    columns |= {
        "tdb": time.Time(*columns["tdb"].T, format="jd", scale="tdb"),
        "index": np.arange(len(rows)),
        "error": np.ones(len(rows)) * units.us,
        "freq": np.array([row.frequency or np.inf for row in rows]) * units.MHz,
        "obs": sites,
        "flags": np.array([{} for _ in rows], dtype=object),
        "delta_pulse_number": np.zeros(len(rows)),
    }
    toas = pint.toa.TOAs(toatable=table.Table(columns, meta={"ephem": ephemeris}))
    toas.ephem, toas.planets = ephemeris, planets
    return toas
