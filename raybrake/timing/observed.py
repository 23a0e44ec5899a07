"""From one real pulsar's prepared files to its row of the measurement table."""

import re
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.physics.glitch import Glitch
from raybrake.physics.spindown import is_recycled
from raybrake.physics.units import DAY
from raybrake.timing import phase_terms
from raybrake.timing.arrival import TIM_JUMP
from raybrake.timing.barycentre import BARYCENTRE, Phases, barycentre, latitude, site_name
from raybrake.timing.fit import fit_cubic
from raybrake.timing.measured import Measured
from raybrake.timing.model import DOUBTFUL_GAP, LOST_GAP, PROPER_MOTION, TimingModel
from raybrake.timing.par import ParFile
from raybrake.timing.par_source import Jump, ParSource, backend_selectors, selectors_of
from raybrake.timing.prepare import Prepared
from raybrake.timing.pulse_numbers import BY_PULSE_NUMBER, connect, counting_remarks, stated_pulses
from raybrake.timing.same_glitch import as_steps
from raybrake.timing.selectors import inside_cuts
from raybrake.timing.time_scales import TCB_RATE
from raybrake.timing.toas import MIN_TOAS, TOAs
from raybrake.timing.wideband import dedispersed

_TRES_EXCESS = 3.0  # other weights, another ephemeris or a few more TOAs raise the rms by less than this factor


class _OwnTerms(NamedTuple):
    """The turns that PINT's phase lacks, and the design rows of free jumps and of other free terms."""

    turns: Floats
    offsets: dict[str, Floats]
    design: dict[str, Floats]


def _own_terms(prepared: Prepared, phases: Phases, glitches: list[Glitch]) -> _OwnTerms:
    par, arrivals = prepared.par, prepared.arrivals
    frame = phase_terms.Frame(phases.t * (float(TCB_RATE) if par.is_tcb else 1), phases.frequency, phases.dm)
    seconds = phase_terms.flagged_seconds(arrivals, frame)
    offsets = dict[str, Any]()
    design = dict[str, Any]()
    for number, jump in enumerate(prepared.jumps, 1):
        shape = phase_terms.jump_shape(par, jump, frame)
        if jump.key != "SATJUMP":  # that one has moved the TOAs already
            seconds += jump.value * shape
        if jump.is_free and shape.any():
            (design if jump.key.startswith("FD") else offsets)[f"{jump.label} ({number})"] = shape
    for key, shape in phase_terms.events(par, frame):
        seconds += float(par.number(key)) * shape
        if par.fit_flag(key) == "1":
            design[key] = shape
    # At one radio frequency, free offsets of DM would only take up the spin.
    has_bands = np.isfinite(frame.frequency).all() and phase_terms.dispersion(frame.frequency) is not None
    for number, (offset, shape) in enumerate(phase_terms.dm_offsets(par, arrivals, frame), 1):
        seconds += offset * shape
        if par.fit_flag("DMMODEL") == "1" and has_bands and shape.any():
            design[f"DMOFF_{number}"] = shape
    offsets |= phase_terms.free_pieces(par, frame)
    turns = seconds * phases.spin[0] + [float(arrival.total("-padd")) for arrival in arrivals]
    return _OwnTerms(turns + sum(glitch.phase(frame.t) for glitch in glitches), offsets, design)


def _independent(jumps: list[Floats], count: int) -> list[Floats]:
    """Leave out jumps that hold no TOA, or that the phase and the other jumps already cover."""
    kept = [np.ones(count)]
    for jump in jumps:
        if np.linalg.matrix_rank([*kept, jump]) > len(kept):
            kept.append(jump)
    return kept[1:]


def _tres_excess(par: ParFile, residuals: Floats, errors: Floats, offsets: list[Floats]) -> str | None:
    """A warning if the residuals (s), less their mean and free jumps, are far above what the par file's author saw."""
    try:
        stated = 1e-6 * float(par.number("TRES"))
    except InputError:  # a fit that failed writes "nan" there
        return None
    design = np.array([np.ones(errors.size), *offsets]) / errors
    whitened = residuals / errors - np.linalg.lstsq(design.T, residuals / errors)[0] @ design
    rms = float(np.sqrt(whitened @ whitened / np.sum(errors**-2.0)))
    if not 0 < _TRES_EXCESS * stated < rms:
        return None
    return (
        f"the weighted rms before the fit is {rms * 1e6:.4g} µs, but TRES is {stated * 1e6:.4g} µs. A jump, a clock "
        "correction or another term may be missing, or the par file may belong to other TOAs"
    )


def _jumps(prepared: Prepared, shapes: dict[str, Floats], t: Floats, fitted: Floats) -> list[Jump]:
    """The free ones have the values that they have in the `fitted` phase (s): a cubic and a sum of their shapes."""
    design = np.array([*shapes.values(), *((t / np.ptp(t)) ** degree for degree in range(4))])
    changes = dict(zip(shapes, np.linalg.lstsq(design.T, fitted)[0].tolist(), strict=False))
    jumps = []
    for number, jump in enumerate(prepared.jumps, 1):
        if jump.key == "JUMP":
            term, has_toas = f"{jump.label} ({number})", bool(jump.mask.any())
            stand_ins = selectors_of(prepared.arrivals, jump.mask) if has_toas and TIM_JUMP in jump.label else ()
            jumps.append(Jump(term, jump.label, jump.value + changes.get(term, 0.0), has_toas, stand_ins))
    return jumps


def _explicit_settings(prepared: Prepared) -> dict[str, str]:
    """What was used, in words that leave tempo2 and PINT no default to differ on. An empty value drops a key."""
    par, is_numbered = prepared.par, [arrival.pulse_number is not None for arrival in prepared.arrivals]
    keys = ("UNITS", "POSEPOCH", "DMEPOCH", "ECL", "NE_SW", "PLANET_SHAPIRO", "CORRECT_TROPOSPHERE")
    settings = {key: par.single[key][0] for key in keys if key in par.single and par.fit_flag(key) != "1"}
    unused = [key for key in ("MTOT", "FB1", "FB2", *PROPER_MOTION) if key not in par.single]
    settings |= dict.fromkeys(unused, "")  # PINT refuses them
    if "KOM" in par.single and par.fit_flag("PX") != "1" and "PX" in par.single:  # PINT needs one
        settings["PX"] = par.single["PX"][0]
    if "PSRJ" in par.single:
        settings["PSRB"] = ""  # PINT takes it for a second PSRJ
    settings["MODE"] = "1"  # tempo2 would otherwise give all TOAs one weight
    if not any(line.upper().split()[:1] in (["CLK"], ["CLOCK"]) for line in par.lines):
        settings["CLK"] = "TT(TAI)"
    if re.fullmatch(r"DE\d+\w?", prepared.ephemeris):
        settings["EPHEM"] = prepared.ephemeris
    if par.number("TRACK") == BY_PULSE_NUMBER:
        return settings | {"TRACK": str(BY_PULSE_NUMBER) if any(is_numbered) else ""}
    return settings | ({"TRACK": "0"} if any(is_numbered) else {})


def _at_mid_span(phases: Phases, glitches: list[Glitch], middle: float, start: float) -> tuple[Any, list[Glitch]]:
    """The par file's ν, ν̇ and ν̈, and its glitches. What lasts of a glitch before the data is simply their spin."""
    nu, nudot, nuddot = phases.spin
    spin, dated = np.array([nu + nudot * middle + nuddot * middle**2 / 2, nudot + nuddot * middle, nuddot]), []
    for glitch in (each._replace(epoch=each.epoch - middle) for each in glitches):
        if glitch.epoch <= start:
            spin += glitch.lasting_spin(0.0)
            dated.append(Glitch(glitch.epoch, recoveries=glitch.recoveries))
        else:
            dated.append(glitch)
    return spin.tolist(), dated


def measure_pulsar(prepared: Prepared) -> Measured:
    par = prepared.par
    glitches = phase_terms.listed_glitches(prepared.par)
    phases = barycentre(
        par,
        prepared.arrivals,
        prepared.ephemeris,
        sites=prepared.sites,
        corrected=prepared.corrected,
        download=prepared.download,
    )
    own = _own_terms(prepared, phases, glitches)
    stated = stated_pulses(prepared, phases, own.turns)
    if not np.isfinite(stated.residuals).all():
        raise InputError(f"{par.path}: its timing model gives phases that are not finite. Check the orbit.")
    inside = inside_cuts(par, [par.number("PEPOCH") + Decimal(t / DAY) for t in phases.t.tolist()], "2")
    order = np.flatnonzero(inside)[np.argsort(phases.t[inside], kind="stable")]
    if order.size < MIN_TOAS or not np.ptp(phases.t[order]) > 0:
        raise InputError(f"{par.path}: the TOAs do not determine a cubic. More distinct epochs are needed.")
    design = phases.design | own.offsets | own.design
    wideband = dedispersed(prepared.arrivals, prepared.dm_errors, phases.frequency, phases.total_dm, design)
    stated = stated._replace(residuals=stated.residuals - phases.spin[0] * wideband.delay)
    errors = np.hypot(prepared.errors, wideband.error)[order]

    connected = connect(prepared, phases, stated, errors, own.offsets, order)
    residuals = stated.residuals.copy()
    residuals[order] -= connected.pulses
    prepared = prepared._replace(jumps=[*prepared.jumps, *connected.jumps])
    own = _own_terms(prepared, phases, glitches) if connected.jumps else own
    design = {**wideband.design, **own.offsets, **connected.terms}

    rate = float(TCB_RATE) if par.is_tcb else 1.0
    middle = (phases.t[order[0]] + phases.t[order[-1]]) / 2
    t = phases.t[order] - middle
    in_tdb = [each._replace(epoch=each.epoch / rate) for each in glitches]
    (nu, nudot, nuddot), own_glitches = _at_mid_span(phases, in_tdb, middle, t[0])
    offsets = _independent([jump[order] for jump in own.offsets.values()], t.size)
    toas = TOAs(t, nuddot * t**3 / 6 - (residuals - phases.whitening)[order], errors, nu, nudot)
    try:
        row, post_fit = fit_cubic(toas, np.array(offsets) if offsets else None)
    except InputError as error:
        raise InputError(f"{par.path}: {error}") from None

    recounted = np.flatnonzero(np.diff(connected.pulses)) + 1
    # A par file that keeps no count of these TOAs has its TRES from others.
    excess = None if recounted.size else _tres_excess(par, residuals[order] / nu, errors, offsets)
    mjd = phases.pepoch + phases.t[order] / DAY
    pulses = stated.pulses[order] + connected.pulses
    slips = pulses + np.rint([prepared.arrivals[row].extra_turns for row in order]) - stated.numbers[order]
    of_counting = counting_remarks(connected, mjd, slips)
    warnings = [*par.warnings, *phases.warnings, *filter(None, [excess]), *of_counting.warnings]
    flags = {
        "glitch": bool(glitches),
        "binary": "BINARY" in par.single,
        "recycled": is_recycled(np.array(row.nu_hz), np.array(row.nudot_hz_s)),
        "spin_up": row.nudot_hz_s > 0,
        "over_half_turn": connected.doubtful.size > 0,
        "jumps": bool(offsets),
        "tres_excess": excess is not None,
        "clock_gap": prepared.clock_gap,
    }
    free_phases = np.arange(t.size) >= connected.doubtful[:, None]
    model = TimingModel(
        (*design, *(LOST_GAP if is_lost else DOUBTFUL_GAP for is_lost in connected.is_lost)),
        np.vstack([*(values[order] for values in design.values()), free_phases], dtype=float),
        as_steps(own_glitches, t),
        frequency=np.array([0.0 if wideband.is_used[row] else prepared.arrivals[row].frequency for row in order]),
        backend=np.array([prepared.arrivals[row].backend for row in order], dtype=object),
        is_barycentric=all(site_name(arrival.site) == BARYCENTRE for arrival in prepared.arrivals),
    )
    arrivals = [prepared.arrivals[row] for row in order]
    shapes = {term: jump[order] for term, jump in own.offsets.items()}
    source = ParSource(
        lines=par.lines,
        is_tcb=par.is_tcb,
        ephemeris="" if model.is_barycentric else Path(prepared.ephemeris).name,
        pepoch=phases.pepoch,
        settings=_explicit_settings(prepared),
        glitches=[glitch.in_time_unit(rate) for glitch in glitches],
        jumps=_jumps(prepared, shapes, t, toas.excess / nu + post_fit.residual * row.nu_hz / nu),
        sky={name: value for name, value in phases.values.items() if name != "DM" or name in connected.terms},
        toa_lines=[] if np.ptp(slips) == 0 else [each.as_read for each in arrivals],
        pulses=pulses,
        tel_jump_is_pints=par.tel_jump_is_pints,
        cuts={key: float(par.number(key)) for key in ("START", "FINISH") if par.fit_flag(key) in ("1", "2")},
        mjd=mjd,
        site_mjd=np.array([float(arrival.mjd) for arrival in arrivals]),
        errors=np.array([1e-6 * arrival.error_us for arrival in arrivals]),
        backends=backend_selectors(arrivals),
    )
    latitudes = [latitude(code, prepared.sites) for code in dict.fromkeys(arrival.site for arrival in arrivals)]
    flagged = " ".join(name for name, is_set in flags.items() if is_set)
    return Measured(
        row=row,
        residuals=post_fit,
        model=model,
        mid_mjd=phases.pepoch + middle / DAY,
        flags=flagged,
        warnings=list(dict.fromkeys(warnings)),
        notes=tuple(dict.fromkeys([*par.notes, *of_counting.notes])),
        recounted_gaps=recounted.size,
        aliases=connected.aliases,
        latitudes=tuple(each for each in latitudes if each is not None),
        source=source,
    )
