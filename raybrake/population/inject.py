"""Draw a population from a recipe, observe it, and measure it."""

from dataclasses import dataclass

import numpy as np

from raybrake.compiled import Floats, Ints
from raybrake.errors import InputError
from raybrake.files.columns import YEAR
from raybrake.population.catalogue import Catalogue, load_catalogue
from raybrake.population.measurements import Measurements, read_epochs
from raybrake.population.recipe import Recipe
from raybrake.timing.fit import fit_cubic
from raybrake.timing.toas import Pulsar, TOAs, make_epochs, simulate_toas


@dataclass(frozen=True)
class Truths:
    """What is injected into each pulsar. `component` is 1 or 2 in a mixture, and 1 otherwise."""

    n_pl: Floats
    chi: Floats
    gamma: Floats
    component: Ints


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

    def draw_truths(self, rng: np.random.Generator) -> Truths:
        recipe, count = self.recipe, self.recipe.pulsars
        second = (rng.random(count) >= recipe.weight_1) & recipe.injects_mixture
        centre = np.where(second, recipe.mu_2, recipe.mu_1) if recipe.injects_mixture else recipe.mu_pl
        n_pl = centre + recipe.sigma_pl * rng.standard_normal(count)
        sigma2 = 10 ** rng.uniform(recipe.log10_sigma2_min, recipe.log10_sigma2_max, count)
        gamma = 10 ** rng.uniform(recipe.log10_gamma_min, recipe.log10_gamma_max, count)
        return Truths(n_pl, np.sqrt(sigma2) / gamma, gamma, 1 + second)

    def observe(self, truths: Truths, rng: np.random.Generator) -> tuple[Measurements, list[TOAs]]:
        recipe, count = self.recipe, self.recipe.pulsars
        stars, names = self._pick(rng)
        spans = YEAR * rng.uniform(*_range(recipe.span_years, recipe.span_years_min, recipe.span_years_max), count)
        low, high = _range(recipe.toas, recipe.toas_min, recipe.toas_max)
        counts = rng.integers(int(low), int(high) + 1, count)
        rows = np.column_stack([stars.nu, stars.nudot, truths.n_pl, truths.chi, truths.gamma, spans, counts])
        arrivals = []
        for nu, nudot, index, chi, gamma, span, toas in rows.tolist():
            n_pl = recipe.torque_index if recipe.torque == "evolving" else index
            damping = (recipe.gamma_nu, recipe.gamma_nudot, gamma)
            diffusion = (recipe.sigma2_phase, recipe.sigma2_nu, recipe.sigma2_nudot, (chi * gamma) ** 2)
            pulsar = Pulsar(nu, nudot, n_pl, damping, diffusion, index - n_pl, recipe.k_change)
            arrivals.append(simulate_toas(pulsar, *self._schedule(span, int(toas), rng), rng))
        table = Measurements.from_fits(
            names,
            [fit_cubic(toas) for toas in arrivals],
            flags=np.full(count, "", dtype=object),
            ra_deg=stars.ra,
            dec_deg=stars.dec,
            n_pl_true=truths.n_pl,
            chi_true=truths.chi,
            **({"component_true": truths.component} if recipe.injects_mixture else {}),
        )
        return table, arrivals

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


def _range(fixed: float | None, low: float, high: float) -> tuple[float, float]:
    return (low, high) if fixed is None else (fixed, fixed)
