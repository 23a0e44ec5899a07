import numpy as np
import pytest
from scipy import special, stats

import raybrake
from raybrake.population.engines.learned.approximation import log_likelihood
from raybrake.population.engines.learned.patches import Reach, free_nodes, gather, without_prior
from raybrake.population.fit_model import Model
from raybrake.population.settings import Method
from raybrake.probability.priors import PRESETS
from tests.helpers import DATA, needs_data, tabulate


def learned(table, **settings):
    return raybrake.fit(table, paper=True, engine="quadrature", noise_prior="learned", draws=100, **settings).summary


@pytest.mark.parametrize("likelihood", ["calibrated", "spectral"])
def test_patches_match_a_sum_over_every_node(likelihood):
    table, rng = raybrake.simulate(pulsars=6, nudot_min=1e-13, toas=60, toa_err_us=3000), np.random.default_rng(0)
    model = Model(Method(likelihood=likelihood), PRESETS["real"])
    nodes, law = tabulate(table, model), model.noise_law(table)
    patches = gather(
        free_nodes(nodes, model.priors), nodes.step, law.knots, Reach(*np.outer([4.0, 4.0, 0.2], np.ones(6)))
    )
    errors = []
    for eta in law.prior_mean + 0.3 * law.prior_sd * rng.standard_normal((5, law.prior_sd.size)):
        mu, sigma, named = rng.uniform(3, 5), rng.uniform(0.3, 1.5), law.named(eta)
        log10_chi = named["noise_level"] + np.log10(table["nu_hz"] * (table["nu_hz"] / 2) ** named["nu_exponent"])
        log10_chi += named["nudot_exponent"] * np.log10(-table["nudot_hz_s"] / 1e-14)
        each = without_prior(nodes, model.priors) + stats.norm.logpdf(
            nodes.mean, mu, np.sqrt(nodes.variance + sigma**2)
        )
        each += stats.norm.logpdf(nodes.ln_chi, np.log(10) * log10_chi[nodes.owner], np.log(10) * named["scatter_dex"])
        if law.knots.size:
            each += np.log(np.interp(nodes.slope, law.knots, law.slope_density(eta[None])[:, 0]))
        slow = sum(special.logsumexp(each[nodes.owner == m]) for m in range(6))
        hyper = {"mu_pl": np.array([mu]), "sigma_pl": np.array([sigma])}
        errors.append(abs(log_likelihood(patches, law, eta[None], model.applied_to(table), hyper)[0] - slow))
    # In ln L: about 0.002 for each pulsar, and more for a law that puts one in its far tail.
    assert np.median(errors) < 0.02
    assert max(errors) < 0.2


def test_a_known_law_is_recovered():
    rng, rows = np.random.default_rng(1), []
    for nu, nudot in zip(10 ** rng.uniform(0, 1.3, 150), -(10 ** rng.uniform(-15, -12, 150)), strict=True):
        chi = nu * 10 ** (-20.5 - 0.8 * np.log10(nu / 2) + 1.0 * np.log10(-nudot / 1e-14) + 0.5 * rng.standard_normal())
        pulsar = raybrake.Pulsar(nu, nudot, 3.0, (0, 0, 1e-6), (0, 0, 0, (1e-6 * chi) ** 2))
        rows.append(raybrake.fit_cubic(raybrake.simulate_toas(pulsar, np.linspace(0, 3e8, 100), 1e-4, rng)))
    law = learned(raybrake.Measurements.from_fits([f"P{m}" for m in range(150)], rows))["noise_population"]
    for name, true in {"noise_level": -20.5, "nu_exponent": -0.8, "nudot_exponent": 1.0, "scatter_dex": 0.5}.items():
        width = law[name]["q95"] - law[name]["q05"]
        assert abs(law[name]["median"] - true) < width < 0.5, name  # 3.3 standard deviations


def test_five_pulsars_with_recycled_ones_among_them():
    ordinary = raybrake.simulate(pulsars=3, nudot_min=1e-12, log10_sigma2_max=-52)
    quiet, rng = raybrake.Pulsar(300.0, -5e-16, diffusion=(0, 0, 0, 1e-60)), np.random.default_rng(0)
    fits = [raybrake.fit_cubic(raybrake.simulate_toas(quiet, np.linspace(0, 3e8, 99), 1e-6, rng)) for _ in range(2)]
    recycled = raybrake.Measurements.from_fits(["A", "B"], fits)
    both = learned(raybrake.Measurements({key: np.append(ordinary[key], recycled[key]) for key in recycled.columns}))
    assert both["diagnostics"]["rank_error"] < 0.02
    assert "recycled_offset" in both["noise_population"]
    assert both["mu_pl"] == pytest.approx(learned(ordinary)["mu_pl"], abs=0.2)


@needs_data
@pytest.mark.slow
def test_on_real_pulsars_the_floor_of_chi_stops_mattering():
    table = raybrake.read_measurements(DATA / "utmost" / "measurements.csv")
    priors = [PRESETS["wide"].model_copy(update={"chi_min": floor}) for floor in (1e-30, 1e-25)]
    low, high = (learned(table, priors=each)["sigma_pl"]["q95"] for each in priors)
    assert low == pytest.approx(high, rel=0.1)
    fixed = raybrake.fit(table, engine="quadrature", priors="wide", paper=True)
    assert "--noise-prior learned" in " ".join(fixed.summary["warnings"])
