"""An index as a paper quotes it. Its errors are taken on trust, as nothing here can check them.

With errors σ₋ and σ₊ the likelihood is a Gaussian of that width on each side of the quoted n. A limit is a step whose
edge is as soft as its error. Both are written as sums of Gaussians that widen away from the quoted value.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from raybrake.compiled import Floats
from raybrake.errors import InputError
from raybrake.inputs.measurements import Measurements
from raybrake.probability.nodes import BETWEEN_ONLY, LONG_TERM_ONLY, Choices, Likelihood, Nodes

_CHI_CELL = 4.0  # in ln χ, of which a quoted index says nothing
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


def tabulate(measurements: Measurements, choices: Choices) -> Nodes:
    ln_chi, step, log_prior = choices.priors.ln_chi_cells(_CHI_CELL)
    error = measurements["n_meas_err"]
    minus, plus = (
        np.where(np.isnan(own := measurements.get(name, np.nan)), error, own) for name in ("n_err_minus", "n_err_plus")
    )
    limits = np.nan_to_num(measurements.get("n_limit", 0.0))
    pulsars = []
    for name, *row in zip(measurements["name"], measurements["n_meas"], minus, plus, limits, strict=True):
        if not (row[3] or min(row[1:3]) > 0):
            raise InputError(f"{name}: the quoted likelihood needs an error above zero.")
        weight, mean, variance = gaussians(*row).repeat(ln_chi.size, axis=1)
        log_weight = np.log(weight) + np.resize(log_prior, weight.size)
        pulsars.append(Nodes.of_one(step, np.resize(ln_chi, weight.size), log_weight, mean, variance))
    if choices.takes_both:
        is_long_term = [(kind or choices.which_index) == "long_term" for kind in measurements.get("n_kind", "")]
        kinds = (LONG_TERM_ONLY if each else BETWEEN_ONLY for each in is_long_term)
        pulsars = [own.of_kind(kind) for own, kind in zip(pulsars, kinds, strict=True)]
    return Nodes.join(pulsars)


LIKELIHOOD = Likelihood(tabulate, "its quoted index, whose errors were taken on trust")
