import numpy as np
import pytest
from scipy import stats

import raybrake
from raybrake.population.fit_model import Model
from raybrake.population.settings import Method
from raybrake.probability.priors import PRESETS
from tests.helpers import tabulate


@pytest.mark.parametrize("likelihood", ["calibrated", "toa", "spectral", "quoted"])
def test_noise_too_faint_to_see_is_weighed_by_its_prior_once(likelihood):
    table = raybrake.simulate(pulsars=1, toas=40, log10_sigma2_min=-80, log10_sigma2_max=-80)
    nodes = tabulate(table, Model(Method(likelihood=likelihood), PRESETS["real"]))
    ln_chi, cell = np.unique(nodes.ln_chi, return_inverse=True)
    log_mass = np.log(np.bincount(cell, np.exp(nodes.log_weight - nodes.log_weight.max())) + 1e-300)
    log10_chi = ln_chi / np.log(10)
    is_faint = (log10_chi > -28) & (log10_chi < -24.5)
    log_prior = stats.norm.logpdf(log10_chi[is_faint], -19.5, 2)
    assert np.ptp(log_prior) > 2
    assert np.ptp(log_mass[is_faint] - log_prior) < 0.1
