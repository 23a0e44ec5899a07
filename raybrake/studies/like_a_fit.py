"""Populations like one that was fitted: the same pulsars, epochs, errors and noise, with truths near its posterior."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.files.text import PathLike
from raybrake.inputs.measurements import Measurements
from raybrake.physics.expected_noise import LN_SCATTER
from raybrake.population.covariates import REFERENCE_AGE_YEARS
from raybrake.population.fit_model import Model
from raybrake.population.model import Hyper
from raybrake.probability.densities import log_normal_density
from raybrake.probability.priors import PRESETS, Priors
from raybrake.pulsar_noise.indices import BETWEEN, TARGETS
from raybrake.pulsar_noise.likelihoods.quoted import added_noise
from raybrake.pulsar_noise.state_space.observed import observed
from raybrake.pulsar_noise.state_space.twin import Campaign, LearnedPrior, Twin
from raybrake.simulation.inject import Simulated
from raybrake.simulation.interior import OF_THE_PHYSICS, USUAL_WAIT, WITH_GLITCHES, Interior, draw_interior
from raybrake.store.format import as_stored, open_fit
from raybrake.store.record import Record
from raybrake.studies.resimulation import NewData, Wanted, new_data
from raybrake.studies.stored_fit import Origin, learned_priors
from raybrake.timing.fit import Measurement, fit_cubic
from raybrake.timing.toas import Pulsar, make_epochs, simulate_toas

_DRAWS = 1000  # of the posterior, that the truths are taken from
_AS_THEY_ARE = Campaign(0.0)
_DAMPING = 1e-6  # γ_ν̈, for a pulsar of which only n and S are known
_USUAL_TOAS = 100
_LIMIT_RANGE = 100.0  # a simulated limit lies anywhere within this of the true n


def _near_the_data(ln_sigma: Floats, priors: Priors) -> Floats:
    """Weights for the posterior's draws that put the `real` prior on σ in the place of any wider one.

    A very wide prior collapses σ. Truths from that posterior would collapse too, and so hide the fault.
    """
    real = PRESETS["real"]
    if priors.ln_sigma_sd <= real.ln_sigma_sd:
        return np.full(ln_sigma.size, 1 / ln_sigma.size)
    wanted, used = (log_normal_density(ln_sigma, each.ln_sigma_mean, each.ln_sigma_sd) for each in (real, priors))
    return special.softmax(wanted - used)


@dataclass(frozen=True)
class Likeness:
    """`hyper` and `ln_chi`, shaped (draw, pulsar), are draws of the fit's posterior. `key` is that of its record.

    Every pulsar that has residuals is timed for the `campaign` too. Any other `physics` than the default replaces the
    fit's own recoveries, and the pulsars' own glitches.
    """

    origin: Origin
    hyper: Hyper
    ln_chi: Floats
    key: str
    campaign: Campaign = _AS_THEY_ARE
    physics: str = "default"

    @classmethod
    def of(cls, store: PathLike, given: Mapping[str, Any]) -> "Likeness":
        tree = open_fit(store)
        origin = Origin.of(tree, store, given)
        weights = _near_the_data(np.log(origin.hyper["sigma_pl"]), origin.model.priors)
        rows = np.random.default_rng(0).choice(weights.size, _DRAWS, p=weights)
        ln_chi = np.log(tree["posterior"].to_dataset()["chi"].values.reshape(weights.size, -1)[rows])
        hyper = {name: values[rows] for name, values in origin.hyper.items() if name != "n_pl_population"}
        return cls(origin, hyper, ln_chi, Record.in_header(as_stored(tree.attrs)).key)

    @property
    def sample(self) -> Measurements:
        return self.origin.sample

    @property
    def model(self) -> Model:
        return self.origin.model

    @functools.cached_property
    def twins(self) -> dict[int, Twin]:
        """The noise that each pulsar with residuals really has, whatever likelihood the fit used."""
        rows, twins = np.flatnonzero(self.sample.has_residuals), {}
        for row, pulsar in zip(
            rows.tolist(), observed(self.sample.take(rows), self.model.code.get("part")), strict=True
        ):
            try:
                twins[row] = Twin.of(
                    pulsar, self.origin.noise_priors, self.origin.posteriors.get(self.sample["name"][row])
                )
            except InputError as error:
                raise InputError(f"{self.sample['name'][row]}: {error}.") from None
        return twins

    def _timed(
        self, row: int, index: float, recovery: float, law: LearnedPrior | None, rng: np.random.Generator
    ) -> NewData:
        """The noise is drawn under the same law that is the truth, or else that law's spread would seem too wide."""
        twin, choices = self.twins[row], self.model.choices
        count = twin.posterior.parts["main"].shape[1]
        weights = special.softmax(np.zeros(count) if law is None else law.log_ratio(twin.posterior, twin.priors))
        if self.physics != "default":
            longer = twin.continued(self.campaign)
            wanted = Wanted(index - recovery, BETWEEN, 0.0, self._interior(longer, recovery, rng))
            return new_data(longer, rng.choice(weights.size, p=weights), wanted, rng)
        if choices.takes_both or recovery:
            wanted = Wanted(index, BETWEEN, recovery)
        else:
            wanted = Wanted(index, TARGETS[choices.which_index], None)
        climb = recovery / twin.to_index or twin.repaid
        coming = twin.next_glitches(self.campaign.years, climb, rng) if twin.glitches or recovery else ()
        return new_data(twin.continued(self.campaign, coming), rng.choice(weights.size, p=weights), wanted, rng)

    def _interior(self, twin: Twin, recovery: float, rng: np.random.Generator) -> Interior:
        """A pulsar that glitches keeps its rate of glitches, and the climb that they repay if the model gives none."""
        pulsar, nudot = twin.pulsar, twin.posterior.nudot
        recovery = recovery or max(twin.repaid * pulsar.nu / nudot**2, 0.0)
        if self.physics not in WITH_GLITCHES or not recovery:
            return Interior([], lambda when: np.zeros(when.t.size))
        wait = pulsar.span / len(twin.glitches) if twin.glitches else USUAL_WAIT
        return draw_interior(self.physics, pulsar.t, pulsar.nu, nudot, recovery, wait, rng)

    def _summarised(self, row: int, index: float, ln_chi: float, rng: np.random.Generator) -> Measurement:
        """Even epochs under the paper's noise, which is all that a row of a table allows."""
        table = self.sample
        diffusion = (0.0, 0.0, 0.0, (math.exp(ln_chi) * _DAMPING) ** 2)
        count = np.nan_to_num(table.get("n_toa", np.nan)[row], nan=_USUAL_TOAS)
        error = table.get("toa_err_s", np.nan)[row]
        pulsar = Pulsar(table["nu_hz"][row], table["nudot_hz_s"][row], index, (1e-13, 1e-13, _DAMPING), diffusion)
        epochs = make_epochs(table.span[row], int(count))
        return fit_cubic(simulate_toas(pulsar, epochs, error if error > 0 else table["s_meas_s"][row] / 2, rng))[0]

    def _quoted(self, row: int, index: float, rng: np.random.Generator) -> float:
        """A quoted n that misses by its own errors, or a limit that holds."""
        error = self.sample["n_meas_err"][row]
        limit = np.nan_to_num(self.sample.get("n_limit", 0.0)[row])
        if limit:
            return index + limit * rng.uniform(0, _LIMIT_RANGE)
        minus, plus = (
            np.nan_to_num(self.sample.get(name, error)[row], nan=error) for name in ("n_err_minus", "n_err_plus")
        )
        return index + abs(rng.standard_normal()) * (minus if rng.random() < minus / (minus + plus) else -plus)

    def observe(self, rng: np.random.Generator) -> Simulated:
        sample, draw = self.sample, rng.integers(_DRAWS)
        hyper = {name: values[[draw]] for name, values in self.hyper.items()}
        stated = OF_THE_PHYSICS.get(self.physics, {})
        hyper |= {name: np.array([value]) for name, value in stated.items() if name in hyper}
        population = self.model.applied_to(sample)
        n_pl, anomaly, recovery, _ = (each[:, 0] for each in population.draw_indices(hyper, rng))
        if "secular_mean" in stated.keys() - hyper.keys():  # the fit's own model has no such term
            anomaly += stated["secular_mean"] * np.nan_to_num(population.pulsars["age_years"]) / REFERENCE_AGE_YEARS
        columns: dict[str, Any] = {name: values.copy() for name, values in sample.columns.items()}
        columns |= {"n_pl_true": n_pl, "chi_true": np.full(len(sample), np.nan)}
        residuals, models = list(sample.residuals or ()), list(sample.models or ())
        laws: Sequence[LearnedPrior | None] = [None] * len(sample)
        if self.model.learns_noise and self.model.likelihood.has_slope:  # only then does χ mean what a twin's does
            laws = learned_priors(self.model.noise_law(sample), hyper)
        is_quoted = ~sample.has_summary | (self.model.method.likelihood == "quoted")
        kinds = [kind or self.model.method.index for kind in sample.get("n_kind", "")]
        expected, per_chi = added_noise(sample, self.model.choices)
        for row in range(len(sample)):
            is_long_term = kinds[row] == "long_term" if is_quoted[row] else False
            index = n_pl[row] + anomaly[row] + (0.0 if is_long_term else recovery[row])
            ln_chi = self.ln_chi[draw, row]
            if row in self.twins:
                measured, residuals[row], models[row], ln_chi = self._timed(row, index, recovery[row], laws[row], rng)
            elif is_quoted[row]:
                if expected[row] or per_chi[row]:
                    noise = expected[row] * rng.lognormal(0, LN_SCATTER) + per_chi[row] * math.exp(ln_chi)
                    index += noise * rng.standard_normal()
                columns["n_meas"][row] = self._quoted(row, index, rng)
                continue
            else:
                measured = self._summarised(row, index, ln_chi, rng)
            columns["chi_true"][row] = math.exp(ln_chi)
            for name in columns.keys() & Measurement._fields:
                columns[name][row] = getattr(measured, name)
        table = Measurements(columns, residuals or None, models or None)
        return Simulated({name: float(value[0]) for name, value in hyper.items()}, table, [])
