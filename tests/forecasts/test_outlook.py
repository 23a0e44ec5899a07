"""The quick forecast of one pulsar, against closed forms and full covariance matrices."""

import numpy as np
import pytest
from scipy import special, stats

from analysis.generators import independent
from raybrake.forecasts.pulsars import NOT_TIMED, propose, width
from raybrake.pulsar_noise.indices import BETWEEN
from raybrake.pulsar_noise.state_space import outlook
from raybrake.pulsar_noise.state_space.observed import observed
from raybrake.pulsar_noise.state_space.twin import Campaign, Twin
from tests import dense
from tests.single_pulsars import GAUSSIAN

UNGUIDED = np.full((200, 2, 1), np.nan)


@pytest.fixture(scope="module")
def twin():
    made = independent.pulsar(np.random.default_rng(1), 5, toas=40, loudness=5, nudot=-1e-14)
    return Twin.of(observed(independent.table([made]))[0], GAUSSIAN)


def chosen_from(twin, log_ratio=0.0):
    slopes = twin.posterior.parts["main"][1]
    return outlook._representatives(slopes, log_ratio + 0 * slopes)


def test_each_draw_has_the_error_of_a_full_covariance_matrix(twin):
    campaign = Campaign(twin.pulsar.span / dense.YEAR)
    found, longer = outlook.outlook(twin, [campaign], UNGUIDED[:2], None, [0]), twin.continued(campaign).pulsar
    assert (longer.span, longer.t.size) == (pytest.approx(2 * twin.pulsar.span), pytest.approx(80, abs=10))
    rows, sd, parts = chosen_from(twin).rows, found.trials[0][0].gaussians(BETWEEN)[1] ** 0.5, twin.posterior.parts
    row = {"nu_hz": longer.nu, "nudot_hz_s": twin.posterior.nudot, "n_meas": 0.0}
    centred = longer.residuals._replace(t=longer.t - longer.t[[0, -1]].mean())
    for k in (0, 12, 24):  # these have the lowest of the four corners
        (ln_chi, slope), ln_corner = parts["main"][:, rows[k]], np.log(0.015) + np.log(20) / 8
        red = np.exp(2 * ln_chi) * dense.red_covariance(centred.t, longer.nu, slope, np.exp(ln_corner))
        white = np.exp(2 * parts["white_0"][0, rows[k]]) * np.diag(centred.error**2)
        wanted = dense.index_given(row, centred, red + white)[2]
        assert 0.97 < sd[k] / wanted < 1.08  # the filter's own noise has no corner


def test_the_trials_hold_their_truths(twin):
    """A forecast's posteriors must be honest themselves, and on average they are today's posterior."""
    rng, draws = np.random.default_rng(0), chosen_from(twin)
    now = outlook._now(twin, draws, Campaign(10))
    truths = outlook._truths(now, np.zeros(len(draws.weights)), UNGUIDED, rng)
    ranks, later = [], outlook._Timed(twin.continued(Campaign(20)), draws).trials(truths, rng)
    weights = [special.softmax(own.nodes.log_posterior(GAUSSIAN)) for own in later]
    for own, weight, truth in zip(later, weights, truths.between, strict=True):
        ranks.append(
            weight @ stats.norm.cdf(truth, own.nodes.nuddot[:, BETWEEN], own.nodes.variance[:, BETWEEN] ** 0.5)
        )
    assert stats.kstest(ranks, "uniform").pvalue > 0.01
    of_the_truth = np.mean([weight[k] for weight, k in zip(weights, truths.draw, strict=True)])
    assert of_the_truth > 1.3 / len(draws.weights)  # the new data say which noise is true


def test_the_weights_of_the_noise_are_honest_probabilities(twin, monkeypatch):
    """Then the true draw weighs Σw² on average, and the trials' weights average to today's."""
    monkeypatch.setattr(outlook, "_FEWEST_EFFECTIVE", 0.5)  # no tempering
    rng, draws = np.random.default_rng(0), chosen_from(twin)
    now = outlook._now(twin, draws, Campaign(10))
    np.testing.assert_allclose(special.softmax(now.nodes.log_posterior(GAUSSIAN)), draws.weights)
    truths = outlook._truths(now, np.log(draws.weights), np.full((600, 2, 1), np.nan), rng)
    later = outlook._Timed(twin.continued(Campaign(20)), draws).trials(truths, rng)
    weights = np.array([special.softmax(own.nodes.log_posterior(GAUSSIAN)) for own in later])
    gaps = weights[np.arange(600), truths.draw] - (weights**2).sum(axis=1)
    assert abs(gaps.mean()) < 3.5 * stats.sem(gaps)
    assert (abs(weights.mean(axis=0) - draws.weights) < 4.5 * stats.sem(weights, axis=0)).all()


def test_under_white_noise_the_width_falls_as_the_span_to_the_power_three_and_a_half():
    quiet = GAUSSIAN.model_copy(update={"chi_min": 1e-40, "chi_max": 1e-38})
    made = independent.pulsar(np.random.default_rng(2), 5, toas=200, loudness=0, nudot=-1e-14)
    own = Twin.of(observed(independent.table([made]))[0], quiet)
    years, days = own.pulsar.span / dense.YEAR, own.pulsar.span / 86400 / 200
    found = outlook.outlook(own, [Campaign(years, days)], UNGUIDED[:3], None, [0])
    ratio = width(found.trials[0][0], BETWEEN, quiet) / width(found.now, BETWEEN, quiet)
    assert ratio == pytest.approx(2**-3.5, rel=0.15)  # the real epochs are random


def test_a_budget_goes_first_where_it_buys_most():
    gains, costs = np.array([[0.2, 0.1, 0.0], [0.21, 0.4, 0.001]]), np.array([[10, 10, 10], [40, 40, 40]])
    assert list(propose(gains, costs, 15)) == [0, NOT_TIMED, NOT_TIMED]
    assert list(propose(gains, costs, 50)) == [0, 1, NOT_TIMED]
    assert list(propose(gains, costs, 1000)) == [1, 1, 1]


def test_the_draws_serve_both_the_fixed_prior_and_a_louder_learned_one(twin):
    ln_chi = twin.posterior.parts["main"][0]
    is_loud = ln_chi > ln_chi.mean() + ln_chi.std()
    chosen = chosen_from(twin, np.where(is_loud, 0.0, -50.0))
    assert is_loud[chosen.rows].mean() > 0.4
    assert chosen.weights @ is_loud[chosen.rows] == pytest.approx(is_loud.mean(), abs=0.08)  # from only 32 draws
