"""Several solutions of one pulsar, with no phase connection between them, as one measurement with a free phase each."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.physics.curves import Epochs, whole_glitch
from raybrake.physics.glitch import Glitch
from raybrake.physics.units import DAY
from raybrake.timing.editing import epochs_of, whole_phase
from raybrake.timing.measured import Measured, fit_spin
from raybrake.timing.model import TimingModel, series_scale
from raybrake.timing.same_glitch import as_steps, is_among
from raybrake.timing.time_scales import scale_offset

_SAME_TOA = 2.0  # s, which allows for another position or DM
_SAME_SPIN = 0.01  # of ν, once both are taken to one epoch


def shares_toas(first: Measured, second: Measured) -> bool:
    """Whether most data of either are also in the other, and so would be counted twice."""
    few, many = sorted((first, second), key=lambda solution: solution.residuals.t.size)
    own = few.residuals.t + (few.mid_mjd - many.mid_mjd) * DAY
    other = many.residuals.t
    nearest = np.searchsorted(other, own - _SAME_TOA).clip(0, other.size - 1)
    is_alike = epochs_of(few).order == epochs_of(many).order[nearest]
    return bool(np.mean((abs(other[nearest] - own) < _SAME_TOA) & is_alike) > 0.5)


def has_same_spin(first: Measured, second: Measured) -> bool:
    change = (first.row.nudot_hz_s + second.row.nudot_hz_s) / 2 * (second.mid_mjd - first.mid_mjd) * DAY
    return abs(first.row.nu_hz + change - second.row.nu_hz) < _SAME_SPIN * first.row.nu_hz


def _all_glitches(solutions: Sequence[Measured], shifts: list[float], t: Floats) -> list[Glitch]:
    """Each listed glitch once, on the common time axis. A solution whose span holds it knows it best."""
    found = []
    for solution, shift in zip(solutions, shifts, strict=True):
        for glitch in solution.model.glitches:
            is_outside = not solution.residuals.t[0] < glitch.epoch <= solution.residuals.t[-1]
            found.append((is_outside, shift, glitch._replace(epoch=glitch.epoch + shift)))
    kept: list[tuple[float, Glitch]] = []
    for _, source, glitch in sorted(found):
        if not is_among(glitch.epoch, (other for other_source, other in kept if other_source != source), t):
            kept.append((source, glitch))
    return list(as_steps((glitch for _, glitch in kept), t))


def _joined_model(solutions: Sequence[Measured], rows: np.ndarray, phases: list[Floats]) -> TimingModel:
    """Each solution keeps its own free terms and backends. `rows` puts the data in time order."""
    models = [each.model for each in solutions]
    counts = [each.residuals.t.size for each in solutions]
    frequencies, backends = [], []
    for number, (model, count) in enumerate(zip(models, counts, strict=True), 1):
        frequencies.append(np.zeros(count) if model.frequency is None else model.frequency)
        backends += [f"{number}:{name}" for name in ([""] * count if model.backend is None else model.backend)]
    own_terms = linalg.block_diag(*(model.design for model in models)).reshape(-1, rows.size)
    order = np.concatenate([epochs_of(each).order for each in solutions])[rows]
    return TimingModel(
        parameters=(*(name for model in models for name in model.parameters), *["phase of a solution"] * len(phases)),
        design=np.vstack([own_terms[:, rows], *phases]),
        frequency=np.concatenate(frequencies)[rows],
        backend=np.array(backends, dtype=object)[rows],
        order=order if order.any() else None,
        is_barycentric=all(model.is_barycentric or model.order is not None for model in models),
    )


def join_solutions(solutions: Sequence[Measured]) -> Measured:
    """One measurement over the whole span. ν, ν̇ and ν̈ are shared, and so is the timing noise."""
    for first, second in itertools.combinations(solutions, 2):
        if not has_same_spin(first, second):
            raise InputError(f"its solutions disagree on ν: {first.row.nu_hz:.6g} and {second.row.nu_hz:.6g} Hz.")
    ends = [each.mid_mjd + each.residuals.t[[0, -1]] / DAY for each in solutions]
    mid_mjd = float(np.min(ends) + np.max(ends)) / 2
    shifts = [(each.mid_mjd - mid_mjd) * DAY for each in solutions]
    nudot = solutions[0].row.nudot_hz_s
    nu = solutions[0].row.nu_hz - nudot * shifts[0]

    t = np.concatenate([each.residuals.t + shift for each, shift in zip(solutions, shifts, strict=True)])
    rows = np.argsort(t, kind="stable")
    epochs = Epochs(t[rows], np.concatenate([epochs_of(each).order for each in solutions])[rows])
    y = np.concatenate([whole_phase(each, shift, nu, nudot) for each, shift in zip(solutions, shifts, strict=True)])
    glitches = _all_glitches(solutions, shifts, epochs.t)
    y = y[rows] - sum(whole_glitch(epochs, glitch, nu) for glitch in glitches)
    errors = np.concatenate([each.residuals.error for each in solutions])[rows] / series_scale(epochs.order)
    source = np.repeat(np.arange(len(solutions)), [each.residuals.t.size for each in solutions])[rows]
    with_phase = np.unique(source[epochs.order == 0])
    phases = [((source == number) & (epochs.order == 0)).astype(float) for number in with_phase[1:]]

    warnings = [warning for each in solutions for warning in each.warnings]
    for number in (number for number, each in enumerate(solutions) if each.may_be_tcb):
        if (offset := scale_offset(epochs, y, errors, source == number, phases, mid_mjd, nudot / nu)) is not None:
            y = y - offset
            warnings.append("a series is off by the difference of TCB and TDB, which is taken out; state its scale")

    row, residuals = fit_spin(epochs, y, errors, nu, nudot, phases)
    return Measured(
        row=row,
        residuals=residuals,
        model=_joined_model(solutions, rows, phases)._replace(glitches=tuple(glitches)),
        mid_mjd=mid_mjd,
        flags=" ".join(dict.fromkeys([*(flag for each in solutions for flag in each.flags.split()), "joined"])),
        warnings=list(dict.fromkeys(warnings)),
        notes=tuple(dict.fromkeys(note for each in solutions for note in each.notes)),
        recounted_gaps=sum(each.recounted_gaps for each in solutions),
        aliases=tuple(alias for each in solutions for alias in each.aliases),
        latitudes=tuple(latitude for each in solutions for latitude in each.latitudes),
    )
