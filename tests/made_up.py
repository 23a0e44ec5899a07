"""Small pulsars with each kind of datum, for tests of the state-space model."""

import numpy as np

from raybrake.physics.glitch import Glitch, Recovery
from raybrake.probability.priors import PRESETS
from raybrake.pulsar_noise.state_space.observed import Observed
from raybrake.timing.fit import Residuals
from raybrake.timing.model import TimingModel

DAY, YEAR = 86400.0, 365.25 * 86400
NU, NUDOT = 5.0, -1e-12
ERRORS = np.array([1e-4, 1e-10, 1e-16, 1e-22])  # of y and its derivatives
PRIORS = PRESETS["real"]


def pulsar(kind="toas", count=24, years=6.0, seed=0, has_glitch=False):
    """`bands` has two backends that observe at once, each in two bands. The residuals are white."""
    rng = np.random.default_rng(seed)
    t = years * YEAR * (np.sort(np.append([0, 1], rng.random(count - 2))) - 0.5)
    order, model = np.zeros(count, int), TimingModel.bare(count)._replace(is_barycentric=True)
    if kind == "bands":
        t = t[np.linspace(0, count - 1, count // 4).astype(int)].repeat(4) + np.resize([0.0, 1, 2, 3], count)
        backend = np.resize(np.array(["a", "b"], object), count)
        model = model._replace(frequency=np.resize([700.0, 1300, 800, 1500], count), backend=backend)
    elif kind != "toas":
        order = np.resize({"nu": [1], "series": [1, 2], "with_f2": [1, 2, 3], "joined": [0, 0, 1, 0, 2]}[kind], count)
        model = model._replace(order=order)
    if has_glitch:
        recoveries = Recovery(1e-9, 60 * DAY), Recovery(1e-9, 500 * DAY)
        model = model._replace(glitches=(Glitch(t[count // 2] - 5 * DAY, 0, 1e-7, -1e-15, 1e-24, recoveries),))
    errors = ERRORS[order] * rng.uniform(0.7, 1.4, count)
    return Observed(NU, NUDOT, 3 * NUDOT**2 / NU, Residuals(t, rng.normal(0, errors), errors), model)
