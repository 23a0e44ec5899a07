"""The manual's examples of a user's own code, from outside the package."""

import json
import shutil
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest
from scipy import stats

import raybrake
from analysis.generators import independent
from raybrake.physics.curves import Epochs, waves
from raybrake.pulsar_noise.state_space.parts.user_part import _with_derivatives
from raybrake.user_code.loading import load_code
from tests.helpers import ROOT, assert_probabilities
from tests.single_pulsars import with_added

EXAMPLES = ROOT / "examples"


@pytest.mark.parametrize("name", ["with_field.py", "understated.py", "one_gaussian.stan", "bare.py", "half_year.py"])
def test_the_manual_shows_or_links_each_example(name):
    page = (ROOT / "docs" / "extending.md").read_text()
    assert (EXAMPLES / name).read_text() in page or f"(../examples/{name})" in page
    assert len((EXAMPLES / name).read_text().splitlines()) < 15


def test_a_likelihood_of_ones_own_matches_a_direct_sum(run):
    table = raybrake.simulate(pulsars=4, nudot_min=1e-12, out="t.csv")
    shutil.copy(EXAMPLES / "bare.py", "l.py")
    status, out, error = run("fit t.csv --likelihood l.py:bare --engine quadrature --priors real --out f.zarr --json")
    assert status == 0, error
    rng = np.random.default_rng(0)
    mu, sigma = rng.uniform(-150, 150, (60_000, 1)), rng.lognormal(1, 2, (60_000, 1))
    log_chi, weights = np.arange(-30, -10, 0.2), 1.0
    for n, error, scale in zip(table["n_meas"], table["n_meas_err"], table.index_scale, strict=True):
        sd = np.sqrt(sigma**2 + error**2 + 1.63 * 100**log_chi * scale**2)
        weights = weights * (stats.norm.pdf(n, mu, sd) @ stats.norm.pdf(log_chi, -19.5, 2))
    weights /= weights.sum()
    below = [weights @ (mu[:, 0] < value) for value in json.loads(out)["mu_pl"].values()]
    assert_probabilities(below, effective=1 / (weights @ weights))


def test_a_part_of_ones_own_is_found_and_shown(run):
    plain = independent.pulsar(np.random.default_rng(0), 5)
    waving = with_added(plain, 1e-3 * np.sin(4 * np.pi * plain[1].t / independent.YEAR))
    independent.table([plain, waving]).write("two.csv")
    shutil.copy(EXAMPLES / "half_year.py", "p.py")
    without, with_it = json.loads(run("noise two.csv --part p.py:HalfYear --report r --json")[1])["per_pulsar"]
    assert without["log_bayes_half_year"] < 1 < 5 < with_it["log_bayes_half_year"]
    assert 3e-4 < with_it["half_year_amplitude"] < 3e-3
    assert "half_year" in Path("r/index.html").read_text()


def test_a_parts_curves_have_the_derivatives_that_a_series_needs():
    part, epochs = load_code(f"{EXAMPLES}/half_year.py:HalfYear").value(), Epochs(np.full(4, 1e7), np.arange(4))
    expected = waves(epochs, np.array([2 / independent.YEAR]))
    np.testing.assert_allclose(_with_derivatives(part, epochs, 3e4), expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("option", "text", "message"),
    [
        ("likelihood", "def f(table, chi):\n    return 0, table['n_meas'], 1\n", "Make a column"),
        ("likelihood", "def f(table, chi):\n    return 1 / 0\n", "m.py, line 2: ZeroDivisionError"),
        ("likelihood spectral --part", "def f():\n    pass\n", "subclass of raybrake.NoisePart"),
    ],
)
def test_a_mistake_is_named(run, young, tmp_path, option, text, message):
    young.write("t.csv")
    (tmp_path / "m.py").write_text(text)
    for command in ("fit t.csv", "study --pulsars 2"):
        status, _, error = run(f"{command} --{option} m.py:f --engine quadrature --out o.zarr")
        assert (status, message in error, (tmp_path / "o.zarr").exists()) == (2, True, False), error


@pytest.mark.slow
def test_the_notebook_runs(tmp_path):
    notebook = nbformat.read(EXAMPLES / "own_model.ipynb", 4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=400)
    printed = "".join(output.get("text", "") for cell in notebook.cells for output in cell.get("outputs", ()))
    assert "1.0 The fit's intervals can be trusted" in printed
    assert "2.0 The fit's intervals cannot be trusted" in printed
    assert (tmp_path / "pp.png").exists()
