"""Each part of the noise, on pulsars that our own simulator did not make, and against the dense sampler."""

import numpy as np
import pytest
from scipy import stats

import raybrake
from analysis.generators import independent, young
from raybrake.probability.priors import PRESETS
from raybrake.timing.model import TimingModel
from tests import dense
from tests.single_pulsars import LOW_CORNER, noise, width, with_added


def made_and_found(kind, count, priors="real"):
    rng = np.random.default_rng([7, young.KINDS.index(kind)])
    made = [young.pulsar(rng, kind) for _ in range(count)]
    return made, raybrake.noise(young.table(made), priors=priors, workers=1, progress=False).columns


@pytest.mark.slow
def test_two_power_laws_match_the_dense_sampler():
    priors = LOW_CORNER.model_copy(update={"p_shallow": PRESETS["real"].p_shallow})
    rng = np.random.default_rng(0)
    steep = independent.pulsar(rng, 6, toas=50, loudness=10, nudot=-1e-14)  # too slow for higher terms to matter
    made = with_added(steep, young.power_law(steep[1].t, 2, 3 * independent.ERROR, rng))
    found = noise([made], priors)
    weight, mean, sd = dense.sample_two_laws(*made[:2], priors, 12_000, rng)
    for point, level in (("q05", 0.05), ("q25", 0.25), ("median", 0.5), ("q95", 0.95)):
        # The chain is worth about 100 draws, each of which is a whole Gaussian.
        assert weight @ stats.norm.cdf(found[f"n_{point}"][0], mean, sd) == pytest.approx(level, abs=0.04)


@pytest.mark.slow
@pytest.mark.long
def test_intervals_hold_the_truth():
    each = [made_and_found(kind, 7)[1] for kind in young.KINDS[1:]]
    held = np.array([(found["n_q05"] < 3) & (found["n_q95"] > 3) for found in each])
    assert held.sum() >= 40  # of 49. At 90%, fewer has a probability of 2%
    assert held.sum(axis=1).min() >= 4  # at 90%, fewer has a probability of 0.3% for each kind
    in_the_middle = np.mean([(found["n_q25"] < 3) & (found["n_q75"] > 3) for found in each])
    assert in_the_middle == pytest.approx(0.5, abs=0.21)  # three standard errors
    assert sum(np.sum(found["outliers"] > 2) for found in each) <= 2  # one observation may hold eight TOAs
    assert sum(np.sum(found["log_bayes_glitch"] > 5) for found in each) <= 2


@pytest.mark.slow
def test_the_period_is_found_and_costs_little_width():
    made, found = made_and_found("periodic", 3)
    assert (found["log_bayes_periodic"] > 3).all()
    np.testing.assert_allclose(found["period_days"], [each.row["period_true"] for each in made], rtol=0.03)
    _, blind = made_and_found("periodic", 3, PRESETS["real"].model_copy(update={"p_periodic": 0, "p_switching": 0}))
    assert stats.gmean(width(found) / width(blind)) < 0.2


@pytest.mark.parametrize("kind", ["bad backend", "dm"])
@pytest.mark.slow
def test_the_width_is_near_that_of_a_fit_that_is_told_the_noise(kind):
    made, found = made_and_found(kind, 2)
    told = [dense.given_the_rest(each.row, each.residuals, each.covariance) for each in made]
    ratio = width(found) / [np.ptp(dense.quantiles(*mixture, (0.05, 0.95))) for mixture in told]
    assert 0.7 < stats.gmean(ratio) < 1.8  # the shallow law, of which that fit is not wary, costs up to a half


@pytest.mark.parametrize(
    ("settings", "column", "least"),
    [
        ({"nudot_modulation": 3e-3, "modulation_days": 400}, "log_bayes_periodic", 5),
        ({"subbands": 4, "jitter_us": 500}, "jitter_s", 3e-4),
        ({"subbands": 2, "dm_noise_us": 2000}, "log_bayes_dm", 5),
        ({"early_recovery": 1e-8}, "log_bayes_recovery", 3),
        ({"shallow_ratio": 1, "log10_sigma2_min": -49, "log10_sigma2_max": -49}, "log_bayes_shallow", 3),
    ],
)
@pytest.mark.slow
def test_what_the_simulator_injects_is_found(settings, column, least):
    quiet = {"pulsars": 1, "nudot_min": 1e-12, "toas": 120, "epochs": "random", "log10_sigma2_max": -53}
    quiet |= {"log10_gamma_min": -6.5, "log10_gamma_max": -6.5}
    plain = quiet | {key: value for key, value in settings.items() if key == "subbands" or "sigma2" in key}
    without, with_it = (raybrake.noise(raybrake.simulate(**each)).columns[column] for each in (plain, quiet | settings))
    assert without < least < with_it


@pytest.mark.slow
def test_a_slow_line_is_not_taken_for_its_harmonic():
    made, periods = [], []
    for seed in range(4):
        plain = independent.pulsar(np.random.default_rng(seed), 4, toas=90, loudness=3)
        period = np.ptp(plain[1].t) / 2.6
        angle = 2 * np.pi * plain[1].t / period
        made.append(with_added(plain, 4 * np.sin(angle) + 2 * np.sin(2 * angle + 1)))
        periods.append(period / 86400)
    np.testing.assert_allclose(noise(made, "real")["period_days"], periods, rtol=0.01)


def test_a_band_that_dispersion_carries_far_off_is_not_set_aside_as_outliers():
    rng, frequency = np.random.default_rng(3), np.resize([700.0, 1400.0], 90)
    row, single, epoch = independent.pulsar(rng, 4, toas=90, loudness=3)
    t = single.t[::2].repeat(2) - single.t[[0, -2]].mean()
    two_bands = row, single._replace(t=t, residual=single.error * rng.standard_normal(90)), epoch
    made = with_added(two_bands, (1400 / frequency) ** 2 * young.power_law(t, 4, 0.1, rng))
    for seed in range(4):
        found = noise([made], "real", [TimingModel.bare(90)._replace(frequency=frequency)], seed)
        assert found["outliers"][0] < 5
        assert found["log_bayes_dm"][0] > 5
