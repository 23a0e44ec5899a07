"""PINT and tempo2 on a par file and its TOAs."""

import contextlib
import io
import os
import re
import shutil
import subprocess
import tempfile
from decimal import Decimal
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from tests.helpers import DATA, ROOT

TEMPO2 = shutil.which("tempo2", path=os.pathsep.join([str(ROOT / ".tempo2" / "bin"), os.environ["PATH"]]))
needs_tempo2 = pytest.mark.skipif(TEMPO2 is None, reason="tempo2 is not installed")


@contextlib.contextmanager
def _in_pint(par, text):
    from raybrake.timing import barycentre

    with (
        barycentre._contained(download=False),
        tempfile.TemporaryDirectory() as clocks,
        mock.patch.dict(os.environ, PINT_CLOCK_OVERRIDE=clocks),  # or PINT would download them, and their index
        mock.patch("pint.observatory.global_clock_corrections.Index", lambda **_: mock.Mock(files={})),
    ):
        import pint.residuals

        Path(clocks, "gps2utc.clk").write_text("# UTC(GPS) UTC\n30000 0\n99999 0\n")
        if re.search(r" mo\s", text):
            shutil.copy(DATA / "utmost" / "clock" / "mo2gps.clk", clocks)
        model = pint.models.get_model(str(par), allow_tcb=True)
        ephemeris = barycentre._use_ephemeris("DE421")
        toas = pint.toa.get_TOAs(io.StringIO(text), model=model, ephem=ephemeris, include_bipm=False)
        yield model, toas


def by_pint(par, tim):
    """The residuals with no fit, their errors as the par file scales them, and the model."""
    import pint.residuals

    text = tim.read_text()
    if "TCB" in par.read_text() and " bat" in text:  # tempo2 takes these in the par file's time scale, and PINT in TDB
        origin, rate = Decimal("43144.0003725"), 1 + Decimal("1.55051979176e-8")
        text = re.sub(r"\d{5}\.\d{18}", lambda mjd: f"{origin + (Decimal(mjd[0]) - origin) / rate:.18f}", text)
    with _in_pint(par, text) as (model, toas):
        residuals = pint.residuals.Residuals(toas, model).time_resids
        return residuals.to_value("s").astype(float), model.scaled_toa_uncertainty(toas).to_value("s"), model


def at_the_geocentre(par, tim):
    """The text of a tim file whose TOAs reach the barycentre at the times of this one's."""
    head, *lines = (line.split() for line in tim.read_text().splitlines())
    wanted, site_times = (np.array([np.longdouble(words[2]) for words in lines]) for _ in range(2))
    for _ in range(4):
        dated = (
            [*words[:2], np.format_float_positional(mjd, 14), words[3], "coe", *words[5:]]
            for words, mjd in zip(lines, site_times, strict=True)
        )
        text = "\n".join(map(" ".join, [head, *dated])) + "\n"
        with _in_pint(par, text) as (model, toas):
            site_times = site_times + wanted - model.get_barycentric_toas(toas).value
    return text


def _tempo2(par, tim, *options):
    with tempfile.TemporaryDirectory() as folder:
        words = [TEMPO2, *options, "-f", Path(par).resolve(), Path(tim).resolve()]
        runtime = {"TEMPO2": str(Path(TEMPO2).resolve().parents[1] / "share" / "tempo2")}  # where conda puts it
        done = subprocess.run(
            words, cwd=folder, env=runtime | dict(os.environ), capture_output=True, text=True, timeout=300, check=True
        )
        return done.stdout, "".join(file.read_text() for file in Path(folder).glob("new.par"))


def by_tempo2(par, tim):
    """The residuals with no fit, and their errors as the par file scales them."""
    printed, _ = _tempo2(par, tim, "-output", "general2", "-s", "TOA {pre} {err}\n", "-nofit")
    residuals, microseconds = np.array(re.findall(r"^TOA (\S+) (\S+)$", printed, re.M), float).T
    return residuals - np.average(residuals, weights=microseconds**-2.0), 1e-6 * microseconds


def f2_by_tempo2(par, tim):
    """Its value and its error after a fit."""
    _, refitted = _tempo2(par, tim, "-newpar")
    return tuple(map(float, re.search(r"^F2 +(\S+) +1 +(\S+)", refitted, re.M).groups()))
