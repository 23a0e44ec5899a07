"""Weighted draws: what they are worth, and how to thin or flatten them."""

import numpy as np
from scipy import special

from raybrake.compiled import Floats


def effective_count(weights: Floats) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def evenly_among(weights: Floats, order: np.ndarray, count: int) -> np.ndarray:
    """The rows of `count` draws of equal weight, at equal steps of the cumulative weight in this order."""
    cumulative = weights[order].cumsum()
    return order[np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])]


def flattened(log_weights: Floats, fewest: float) -> Floats:
    """Normalised along the last axis, and raised to the highest power that leaves them worth the `fewest` draws."""
    powers = (0.7 ** np.arange(50)).reshape(-1, *[1] * log_weights.ndim)
    tried = special.log_softmax(powers * log_weights, axis=-1)
    is_enough = np.exp(2 * tried).sum(axis=-1, keepdims=True) < 1 / fewest
    is_enough[-1] = True
    return np.asarray(np.take_along_axis(tried, is_enough.argmax(axis=0)[None], axis=0)[0])
