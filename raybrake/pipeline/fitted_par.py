"""One pulsar's fitted par files: with its red noise, and with that taken out. Each may need a twin for tempo2."""

import functools
import math
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.files.companions import FITTED_PAR, FOR_PINT, FOR_TEMPO2
from raybrake.inputs.overrides import Override
from raybrake.physics.curves import monomial, ramp, whole_glitch
from raybrake.physics.glitch import Glitch, Recovery
from raybrake.physics.units import DAY
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.state_space.ephemeris import ephemeris
from raybrake.pulsar_noise.state_space.fit import NoiseFit
from raybrake.pulsar_noise.state_space.observed import Observed
from raybrake.results.noise.columns import PART_FOUND, RED_DETECTED, noise_row
from raybrake.tables.table import Columns
from raybrake.timing import par_writing
from raybrake.timing.par_source import ParSource
from raybrake.timing.red_noise_lines import CLOSE, Outcome, Refit, White
from raybrake.timing.sky_writing import fitted_astrometry, fitted_dm
from raybrake.timing.tim_writing import tim_text

_MAY_WRAP = 0.5  # turns: residuals that range over more could be given to the wrong pulses
_FEWEST_CYCLES, _MOST_CYCLES = 10, 100  # of the red noise, in the span
_HIDDEN = 1.5  # red noise that is not detected is still written if it widens the error on ν̈ by this factor
_NEGLIGIBLE = 0.1  # of the white noise
_LIMITS = [
    "Errors are 1 sigma, and allow for the timing noise.",
    "F2, with any GLF2 and any recoveries of over a year, gives the mean second derivative between glitches.",
    "A par file cannot hold the posterior's spread of noise models, its outliers or doubtful glitches,",
    "a corner in the red spectrum, or unlisted recoveries of years, which are part of F2 and GLF1 here.",
    "Any orbit and any changes of the dispersion were marginalised, and keep the values that they had.",
]
_HELD = "#: Each GLF1 is held, as tempo2's default solver fails on them beside red noise."
_KEEP_COUNT = "#: The residuals range over half a turn, so these offsets are needed to fold with, and to keep count."
_TOO_FAST = "#: The sinusoids of the red noise cannot follow this timing noise, so these offsets take it out."
_WHITENING = "#: These offsets take out the fitted timing noise, so that the residuals are white."


class Pulsar(NamedTuple):
    observed: Observed
    fit: NoiseFit
    source: ParSource
    mid_mjd: float
    override: Override
    priors: Priors


class Files(NamedTuple):
    """`texts` are under the endings of their files' names."""

    texts: dict[str, str]
    residuals: Columns


class _Glitches(NamedTuple):
    """Those that a file holds, with their errors, and the phase (s) of any that it has no room for."""

    pairs: list[tuple[Glitch, Glitch]]
    recoveries_each: int
    dropped: Floats

    def with_nudot_steps_held(self) -> "_Glitches":
        pairs = [(glitch, error._replace(nudot_step=math.nan)) for glitch, error in self.pairs]
        return self._replace(pairs=pairs)


class _Writer:
    """`late` are the residuals (s) under the fitted ephemeris, and `noise` their timing noise at each visit."""

    def __init__(self, pulsar: Pulsar) -> None:
        self.pulsar, (data, fit, source, mid_mjd, override, priors) = pulsar, pulsar
        self.row, self.mjd = noise_row(fit, mid_mjd, priors), mid_mjd + data.t / DAY
        reference = (source.pepoch - mid_mjd) * DAY
        listed = (glitch._replace(epoch=glitch.epoch + reference) for glitch in source.glitches)
        self.found = ephemeris(
            data,
            priors,
            fit.posterior,
            reference=reference,
            nuddot=(self.row["nuddot_hz_s2"], self.row["nuddot_err_hz_s2"]),
            others=[glitch for glitch in listed if not data.t[0] < glitch.epoch <= data.t[-1]],
        )
        self.weights, late = fit.series.white**-2.0, -self.found.ahead
        for term in (jump.term for jump in source.jumps if jump.term in self.found.terms):
            late = late + self.found.terms[term][0] * data.model.design[data.model.parameters.index(term)]
        self.sky: dict[str, str] = {}
        for settings, later in (
            fitted_astrometry(source.sky, data.model, self.mjd, self.found.astrometry),
            fitted_dm(source.sky, data.model, self.found.terms),
        ):
            self.sky, late = self.sky | settings, late + later
        self.late = late - np.average(late, weights=self.weights)
        white_part = np.where(self._is_transient(), 0.0, data.residuals.residual - fit.series.fitted)
        self.noise = self._at_each_visit(self.late - white_part)
        self.visits = self._at_each_visit(self.mjd)
        rows = np.searchsorted(source.mjd, self.mjd[0] - 1e-3 / DAY) + np.arange(self.mjd.size)  # overrides may cut
        self.site_mjd, self.backends, self.stated = source.site_mjd[rows], source.backends[rows], source.errors[rows]
        self.pulses = source.pulses + np.pad(self.found.pulses, (rows[0], source.mjd.size - 1 - rows[-1]), "edge")
        jitter = fit.jitter
        self.white = White(1 / self.weights, jitter, data.observation)
        if not par_writing.takes_ecorr(self.backends, self.site_mjd, data.observation):  # so EQUAD holds the jitter
            self.white = White(1 / self.weights + jitter, 0 * jitter, data.observation)
        self.whitened = self.late - np.interp(self.mjd, self.visits, self.noise)
        self.may_wrap = bool(np.ptp(self.late) * data.nu > _MAY_WRAP)
        # An override can only cut further than the par file does.
        cuts = (("START", override.start_mjd, 1), ("FINISH", override.end_mjd, -1))
        self.cuts = {
            key: day for key, day, sign in cuts if day and sign * day > sign * source.cuts.get(key, -sign * np.inf)
        }

    def _is_transient(self) -> np.ndarray:
        """The outliers that follow a glitch without a break. They are a recovery that was too quick to be fitted."""
        t, is_outlier = self.pulsar.observed.t, self.pulsar.fit.series.p_outlier > 0.5
        is_transient = np.zeros(t.size, bool)
        for first in np.searchsorted(t, [glitch.epoch for glitch in self.found.glitches if glitch.epoch > t[0]]):
            is_transient[first:] |= np.logical_and.accumulate(is_outlier[first:])
        return is_transient

    def _at_each_visit(self, values: Floats) -> Floats:
        visit = np.searchsorted(self.pulsar.observed.visit_times, self.pulsar.observed.t, "right") - 1
        return np.bincount(visit, self.weights * values) / np.bincount(visit, self.weights)

    def _glitches(self, for_tempo2: bool) -> _Glitches:
        data, pairs = self.pulsar.observed, list(zip(self.found.glitches, self.found.glitch_errors, strict=True))
        recoveries_each, dropped = 1, np.zeros(self.mjd.size)  # PINT reads one recovery for each glitch

        def is_too_many() -> bool:
            count = sum(par_writing.glitch_count(glitch, recoveries_each) for glitch, _ in pairs)
            return for_tempo2 and count > par_writing.MOST_GLITCHES

        if is_too_many():
            recoveries_each = par_writing.MOST_RECOVERIES
        pairs.sort(key=lambda pair: -abs(pair[0].nu_step))
        while is_too_many():
            dropped += whole_glitch(data.epochs, pairs.pop()[0], data.nu)
        return _Glitches(pairs, recoveries_each, dropped)

    def _offsets(self, late: Floats, for_tempo2: bool) -> list[str]:
        """The IFUNC lines that take these residuals at each visit out.

        PINT looks an offset up at the TOA's barycentric time, and tempo2 at its site's, which is minutes away.
        """
        visits, offsets = self.visits, -late * self.pulsar.observed.nu / self.found.spin[0]  # in units of 1/F0
        miss = np.interp(self.site_mjd, visits, offsets) - np.interp(self.mjd, visits, offsets)
        if for_tempo2 and np.mean(miss**2 * self.weights) > _NEGLIGIBLE**2:
            visits = self._at_each_visit(self.site_mjd)
        return list(par_writing.offset_lines(visits, offsets))

    def _free_shapes(self, glitches: _Glitches) -> Floats:
        """Of all but ν̈ that a refit leaves free."""
        data = self.pulsar.observed
        shapes = [*(monomial(data.epochs, degree) for degree in range(3)), *data.model.design]
        for glitch, error in glitches.pairs:
            shapes += [ramp(data.epochs, glitch.epoch, degree) for degree in range(3) if np.isfinite(error[1 + degree])]
            for (_, timescale), (size_error, _) in zip(glitch.recoveries, error.recoveries, strict=False):
                if np.isfinite(size_error):
                    recovery = Glitch(glitch.epoch, recoveries=(Recovery(1.0, timescale),))
                    shapes.append(whole_glitch(data.epochs, recovery, data.nu))
        return np.array(shapes)

    def _red_noise(self, late: Floats, glitches: _Glitches, by_tempo2: bool) -> tuple[list[str], Outcome]:
        """Its lines, and what a refit of these residuals then gives."""
        data, row, cuts = self.pulsar.observed, self.row, self.pulsar.source.cuts | self.cuts
        span = (cuts.get("FINISH", self.site_mjd.max()) - cuts.get("START", self.site_mjd.min())) * DAY
        refit, error = (
            Refit(data.t, late, self.white, data.nu, self._free_shapes(glitches), span),
            row["nuddot_err_hz_s2"],
        )
        fitted = f"The fitted amplitude is {row['log10_amplitude_median']:.2f}"
        if row["log_bayes_red"] <= RED_DETECTED:
            fitted = "No red noise is detected, but some may be hidden"
            if error < _HIDDEN * refit.without_red_noise.printed(by_tempo2):
                return [], refit.without_red_noise
        cycles = round(np.clip(data.visits // 4, _FEWEST_CYCLES, _MOST_CYCLES) * span / data.span)
        noise, outcome = refit.matching(row["log10_amplitude_median"], row["slope_median"], cycles, error, by_tempo2)
        return [
            f"#: {fitted}. These lines give a refit about the error that F2 has above.",
            *noise.lines(span),
        ], outcome

    @functools.cached_property
    def _red_noise_for_pint(self) -> tuple[list[str], Outcome]:
        return self._red_noise(self.whitened if self.may_wrap else self.late, self._glitches(False), False)

    def _for_a_refit(self, glitches: _Glitches, for_tempo2: bool) -> tuple[_Glitches, list[str], bool]:
        """The first file's glitches, its lines of red noise, and whether it needs the offsets too."""
        lines, outcome = self._red_noise_for_pint
        has_nudot_steps = any(np.isfinite(error.nudot_step) for _, error in glitches.pairs)
        ratios = math.sqrt(outcome.chi_square), outcome.printed(True) / self.row["nuddot_err_hz_s2"] if lines else 1.0
        is_right = all(1 / CLOSE < ratio < CLOSE for ratio in ratios) and not (lines and has_nudot_steps)
        if not for_tempo2 or (is_right and not glitches.dropped.any()):
            return glitches, lines, self.may_wrap
        glitches, chi_square_if_white = (
            glitches.with_nudot_steps_held(),
            np.mean(self.white.whitened(self.whitened) ** 2),
        )
        lines, outcome = self._red_noise(self.whitened if self.may_wrap else self.late, glitches, True)
        # The sinusoids may not be able to follow the noise. The offsets cannot help against outliers.
        is_too_fast = outcome.chi_square > CLOSE**2 * max(float(chi_square_if_white), 1.0)
        if is_too_fast and not self.may_wrap:
            lines, _ = self._red_noise(self.whitened, glitches, True)
        return glitches, [_HELD, *lines] if has_nudot_steps else lines, self.may_wrap or is_too_fast

    def texts(self, for_tempo2: bool) -> tuple[str, str]:
        """The file with the red noise, and the one with white residuals."""
        _, fit, source, mid_mjd, *_ = self.pulsar
        glitches = self._glitches(for_tempo2)
        spin = list(par_writing.spin_lines(source, self.found.spin, self.found.spin_errors))
        white = list(par_writing.white_noise_lines(self.backends, self.stated, self.white.variance, self.white.jitter))
        jumps = par_writing.jump_lines(source, self.found.terms, for_tempo2=for_tempo2)
        settings, remarks = self.sky | {key: f"{day} 1" for key, day in self.cuts.items()}, list(_LIMITS)
        if source.toa_lines:
            remarks.append("The tim file beside this one has the pulse numbers that go with it.")
        if parts := [name for name, log_bayes in fit.log_bayes.items() if log_bayes > PART_FOUND]:
            remarks.append(f"Nor does it describe these fitted components: {', '.join(parts)}.")
        if glitches.dropped.any():
            remarks.append(f"tempo2 holds {par_writing.MOST_GLITCHES} glitches, so the IFUNC lines hold the smallest.")
        of_glitches = -self._at_each_visit(glitches.dropped)
        offsets = self._offsets(self.noise + of_glitches, for_tempo2)
        refitted, red, needs_offsets = self._for_a_refit(glitches, for_tempo2)
        first = [*spin, *par_writing.glitch_lines(source, mid_mjd, *refitted[:2]), *white, *red]
        if needs_offsets:
            first += [_KEEP_COUNT if self.may_wrap else _TOO_FAST, *offsets]
        elif glitches.dropped.any():
            first += self._offsets(of_glitches, for_tempo2)
        second = [*spin, *par_writing.glitch_lines(source, mid_mjd, *glitches[:2]), *white, _WHITENING, *offsets]
        return (
            par_writing.par_text(source, remarks, settings, jumps, first),
            par_writing.par_text(source, remarks, settings, jumps, second),
        )


def fitted_files(pulsar: Pulsar) -> Files:
    writer, texts = _Writer(pulsar), {}
    for_each = writer.texts(for_tempo2=False), writer.texts(for_tempo2=True)
    for stem, for_pint, for_tempo2 in zip(("", ".white"), *for_each, strict=True):
        texts[f"{stem}.par"] = for_pint
        if for_tempo2 != for_pint:
            texts[f"{stem}.par"] = for_pint.replace(FITTED_PAR, f"{FITTED_PAR}\n{FOR_PINT}", 1)
            texts[f"{stem}.tempo2.par"] = for_tempo2.replace(FITTED_PAR, f"{FITTED_PAR}\n{FOR_TEMPO2}", 1)
    if pulsar.source.toa_lines:
        texts[".tim"] = tim_text(pulsar.source.toa_lines, writer.pulses)
    residuals = {
        "mjd": writer.mjd,
        "residual_s": writer.late,
        "whitened_residual_s": writer.whitened,
        "white_noise_s": pulsar.fit.series.white,
        "p_outlier": pulsar.fit.series.p_outlier,
    }
    return Files(texts, residuals)
