"""An index as a paper quotes it, with the timing noise that its formal error leaves out.

With errors σ₋ and σ₊ the likelihood is a Gaussian of that width on each side of the quoted n. A limit is a step whose
edge is as soft as its error. Both are written as sums of Gaussians that widen away from the quoted value.

The noise adds a variance to each Gaussian. Under the sample's own law that is F χ² s², as for a measured index, and the
law is the prior on χ. Under the published law it is log-normal about what `physics/expected_noise.py` gives.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.inputs.measurement_columns import INCLUDES_NOISE
from raybrake.inputs.measurements import Measurements
from raybrake.physics.expected_noise import FACTORS, SHARES, USUAL_SPAN, expected_index_noise
from raybrake.physics.units import DAY
from raybrake.probability.nodes import BETWEEN_ONLY, LONG_TERM_ONLY, Choices, Likelihood, Nodes
from raybrake.probability.priors import Priors

_CHI_CELL, _LEARNED_CHI_CELL = 4.0, 0.8  # in ln χ, where the likelihood does not depend on it, and where it does
_U_STEP, _OVERLAP = 0.25, 0.8  # the Gaussians' centres are sinh u apart, and this many spacings wide
_EDGE = 0.02  # of a limit that has no error: how soft its edge is
_LIMIT_REACH = 1e4  # in n: how far past zero a limit allows it to lie, at least
_FLOOR = 1e-3  # of the peak: below it the sum need not follow the likelihood in proportion


def _as_gaussians(shape: Callable[[Floats], Floats], finest: float, reach: float, core: float = 0.0) -> Floats:
    """Rows of weight, mean and variance whose sum follows a shape that lies at x > 0, or within `finest` of it.

    The sum will be added to a Gaussian of width `core` about zero, so it may err where that is large.
    """
    u = np.arange(-4 * _U_STEP, math.asinh(reach / finest) + _U_STEP, _U_STEP)
    mean = finest * np.sinh(u)
    sd = _OVERLAP * _U_STEP * finest * np.cosh(u)
    x = finest * np.sinh(np.linspace(u[0] - 1, u[-1], 6 * u.size))
    heights = np.exp(-0.5 * ((x[:, None] - mean) / sd) ** 2)
    scale = shape(x) + _FLOOR
    if core:
        scale += np.exp(-0.5 * (x / core) ** 2)
    weight = (
        optimize.nnls(heights / scale[:, None], shape(x) / scale, maxiter=100 * u.size)[0] * sd * math.sqrt(2 * math.pi)
    )
    return np.array([weight, mean, sd**2])[:, weight > 0]


def gaussians(n: float, minus: float, plus: float, limit: float) -> Floats:
    """Rows of weight, mean and variance. `limit` is 1 for an upper limit, and −1 for a lower one."""
    narrow, wide = min(minus, plus), max(minus, plus)
    if limit:
        edge = wide if wide > 0 else _EDGE * max(abs(n), 1.0)
        found = _as_gaussians(lambda x: special.ndtr(x / edge), 2.5 * edge, _LIMIT_REACH + 3 * abs(n) + edge)
        side = -limit
    elif narrow == wide:
        return np.array([[1.0], [n], [wide**2]])
    else:

        def excess(x: Floats) -> Floats:
            return (x > 0) * (np.exp(-0.5 * (x / wide) ** 2) - np.exp(-0.5 * (x / narrow) ** 2))

        found = np.column_stack(
            [[narrow * math.sqrt(2 * math.pi), 0.0, narrow**2], _as_gaussians(excess, narrow, 5 * wide, core=narrow)]
        )
        found[0] /= found[0].sum()
        side = 1 if plus > minus else -1
    found[1] = n + side * found[1]
    return found[:, np.argsort(found[2], kind="stable")]


def expected_noise(measurements: Measurements, span_days: str, includes_noise: str) -> Floats:
    """By the published law, given the names of those two columns. It is 0 where none is to be added, or can be."""
    span = DAY * measurements.filled(span_days, USUAL_SPAN / DAY)
    with np.errstate(all="ignore"):
        noise = expected_index_noise(measurements["nu_hz"], measurements["nudot_hz_s"], span)
    return np.where(np.isfinite(noise) & (measurements.filled(includes_noise, 0.0) == 0), noise, 0.0)


def added_noise(measurements: Measurements, choices: Choices) -> tuple[Floats, Floats]:
    """The standard deviation that noise adds to each n: its median by the published law, and its value for each unit
    of χ. At most one of the two is above 0.
    """
    expected = expected_noise(measurements, "t_obs_days", INCLUDES_NOISE) * (choices.quoted_noise != "none")
    if choices.quoted_noise != "learned":
        return expected, np.zeros(expected.size)
    spans = {"t_obs_days": measurements.filled("t_obs_days", USUAL_SPAN / DAY)}
    with np.errstate(all="ignore"):
        per_chi = (
            math.sqrt(choices.constants.n_variance_factor) * Measurements(measurements.columns | spans).index_scale
        )
    return np.zeros(expected.size), np.where(expected > 0, per_chi, 0.0)


def _nodes(quoted: Floats, expected: float, per_chi: float, priors: Priors) -> Nodes:
    """One pulsar's, from the Gaussians of its quoted errors."""
    ln_chi, step, log_prior = priors.ln_chi_cells(_LEARNED_CHI_CELL if per_chi else _CHI_CELL)
    weight, mean, variance = quoted.repeat(ln_chi.size, axis=1)
    ln_chi, log_weight = np.resize(ln_chi, weight.size), np.log(weight) + np.resize(log_prior, weight.size)
    nodes = Nodes.of_one(step, ln_chi, log_weight, mean, variance + (per_chi * np.exp(ln_chi)) ** 2)
    if expected:
        nodes = nodes.repeated(np.log(SHARES))
        nodes = nodes._replace(variance=nodes.variance + np.resize(expected * FACTORS, nodes.mean.size) ** 2)
    return nodes.in_order() if expected or per_chi else nodes


def tabulate(measurements: Measurements, choices: Choices) -> Nodes:
    minus, plus = (measurements.filled(name, measurements["n_meas_err"]) for name in ("n_err_minus", "n_err_plus"))
    limits, (expected, per_chi) = measurements.filled("n_limit", 0.0), added_noise(measurements, choices)
    pulsars = []
    for row, name in enumerate(measurements["name"]):
        if not (limits[row] or min(minus[row], plus[row]) > 0):
            raise InputError(f"{name}: the quoted likelihood needs an error above zero.")
        quoted = gaussians(measurements["n_meas"][row], minus[row], plus[row], limits[row])
        pulsars.append(_nodes(quoted, expected[row], per_chi[row], choices.priors))
    if choices.takes_both:
        is_long_term = [(kind or choices.which_index) == "long_term" for kind in measurements.get("n_kind", "")]
        kinds = (LONG_TERM_ONLY if each else BETWEEN_ONLY for each in is_long_term)
        pulsars = [each.of_kind(kind) for each, kind in zip(pulsars, kinds, strict=True)]
    return Nodes.join(pulsars)


LIKELIHOOD = Likelihood(tabulate)
