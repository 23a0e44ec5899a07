"""From a table to the pulsars that a fit uses, and their nodes."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats, Ints
from raybrake.errors import InputError
from raybrake.files.text import PathLike
from raybrake.inputs.kinds import kind_of
from raybrake.inputs.measurements import Measurements, read_rows, with_residuals
from raybrake.inputs.overrides import Override, excluded, overrides_of, overruled
from raybrake.inputs.quoted import read_quoted
from raybrake.inputs.selection import Selection
from raybrake.population.checks.concerns import some_names
from raybrake.population.engines.components import Unexplained, compress
from raybrake.population.law import with_second_indices
from raybrake.population.method import Model
from raybrake.population.posterior import SIGMAS_IN_90
from raybrake.probability.nodes import Nodes
from raybrake.pulsar_noise.likelihoods.spectral import nodes_of_fits
from raybrake.pulsar_noise.mixed import tabulate_mixed
from raybrake.pulsar_noise.spectral.fit import NoiseFit
from raybrake.workflows.noise_fits import Fitted, fit_each
from raybrake.workflows.progress import RayRun


class Selected(NamedTuple):
    """A `whole` table, the pulsars of it that are `kept`, and why each other one is left out."""

    whole: Measurements
    kept: Measurements
    left_out: dict[str, str]
    overrides: dict[str, Override]


class Sample(NamedTuple):
    """The pulsars to fit, and why each other one is left out. `fits` are for `spectral`, of those with residuals."""

    measurements: Measurements
    nodes: Nodes
    fits: list[NoiseFit] | None
    left_out: dict[str, str]


def _chosen(whole: Measurements, faults: Mapping[int, str], selection: Selection, failures: Iterable[str]) -> Selected:
    overrides = overrides_of(selection.overrides, whole["name"], failures)
    kept, left_out = selection.select(whole, faults, excluded(overrides))
    return Selected(whole, kept, excluded(overrides) | left_out, overrides)


def _read(path: PathLike, selection: Selection, model: Model, failures: Iterable[str]) -> Selected:
    is_quoted = model.method.likelihood == "quoted" or ("likelihood" in model.code and kind_of(Path(path)) == "quoted")
    whole, faults = read_quoted(path) if is_quoted else read_rows(path)
    chosen = _chosen(whole, faults, selection, failures)
    if is_quoted:
        return chosen
    with_models = model.method.likelihood == "spectral" or selection.overrides is not None
    try:
        whole = with_residuals(whole, path, models=with_models)
        return chosen._replace(whole=whole, kept=selection.select(whole, faults, chosen.left_out)[0])
    except InputError:  # the fault may lie with a pulsar that is left out
        if not model.likelihood.needs_residuals:
            return chosen
        kept = with_residuals(chosen.kept, path, models=with_models)
        return chosen._replace(whole=kept, kept=kept)


def _unsuitable(table: Measurements, model: Model) -> dict[str, str]:
    """Why the model cannot take each of some pulsars."""
    reasons: dict[str, str] = {}
    if model.method.likelihood not in ("spectral", "quoted"):
        for flag, what in (("series", "a spin series"), ("joined", "several solutions")):
            reasons |= dict.fromkeys(table["name"][table.has_flag(flag)], f"only --likelihood spectral takes {what}")
    if model.rule is not None:
        is_limit = np.nan_to_num(table.get("n_limit", 0.0)) != 0
        reasons |= dict.fromkeys(table["name"][is_limit], "a selection needs a measured index, and not a limit")
    if (population := model.applied_to(table)).fits_a_grid:
        return reasons
    for own in model.own_models.values():
        own.check(population.pulsars, len(table))
    is_known = np.full(len(table), True)
    for values in (values for each in population.at_medians for values in each[:-1]):
        is_known &= np.isfinite(values[:, 0])
    for row in np.flatnonzero(~is_known):
        lacking = [name for name, values in population.pulsars.used.items() if not 0 < abs(values[row]) < np.inf]
        reasons[table["name"][row]] = f"the population model needs its {(lacking or list(population.pulsars.used))[0]}"
        if model.has_trend:
            reasons[table["name"][row]] = f"the trend needs a positive {model.method.trend}"
    return reasons


def select(
    table: PathLike | Measurements, selection: Selection, model: Model, failures: Iterable[str] = ()
) -> Selected:
    """The pulsars that the cuts keep and that the model can take, under the overrides.

    Those may also name the `failures`, which never reached the table.
    """
    if isinstance(table, Measurements):
        whole, kept, left_out, overrides = _chosen(table, {}, selection, failures)
    else:
        whole, kept, left_out, overrides = _read(table, selection, model, failures)
    kept = overruled(kept, overrides, selection.overrides)
    reasons = _unsuitable(kept, model)
    if len(reasons) == len(kept):
        raise InputError(f"No pulsar is left to fit: {next(iter(reasons.values()))}.")
    kept = kept.take(np.array([name not in reasons for name in kept["name"]]))
    return Selected(whole, kept, left_out | reasons, overrides)


def _without(sample: Sample, rows: Sequence[int] | Ints, reason: str, remedy: str) -> Sample:
    table = sample.measurements
    is_kept = ~np.isin(np.arange(len(table)), list(rows))
    if not is_kept.any():
        raise InputError(f"{some_names(table['name'])}: {reason}. {remedy}.")
    fits = None if sample.fits is None else list(itertools.compress(sample.fits, is_kept[table.has_residuals]))
    left_out = sample.left_out | dict.fromkeys(table["name"][~is_kept], reason)
    return Sample(table.take(is_kept), sample.nodes.take(np.flatnonzero(is_kept).tolist()), fits, left_out)


def _second_indices(sample: Sample, model: Model) -> tuple[Floats, Floats]:
    """Each pulsar's measured or quoted m, and its error. They are NaN where glitches' recoveries would be part of m."""
    table = sample.measurements
    m, error = (table.get(name, np.nan).astype(float) for name in ("m_meas", "m_meas_err"))
    if sample.fits:
        quantiles = np.array([fit.second_index for fit in sample.fits])
        m[table.has_residuals], error[table.has_residuals] = quantiles[:, 1], np.ptp(quantiles, axis=1) / SIGMAS_IN_90
    return np.where(model.applied_to(table, sample.nodes).pulsars["has_glitch"] > 0, np.nan, m), error


def tabulated(measurements: Measurements, model: Model, run: RayRun, earlier: Fitted | None = None) -> Sample:
    """Every pulsar's nodes. One that the likelihood cannot use is left out, and so stops no other.

    `earlier` is a fit of these pulsars' noise, which is then not repeated.
    """
    if model.method.likelihood != "spectral":
        return _with_nodes(measurements, None, {}, model)
    if earlier is not None:
        fits = dict(zip(earlier.measurements["name"][earlier.measurements.has_residuals], earlier.fits, strict=True))
        return _with_nodes(measurements, [fits[name] for name in measurements["name"] if name in fits], {}, model)
    fitted = fit_each(measurements, model.priors, run, model.code.get("part"))
    return _with_nodes(fitted.measurements, fitted.fits, fitted.failures, model)


def under_another_model(sample: Sample, model: Model) -> Sample:
    """Those of a sample's pulsars that another population model can take. Their noise is not fitted again."""
    table, reasons = sample.measurements, _unsuitable(sample.measurements, model)
    is_kept = np.array([name not in reasons for name in table["name"]])
    fits = None if sample.fits is None else list(itertools.compress(sample.fits, is_kept[table.has_residuals]))
    return _with_nodes(table.take(is_kept), fits, reasons, model)


def _with_nodes(
    measurements: Measurements, fits: list[NoiseFit] | None, left_out: dict[str, str], model: Model
) -> Sample:
    ready = {"spectral": nodes_of_fits(fits, model.choices)} if fits else {}
    nodes = tabulate_mixed(measurements, model.method.likelihood, model.choices, ready)
    sample = Sample(measurements, nodes, fits, left_out)
    try:
        compress(nodes, model.priors)
    except Unexplained as unexplained:
        sample = _without(sample, unexplained.rows, unexplained.REASON, "Check the table, or widen the priors")
    if model.rule and (never := np.flatnonzero(model.chances(sample.measurements, sample.nodes, model.rule) == 0)).size:
        sample = _without(sample, never, f"{model.rule.name} would not have chosen it", "Check the selection")
    if model.law is not None:
        sample = sample._replace(nodes=with_second_indices(sample.nodes, model.law, *_second_indices(sample, model)))
    return sample
