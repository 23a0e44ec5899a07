import numpy as np
import pytest
from scipy import special, stats

import raybrake
from tests.helpers import assert_probabilities

QUOTED = {"likelihood": "quoted", "priors": "real"}


def chosen(rng, count=25):
    errors = 10 ** rng.uniform(-0.5, 0.2, 400)
    n = rng.normal(1.5, np.hypot(1.5, errors))
    rows = np.flatnonzero(n > 2 * errors)[:count]
    return {"name": [f"P{row}" for row in rows], "n_meas": n[rows], "n_meas_err": errors[rows]}


def on_a_grid(table, chance):
    """The CDF of μ, and ln Z, by brute force."""
    mu, ln_sigma = np.linspace(-150, 150, 6001), np.linspace(-6, 6, 161)
    level = stats.norm.logpdf(ln_sigma, 1, 2) - np.log(300) + 0 * mu[:, None]
    for n, error in zip(table["n_meas"], table["n_meas_err"], strict=True):
        sd = np.hypot(np.exp(ln_sigma), error)
        log_chance = chance(mu[:, None], sd, error).clip(-400) if chance else np.inf
        level += stats.norm.logpdf(n, mu[:, None], sd) - (log_chance + np.exp(-log_chance) / 250 if chance else 0)
    weights = special.softmax(special.logsumexp(level, axis=1))
    return mu, weights.cumsum() - weights / 2, special.logsumexp(level) + np.log(0.05 * 0.075)


def softly(n, error, pulsars):
    return special.ndtr((n - 2 * error) / 0.5)


@pytest.mark.parametrize(("rule", "softness"), [("significant:2", 0.0), (softly, 0.5)])
def test_the_posterior_under_a_selection_is_that_of_brute_force(rule, softness):
    table = chosen(np.random.default_rng(0))
    mu, cdf, log_evidence = on_a_grid(
        table, lambda mu, sd, error: special.log_ndtr((mu - 2 * error) / np.hypot(sd, softness))
    )
    found = raybrake.fit(table, selection=rule, **QUOTED).summary
    assert_probabilities(np.interp(list(found["mu_pl"].values()), mu, cdf), 1000)
    ignored = raybrake.fit(table, engine="quadrature", **QUOTED).summary
    constant = ignored["log_evidence"] - on_a_grid(table, None)[2]
    assert found["log_evidence"] - constant == pytest.approx(log_evidence, abs=0.2)
    assert found["mu_pl"]["q05"] < 1.5 < ignored["mu_pl"]["q05"]


def test_a_pulsar_that_the_rule_would_not_have_chosen_is_left_out():
    table = {"name": list("ABC"), "n_meas": [3.0, 2.5, 1.0], "n_meas_err": [0.1, 0.1, 1.0]}
    assert list(raybrake.fit(table, selection="significant:2", **QUOTED).summary["left_out"]) == ["C"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"selection": "significant"}, "significant:K"),
        ({"selection": "significant:2", "engine": "stan"}, "no program for a selection"),
        ({"selection": lambda n, error, pulsars: n}, "chances from 0 to 1"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(raybrake.InputError, match=message):
        raybrake.fit(chosen(np.random.default_rng(0)), **QUOTED, **settings)


def test_a_study_chooses_the_same_pulsars_with_and_without_the_correction(ray, tmp_path):
    recipe = {"mu_pl": 0.5, "sigma_pl": 1.5, "pulsars": 6, "nudot_min": 3e-12, "log10_sigma2_max": -54}
    raybrake.study(
        selection=["none", "significant:2"], priors="real", realizations=2, out=tmp_path / "s", progress=False, **recipe
    )
    without, with_it = raybrake.open_store(tmp_path / "s")["n_meas"].values
    assert (without == with_it).all()
    assert (without > 0).all()
