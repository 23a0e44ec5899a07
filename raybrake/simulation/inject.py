"""Draw a population from a recipe, observe it, and measure it."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from raybrake.compiled import Floats, Ints
from raybrake.errors import InputError
from raybrake.inputs.catalogue import Catalogue, load_catalogue
from raybrake.inputs.measurements import Measurements, read_epochs
from raybrake.physics.units import YEAR
from raybrake.simulation.cycles import draw_cycles
from raybrake.simulation.disturbances import Disturbance, NoiseShape, disturb
from raybrake.simulation.recipe import Recipe
from raybrake.timing.export import REFERENCE_MJD
from raybrake.timing.fit import fit_cubic
from raybrake.timing.model import TimingModel
from raybrake.timing.toas import Pulsar, TOAs, make_epochs, simulate_disturbed


class InjectedNoise(NamedTuple):
    """Any hyperparameters of the noise, each pulsar's χ, and its noise's shape if the recipe is disturbed."""

    hyper: dict[str, float]
    chi: Floats
    shapes: list[NoiseShape]


class Injected(NamedTuple):
    """The population's parameters, and each pulsar's own index, secular anomaly and recovery.

    `component` numbers each pulsar's Gaussian from 1, where the population has groups.
    """

    hyper: dict[str, float]
    n_pl: Floats
    anomaly: Floats
    recovery: Floats
    component: Ints | None


class Truths(NamedTuple):
    """The indices and the noise may depend on the spins, so each is drawn from (ν, ν̇, a stream of its own)."""

    indices: Callable[[Floats, Floats, np.random.Generator], Injected]
    gamma: Floats
    noise: Callable[[Floats, Floats, np.random.Generator], InjectedNoise]


class Simulated(NamedTuple):
    """The injected hyperparameters, the measurement table, and each pulsar's arrivals."""

    hyper: dict[str, float]
    measurements: Measurements
    arrivals: list[TOAs]


@dataclass(frozen=True)
class Survey:
    """A recipe with its files read, so that a worker needs no file system."""

    recipe: Recipe
    candidates: Catalogue
    epochs: Floats | None = None
    errors: Floats | None = None

    @classmethod
    def plan(cls, recipe: Recipe, catalogue: Catalogue | None = None) -> "Survey":
        catalogue = catalogue or load_catalogue(recipe.catalogue)
        nu, braking = catalogue.nu, -catalogue.nudot
        passes = (nu >= recipe.nu_min) & (nu <= recipe.nu_max)
        passes &= (braking > recipe.nudot_min) & (braking <= recipe.nudot_max)
        if not passes.any():
            raise InputError(f"{catalogue.source}: no pulsar passes the cuts on ν and ν̇. Widen them.")
        if recipe.epochs in ("even", "random"):
            return cls(recipe, catalogue.take(passes))
        return cls(recipe, catalogue.take(passes), *read_epochs(recipe.epochs))

    def observe(self, truths: Truths, rng: np.random.Generator) -> Simulated:
        """Whatever the paper's pulsars lack is drawn from spawned streams, which leave `rng` as it is."""
        recipe, count = self.recipe, self.recipe.pulsars
        stars, names = self._pick(rng)
        noise = truths.noise(stars.nu, stars.nudot, for_noise := rng.spawn(1)[0])
        for_indices, for_cycles = for_noise.spawn(2)
        spans = YEAR * rng.uniform(*recipe.span_range, count)
        fewest, most = recipe.toas_range
        counts = rng.integers(fewest, most + 1, count)
        if recipe.cadence_days:
            counts = np.array([recipe.toas_at_the_cadence(span / YEAR) for span in spans])
        injected = truths.indices(stars.nu, stars.nudot, for_indices)
        rows = np.column_stack(
            [stars.nu, stars.nudot, injected.n_pl + injected.anomaly, noise.chi, truths.gamma, spans, counts]
        )
        arrivals, disturbances = [], []
        for m, (nu, nudot, index, chi, gamma, span, toas) in enumerate(rows.tolist()):
            epochs, errors = self._schedule(span, int(toas), rng)
            if recipe.is_disturbed:
                epochs, errors = epochs.repeat(recipe.subbands), np.full(epochs.size, errors).repeat(recipe.subbands)
                t = epochs - (epochs[0] + epochs[-1]) / 2
                disturbances.append(disturb(recipe, noise.shapes[m], t, errors, (nu, nudot), chi, rng))
            if injected.recovery.any():
                if not recipe.is_disturbed:
                    disturbances.append(Disturbance.none(epochs.size))
                spin, t = (nu, nudot, injected.recovery[m]), epochs - (epochs[0] + epochs[-1]) / 2
                disturbances[-1] = _with_cycles(disturbances[-1], recipe, t, spin, for_cycles.spawn(1)[0])
            extra = disturbances[-1][:3] if disturbances else None
            arrivals.append(simulate_disturbed(self._pulsar(nu, nudot, index, chi, gamma), epochs, errors, rng, extra))

        listed = [each.listed for each in disturbances] or [()] * count
        fits = [fit_cubic(toas.without(glitches)) for toas, glitches in zip(arrivals, listed, strict=True)]
        columns: dict[str, Any] = {
            "flags": np.array(["glitch" if glitches else "" for glitches in listed], dtype=object),
            "mid_mjd": np.full(count, float(REFERENCE_MJD)),
            "ra_deg": stars.ra,
            "dec_deg": stars.dec,
            "n_pl_true": injected.n_pl,
            "chi_true": noise.chi,
        }
        if injected.component is not None:
            columns["component_true"] = injected.component
        if injected.anomaly.any() or injected.recovery.any():
            columns |= {"secular_true": injected.anomaly, "recovery_true": injected.recovery}
        if recipe.noise == "powerlaw":
            columns["slope_true"] = np.array([shape.slope for shape in noise.shapes])
        if recipe.glitch_rate:
            columns["unlisted_true"] = np.array([len(each.unlisted) for each in disturbances])
        measurements = Measurements.from_fits(names, fits, **columns)
        if any(listed) or recipe.has_receivers:
            measurements = replace(measurements, models=[self._model(each) for each in disturbances])
        return Simulated(injected.hyper | noise.hyper, measurements, arrivals)

    def _model(self, disturbance: Disturbance) -> TimingModel:
        model = TimingModel.bare(disturbance.phase.size)._replace(glitches=disturbance.listed)
        if not self.recipe.has_receivers or disturbance.reception is None:
            return model
        return model._replace(frequency=disturbance.reception.frequency, backend=disturbance.reception.backend)

    def _pulsar(self, nu: float, nudot: float, index: float, chi: float, gamma: float) -> Pulsar:
        recipe = self.recipe
        n_pl = recipe.torque_index if recipe.torque == "evolving" else index
        brownian = (chi * gamma) ** 2 if recipe.noise == "brownian" else 0.0
        diffusion = (recipe.sigma2_phase, recipe.sigma2_nu, recipe.sigma2_nudot, brownian)
        return Pulsar(
            nu=nu,
            nudot=nudot,
            n_pl=n_pl,
            damping=(recipe.gamma_nu, recipe.gamma_nudot, gamma),
            diffusion=diffusion,
            k_dim=index - n_pl,
            k_change=recipe.k_change,
        )

    def _pick(self, rng: np.random.Generator) -> tuple[Catalogue, list[str]]:
        """Pulsars are drawn without replacement, unless the cuts leave too few."""
        available, count = self.candidates.nu.size, self.recipe.pulsars
        stars = self.candidates.take(rng.choice(available, count, replace=count > available))
        if count > available or len(set(stars.names)) < count:
            return stars, [f"{name}_{row}" for row, name in enumerate(stars.names)]
        return stars, list(stars.names)

    def _schedule(self, span: float, count: int, rng: np.random.Generator) -> tuple[Floats, Floats | float]:
        recipe, epochs = self.recipe, self.epochs
        if epochs is None:
            epochs = make_epochs(span, count, rng if recipe.epochs == "random" else None)
        if self.errors is not None:
            return epochs, self.errors
        scatter = 10 ** (recipe.toa_err_dex * rng.standard_normal(epochs.size)) if recipe.toa_err_dex else 1.0
        return epochs, recipe.toa_err_us * 1e-6 * scatter


def _with_cycles(
    disturbance: Disturbance, recipe: Recipe, t: Floats, spin: tuple[float, float, float], rng: np.random.Generator
) -> Disturbance:
    """`spin` is ν, ν̇ and the recovery's share of n."""
    if not spin[2]:
        return disturbance
    phase, glitches = draw_cycles(recipe, t, *spin, rng)
    is_listed = rng.random(len(glitches)) < recipe.glitches_listed
    return disturbance._replace(
        phase=disturbance.phase + phase,
        listed=(*disturbance.listed, *itertools.compress(glitches, is_listed)),
        unlisted=(*disturbance.unlisted, *itertools.compress(glitches, ~is_listed)),
    )
