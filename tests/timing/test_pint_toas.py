import io
from decimal import Decimal

import numpy as np

from raybrake.timing import barycentre
from raybrake.timing.pint_toas import SiteTOA, toas_at_once

PAR = "PSR J0\nRAJ 10:00:00\nDECJ -5:00:00\nF0 5\nPEPOCH 56000\nDM 100\nCORRECT_TROPOSPHERE Y\nPLANET_SHAPIRO Y\n"


def test_the_table_gives_the_delays_of_pints_own_reader():
    rng, pint = np.random.default_rng(0), barycentre.pint
    sites = rng.choice(["parkes", "jodrell", "geocenter", "barycenter"], 40)
    days = [*rng.uniform(52000, 58000, 39), 56108.99999]  # the last has a leap second
    rows = [
        SiteTOA(Decimal(f"{day:.15f}"), 700.0 * (k % 3), str(site))
        for k, (day, site) in enumerate(zip(days, sites, strict=True))
    ]
    text = "FORMAT 1\n" + "".join(f"toa {row.frequency} {row.mjd} 1 {row.site} -clkcorr 0\n" for row in rows)
    with barycentre._contained(download=False):
        model, ephemeris = pint.models.get_model(io.StringIO(PAR)), barycentre._use_ephemeris("DE421")
        slow = pint.toa.get_TOAs(io.StringIO(text), ephem=ephemeris, include_bipm=False, planets=True)
        fast = toas_at_once(rows, model, ephemeris, planets=True)
        assert abs(model.delay(fast) - model.delay(slow)).max().to_value("ns") < 1
    assert abs(fast.table["tdbld"] - slow.table["tdbld"]).max() * 86400 < 1e-9
    assert fast.table["tropo_delay"].max() > 1e-8
