"""Which pulsars to time, and how often, for a given number of observations."""

import numpy as np

from raybrake.compiled import Floats, Ints

NOT_TIMED = -1


def propose(gains: Floats, costs: Ints, budget: int) -> Ints:
    """The option that each pulsar gets, or NOT_TIMED. `gains` and `costs` are shaped (option, pulsar).

    Shares of a variance do not add, but the information g/(1 − g) nearly does. Each step takes the change that adds
    most of it for each observation.
    """
    information = gains / (1 - np.minimum(gains, 0.99))
    chosen, has, spent = np.full(gains.shape[1], NOT_TIMED), np.zeros(gains.shape[1]), np.zeros(gains.shape[1], int)
    while True:
        extra = costs - spent
        worth = np.where((extra > 0) & (extra <= budget - spent.sum()), (information - has) / np.maximum(extra, 1), 0.0)
        option, pulsar = np.unravel_index(worth.argmax(), worth.shape)
        if not worth[option, pulsar] > 0:
            return chosen
        chosen[pulsar], has[pulsar], spent[pulsar] = option, information[option, pulsar], costs[option, pulsar]
