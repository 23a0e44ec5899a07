"""Simulated TOAs as par and tim files that tempo2 and PINT read."""

import re
from collections.abc import Iterable
from decimal import Decimal, localcontext
from pathlib import Path

from raybrake.files.writing import replacing_together, write_text
from raybrake.timing.fit import fit_cubic
from raybrake.timing.model import TimingModel
from raybrake.timing.toas import TOAs

REFERENCE_MJD = 55000


def file_stems(names: Iterable[str]) -> list[str]:
    """Names that are safe as files and as single words, and still distinct."""
    stems = [re.sub(r"[^A-Za-z0-9+_.-]|^[.-]", "_", name)[:60] for name in names]
    distinct = len({stem.lower() for stem in stems}) == len(stems)
    return stems if distinct else [f"{stem}_{row}" for row, stem in enumerate(stems)]


def _sexagesimal(value: float) -> str:
    minutes, milliseconds = divmod(round(abs(value) * 3_600_000), 60_000)
    return f"{'-' * int(value < 0)}{minutes // 60:02d}:{minutes % 60:02d}:{milliseconds / 1000:06.3f}"


def _exact_mjd(toas: TOAs, row: int, pulse: int) -> Decimal:
    """Solve ν t + ν̇ t²/2 + excess = pulse number, beyond a double's precision."""
    with localcontext(prec=40):
        t = Decimal(toas.t[row])
        nu = Decimal(toas.nu)
        nudot = Decimal(toas.nudot)
        t -= (nu * t + nudot * t * t / 2 + Decimal(toas.excess[row]) - pulse) / (nu + nudot * t)
        return REFERENCE_MJD + t / 86400


def timing_pair(folder: Path, name: str) -> tuple[Path, Path]:
    return folder / f"{name}.par", folder / f"{name}.tim"


def write_timing_files(
    folder: Path, name: str, toas: TOAs, ra_deg: float, dec_deg: float, model: TimingModel | None = None
) -> None:
    """The TOAs are barycentric, in TDB, and carry their pulse numbers. The par file holds the cubic fit."""
    model = model or TimingModel.bare(toas.t.size)
    listed = model.glitches
    fitted, _ = fit_cubic(toas.without(listed))
    par = {
        "PSRJ": name,
        "RAJ": _sexagesimal(ra_deg / 15),
        "DECJ": _sexagesimal(dec_deg),
        "F0": f"{fitted.nu_hz:.20e} 1",
        "F1": f"{fitted.nudot_hz_s:.20e} 1",
        "F2": f"{fitted.nuddot_hz_s2:.20e} 1",
        "PEPOCH": REFERENCE_MJD,
        "DM": 0,
        "EPHEM": "DE421",
        "UNITS": "TDB",
        "MODE": 1,
        "TRACK": -2,
    }
    for number, glitch in enumerate(listed, 1):
        par[f"GLEP_{number}"] = f"{REFERENCE_MJD + Decimal(glitch.epoch) / 86400:.14f}"
        par |= {f"GLF0_{number}": glitch.nu_step, f"GLF1_{number}": glitch.nudot_step}
        if glitch.nuddot_step:
            par[f"GLF2_{number}"] = glitch.nuddot_step
        for nu_step, timescale in glitch.recoveries:
            par |= {f"GLF0D_{number}": nu_step, f"GLTD_{number}": timescale / 86400}
    pulses = [int(pulse) for pulse in toas.pulse_numbers]
    lines = ["FORMAT 1"]
    for row, pulse in enumerate(pulses):
        megahertz = 1400 if model.frequency is None else model.frequency[row]
        backend = "" if model.backend is None else f" -f {model.backend[row]}"
        mjd, error = _exact_mjd(toas, row, pulse), toas.errors[row] * 1e6
        # PINT skips a TOA whose name starts like a command, as "sim" does.
        lines.append(f"toa {megahertz:g} {mjd:.18f} {error:.10g} bat -pn {pulse - pulses[0]}{backend}")
    with replacing_together(timing_pair(folder, name)) as draft:
        write_text(draft, "".join(f"{key:7} {value}\n" for key, value in par.items()))
        write_text(draft.with_suffix(".tim"), "\n".join(lines) + "\n")
