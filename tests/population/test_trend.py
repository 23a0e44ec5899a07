import numpy as np
import pytest
from scipy import special, stats

import raybrake
from raybrake.probability.priors import PRESETS
from tests.helpers import assert_probabilities

YOUNG = {"nudot_min": 1e-13, "log10_sigma2_max": -53, "toas": 60}
PRIORS = PRESETS["real"].model_copy(update={"mu_min": 0, "mu_max": 10, "ln_sigma_mean": 0, "ln_sigma_sd": 1})
NAMES = ("mu_pl", "sigma_pl", "centre_exponent", "spread_exponent")


def normal(miss, variance):
    return -(miss**2 / variance + np.log(variance)) / 2


def intervals(summary):
    return {name: (summary | summary["trend"])[name] for name in NAMES}


@pytest.fixture(scope="module")
def quoted(tmp_path_factory):
    """Ten indices with errors of 0.3, and a column B to follow."""
    rng = np.random.default_rng(0)
    field = 10 ** rng.uniform(11, 13, 10)
    x = field / stats.gmean(field)
    n = rng.normal(3 + 2 * x**0.5, np.hypot(0.3, 0.7 * x**0.3))
    path = tmp_path_factory.mktemp("trend") / "n.csv"
    path.write_text("name,n,dn,B\n" + "".join(f"P{k},{n[k]},0.3,{field[k]}\n" for k in range(10)))
    return path, x, n


@pytest.mark.parametrize("engine", ["quadrature", "stan"])
def test_both_engines_match_a_sum_over_the_prior(quoted, engine):
    (path, x, n), rng, count = quoted, np.random.default_rng(1), 2_000_000
    # The prior of μ is flat, and it is summed over the range that holds all but 1e-4 of the posterior.
    mu, sigma, (a, b) = rng.uniform(3, 8, count), np.exp(rng.standard_normal(count)), rng.standard_normal((2, count))

    def log_likelihood(a, b):
        each = zip(n, x, strict=True)
        return sum(normal(own - 3 - (mu - 3) * at**a, 0.3**2 + (sigma * at**b) ** 2) for own, at in each)

    level = log_likelihood(a, b)
    summary = raybrake.fit(path, likelihood="quoted", priors=PRIORS, trend="b", engine=engine).summary
    for draws, found in zip((mu, sigma, a, b), intervals(summary).values(), strict=True):
        below = [special.softmax(level) @ (draws < value) for value in found.values()]
        assert_probabilities(below, effective=800)  # the sum is worth 5,000 draws, and an engine 1,000
    log_bayes = special.logsumexp(level) - special.logsumexp(log_likelihood(0, 0))
    assert summary["trend"]["log_bayes_factor"] == pytest.approx(log_bayes, abs=0.25)


def test_a_column_that_is_missing_is_named(quoted):
    with pytest.raises(raybrake.InputError, match="no column 'Edot'"):
        raybrake.fit(quoted[0], likelihood="quoted", trend="Edot")


@pytest.mark.slow
def test_an_injected_trend_is_asked_for_found_and_drawn(tmp_path):
    table = raybrake.simulate(pulsars=40, mu_pl=8, sigma_pl=3, centre_exponent=0.5, spread_exponent=0.7, **YOUNG)
    method = {"likelihood": "calibrated", "priors": "real", "engine": "quadrature", "paper": True}
    assert "--trend age" in " ".join(raybrake.fit(table, **method).summary["warnings"])
    method |= {"trend": "age", "population": "student", "noise_prior": "learned"}
    summary = raybrake.fit(table, out=tmp_path / "f", **method).summary
    assert summary["trend"]["log_bayes_factor"] > 3
    for name, truth in (("centre_exponent", 0.5), ("spread_exponent", 0.7)):
        low, median, high = summary["trend"][name].values()
        assert abs(median - truth) < high - low < 1.1  # three standard deviations
    assert raybrake.figure(tmp_path / "f", "trend").axes[0].get_xscale() == "log"
