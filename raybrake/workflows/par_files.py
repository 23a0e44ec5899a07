"""Par files with the fitted parameters, and the residuals that go with them."""

import itertools
import logging
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from raybrake.compiled import Floats
from raybrake.files.columns import DAY
from raybrake.files.table import Columns, write_csv
from raybrake.files.writing import write_text
from raybrake.inputs.measurements import Measurements
from raybrake.inputs.overrides import Override, applied_overrides
from raybrake.population.checks.concerns import some_names
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.spectral.ephemeris import Ephemeris, ephemeris
from raybrake.pulsar_noise.spectral.fit import NoiseFit
from raybrake.pulsar_noise.spectral.observed import Observed, observed
from raybrake.runtime.worker import Failure
from raybrake.summary.noise import PART_FOUND, RED_DETECTED, noise_row
from raybrake.timing import par_writing
from raybrake.timing.export import file_stems
from raybrake.timing.par_source import ParSource
from raybrake.workflows.noise_fits import Fitted
from raybrake.workflows.progress import RayRun

_ENDINGS = (".par", ".white.par", ".whitened.csv")
_MAY_WRAP = 0.5  # turns: residuals that range over more could be given to the wrong pulses
_WITHOUT_RAY = 2000  # pulsars: each takes a small share of the time that its fit took
_FEWEST_HARMONICS, _MOST_HARMONICS = 10, 100
_LIMITS = [
    "Errors are 1 sigma, and allow for the timing noise.",
    "F2, with any GLF2 and any recoveries of over a year, gives the mean second derivative between glitches.",
    "A par file cannot hold the posterior's spread of noise models, its outliers or doubtful glitches,",
    "a corner in the red spectrum, or unlisted recoveries of years, which are part of F2 and GLF1 here.",
    "Position, dispersion and orbit were marginalised, and keep the values that they had.",
]
log = logging.getLogger(__name__)


class _Pulsar(NamedTuple):
    observed: Observed
    fit: NoiseFit
    source: ParSource
    mid_mjd: float
    override: Override
    priors: Priors


class _Files(NamedTuple):
    par: str
    white_par: str
    residuals: Columns


def par_files(folder: Path, names: Iterable[str]) -> dict[str, list[Path]]:
    """The three files of each pulsar."""
    stems = file_stems(listed := list(names))
    return {name: [folder / f"{stem}{end}" for end in _ENDINGS] for name, stem in zip(listed, stems, strict=True)}


def _ephemeris(pulsar: _Pulsar, row: Mapping[str, Any]) -> Ephemeris:
    reference, t = (pulsar.source.pepoch - pulsar.mid_mjd) * DAY, pulsar.observed.t
    listed = (glitch._replace(epoch=glitch.epoch + reference) for glitch in pulsar.source.glitches)
    return ephemeris(
        pulsar.observed,
        pulsar.priors,
        pulsar.fit.posterior,
        reference=reference,
        nuddot=(row["nuddot_hz_s2"], row["nuddot_err_hz_s2"]),
        glitch_epochs=np.array([glitch.epoch for glitch in pulsar.fit.glitches]),
        others=[glitch for glitch in listed if not t[0] < glitch.epoch <= t[-1]],
    )


def _red_noise_lines(pulsar: _Pulsar, row: Mapping[str, Any]) -> list[str]:
    if row["log_bayes_red"] <= RED_DETECTED:
        return []
    harmonics = int(np.clip(pulsar.observed.visits // 4, _FEWEST_HARMONICS, _MOST_HARMONICS))
    return [
        f"TNRedAmp {row['log10_amplitude_median']:.4f}",
        f"TNRedGam {row['slope_median']:.4f}",
        f"TNRedC {harmonics}",
    ]


def _at_each_visit(pulsar: Observed, values: Floats, weights: Floats) -> Floats:
    visit = np.searchsorted(pulsar.visit_times, pulsar.t, "right") - 1
    return np.bincount(visit, weights * values) / np.bincount(visit, weights)


def _files(pulsar: _Pulsar) -> _Files:
    data, fit, source = pulsar.observed, pulsar.fit, pulsar.source
    row, mjd = noise_row(fit, pulsar.mid_mjd, pulsar.priors), pulsar.mid_mjd + data.t / DAY
    found, jumps = _ephemeris(pulsar, row), {}
    late, weights = -found.ahead, fit.series.white**-2.0
    for jump in (jump for jump in source.jumps if jump.term in found.terms):
        change, error = found.terms[jump.term]
        jumps[jump.label] = float(jump.value + change), error
        late = late + change * data.model.design[data.model.parameters.index(jump.term)]
    late -= np.average(late, weights=weights)
    noise = _at_each_visit(data, late - (data.residuals.residual - fit.series.fitted), weights)
    visits = _at_each_visit(data, mjd, weights)
    offsets = list(par_writing.offset_lines(source, visits, -noise * data.nu / found.spin[0]))  # in units of 1/F0

    rows = np.searchsorted(source.mjd, mjd[0] - 1e-3 / DAY) + np.arange(mjd.size)  # overrides may have cut its dates
    jitter = fit.efac**2 * fit.posterior.white.usual_jitter[data.observation]
    fitted = [
        *par_writing.spin_lines(source, found.spin, found.spin_errors),
        *par_writing.glitch_lines(source, pulsar.mid_mjd, found.glitches, found.glitch_errors),
        *par_writing.white_noise_lines(source.backends[rows], source.errors[rows], 1 / weights, jitter),
    ]
    cuts = {"START": pulsar.override.start_mjd, "FINISH": pulsar.override.end_mjd}
    settings = {key: f"{day} 1" for key, day in cuts.items() if day is not None}
    parts = [name for name, log_bayes in fit.log_bayes.items() if log_bayes > PART_FOUND]
    remarks = _LIMITS + ([f"Nor does it describe these fitted components: {', '.join(parts)}."] if parts else [])
    first, of_first = [*fitted, *_red_noise_lines(pulsar, row)], remarks
    if not source.is_counted and np.ptp(late) * data.nu > _MAY_WRAP:
        first += offsets
        of_first = [
            *remarks,
            "The TOAs have no pulse numbers, so the IFUNC lines are needed to keep count of the pulses.",
        ]
    of_second = [*remarks, "The IFUNC lines take out the fitted timing noise, so that the residuals are white."]
    residuals = {
        "mjd": mjd,
        "residual_s": late,
        "whitened_residual_s": late - np.interp(mjd, visits, noise),
        "white_noise_s": fit.series.white,
        "p_outlier": fit.series.p_outlier,
    }
    return _Files(
        par_writing.par_text(source, of_first, settings, jumps, first),
        par_writing.par_text(source, of_second, settings, jumps, [*fitted, *offsets]),
        residuals,
    )


def write_par_files(folder: Path, fitted: Fitted, sources: Mapping[str, ParSource], run: RayRun) -> dict[str, str]:
    """For each fitted pulsar that came with one par file. It returns the reason for each whose files failed."""
    timed: Measurements = fitted.measurements.take(fitted.measurements.has_residuals)
    has_source = np.array([name in sources for name in timed["name"]], bool)
    if (lacking := ~has_source & ~timed.has_flag("series") & timed.has_flag("joined")).any():
        log.warning("No par file is written for %s, which join several.", some_names(timed["name"][lacking]))
    table, fits = timed.take(has_source), itertools.compress(fitted.fits, has_source)
    each = zip(
        table["name"],
        observed(table, fitted.part),
        fits,
        table.get("mid_mjd", math.nan),
        applied_overrides(table),
        strict=True,
    )
    pulsars = [_Pulsar(data, fit, sources[name], middle, own, fitted.priors) for name, data, fit, middle, own in each]
    run = replace(run, cache=None)
    results = run.each_pulsar(_files, pulsars, name="par", local_up_to=_WITHOUT_RAY, labels=table["name"])
    failures = {}
    for (name, paths), result in zip(par_files(folder, table["name"]).items(), results, strict=True):
        if isinstance(result, Failure):
            failures[f"{name}.par"] = f"its par file could not be written: {result.reason}"
            continue
        write_text(paths[0], result.par)
        write_text(paths[1], result.white_par)
        write_csv(paths[2], result.residuals)
    return failures
