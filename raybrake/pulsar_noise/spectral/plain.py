"""One pulsar's noise model as a plain function from parameters to ln L, for any sampler.

    y = X θ + F a + e W^½ z,        a ~ N(0, Φ(parameters)),        z ~ N(0, 1).

θ, a and z are marginalised by one QR factorisation, with none of the short cuts that `fit_noise` takes.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import linalg

from raybrake.errors import InputError
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.spectral.noise_sum import part_variances
from raybrake.pulsar_noise.spectral.observed import Observed
from raybrake.pulsar_noise.spectral.posterior import NoisePosterior
from raybrake.pulsar_noise.spectral.targets import NUDDOT

LN_EFAC = "ln_efac"
_AS_FLAT = 1e8  # times the data: the prior that stands for a flat one on a term of the design


class GivenNoise(NamedTuple):
    """ln L with n marginalised under a flat prior, and the Gaussian in n between glitches that it leaves."""

    log_likelihood: float
    n: float
    n_sd: float


class NoiseModel:
    """Call it with a dict of parameters, for ln L less a constant. If the dict has no "n", that is marginalised.

    `best` holds the most probable value of each parameter. The glitches, the
    choice of parts, the weights of backends and outliers, and any fast red noise are held as `noise` settles them.
    """

    def __init__(self, pulsar: Observed, priors: Priors, posterior: NoisePosterior) -> None:
        best, ln_e = posterior.best.values, float(posterior.best.ln_e[0])
        self._noise = posterior.noise(pulsar, priors)
        self._priors, self._to_index = priors, pulsar.nu / posterior.spin.nudot**2
        self._names = {
            name: [f"{name}.{each.name}" for each in part.parameters] for name, part in self._noise.parts.items()
        }
        self.best = {LN_EFAC: ln_e}
        for name, values in best.items():
            self.best |= zip(self._names[name], values[0].tolist(), strict=True)
        design, whitener = self._noise.projection.design, self._noise.projection.whitener
        self._y = whitener.whiten(design.y[None])[0]
        self._terms = whitener.whiten(design.columns)
        self._curves = whitener.whiten(self._noise.curves(pulsar.epochs))
        flat = _AS_FLAT * (1 + np.linalg.norm(self._y)) / (np.linalg.norm(self._terms, axis=1) + 1e-100)
        self._term_sd, self._is_flat = np.minimum(design.prior_sd, flat), np.isinf(design.prior_sd)
        self._effects = np.append(design.effects[NUDDOT], np.zeros(len(self._curves)))
        for name, part in self._noise.parts.items():
            if part.curves is not None and part.is_secular:
                self._effects[len(self._terms) :][self._noise.columns[name]] = design.targets.of(part.curves)[NUDDOT]

    def _values(self, parameters: Mapping[str, float]) -> dict[str, np.ndarray]:
        if parameters.keys() - {"n"} != self.best.keys():
            raise InputError(f"The parameters are {', '.join(self.best)}, and perhaps n.")
        return {name: np.array([[parameters[key] for key in keys]], float) for name, keys in self._names.items()}

    def given(self, parameters: Mapping[str, float]) -> GivenNoise:
        variances = part_variances(self._noise.parts, self._values(parameters), self._noise.stage.sinusoids)[0]
        e = math.exp(parameters[LN_EFAC])
        prior_sd = np.append(self._term_sd * np.where(self._is_flat, 1.0, e), np.sqrt(variances))
        columns = np.vstack([self._terms, self._curves]).T * prior_sd / e
        count = prior_sd.size  # each amplitude's unit prior is one more datum
        stacked = np.block([[columns, self._y[:, None] / e], [np.eye(count, count + 1)]])
        root = linalg.qr(stacked, mode="r")[0][: count + 1]
        log_likelihood = -self._y.size * math.log(e) - np.log(abs(root.diagonal()[:-1])).sum() - root[-1, -1] ** 2 / 2
        at_held_e = self._noise.absolute(self._values(parameters), 2 * self._noise.stage.ln_e - parameters[LN_EFAC])
        log_likelihood -= (self._noise.strains(at_held_e) ** 2).sum() / 2
        effects = linalg.solve_triangular(root[:-1, :-1], self._effects * prior_sd, trans="T")
        nuddot = self._noise.projection.design.offsets[NUDDOT] + effects @ root[:-1, -1]
        return GivenNoise(float(log_likelihood), nuddot * self._to_index, math.hypot(*effects) * self._to_index)

    def __call__(self, parameters: Mapping[str, float]) -> float:
        log_likelihood, n, sd = self.given(parameters)
        if "n" not in parameters:
            return log_likelihood
        return log_likelihood - ((parameters["n"] - n) / sd) ** 2 / 2 - math.log(sd * math.sqrt(2 * math.pi))

    def log_prior(self, parameters: Mapping[str, float]) -> float:
        """That of `noise`, less a constant. It is flat in n."""
        flat = np.hstack(list(self._values(parameters).values()))[0]
        flat[self._noise.following] -= flat[0]
        total = -((parameters[LN_EFAC] / self._priors.ln_white_sd) ** 2) / 2
        for value, prior in zip(flat, self._noise.parameters, strict=True):
            total -= ((value - prior.mean) / prior.sd) ** 2 / 2 if prior.low <= value <= prior.high else math.inf
        return float(total)
