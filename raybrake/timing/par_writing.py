"""A user's par file with fitted values in it. Most lines serve both tempo2 and PINT."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from decimal import Decimal

import numpy as np
from scipy import optimize

from raybrake.compiled import Floats, Ints
from raybrake.files.companions import FITTED_PAR
from raybrake.physics.glitch import Glitch
from raybrake.physics.units import DAY
from raybrake.timing import par_keys
from raybrake.timing.arrival import TIM_JUMP
from raybrake.timing.par_source import ParSource
from raybrake.timing.time_scales import TCB_ORIGIN, TCB_RATE

MOST_KNOTS = 990  # tempo2 holds 1,000 offsets
MOST_GLITCHES, MOST_RECOVERIES = 39, 3  # in tempo2, which drops any further glitch without a word
_MOST_EFACS, _MOST_ECORRS = 100, 50  # in tempo2, which overruns its arrays past these
# The spin, glitches, jumps, timing noise and white noise, which the fit replaces, and the records of an earlier fit.
_REPLACED = re.compile(
    rf"F[012]|P[012]|BRAKE|GL\w+_\d+|{par_keys.WHITENING.pattern}|TNRED\w*|RNAMP|RNIDX|TNSUBTRACTRED"
    r"|T2(EFAC|EQUAD)|E(FAC|QUAD)1|TN(EF|EQ|SQ)|(TNS?)?ECORR|TNGLOBALE[FQ]|GLOBAL_EFAC|TZR\w*|TRES|CHI2R?|NTOA"
    r"|F?JUMP|JUMP_?\d+"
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


def glitch_count(glitch: Glitch, recoveries_each: int) -> int:
    """The glitches of a par file that it takes to hold this one."""
    return max(math.ceil(len(glitch.recoveries) / recoveries_each), 1)


def glitch_lines(
    source: ParSource, mid_mjd: float, glitches: Iterable[tuple[Glitch, Glitch]], recoveries_each: int
) -> list[str]:
    """Of glitches with their errors. Past `recoveries_each`, a recovery goes to another glitch at the same epoch."""
    entries: list[list[tuple[str, object, float]]] = []
    for fitted, error in sorted(glitches, key=lambda pair: pair[0].epoch):
        glitch = fitted.in_time_unit(1 / _rate(source))
        date = ("EP", _date(source, mid_mjd + fitted.epoch / DAY), math.nan)
        steps = zip(("PH", "F0", "F1", "F2"), map(float, glitch[1:5]), error[1:5], strict=True)
        entries.append([date, *(step for step in steps if step[1])])
        for number, (size, timescale) in enumerate(glitch.recoveries):
            if number and not number % recoveries_each:
                entries.append([date])
            suffix = ("", "2", "3")[number % recoveries_each]
            size_error = error.recoveries[number].nu_step if error.recoveries else math.nan
            entries[-1] += [
                (f"F0D{suffix}", float(size), size_error),
                (f"TD{suffix}", float(timescale) / DAY, math.nan),
            ]
    return [_line(f"GL{key}_{number}", *rest) for number, entry in enumerate(entries, 1) for key, *rest in entry]  # type: ignore[arg-type]


def jump_lines(source: ParSource, fitted: Mapping[str, tuple[float, float]], *, for_tempo2: bool) -> list[str]:
    """Every jump. `fitted` has the changes and the errors of the free ones, under their terms.

    tempo2 has no name for a pair of JUMPs in the tim file, so its TOAs are picked in another way. PINT would add a free
    jump for the pair, unless the file has one under PINT's own flag.
    """
    lines = []
    for jump in source.jumps:
        change, error = fitted.get(jump.term, (0.0, math.nan))
        selector, value = jump.label.split()[1], float(jump.value + change)
        if selector.upper() == "TEL" and for_tempo2 == source.tel_jump_is_pints:
            value = -value
        if len(jump.stand_ins) == 1 or (jump.stand_ins and for_tempo2):
            error = error if len(jump.stand_ins) == 1 else math.nan  # several could not be refitted as one
            lines.append(_line(jump.label, 0))
            lines += [_line(f"JUMP {each}", value, error) for each in jump.stand_ins if value or not math.isnan(error)]
        elif jump.has_toas:
            lines.append(_line(jump.label, value, error))
        elif selector != TIM_JUMP:  # neither program can fit it, and PINT would read a reversed range as a range
            lines.append(f"# It matches no TOA: {_line(jump.label, value)}")
    return lines


def takes_ecorr(backends: np.ndarray, site_mjd: Floats, observation: Ints) -> bool:
    """Whether ECORR can describe jitter. It needs a flag, and is shared only by TOAs within a second."""
    first, last = np.full((2, observation.max() + 1), [[np.inf], [-np.inf]])
    np.minimum.at(first, observation, site_mjd)
    np.maximum.at(last, observation, site_mjd)
    return bool(backends[0]) and len(set(backends)) <= _MOST_ECORRS and bool((last - first < 1 / DAY).all())


def white_noise_lines(backends: np.ndarray, stated: Floats, variance: Floats, jitter: Floats) -> Iterator[str]:
    """For each backend, the EFAC and EQUAD that turn its TOAs' `stated` errors into their fitted `variance`."""
    if len(set(backends)) > _MOST_EFACS:
        backends = np.full(backends.size, "")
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
            yield f"{_OUR_COMMENT}For all TOAs alike. tempo2 reads the TNGlobal keys, and PINT the others."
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


def offset_lines(mjd: Floats, offsets: Floats) -> Iterator[str]:
    """Offsets of phase (s), with straight lines between them.

    The lines run on for a day past each end, as a visit has TOAs on both sides of its knot, and tempo2 fails on a TOA
    at the very last one.
    """
    knots = _knots(mjd, offsets)
    mjd, offsets = mjd[knots], offsets[knots]
    slopes = (np.diff(offsets) / np.diff(mjd))[[0, -1]]
    points = [
        (mjd[0] - 1, offsets[0] - slopes[0]),
        *zip(mjd, offsets, strict=True),
        (mjd[-1] + 1, offsets[-1] + slopes[1]),
    ]
    yield "SIFUNC 2 0"
    for number, (day, offset) in enumerate(points, 1):
        yield f"IFUNC{number} {day:.11f} {offset:.14g} 0"


def par_text(
    source: ParSource, remarks: Iterable[str], settings: Mapping[str, str], jumps: Iterable[str], fitted: Iterable[str]
) -> str:
    """The lines of the `jumps`, the user's lines less those that the fit replaces, and then the `fitted` ones."""
    settings, kept = {**source.settings, **settings}, dict[object, str]()
    for number, line in enumerate(source.lines):
        first = (line.partition("#")[0].split() or [""])[0]
        key = par_keys.ALIASES.get(first.upper(), first.upper())
        if key in settings or _REPLACED.fullmatch(key) or line.startswith((FITTED_PAR, _OUR_COMMENT)):
            continue
        may_repeat = key in ("", "C", "CC") or par_keys.REPEATABLE.fullmatch(key)
        kept[number if may_repeat else key] = line.rstrip()  # PINT refuses a key given twice, and tempo2 takes the last
    stated = (_line(key, value) for key, value in settings.items() if value)
    comments = (_OUR_COMMENT + text for text in remarks)
    return "\n".join([FITTED_PAR, *comments, *jumps, *kept.values(), *stated, *fitted, ""])
