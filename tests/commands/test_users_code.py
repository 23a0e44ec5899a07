"""A user's code never gets a stale result, spoils no other, and works however it is spelt."""

import functools
import json
import sys
import types
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import raybrake
from analysis.generators import independent
from raybrake.user_code.trials import is_same_code

QUICK = {"draws": 100, "chains": 2}
QUOTED = QUICK | {"likelihood": "quoted", "priors": "real"}
TABLE = {"name": list("ABCDEF"), "n": [1.0, 1.1, 0.9, 3.0, 3.1, 2.9], "dn": [0.1] * 6}
NOTEBOOK = """
import numpy as np, raybrake
from scipy import stats
SHIFT = 0.0
def helper(x): return x
class Base(raybrake.PopulationModel):
    def width(self): return 1.0
class Model(Base):
    factor = 1.0
    priors = {"a": stats.rv_histogram(([1, 1], [0, 3, 6]), density=False)()}
    def gaussians(self, theta, pulsars):
        return [raybrake.Gaussian(1.0, helper(self.factor * theta["a"]) + SHIFT, self.width())]
def survey(rng):
    centre = helper(Model.factor * Model.priors["a"].median()) + SHIFT
    return {"name": list("ABC"), "n": rng.normal(centre, Model().width(), 3), "dn": 0.1}, {"mu_pl": 3.0}
"""
EDITS = [
    "SHIFT = 0.01",
    "Model.factor = 2.0",
    "def helper(x): return 2 * x",
    "Base.width = lambda self: 2.0",
    "Model.priors['a'] = stats.rv_histogram(([1, 3], [0, 3, 6]), density=False)()",
]


def notebook(text=NOTEBOOK):
    exec(text, cells := {"__name__": "__main__"})
    return cells


def model_with(gaussians, derived=None, **priors):
    methods = {"gaussians": lambda _, *given: gaussians(*given)} | (
        {"derived": lambda _, x: derived(x)} if derived else {}
    )
    return type("Model", (raybrake.PopulationModel,), {"priors": priors or {"a": stats.norm(2, 2)}, **methods})


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_in_a_notebook_is_noticed(ray, tmp_path, edit):
    def fit(cells):
        return raybrake.fit(TABLE, population=cells["Model"], out=tmp_path / "f", **QUOTED).summary

    def study(cells):
        spec = {"likelihood": "quoted", "engine": "quadrature", "realizations": 1, "progress": False}
        return raybrake.study(simulator=cells["survey"], out=tmp_path / "s", **spec)

    for command in (fit, study):
        first = command(notebook())
        cells = notebook()
        assert command(cells) == first
        exec(edit, cells)
        with pytest.raises(raybrake.InputError, match="another spec"):
            command(cells)


def test_unchanged_code_is_the_same_on_a_processor_that_rounds_otherwise():
    here = {"name": "f", "text": "def f(): ...", "behaviour": {"trial": [1.0, 2.0]}}
    there = {"name": "f", "text": "def f(): ...", "behaviour": {"trial": [1 + 1e-9, 2.0]}}
    assert is_same_code(here, there)
    assert not is_same_code(here, there | {"behaviour": {"trial": [1.0001, 2.0]}})


@pytest.mark.slow
def test_a_module_beside_the_file_is_found_and_counts(ray, run):
    Path("code").mkdir()
    Path("code/my_raybrake_shift.py").write_text("SHIFT = 0.0\n")
    Path("code/m.py").write_text(NOTEBOOK.replace("SHIFT = 0.0", "from my_raybrake_shift import SHIFT"))
    pd.DataFrame(TABLE).to_csv("t.csv", index=False)
    study = (
        "study --simulator code/m.py:survey --likelihood quoted --engine quadrature --realizations 2 --out s --quiet"
    )
    analysis = "analyse t.csv --population code/m.py:Model --set draws=100 --out r --quiet --json"
    assert run(study)[0] == 0
    before = json.loads(run(analysis)[1])["a"]["median"]
    Path("code/my_raybrake_shift.py").write_text("SHIFT = 1.0\n")
    assert "contents of simulator changed" in run(study)[2]
    assert json.loads(run(analysis)[1])["a"]["median"] == pytest.approx(before - 1, abs=0.2)


def test_a_partial_from_a_module_that_workers_lack(ray, tmp_path, monkeypatch):
    (file := tmp_path / "raybrake_sims.py").write_text(NOTEBOOK.replace("survey(rng)", "survey(rng, by=0)"))
    module = types.ModuleType(file.stem)
    module.__file__ = str(file)
    monkeypatch.setitem(sys.modules, file.stem, module)
    exec(compile(file.read_text(), file, "exec"), vars(module))
    spec = {"likelihood": "quoted", "engine": "quadrature", "realizations": 2, "progress": False}
    found = raybrake.study(simulator=functools.partial(module.survey, by=1), out=tmp_path / "s", **spec)
    assert found["cells"][0]["done"] == 2


def test_two_classes_with_one_name_stay_two(ray, tmp_path):
    def shifted(by):
        return model_with(lambda theta, _: [raybrake.Gaussian(1.0, theta["a"] + by, 0.2)], a=stats.norm(3, 3))

    spec = {"truth": "prior", "pulsars": 10, "nudot_min": 1e-12, "toas": 30, "realizations": 4, "progress": False}
    found = raybrake.study(injection=shifted(0), population=shifted(5), out=tmp_path / "s", **spec)
    assert found["cells"][0]["coverage90"]["a"] == 0


def test_code_that_changes_its_arguments_spoils_nothing():
    class Wave(raybrake.NoisePart):
        amplitude = (1e-6, 1e-1)

        def curves(self, t):
            return [np.cos(t / 86400 / 30)]

    class InPlace(Wave):
        def curves(self, t):
            t /= 86400
            return [np.cos(t / 30)]

    table = independent.table([independent.pulsar(np.random.default_rng(0), 4, toas=40)])
    found, wanted = (raybrake.noise(table, part=part, progress=False).columns["n_q05"] for part in (InPlace, Wave))
    assert found == pytest.approx(wanted)

    def in_place(theta, pulsars):
        a, x = theta["a"], pulsars["n_meas_err"]
        a += 1
        x *= 10
        return [raybrake.Gaussian(1.0, a - 1, x)]

    plain = model_with(lambda theta, pulsars: [raybrake.Gaussian(1.0, theta["a"], 10 * pulsars["n_meas_err"])])
    found, wanted = (
        raybrake.fit(TABLE, population=each, **QUOTED).summary["a"] for each in (model_with(in_place), plain)
    )
    assert found == pytest.approx(wanted)


@pytest.mark.parametrize("column", ["is_low", "has_glitch"])
@pytest.mark.parametrize("cells", [(True, False), ("yes", ""), ("TRUE", "FALSE"), (1, 0)])
def test_a_column_of_yes_and_no(column, cells):
    model = model_with(lambda theta, pulsars: [raybrake.Gaussian(1.0, np.where(pulsars[column], 1, theta["a"]), 0.1)])
    found = raybrake.fit(TABLE | {column: np.repeat(cells, 3)}, population=model, **QUOTED).summary
    assert found["a"]["median"] == pytest.approx(3, abs=0.05)


def test_a_share_that_is_seldom_negative_is_refused():
    def two(theta, _):
        return [raybrake.Gaussian(theta["w"], 1.0, 1.0), raybrake.Gaussian(1 - theta["w"], 3.0, 1.0)]

    with pytest.raises(raybrake.InputError, match="a share is negative"):
        raybrake.fit(TABLE, population=model_with(two, w=stats.uniform(0, 1.01)), **QUOTED)


def test_derived_quantities_and_groups_of_any_kind(ray, tmp_path):
    def gaussians(theta, _):
        return [raybrake.Gaussian(0.5, theta["a"], 0.2, group="low/odd"), raybrake.Gaussian(0.5, 3.0, 0.2)]

    def derived(theta):
        return {"one": 1, "is_low": theta["a"] < 2, "root": np.sqrt(theta["a"] - 1), "never": np.sqrt(theta["a"] - 4)}

    model = model_with(gaussians, derived)
    found = raybrake.fit(TABLE, population=model, out=tmp_path / "f", **QUOTED).summary
    assert (found["one"]["q05"], found["is_low"]["median"]) == (1, 1)
    assert 0 < found["root"]["median"] < 0.5
    assert "never" not in found
    assert {"root", "never"} <= {warning.split()[0] for warning in found["warnings"]}
    assert found["per_pulsar"][0]["p_low/odd"] > 0.99
    assert "P(low/odd)" in raybrake.write_report(tmp_path / "f", tmp_path / "r").read_text()
    spec = {"truth": "prior", "pulsars": 4, "toas": 30, "realizations": 2, "progress": False}
    assert raybrake.study(population=model, out=tmp_path / "s", **spec)["cells"][0]["done"] == 2


@pytest.mark.parametrize("name", ["warnings", "kind", "log_evidence"])
def test_no_parameter_can_take_a_key_of_the_summary(name):
    model = model_with(lambda theta, _: [raybrake.Gaussian(1.0, theta[name], 1.0)], **{name: stats.norm(3, 1)})
    with pytest.raises(raybrake.InputError, match=name):
        raybrake.fit(TABLE, population=model, **QUOTED)


def test_a_noise_result_with_rows_that_have_no_residuals(young):
    mixed = raybrake.Measurements.join([young.take([0, 1]), raybrake.Measurements(young.take([2]).columns)])
    found = raybrake.fit(raybrake.noise(mixed, progress=False), engine="quadrature", **QUICK).summary
    assert found["likelihoods"] == {"spectral": 2, "calibrated": 1}


PROGRAM = """
functions { #include lib/twice.stan
}
// #include missing.stan
data { int M; array[M] int is_odd; vector[M] y; }
parameters { real mu; }
transformed parameters { real a = twice(mu), b = -mu; }
model { mu ~ normal(0, 1); y ~ normal(mu + to_vector(is_odd), 1); }
generated quantities { real z = normal_rng(0, SCALE); }
"""


@pytest.mark.parametrize("scale", ["1", "mu"])
def test_a_stan_program_however_it_is_spelt(ray, tmp_path, scale):
    def survey(rng):
        mu, is_odd = rng.normal(), np.array([True, False])
        return {"is_odd": is_odd, "y": rng.normal(mu + is_odd)}, {"mu": mu, "b": -mu}

    (tmp_path / "lib").mkdir()
    (tmp_path / "lib/twice.stan").write_text("#include lib/inner.stan\n")
    (tmp_path / "lib/inner.stan").write_text("real twice(real x) { return 2 * x; }")
    (tmp_path / "p.stan").write_text(PROGRAM.replace("SCALE", scale))
    raybrake.study(
        simulator=survey, stan_program=tmp_path / "p.stan", out=tmp_path / "s", realizations=4, progress=False
    )
    store = raybrake.open_store(tmp_path / "s")
    widths = np.ptp(store["b_quantiles"].values, axis=1)
    np.testing.assert_allclose(widths, 3.29 / np.sqrt(3), rtol=0.1)  # three errors of 1,500 effective draws
