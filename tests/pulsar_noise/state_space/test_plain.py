import numpy as np
import pytest
from scipy import special, stats

import raybrake
from analysis.generators import independent
from tests import dense
from tests.single_pulsars import GAUSSIAN


@pytest.fixture(scope="module")
def made():
    return independent.pulsar(np.random.default_rng(1), 5, toas=50, loudness=10, nudot=-1e-14)


@pytest.fixture(scope="module")
def model(made):
    return raybrake.noise_model(independent.table([made]), priors=GAUSSIAN)


def in_full(made, at):
    row, left, _ = made
    red = dense.red_covariance(left.t, row["nu_hz"], at["main.slope"], np.exp(at["main.ln_corner"]))
    covariance = np.exp(2 * at["white_0.ln_efac"]) * np.diag(left.error**2) + np.exp(2 * at["main.ln_chi"]) * red
    return dense.index_given(row, left, covariance)


def test_the_function_matches_a_full_covariance_matrix(made, model):
    gaps = []
    for name, step in (("white_0.ln_efac", 0), ("white_0.ln_efac", 0.3), ("main.ln_chi", 0.7), ("main.slope", 1.5)):
        at = model.best | {"astrometry.ln_scale": -30, "main.ln_corner": np.log(0.015), "main.slope": 5}
        at[name] += step
        level, mean, sd = in_full(made, at)
        assert model.given(at)[1:] == pytest.approx((mean, sd), abs=0.03 * sd)  # the two sums over f differ a little
        gaps += [model(at) - level, model(at | {"n": mean + sd}) - level - stats.norm.logpdf(sd, 0, sd)]
    assert np.ptp(gaps) < 0.3


@pytest.mark.parametrize("slope", [3, 5, 6, 6.5, 7, 8, 9])
def test_a_corner_never_makes_the_error_too_small(made, model, slope):
    """The filter's own noise has no corner, so one near the span leaves the error larger than it need be."""
    ratios = []
    for corner in (0.015, 0.07, 0.3):
        at = model.best | {"astrometry.ln_scale": -30, "main.ln_corner": np.log(corner), "main.slope": slope}
        ratios.append(model.given(at).n_sd / in_full(made, at)[2])
    assert min(ratios) > 0.97
    assert ratios[0] < 1.06


def test_another_sampler_of_the_function_gives_the_interval_of_noise(made):
    table = independent.table([made])
    model, found = raybrake.noise_model(table, priors=GAUSSIAN), raybrake.noise(table, priors=GAUSSIAN).columns
    proposal = stats.multivariate_t(list(model.best.values()), np.diag([0.8, 1.8, 0.15, 3, 1.5]) ** 2, df=4, seed=0)
    draws = [dict(zip(model.best, each, strict=True)) for each in proposal.rvs(6000)]
    draws = [each for each in draws if model.log_prior(each) > -np.inf]
    level, mean, sd = np.transpose([model.given(each) for each in draws])
    level += [model.log_prior(each) - proposal.logpdf(list(each.values())) for each in draws]
    for point, wanted in (("q05", 0.05), ("median", 0.5), ("q95", 0.95)):
        below = special.softmax(level) @ stats.norm.cdf(found[f"n_{point}"][0], mean, sd)
        assert below == pytest.approx(wanted, abs=0.015)  # some hundreds of effective draws, each a whole Gaussian


def test_a_wrong_parameter_is_named(model):
    with pytest.raises(raybrake.InputError, match=r"main\.ln_chi, main\.slope"):
        model({"efac": 1.0})
