"""Errors that neighbouring values of a spin series share, as they do when they were fitted to overlapping TOAs.

In units of the stated errors they are a state that forgets its past within a few epochs. ν and ν̇ each have their own.
"""

import numpy as np

from raybrake.pulsar_noise.state_space.observed import Observed
from raybrake.pulsar_noise.state_space.part import Draws, Parameter, Part
from raybrake.pulsar_noise.state_space.system import NU, NUDOT, Layout, Variances

_MEMORY = 2.0  # in mean gaps between epochs


class SharedErrors:
    def __init__(self, pulsar: Observed, layout: Layout) -> None:
        decay = np.exp(-np.diff(pulsar.t, prepend=-np.inf) * pulsar.visits / (_MEMORY * pulsar.span))
        self._sources = []
        for order in {NU, NUDOT} & set(pulsar.epochs.order.tolist()):
            state = layout.add_state(decay, pulsar.residuals.error * (pulsar.epochs.order == order))
            self._sources.append(layout.add_source([state], (1 - decay**2)[:, None, None]))
        size = Parameter.log_uniform("size", 0.2, 100.0)  # stated errors can be far too small
        self.parts = [Part("shared_errors", (size,), 0.5)] if self._sources else []

    def fill(self, own: Draws, out: Variances) -> None:
        out.sources[self._sources] = own.present * np.exp(2 * own.values)
