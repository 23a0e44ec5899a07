"""The terms of the phase that raybrake evaluates itself, as tempo2 does, because PINT lacks or misreads them."""

import re
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.files.numbers import read_decimal
from raybrake.physics.glitch import Glitch, Recovery
from raybrake.physics.units import DAY
from raybrake.timing.arrival import Arrival
from raybrake.timing.par import ParFile
from raybrake.timing.selectors import Picked

_DISPERSION = 1 / 2.41e-4  # s MHz² for each pc cm⁻³
_EVENT_FREQUENCY = 1400.0  # MHz
_TWO_BANDS = 1.1


class Frame(NamedTuple):
    """Each TOA in the pulsar's frame: seconds from PEPOCH in the par file's time scale, MHz, and the model's DM."""

    t: Floats
    frequency: Floats
    dm: Floats


def _seconds_from_pepoch(par: ParFile, key: str) -> float:
    return float((par.number(key) - par.number("PEPOCH")) * 86400)


def listed_glitches(par: ParFile) -> list[Glitch]:
    """Their epochs count from PEPOCH. A decaying step without a timescale has no effect."""
    for key in par.single:
        if key.startswith("GL") and "_" in key and par.changes_phase(key):
            epoch = f"GLEP_{key.rpartition('_')[2]}"
            if epoch not in par.single:
                raise InputError(f"{par.path}: {key} has no {epoch}. Give the glitch's epoch.")
    glitches = []
    for number in par.numbered("GLEP_"):
        steps = [float(par.number(f"GL{name}_{number}")) for name in ("PH", "F0", "F1", "F2")]
        recoveries = [
            Recovery(float(par.number(f"GLF0D{order}_{number}")), DAY * float(timescale))
            for order in ("", "2", "3")
            if (timescale := par.number(f"GLTD{order}_{number}"))
        ]
        if any(recovery.timescale < 0 for recovery in recoveries):
            raise InputError(f"{par.path}: glitch {number} has a negative GLTD. Fit it again.")
        seconds = _seconds_from_pepoch(par, f"GLEP_{number}")
        glitches.append(
            Glitch(
                epoch=seconds,
                phase_step=steps[0],
                nu_step=steps[1],
                nudot_step=steps[2],
                nuddot_step=steps[3],
                recoveries=tuple(recoveries),
            )
        )
    return glitches


def jump_shape(par: ParFile, jump: Picked, frame: Frame) -> Floats:
    """The seconds that one unit of a jump adds to each residual."""
    if not jump.key.startswith("FD"):
        return jump.mask.astype(float)
    if jump.key == "FDJUMPDM":
        if jump.value:
            raise InputError(f"{jump.place}: FDJUMPDM changes the phase, and programs disagree on its sign. Use DMX.")
        return jump.mask * _DISPERSION / frame.frequency**2
    stated = par.word("FDJUMPLOG") or par.word("FDJUMP_SCALE")
    logarithmic = stated in ("Y", "1", "TRUE", "LOG") if stated else par.written_by_pint
    gigahertz = np.where(np.isfinite(frame.frequency), frame.frequency / 1000, float(logarithmic))
    return -1.0 * jump.mask * (np.log(gigahertz) if logarithmic else gigahertz) ** int(re.sub(r"\D", "", jump.key))


def dispersion(frequency: Floats) -> Floats | None:
    """The delay (s) for each unit of DM. At one radio frequency there is none to tell from the spin."""
    delay = _DISPERSION / frequency**2
    return delay if delay.max() > _TWO_BANDS**2 * delay.min() else None


def events(par: ParFile, frame: Frame) -> list[tuple[str, Floats]]:
    """The key of each exponential dip's and Gaussian bump's amplitude, and the seconds that one unit of it adds."""
    shapes = []
    for kind, amplitude, width, usual_index in (("EXP", "PH", "TAU", -2.0), ("GAUS", "AMP", "SIG", 0.0)):
        for number in par.numbered(f"{kind}EP_"):
            days = float(par.number(f"{kind}{width}_{number}"))
            index_key = f"{kind}INDEX_{number}"
            if days <= 0:
                raise InputError(f"{par.path}: {kind}EP_{number} needs a positive {kind}{width}_{number}.")
            x = (frame.t - _seconds_from_pepoch(par, f"{kind}EP_{number}")) / (days * DAY)
            profile = (x > 0) * np.exp(-abs(x)) if kind == "EXP" else np.exp(-(x**2) / 2)
            index = float(par.number(index_key)) if index_key in par.single else usual_index
            shapes.append((f"{kind}{amplitude}_{number}", profile * (frame.frequency / _EVENT_FREQUENCY) ** index))
    return shapes


def dm_offsets(par: ParFile, arrivals: list[Arrival], frame: Frame) -> list[tuple[float, Floats]]:
    """Each DMOFF of a DMMODEL, and the seconds that one unit of it adds. DM runs straight from one to the next."""
    knots = []
    for place, (key, *words) in par.repeated:
        if key in ("DMOFF", "_DM") and "DMMODEL" in par.single:
            if len(words) < 2:
                raise InputError(f"{place}: {key} needs an MJD and an offset.")
            knots.append([float(read_decimal(word, place)) for word in words[:2]])
    days, offsets = np.reshape(sorted(knots), (-1, 2)).T
    mjd = [float(arrival.mjd) for arrival in arrivals]
    delay = _DISPERSION / frame.frequency**2
    return [
        (offset, -delay * np.interp(mjd, days, hat)) for offset, hat in zip(offsets, np.eye(days.size), strict=True)
    ]


def free_pieces(par: ParFile, frame: Frame) -> dict[str, Floats]:
    """The TOAs of each piece of a piecewise solution whose phase is free, and so not connected to the rest."""
    pieces = {}
    for number in par.numbered("PWPH_"):
        if par.fit_flag(f"PWPH_{number}") == "1":
            start, stop = (_seconds_from_pepoch(par, f"PW{end}_{number}") for end in ("START", "STOP"))
            pieces[f"PWPH_{number}"] = ((start <= frame.t) & (frame.t < stop)).astype(float)
    return pieces


def flagged_seconds(arrivals: list[Arrival], frame: Frame) -> Floats:
    """What -radd adds to the residuals, less the dispersion that -dm (in place of the model's) and -dmo state."""
    extra_dm = [
        (float(stated[-1]) - model_dm if (stated := arrival.numbers("-dm")) else 0) + float(arrival.total("-dmo"))
        for arrival, model_dm in zip(arrivals, frame.dm, strict=True)
    ]
    added = np.array([float(arrival.total("-radd")) for arrival in arrivals])
    return added - _DISPERSION * np.array(extra_dm) / frame.frequency**2


def whole_turns(par: ParFile, arrivals: list[Arrival]) -> Floats:
    """The turns added after the nearest pulse is chosen: by the tim file, and by "PHASE turns MJD" in the par file."""
    turns = np.array([arrival.extra_turns for arrival in arrivals])
    for place, (key, *words) in par.repeated:
        if key == "PHASE":
            if len(words) < 2:
                raise InputError(f"{place}: PHASE needs a number of turns and an MJD.")
            count, epoch = (read_decimal(word, place) for word in words[:2])
            turns += [float(count) * (arrival.mjd > epoch) for arrival in arrivals]
    return turns
