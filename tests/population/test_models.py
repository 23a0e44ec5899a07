import numpy as np
import pytest
from scipy import integrate, stats

import raybrake
from raybrake.population.covariates import Pulsars
from raybrake.population.fit_model import population_model
from raybrake.population.population import Population, density, from_normal
from raybrake.probability.priors import Priors
from raybrake.registry import MODELS
from tests.helpers import posterior


@pytest.mark.parametrize(("mu", "sigma", "truncate"), [(4, 0.5, True), (2.1, 3, True), (7, 1e9, True), (4, 2, False)])
@pytest.mark.parametrize("name", ["gaussian", "student", "mixture"])
def test_population_density_integrates_to_one(name, mu, sigma, truncate):
    shape = population_model(name, Priors(truncate=truncate))
    theta = {"mu_pl": mu, "mu_1": mu, "mu_2": mu + 0.5, "sigma_pl": sigma, "weight_1": 0.3}
    assert integrate.quad(lambda n: density(shape, np.array(n), theta), *shape.settings.support)[0] == pytest.approx(1)


@pytest.mark.parametrize("name", MODELS)
def test_every_pulsars_shares_sum_to_one(name):
    columns = {"nu_hz": np.ones(4), "nudot_hz_s": -np.geomspace(1e-16, 1e-10, 4), "has_glitch": np.arange(4) % 2}
    model = population_model(name, Priors())
    population = Population(model, Pulsars(columns | {"catalogued_recovery": np.array([0, 0, 5.0, 40])}), Priors())
    hyper = from_normal(model, np.random.default_rng(0).standard_normal((20, len(model.priors))))
    np.testing.assert_allclose(sum(each.share for each in population.gaussians(hyper)), 1)


def test_student_is_scipys():
    n = np.append(4, 4 + np.geomspace(0.01, 1000, 50))
    found = density(population_model("student", Priors(truncate=False)), n, {"mu_pl": 4.0, "sigma_pl": 2.0})
    np.testing.assert_allclose(found, stats.t(3, 4, 2).pdf(n), rtol=0.04)  # the sum's stated error


def test_one_wild_index_does_not_set_students_width():
    table = raybrake.simulate(pulsars=30, nudot_min=1e-12, log10_sigma2_max=-53)
    table.columns["n_meas"][posterior(table, engine="quadrature").pulsars.n_variance.argmin()] += 60
    gaussian, student = (
        posterior(table, "wide", engine="quadrature", population=name).hyper["sigma_pl"].quantile(0.5)
        for name in ("gaussian", "student")
    )
    assert student < 1 < 5 < gaussian


def test_a_model_sees_the_crabs_published_age_and_field():
    crab = Pulsars({"nu_hz": np.array([29.946923]), "nudot_hz_s": np.array([-3.77535e-10])})
    assert (crab["age_years"], crab["b_gauss"]) == pytest.approx((1260, 3.79e12), rel=0.005)  # the ATNF catalogue's
