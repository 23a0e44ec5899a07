"""Fit the noise of each pulsar of a table."""

import functools
import logging
from typing import NamedTuple

import numpy as np

from raybrake.cluster.runner import RayRun
from raybrake.cluster.worker import Failure
from raybrake.errors import InputError
from raybrake.inputs.measurements import Measurements
from raybrake.probability.priors import Priors
from raybrake.pulsar_noise.state_space.fit import NoiseFit, fit_noise
from raybrake.pulsar_noise.state_space.observed import observed
from raybrake.pulsar_noise.state_space.parts.user_part import UserPart
from raybrake.pulsar_noise.state_space.system import Layout
from raybrake.user_code.loading import UserCode

_WITHOUT_RAY = 50  # pulsars: so few are done before Ray would have started
log = logging.getLogger(__name__)


class Fitted(NamedTuple):
    """The pulsars that are kept, the fits of those that have residuals, and the reason for each that is not kept."""

    measurements: Measurements
    fits: list[NoiseFit]
    failures: dict[str, str]
    priors: Priors
    part: UserCode | None

    def of(self, measurements: Measurements) -> "Fitted":
        """For some of its pulsars."""
        fits = dict(zip(self.measurements["name"][self.measurements.has_residuals], self.fits, strict=True))
        return self._replace(
            measurements=measurements, fits=[fits[name] for name in measurements["name"] if name in fits]
        )


def fit_each(
    measurements: Measurements, priors: Priors, run: RayRun, part: UserCode | None = None, seed: int = 0
) -> Fitted:
    """Fit the noise of each pulsar that has residuals. One whose fit fails is left out."""
    if measurements.residuals is None:
        raise InputError("The spectral likelihood needs residuals: read the table with residuals=True.")
    timed = measurements.take(measurements.has_residuals)
    pulsars = observed(timed, part)
    if part is not None and pulsars:
        UserPart(part, pulsars[0], priors, Layout(pulsars[0].t))  # so that a mistake is met before any work
    results = run.each_pulsar(
        functools.partial(fit_noise, priors=priors, seed=seed),
        pulsars,
        name="noise",
        labels=timed["name"],
        local_up_to=_WITHOUT_RAY,
        settings=priors.of_the_noise | {"seed": seed},
    )
    named = zip(timed["name"], results, strict=True)
    failures = {name: result.reason for name, result in named if isinstance(result, Failure)}
    if len(failures) == len(measurements):
        raise InputError("{}: {}.".format(*next(iter(failures.items()))))
    for name, reason in failures.items():
        log.warning("The noise of %s was not fitted: %s.", name, reason)
    kept = measurements.take(np.array([name not in failures for name in measurements["name"]]))
    return Fitted(kept, [result for result in results if not isinstance(result, Failure)], failures, priors, part)
