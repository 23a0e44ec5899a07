"""Par files with the fitted parameters, and the residuals that go with them."""

import itertools
import logging
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from raybrake.cluster.runner import RayRun
from raybrake.cluster.worker import Failure
from raybrake.errors import some_names
from raybrake.files.writing import write_text
from raybrake.inputs.measurements import Measurements
from raybrake.inputs.overrides import applied_overrides
from raybrake.pipeline.fitted_par import Pulsar, fitted_files
from raybrake.pipeline.noise_fits import Fitted
from raybrake.pulsar_noise.state_space.observed import observed
from raybrake.tables.table import write_csv
from raybrake.timing.export import file_stems
from raybrake.timing.par_source import ParSource

_RESIDUALS = ".whitened.csv"
_ENDINGS = (".par", ".white.par", ".tempo2.par", ".white.tempo2.par", ".tim", _RESIDUALS)
_WITHOUT_RAY = 2000  # pulsars: each takes a small share of the time that its fit took
log = logging.getLogger(__name__)


def par_files(folder: Path, names: Iterable[str]) -> dict[str, list[Path]]:
    """All the files that each pulsar may get."""
    stems = file_stems(listed := list(names))
    return {name: [folder / f"{stem}{end}" for end in _ENDINGS] for name, stem in zip(listed, stems, strict=True)}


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
    pulsars = [Pulsar(data, fit, sources[name], middle, own, fitted.priors) for name, data, fit, middle, own in each]
    run = replace(run, cache=None)
    results = run.each_pulsar(fitted_files, pulsars, name="par", local_up_to=_WITHOUT_RAY, labels=table["name"])
    failures = {}
    stems = dict(zip(sources, file_stems(sources), strict=True))
    for name, result in zip(table["name"], results, strict=True):
        if isinstance(result, Failure):
            failures[f"{name}.par"] = f"its par file could not be written: {result.reason}"
            continue
        for ending, text in result.texts.items():
            write_text(folder / f"{stems[name]}{ending}", text)
        write_csv(folder / f"{stems[name]}{_RESIDUALS}", result.residuals)
    return failures
