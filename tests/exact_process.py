"""The state-space model as a dense Gaussian process, in 80-digit arithmetic. It shares only variances with the filter.

Noise that is integrated k times has a generalised covariance, which holds once a cubic is free.
"""

from decimal import Decimal, localcontext
from math import factorial

import numpy as np

exact = np.vectorize(lambda x: Decimal(float(x)), otypes=[object])


def _tail(x, terms):
    """exp(−x), less the first terms of its series."""
    return (-x).exp() - sum((-x) ** i / factorial(i) if i else 1 for i in range(terms))


def _integrated_covariance(lag, rate, times):
    """That of white noise that fades at this rate, integrated so many times over the lag."""
    sign = -1 if lag < 0 and times % 2 else 1
    if rate == 0:
        return -sign * abs(lag) ** (times + 1) / (2 * factorial(times + 1))
    return sign * (-1) ** times * _tail(rate * abs(lag), times) / (2 * rate ** (times + 1))


def _factor(rate, derivative, order):
    return (-rate) ** (derivative - order) if derivative > order else 1


def red(t, derivatives, order, rate):
    found = np.empty((t.size, t.size), object)
    for i, j in zip(*np.tril_indices(t.size), strict=True):
        a, b = (max(order - derivatives[each], 0) for each in (i, j))
        factors = _factor(rate, derivatives[i], order) * _factor(rate, derivatives[j], order)
        found[i, j] = found[j, i] = factors * (-1) ** b * _integrated_covariance(t[i] - t[j], rate, a + b)
    return found


def kick(t, derivatives, epoch, order, rate):
    def at(since, derivative):
        times = max(order - derivative, 0)
        if since < 0:
            return Decimal(0)
        if rate == 0:
            return Decimal(derivative <= order) * (since**times / factorial(times) if times else 1)
        return _factor(rate, derivative, order) * _tail(rate * since, times) / (-rate) ** times

    return np.array([at(each - epoch, own) for each, own in zip(t, derivatives, strict=True)])


def line(t, derivatives, omega, coherence):
    """Amplitudes that hold over each gap, summed gap by gap."""
    memory, total = np.exp(-abs(t[:, None] - t) / coherence), 0
    for phase in (1, 1j):
        once, twice = (phase * np.exp(1j * omega * t) / (1j * omega) ** k for k in (1, 2))
        response = np.zeros((t.size, t.size))
        for i, derivative in enumerate(derivatives):
            in_nu = np.diff(once[: i + 1])
            in_phase = np.diff(twice[: i + 1]) - once[:i] * np.diff(t[: i + 1]) + in_nu * (t[i] - t[1 : i + 1])
            if derivative < 2:
                response[i, :i] = (in_nu if derivative else in_phase).real
            else:
                response[i, i] = (once[i] * (1j * omega) ** (derivative - 1)).real
        total = total + exact(response) @ exact(memory) @ exact(response.T)
    return total


def _eliminated(matrix, count):
    """ln |det| of its first rows and columns, and what is left of the others."""
    log_det = 0
    for k in range(count):
        row = k + int(np.argmax([abs(each) for each in matrix[k:count, k]]))
        matrix[[k, row]] = matrix[[row, k]]
        log_det += abs(matrix[k, k]).ln()
        matrix[k + 1 :] -= np.outer(matrix[k + 1 :, k] / matrix[k, k], matrix[k])
    return log_det, matrix[count:, count:]


def solve(covariance, columns, y):
    """The last row is the wanted quantity. `columns` are flat. It returns ln L, and its mean and variance."""
    n, m = len(y) - 1, columns.shape[1]
    zeros = np.full((m, m + 2), Decimal(0))
    top = np.column_stack([covariance[:n, :n], columns[:n], covariance[:n, n], y[:n]])
    middle = np.column_stack([columns[:n].T, zeros[:, :m], columns[n], zeros[:, 0]])
    wanted = [*covariance[n, :n], *columns[n], covariance[n, n], y[n]]
    data = [*y[:n], *zeros[0, :m], y[n], Decimal(0)]
    log_det, left = _eliminated(np.vstack([top, middle, wanted, data]), n + m)
    return float((left[1, 1] - log_det) / 2), float(-left[0, 1]), float(left[0, 0])


def precisely(function):
    def wrapped(*arguments, **named):
        with localcontext(prec=80):
            return function(*arguments, **named)

    return wrapped
