"""Each move, on its own, must leave the posterior as it is. Each test lists a small posterior in full."""

import dataclasses
import itertools

import numpy as np
import pytest
from scipy import special, stats

import raybrake
from analysis.generators import ONE_POWER_LAW
from raybrake.pulsar_noise.state_space import line_search, simulate
from raybrake.pulsar_noise.state_space.converge import sample
from raybrake.pulsar_noise.state_space.fit import fit_noise
from raybrake.pulsar_noise.state_space.model import Model, batches
from raybrake.pulsar_noise.state_space.moves import parameters
from raybrake.pulsar_noise.state_space.moves.chains import Chains
from raybrake.pulsar_noise.state_space.moves.glitches import (
    log_bayes_factors,
    move_glitch,
    redraw_small_glitches,
    resize_glitch,
)
from raybrake.pulsar_noise.state_space.moves.outliers import move_outliers
from raybrake.pulsar_noise.state_space.moves.spectrum import SpectrumMove
from raybrake.pulsar_noise.state_space.observed import observed
from raybrake.pulsar_noise.state_space.part import Draws
from raybrake.pulsar_noise.state_space.parts import red, white
from raybrake.pulsar_noise.state_space.start import with_quieter_red_noise
from raybrake.pulsar_noise.state_space.warm_up import WarmUp
from tests import made_up
from tests.helpers import DATA, needs_data
from tests.made_up import PRIORS

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the log of a zero prior


def with_added(pulsar, seconds):
    return dataclasses.replace(
        pulsar, residuals=pulsar.residuals._replace(residual=pulsar.residuals.residual - seconds)
    )


def quiet_draws(model, count):
    draws = model.plain_draws(count)
    draws.values[red.LN_CHI] = np.log(3e-22)
    return draws


def assert_stays(model, states, log_prior, move, features, moves=3, chains=1600):
    """Chains that start from the posterior must still be in it after some moves, and many must have moved."""
    rng = np.random.default_rng(0)
    weights = special.softmax(model.evaluate_all(states).log_likelihood + log_prior)
    before, after = states.take(rng.choice(weights.size, chains, p=weights)), []
    for batch in batches(before):
        own = Chains(model, batch, rng)
        for _ in range(moves):
            move(own)
        after.append(own.draws)
    after, expected = features(Draws.join(after)), features(states) @ weights
    error = np.sqrt(
        ((features(states) - expected[:, None]) ** 2 @ weights)
        * (1 / chains + weights @ weights * (states.values.std(axis=1).any()))
    )
    assert (after != features(before)).any(axis=0).mean() > 0.3
    assert (abs(after.mean(axis=1) - expected) < 3.5 * error + 2 / chains).all()


@pytest.mark.parametrize(
    ("move", "has_glitch"),
    [(move_glitch, False), (move_glitch, True), (resize_glitch, True), (redraw_small_glitches, True)],
)
def test_the_moves_of_the_glitches(move, has_glitch):
    pulsar = made_up.pulsar(count=14, has_glitch=has_glitch)
    pulsar = with_added(pulsar, 1e-10 * np.maximum(pulsar.t - pulsar.t[4], 0))
    pulsar = dataclasses.replace(pulsar, no_glitch=((pulsar.t[0], pulsar.t[2]), (pulsar.t[7], pulsar.t[-1])))
    if has_glitch:
        listed = pulsar.model.glitches[0]._replace(nu_step=0.0, recoveries=())
        pulsar = dataclasses.replace(pulsar, model=pulsar.model._replace(glitches=(listed,)))
    model = Model(pulsar, PRIORS.model_copy(update={"glitch_rate": 3, "log10_glitch_max": -10.4}))
    levels = np.array(list(itertools.product(range(3), repeat=5))).T
    levels = levels[:, levels[-1] >= has_glitch]
    states = quiet_draws(model, levels.shape[1])
    states.glitches[3:8] = levels
    number = [part.name for part in model.parts].index("relaxation")
    states.present[number], states.values[model.rows_of(number)] = (
        True,
        [[1.0], [17.0]],
    )  # which the proposal leaves out
    unlisted, gaps = (levels > 0)[: 5 - has_glitch], np.diff(pulsar.t)[2 : 7 - has_glitch, None]
    rate, count = stats.gamma(0.5, scale=3 / 0.5 / made_up.YEAR), unlisted.sum(axis=0)
    rates = rate.ppf((np.arange(20_000) + 0.5) / 20_000)[:, None]
    of_count = np.log(np.mean(rates**count * np.exp(-rates * pulsar.span), axis=0))
    log_prior = of_count + np.log(np.where(unlisted, gaps / 2, 1)).sum(axis=0)

    def features(draws):
        return np.vstack([draws.glitches[3:8] == k for k in (1, 2)]) * 1.0

    assert_stays(model, states, log_prior, move, features, moves=12)


def test_a_glitchs_bayes_factor_is_its_gain_in_likelihood():
    pulsar = made_up.pulsar(count=30)
    model = Model(with_added(pulsar, 1e-9 * np.maximum(pulsar.t, 0)), PRIORS)
    draws = quiet_draws(model, 8)
    without, quick = model.evaluate(draws).log_likelihood, log_bayes_factors(model)
    gaps, levels = np.arange(3, 27, 3), np.array([1, 2, 3, 4, 5, 6, 8, 11])
    draws.glitches[gaps, np.arange(8)] = levels
    assert quick[gaps, levels - 1, 0] == pytest.approx(model.evaluate(draws).log_likelihood - without, abs=1e-3)


def test_outliers_have_the_tails_of_a_cauchy_distribution():
    misses, prior = np.geomspace(10, 1e8, 500)[:, None], Model(made_up.pulsar(), PRIORS).white.outlier_prior
    ratios = stats.norm.pdf(misses, 0, white.OUTLIER_SCALES) @ prior / stats.cauchy.pdf(misses[:, 0])
    assert ratios.mean() == pytest.approx(PRIORS.outlier_share, rel=0.03)
    assert ratios.min() > 0.3 * ratios.max()  # the scales are far apart, so there is a ripple


def test_the_move_of_the_outliers():
    pulsar = made_up.pulsar("bands", 32)
    model = Model(
        with_added(pulsar, 3e-4 * np.isin(np.arange(32), (12, 14, 17))),
        PRIORS.model_copy(update={"outlier_share": 0.4}),
    )
    sites = (0, 0, 0, 1), (12, 14, 17, 12)
    model.white.may_be_outlier[:] = False
    model.white.may_be_outlier[sites] = True
    levels = np.array(list(itertools.product(range(5), repeat=4))).T  # the higher ones have no weight
    states = quiet_draws(model, levels.shape[1])
    states.outliers[sites] = levels
    log_prior = np.log(model.white.outlier_prior)[levels].sum(axis=0)
    assert_stays(
        model,
        states,
        log_prior,
        move_outliers,
        lambda draws: np.vstack([draws.outliers[sites] == k for k in (1, 2)]) * 1.0,
    )


CUT_SHORT = {"log_chi_sd": 3, "chi_min": 1e-21, "chi_max": 1e-20, "slope_min": 5.5, "efac_min": 1}


@pytest.mark.parametrize("bounds", [{}, CUT_SHORT], ids=["wide bounds", "bounds that cut the priors"])
@pytest.mark.parametrize("kind", [parameters.STEP, parameters.LEAP, parameters.BIRTH, "spectrum"])
def test_the_moves_of_the_parameters(monkeypatch, kind, bounds):
    """Many draws of the prior, weighted by their likelihood, stand for the whole posterior."""
    monkeypatch.setattr(parameters, "_TURNS", (kind,))
    pulsar, rng = made_up.pulsar(count=14), np.random.default_rng(1)
    priors = PRIORS.model_copy(update={"log_chi_mean": -20.5, "log_chi_sd": 0.7, "p_switching": 0.4, "p_recovery": 0.4})
    model = Model(with_added(pulsar, 4e-4 * np.sin(9 * pulsar.t / pulsar.span)), priors.model_copy(update=bounds))
    states = model.plain_draws(40_000)._replace(values=model.values_from_prior(rng, 40_000))
    states.present[:] = rng.random(states.present.shape) < [[part.probability] for part in model.parts]
    past, is_possible = states.take(np.arange(100)), [part.probability > 0 for part in model.parts]
    past.values[red.LN_CHI] -= 1  # a poor tuning must do no harm

    def features(draws):
        middles = np.median(states.values, axis=1, keepdims=True)
        is_high = (draws.values > middles) & draws.present.repeat(np.diff(model.first), axis=0)
        return np.vstack([draws.present[is_possible], is_high]) * 1.0

    def move(chains):
        if kind != "spectrum":
            return parameters.ParameterMove(chains, past, whittle)(12)
        for _ in range(6):
            SpectrumMove(chains, near, whittle)()

    near = states.take(rng.choice(40_000, 100, p=special.softmax(model.evaluate_all(states).log_likelihood)))
    near.values[red.LN_CHI] += 0.3
    whittle = Chains(model, near.take(np.arange(8)), rng).whittle(near)
    assert_stays(model, states, 0.0, move, features, moves=1)


@pytest.mark.parametrize("kind", ["toas", "series"])
def test_whittles_likelihood_learns_what_the_filter_says_of_other_spectra(kind):
    pulsar, rng = made_up.pulsar(kind, count=150), np.random.default_rng(0)
    walk = rng.normal(size=150).cumsum() * pulsar.residuals.error.mean()
    model = Model(with_added(pulsar, walk.cumsum() if kind == "toas" else walk), PRIORS)
    past = sample(model, rng).draws
    chains = Chains(model, past.take(np.full(8, -1)), rng)
    for _ in range(3):
        move = SpectrumMove(chains, past, chains.whittle(past))
        for _ in range(10):
            move()
    before, after, gain = (np.hstack(each) for each in zip(*list(chains.comparisons)[-10:], strict=True))
    expected = move.whittle.modes @ np.log(before / after) + move.whittle.power @ (1 / before - 1 / after)
    assert (gain - expected).std() < 0.3 * gain.std()


def test_no_chain_falls_far_below_the_others_where_chi_has_narrow_bounds():
    pulsar = made_up.pulsar(count=60)
    priors = PRIORS.model_copy(update={"log_chi_sd": 5, "chi_min": 3e-23, "chi_max": 1e-17})
    model = Model(with_added(pulsar, 1e-3 * np.random.default_rng(0).normal(size=60).cumsum().cumsum()), priors)
    for seed in range(4):
        log_likelihood = model.evaluate_all(sample(model, np.random.default_rng(seed)).draws).log_likelihood
        assert log_likelihood.min() > np.median(log_likelihood) - 50


def test_a_climb_after_the_warm_up_is_not_kept(monkeypatch):
    whole_run = WarmUp.run

    def cut_short(warm_up):
        monkeypatch.setattr(WarmUp, "run", whole_run)
        warm_up.chains.put(with_quieter_red_noise(model, warm_up.chains.draws, 8.0))
        warm_up.highest = warm_up.chains.score.max()

    monkeypatch.setattr(WarmUp, "run", cut_short)
    rng = np.random.default_rng(0)
    model = Model(with_added(made_up.pulsar(count=60), 1e-3 * rng.normal(size=60).cumsum().cumsum()), PRIORS)
    log_likelihood = model.evaluate_all(sample(model, rng).draws).log_likelihood
    assert log_likelihood.min() > np.median(log_likelihood) - 50


def test_draws_of_the_posterior_have_the_filters_gaussian():
    model, rng = Model(made_up.pulsar("joined", 30, has_glitch=True), PRIORS), np.random.default_rng(0)
    draws = quiet_draws(model, 8)
    draws.values[:2], draws.present[:] = [[np.log(1e-19)], [7.0]], [[part.probability > 0] for part in model.parts]
    _, mean, variance = model.evaluate(draws)
    data = model.data[:, 0]
    drawn = np.array(
        [simulate.data_of(model, each) for _ in range(60) for each in simulate.from_posterior(model, data, rng)]
    )
    assert abs(drawn[:, :-1] - data[:-1]).max(axis=(0, 2)) / model.pulsar.residuals.error == pytest.approx(0, abs=0.01)
    z = (drawn[:, -1] + model.design.offset - mean) / variance**0.5
    assert (z.mean(), z.std()) == pytest.approx((0, 1), abs=0.1)  # three standard errors of the second


@pytest.mark.parametrize(
    ("cycles", "seconds", "harmonic"),
    [(2.6, 0.05, 0.1), (3.4, 30.0, 0.1), (11.3, 1.0, 0.1), (2.1, 30.0, 0.02), (3.3, 1.0, 0.6)],
)
def test_a_trial_finds_a_line_that_would_pass_for_red_noise(cycles, seconds, harmonic):
    pulsar = made_up.pulsar(count=90)
    turn = 2 * np.pi * cycles * pulsar.t / pulsar.span
    fit = fit_noise(with_added(pulsar, seconds * (np.sin(turn) + harmonic * np.cos(2 * turn))), PRIORS)
    assert fit.facts["period_days"] * 86400 == pytest.approx(pulsar.span / cycles, rel=0.01)
    assert fit.log_bayes["periodic"] > 5


def test_a_lines_bayes_factor_is_that_of_four_more_columns():
    """With no red noise, that is plain least squares."""
    pulsar = made_up.pulsar(count=40)
    period = pulsar.span / 5.3
    model = Model(with_added(pulsar, 3e-4 * np.sin(2 * np.pi * pulsar.t / period)), PRIORS)
    draws = quiet_draws(model, 8)
    draws.values[red.LN_CHI] = np.log(1e-30)
    log_bayes, variances = line_search._fit(model, draws, np.array([[period]]))
    columns, white = model.system.columns[:-1], model.variances.white[:-1, 0]
    turns = 2 * np.pi * np.outer(pulsar.t, [1, 2]) / period
    line = np.hstack([np.cos(turns), np.sin(turns)]) * np.tile(variances[0, 0], 2) ** 0.5

    def log_evidence(curves):
        rows = np.vstack([curves / white[:, None] ** 0.5, np.eye(curves.shape[1])])
        data = np.pad(model.design.y / white**0.5, (0, curves.shape[1]))
        diagonal = np.linalg.qr(np.column_stack([rows, data]), mode="r").diagonal()
        return -np.log(abs(diagonal[:-1])).sum() - diagonal[-1] ** 2 / 2

    columns = columns / model.variances.precision[:, 0] ** 0.5
    expected = log_evidence(np.hstack([columns, line])) - log_evidence(columns)
    assert expected > 10
    assert log_bayes[0, 0] == pytest.approx(expected, abs=1e-3)


def test_a_seed_repeats_a_fit_exactly():
    priors = PRIORS.model_copy(update=ONE_POWER_LAW)
    first, again, other = (fit_noise(made_up.pulsar(), priors, seed).nodes.nuddot for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.slow
@needs_data
def test_no_seed_loses_an_explanation_of_a_smooth_spin_curve():
    """`damped` and a steep main law are about equally probable here, and the second has over twice the error on n."""
    (pulsar,) = observed(raybrake.measure(DATA / "cycles" / "traced" / "like-J2229+6114.par", progress=False).table)
    model = Model(pulsar, PRIORS)
    shares = [sample(model, np.random.default_rng(seed)).draws.present[red.DAMPED].mean() for seed in range(6)]
    assert shares == pytest.approx([np.median(shares)] * 6, abs=0.15)
    assert 0.2 < np.median(shares) < 0.8
