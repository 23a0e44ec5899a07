"""A user's par file with fitted values in it, in spellings that both tempo2 and PINT read."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal

import numpy as np
from scipy import optimize

from raybrake.compiled import Floats
from raybrake.files.beside import FITTED_PAR
from raybrake.files.columns import DAY
from raybrake.physics.glitch import Glitch
from raybrake.timing import par_keys
from raybrake.timing.par_source import ParSource
from raybrake.timing.time_scales import TCB_ORIGIN, TCB_RATE

MOST_KNOTS = 990  # tempo2 holds 1,000 offsets
# The spin, glitches, timing noise and white noise, which the fit replaces, and the records of an earlier fit.
_REPLACED = re.compile(
    rf"F[012]|P[012]|BRAKE|GL\w+_\d+|{par_keys.WHITENING.pattern}|TNRED\w*|RNAMP|RNIDX|TNSUBTRACTRED"
    r"|T2(EFAC|EQUAD)|E(FAC|QUAD)1|TN(EF|EQ|SQ)|(TNS?)?ECORR|TNGLOBALE[FQ]|GLOBAL_EFAC|TZR\w*|TRES|CHI2R?|NTOA"
)
_OUR_COMMENT = "#: "


def _line(key: str, value: object, error: float = math.nan) -> str:
    """With an error, the parameter is marked as free."""
    return f"{key:14} {value}" + ("" if math.isnan(error) else f" 1 {error:.4g}")


def _rate(source: ParSource) -> float:
    return float(TCB_RATE) if source.is_tcb else 1.0


def _date(source: ParSource, mjd: float) -> str:
    """In the file's own time scale."""
    return f"{TCB_ORIGIN + (Decimal(mjd) - TCB_ORIGIN) * TCB_RATE if source.is_tcb else mjd:.11f}"


def spin_lines(source: ParSource, spin: Floats, errors: Floats) -> Iterator[str]:
    for order, (value, error) in enumerate(zip(spin.tolist(), errors, strict=True)):
        yield _line(f"F{order}", f"{Decimal(value) / (TCB_RATE if source.is_tcb else 1) ** (order + 1):.19e}", error)


def glitch_lines(source: ParSource, mid_mjd: float, glitches: Sequence[Glitch], errors: Sequence[Glitch]) -> list[str]:
    """PINT reads one recovery for each glitch, so a further one is written as another glitch at the same epoch."""
    entries: list[list[tuple[str, object, float]]] = []
    for fitted, error in sorted(zip(glitches, errors, strict=True), key=lambda pair: pair[0].epoch):
        glitch, date = (
            fitted.in_time_unit(1 / _rate(source)),
            ("EP", _date(source, mid_mjd + fitted.epoch / DAY), math.nan),
        )
        steps = zip(("PH", "F0", "F1", "F2"), map(float, glitch[1:5]), error[1:5], strict=True)
        entries.append([date, *(step for step in steps if step[1])])
        for number, (size, timescale) in enumerate(glitch.recoveries):
            if number:
                entries.append([date])
            size_error = error.recoveries[number].nu_step if error.recoveries else math.nan
            entries[-1] += [("F0D", float(size), size_error), ("TD", float(timescale) / DAY, math.nan)]
    return [_line(f"GL{key}_{number}", *rest) for number, entry in enumerate(entries, 1) for key, *rest in entry]  # type: ignore[arg-type]


def white_noise_lines(backends: np.ndarray, stated: Floats, variance: Floats, jitter: Floats) -> Iterator[str]:
    """For each backend, the EFAC and EQUAD that turn its TOAs' `stated` errors into their fitted `variance`."""
    for backend in dict.fromkeys(backends):
        rows = backends == backend
        design = np.column_stack([stated[rows] ** 2, np.full(rows.sum(), np.median(stated[rows]) ** 2)])
        squares = optimize.nnls(design / variance[rows, None], np.ones(rows.sum()))[0]
        efac = math.sqrt(squares[0] or 1e-4 * squares[1])
        added = math.sqrt(squares[1]) * float(np.median(stated[rows]))
        if backend:
            yield f"T2EFAC {backend} {efac:.5g}"
            yield from [f"T2EQUAD {backend} {1e6 * added / efac:.5g}"] if added else []
            yield from [f"ECORR {backend} {1e6 * own:.5g}"] if (own := math.sqrt(np.median(jitter[rows]))) else []
        else:
            yield f"{_OUR_COMMENT}The TOAs share no backend flag. tempo2 reads the TNGlobal keys, and PINT the others."
            yield from (f"TNGlobalEF {efac:.5g}", f"EFAC1 MJD 0 99999 {efac:.5g}")
            if added:
                yield from (f"TNGlobalEQ {math.log10(added):.5f}", f"EQUAD1 MJD 0 99999 {1e6 * added / efac:.5g}")


def _knots(mjd: Floats, offsets: Floats) -> np.ndarray:
    """As many of the points as tempo2 holds. Each one added is that which the line through the others misses most."""
    if mjd.size <= MOST_KNOTS:
        return np.arange(mjd.size)
    knots = np.array([0, mjd.size - 1])
    for _ in range(MOST_KNOTS - 2):
        knots = np.union1d(knots, abs(offsets - np.interp(mjd, mjd[knots], offsets[knots])).argmax())
    return knots


def offset_lines(source: ParSource, mjd: Floats, offsets: Floats) -> Iterator[str]:
    """Offsets of phase (s), with straight lines between them."""
    yield "SIFUNC 2 0"
    for number, row in enumerate(_knots(mjd, offsets), 1):
        yield f"IFUNC{number} {_date(source, mjd[row])} {offsets[row]:.12g} 0"


def par_text(
    source: ParSource,
    remarks: Iterable[str],
    settings: Mapping[str, str],
    jumps: Mapping[str, tuple[float, float]],
    fitted: Iterable[str],
) -> str:
    """The user's lines, less those that the fit replaces, and then the `fitted` ones. `jumps` go by their labels."""
    settings, kept = {**source.settings, **settings}, dict[object, str]()
    for number, line in enumerate(source.lines):
        first, *words = line.partition("#")[0].split() or [""]
        key = par_keys.ALIASES.get(first.upper(), first.upper())
        if key in settings or _REPLACED.fullmatch(key) or line.startswith((FITTED_PAR, _OUR_COMMENT)):
            continue
        label = next((label for label in jumps if f"{' '.join([key, *words])} ".startswith(f"{label} ")), None)
        may_repeat = key in ("", "C", "CC") or par_keys.REPEATABLE.fullmatch(key)
        # PINT refuses a key that is given twice, and tempo2 takes the last.
        kept[number if may_repeat else key] = _line(label, *jumps[label]) if label else line.rstrip()
    stated = (_line(key, value) for key, value in settings.items() if value)
    return "\n".join([FITTED_PAR, *(_OUR_COMMENT + text for text in remarks), *kept.values(), *stated, *fitted, ""])
