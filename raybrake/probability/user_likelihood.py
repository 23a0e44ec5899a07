"""A user's likelihood: a function of the table and a row of amplitudes χ, which gives for each pulsar and each χ

    p(data | n, χ) = exp(log_weight) · N(n; mean, variance).

The prior on χ is added here.
"""

import copy
from dataclasses import replace
from functools import partial

import numpy as np

from raybrake.errors import InputError
from raybrake.inputs.measurements import Measurements
from raybrake.physics.units import DAY
from raybrake.probability.nodes import LN_CHI_STEP, Choices, Likelihood, Nodes
from raybrake.timing.fit import fit_cubic
from raybrake.timing.toas import TOAs
from raybrake.user_code.loading import UserCode, blaming, load_code, once_per_command
from raybrake.user_code.trials import fingerprint, spread


def _tabulate(code: UserCode, measurements: Measurements, choices: Choices) -> Nodes:
    ln_chi, step, log_prior = choices.priors.ln_chi_cells(LN_CHI_STEP)
    with blaming(code.name):
        found = code.value(copy.deepcopy(measurements), np.exp(ln_chi)[None])
        if not isinstance(found, tuple | list) or len(found) != 3:
            raise InputError("a likelihood must return log_weight, mean and variance.")
        if any(np.ndim(each) == 1 for each in found):
            raise InputError("a likelihood's arrays need the axes (pulsar, χ). Make a column with [:, None].")
        log_weight, mean, variance = (np.broadcast_to(each, (len(measurements), ln_chi.size)) for each in found)
        if (is_bad := ~((log_weight < np.inf) & np.isfinite(mean + variance) & (variance > 0)).all(axis=1)).any():
            raise InputError(f"{measurements['name'][is_bad][0]} gets a NaN, or a variance that is not above zero.")
    order = np.argsort(variance, axis=1, kind="stable")
    fields = (
        np.take_along_axis(each, order, axis=1).astype(float) for each in (log_weight + log_prior, mean, variance)
    )
    return Nodes.rectangular(step, ln_chi[order], *fields)


def likelihood_fingerprint(code: UserCode, table: Measurements) -> list[float]:
    return fingerprint(lambda: code.value(copy.deepcopy(table), np.geomspace(1e-27, 1e-12, 16)[None]))


def _made_up_table(count: int = 24) -> Measurements:
    """Pulsars of all kinds, each measured from a random walk in phase."""
    t, rng = np.linspace(-1000, 1000, 30) * DAY, np.random.default_rng(0)
    spins = zip(10 ** spread(-0.5, 2, count, "nu"), -(10 ** spread(-16, -10, count, "nudot")), strict=True)
    toas = (TOAs(t, 1e-2 * rng.standard_normal(t.size).cumsum(), np.full(t.size, 1e-4), *spin) for spin in spins)
    return Measurements.from_fits([f"P{row}" for row in range(count)], list(map(fit_cubic, toas)))


@once_per_command
def load_user_likelihood(name: str) -> UserCode:
    code = load_code(name)
    return replace(code, behaviour={"made-up pulsars": likelihood_fingerprint(code, _made_up_table())})


def user_likelihood(code: UserCode) -> Likelihood:
    return Likelihood(partial(_tabulate, code))
