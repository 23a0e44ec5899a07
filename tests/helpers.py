"""What several tests share."""

import socket
import subprocess
from pathlib import Path

import mpmath
import numpy as np
import pytest
import xarray as xr

from analysis.hosts import RAYBRAKE
from raybrake.population.fit_model import Model
from raybrake.population.infer import infer
from raybrake.population.settings import Method
from raybrake.probability.priors import PRESETS

ROOT = Path(__file__).parents[1]
DATA = ROOT.parent / "shared" / "data"
WRONG = DATA / "wrong-by-default"
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the reference data are not beside this clone")


def command(*words, **options):
    return subprocess.run([*RAYBRAKE, *map(str, words)], capture_output=True, text=True, timeout=400, **options)


def tabulate(table, model):
    return model.likelihood.tabulate(table, model.choices)


def posterior(table, priors="standard", keep_draws=False, **method):
    model = Model(Method(**method), PRESETS.get(priors, priors))
    return infer(table, tabulate(table, model), model, np.random.default_rng(1), keep_draws=keep_draws).posterior


def assert_same_numbers(first, second):
    stores = (xr.open_zarr(each, chunks=None).drop_vars("cpu_seconds", errors="ignore") for each in (first, second))
    xr.testing.assert_equal(*stores)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def exact_step(step, damping, diffusion):
    """Φ and Q from the eigenvectors of A, in many digits. The dampings must be distinct."""
    rates = [-mpmath.mpf(rate) for rate in damping]
    vectors = mpmath.eye(4)
    for j in range(4):
        for i in range(j - 1, -1, -1):
            vectors[i, j] = vectors[i + 1, j] / (rates[j] - rates[i])
    inverse = vectors**-1
    spread = inverse * mpmath.diag(diffusion) * inverse.T
    for i in range(4):
        for j in range(4):
            total = rates[i] + rates[j]
            spread[i, j] *= mpmath.expm1(total * step) / total if total else step
    return vectors * mpmath.diag([mpmath.exp(rate * step) for rate in rates]) * inverse, vectors * spread * vectors.T


def interval(row, name="n"):
    return tuple(row[f"{name}_{point}"] for point in ("q05", "median", "q95"))


def assert_probabilities(found, effective, sigmas=4.0):
    """That these are 0.05, 0.5 and 0.95, to within the binomial errors of so many independent draws."""
    levels = np.array([0.05, 0.5, 0.95])
    assert (abs(np.asarray(found) - levels) < sigmas * np.sqrt(levels * (1 - levels) / effective)).all(), found
