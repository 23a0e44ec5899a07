"""Ten pulsars with Gaussian errors and next to no spread, for which μ is a weighted mean."""

import numpy as np
import pytest

import raybrake
from raybrake.forecasts.population import Prospects
from raybrake.population.fit_model import Model
from raybrake.population.settings import Method
from raybrake.probability.priors import PRESETS
from raybrake.pulsar_noise.indices import NodeSet, NoiseNodes
from raybrake.pulsar_noise.state_space.outlook import Outlook

TRIALS = 40


def measured(n, variance):
    nodes = NoiseNodes(
        *np.array([[-45.0], [5.0], [0.0]]),
        np.full((1, 2), n),
        np.full((1, 2), variance),
        np.zeros(1),
    )
    return NodeSet(nodes, 0.5, 1.0, False)


def test_widths_and_gains_are_those_of_a_weighted_mean():
    rng, added = np.random.default_rng(0), np.array([10.0, *[1.0] * 9])  # precision, to today's 1 for each
    mu = rng.normal(3, 10**-0.5, TRIALS)
    outlooks = []
    for more in added:
        later = (3 + more * rng.normal(mu, more**-0.5)) / (1 + more)
        outlooks.append(Outlook(measured(3, 1), [[measured(n, 1 / (1 + more)) for n in later]], [1], np.zeros(1)))
    priors = PRESETS["real"].model_copy(update={"ln_sigma_mean": -5, "ln_sigma_sd": 0.1})
    prospects = Prospects(Model(Method(likelihood="spectral"), priors), raybrake.simulate(pulsars=10), outlooks, None)
    for rows in ([], [0], range(10)):
        found = np.median([prospects.widths(dict.fromkeys(rows, 0), trial)[0] for trial in range(TRIALS)])
        assert found == pytest.approx(3.29 / (10 + added[list(rows)].sum()) ** 0.5, rel=0.06)  # from 1,000 draws
    gains = prospects.gains(0, TRIALS)
    assert gains[0] == pytest.approx(10 / 20, rel=0.5)  # a mean of 40 squares errs by 22%
    assert gains[1:].mean() == pytest.approx(1 / 11, rel=0.2)
