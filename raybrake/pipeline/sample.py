"""From a table to the pulsars that a fit uses, and their nodes."""

import itertools
import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from raybrake.compiled import Floats, Ints
from raybrake.errors import InputError, some_names
from raybrake.files.companions import residuals_path
from raybrake.files.text import PathLike
from raybrake.inputs.measurement_file import read_rows, with_residuals
from raybrake.inputs.measurements import Measurements
from raybrake.inputs.overrides import Override, excluded, overrides_of, overruled
from raybrake.inputs.quoted import with_long_term_first
from raybrake.inputs.selection import Selection
from raybrake.pipeline.noise_fits import Fitted
from raybrake.population.engines.components import Unexplained, compress
from raybrake.population.fit_model import Model
from raybrake.population.law import with_second_indices
from raybrake.population.posterior import SIGMAS_IN_90
from raybrake.probability.nodes import BETWEEN_ONLY, Nodes
from raybrake.pulsar_noise.best_likelihood import likelihood_of_each, tabulate_mixed
from raybrake.pulsar_noise.likelihoods.spectral import nodes_of_fits
from raybrake.pulsar_noise.state_space.fit import NoiseFit
from raybrake.registry import LIKELIHOODS, load_likelihood
from raybrake.results.noise.columns import is_unsteady

_FLAT = 1e24  # a variance of n beside which no population has a width
log = logging.getLogger(__name__)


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
    not_counted: dict[str, str]


def _chosen(whole: Measurements, faults: Mapping[int, str], selection: Selection, failures: Iterable[str]) -> Selected:
    overrides = overrides_of(selection.overrides, whole["name"], failures)
    kept, left_out = selection.select(whole, faults, excluded(overrides))
    return Selected(whole, kept, excluded(overrides) | left_out, overrides)


def _read(path: PathLike, selection: Selection, likelihood: str | None, failures: Iterable[str]) -> Selected:
    whole, faults = read_rows(path, as_quoted=likelihood == "quoted")
    chosen = _chosen(whole, faults, selection, failures)
    if likelihood == "quoted":
        return chosen
    needs_residuals = likelihood in LIKELIHOODS and load_likelihood(likelihood).needs_residuals
    if not needs_residuals and not residuals_path(path).exists():
        if likelihood is None and whole.needs("residuals"):
            log.warning("%s is missing, so only the table itself is fitted.", residuals_path(path).name)
        return chosen
    with_models = likelihood in (None, "spectral") or selection.overrides is not None
    try:
        whole = with_residuals(whole, path, models=with_models)
        return chosen._replace(whole=whole, kept=selection.select(whole, faults, chosen.left_out)[0])
    except InputError:  # the fault may lie with a pulsar that is left out
        if likelihood is not None and not needs_residuals:
            return chosen
        kept = with_residuals(chosen.kept, path, models=with_models)
        return chosen._replace(whole=kept, kept=kept)


def select(
    table: PathLike | Measurements, selection: Selection, likelihood: str | None, failures: Iterable[str] = ()
) -> Selected:
    """The pulsars that the cuts keep, under the overrides. Those may also name `failures`, which the table lacks.

    The `likelihood` is the one that the user has named, if any.
    """
    if isinstance(table, Measurements):
        chosen = _chosen(table, {}, selection, failures)
    else:
        chosen = _read(table, selection, likelihood, failures)
    return chosen._replace(kept=overruled(chosen.kept, chosen.overrides, selection.overrides))


def _unsuitable(table: Measurements, model: Model) -> dict[str, str]:
    """Why the model cannot take each of some pulsars."""
    reasons: dict[str, str] = {}
    names, method = table["name"], model.method
    if method.likelihood not in ("spectral", "quoted"):
        for flag, what in (("series", "a spin series"), ("joined", "several solutions")):
            reasons |= dict.fromkeys(names[table.has_flag(flag)], f"only --likelihood spectral takes {what}")
    is_plain = np.isin(likelihood_of_each(table, method.likelihood), ("paper", "calibrated", "toa"))
    reasons |= dict.fromkeys(names[is_plain & table.has_flag("spin_up")], "its likelihood has no spin-up")
    if not model.choices.takes_both:
        reasons |= dict.fromkeys(names[is_plain & table.has_flag("glitch")], "its likelihood has no glitches")
        is_other = ~np.isin(table.get("n_kind", ""), ("", method.index)) & ~table.has_residuals
        reasons |= dict.fromkeys(names[is_other], f"its index is not of the kind {method.index}, which is fitted")
    if model.rule is not None:
        is_limit = table.filled("n_limit", 0.0) != 0
        reasons |= dict.fromkeys(names[is_limit], "a selection needs a measured index, and not a limit")
    if (population := model.applied_to(table)).fits_a_grid:
        return reasons
    for own in model.user_models.values():
        own.check(population.pulsars, len(table))
    is_known = np.full(len(table), True)
    for values in (values for each in population.at_medians for values in each[:-1]):
        is_known &= np.isfinite(values[:, 0])
    for row in np.flatnonzero(~is_known):
        lacking = [name for name, values in population.pulsars.used.items() if not 0 < abs(values[row]) < np.inf]
        reasons[names[row]] = f"the population model needs its {(lacking or list(population.pulsars.used))[0]}"
        if model.has_trend:
            reasons[names[row]] = f"the trend needs a positive {method.trend}"
    return reasons


def suited_to(model: Model, chosen: Selected) -> Selected:
    """Without the pulsars that the model cannot take."""
    kept = chosen.kept
    if model.method.index == "long_term" and not model.choices.takes_both:
        kept = with_long_term_first(kept)
    if len(reasons := _unsuitable(kept, model)) == len(kept):
        raise InputError(f"No pulsar is left to fit: {next(iter(reasons.values()))}.")
    kept = kept.take(np.array([name not in reasons for name in kept["name"]]))
    return chosen._replace(kept=kept, left_out=chosen.left_out | reasons)


def _without(sample: Sample, rows: Sequence[int] | Ints, reason: str, remedy: str) -> Sample:
    table = sample.measurements
    is_kept = ~np.isin(np.arange(len(table)), list(rows))
    if not is_kept.any():
        raise InputError(f"{some_names(table['name'])}: {reason}. {remedy}.")
    fits = None if sample.fits is None else list(itertools.compress(sample.fits, is_kept[table.has_residuals]))
    left_out = sample.left_out | dict.fromkeys(table["name"][~is_kept], reason)
    return Sample(table.take(is_kept), sample.nodes.take(np.flatnonzero(is_kept).tolist()), fits, left_out, {})


def _doubt(fit: NoiseFit) -> str | None:
    if not fit.converged:
        return "the fit of its noise did not converge"
    return "its ν̇ changes by over half of itself" if is_unsteady(fit) else None


def without_doubtful_indices(sample: Sample) -> Sample:
    """A pulsar whose own interval may be far too narrow stays in the sample, but says nothing of n."""
    timed = np.flatnonzero(sample.measurements.has_residuals).tolist()
    doubts = {row: doubt for row, fit in zip(timed, sample.fits or (), strict=False) if (doubt := _doubt(fit))}
    if not doubts:
        return sample
    pulsars = [sample.nodes.pulsar(row) for row in range(sample.nodes.pulsars)]
    for row in doubts:
        own = pulsars[row]
        flat = own._replace(mean=np.zeros(own.mean.size), variance=np.full(own.mean.size, _FLAT))
        pulsars[row] = flat.of_kind(BETWEEN_ONLY) if own.recovery.size else flat
    not_counted = {sample.measurements["name"][row]: doubt for row, doubt in doubts.items()}
    return sample._replace(nodes=Nodes.join(pulsars), not_counted=not_counted)


def _second_indices(sample: Sample, model: Model) -> tuple[Floats, Floats]:
    """Each pulsar's measured or quoted m, and its error. They are NaN where glitches' recoveries would be part of m."""
    table = sample.measurements
    m, error = (table.get(name, np.nan).astype(float) for name in ("m_meas", "m_meas_err"))
    if sample.fits:
        quantiles = np.array([fit.second_index for fit in sample.fits])
        m[table.has_residuals], error[table.has_residuals] = quantiles[:, 1], np.ptp(quantiles, axis=1) / SIGMAS_IN_90
    return np.where(model.applied_to(table, sample.nodes).pulsars["has_glitch"] > 0, np.nan, m), error


def tabulated(measurements: Measurements, model: Model, noise: Fitted | None) -> Sample:
    """Every pulsar's nodes. One that the likelihood cannot use is left out, and so stops no other."""
    fits, left_out = None, {}
    if noise is not None:
        left_out = {name: reason for name, reason in noise.failures.items() if name in measurements["name"]}
        measurements = measurements.take(~np.isin(measurements["name"], list(left_out)))
        fits = noise.of(measurements).fits
    ready = {"spectral": nodes_of_fits(fits, model.choices)} if fits else {}
    nodes = tabulate_mixed(measurements, model.method.likelihood, model.choices, ready)
    sample = Sample(measurements, nodes, fits, left_out, {})
    try:
        compress(nodes, model.priors)
    except Unexplained as unexplained:
        sample = _without(sample, unexplained.rows, unexplained.REASON, "Check the table, or widen the priors")
    if model.rule and (never := np.flatnonzero(model.chances(sample.measurements, sample.nodes, model.rule) == 0)).size:
        sample = _without(sample, never, f"{model.rule.name} would not have chosen it", "Check the selection")
    if model.law is not None:
        sample = sample._replace(nodes=with_second_indices(sample.nodes, model.law, *_second_indices(sample, model)))
    return sample
