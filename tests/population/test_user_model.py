import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import raybrake
from tests.helpers import ROOT, assert_probabilities

EXAMPLE = ROOT / "examples" / "with_field.py"
NAMED = f"{EXAMPLE}:WithField"


class Plain(raybrake.PopulationModel):
    """The built-in Gaussian with no range to cut it, under other names."""

    priors = {"centre": stats.uniform(2, 6), "width": stats.lognorm(1)}

    def gaussians(self, theta, pulsars):
        return [raybrake.Gaussian(1.0, theta["centre"], theta["width"])]


def test_the_general_engine_agrees_with_the_grid(young):
    grid = raybrake.fit(young, paper=True, priors=raybrake.Priors(truncate=False), engine="quadrature", draws=10_000)
    own = raybrake.fit(young, paper=True, population=Plain).summary
    for name, built_in in (("centre", "mu_pl"), ("width", "sigma_pl"), ("mu_pl", "mu_pl"), ("sigma_pl", "sigma_pl")):
        draws = grid.tree["posterior"][built_in].values
        assert_probabilities([np.mean(draws < value) for value in own[name].values()], effective=1000)
    assert abs(own["log_bayes_factor"]) < 4 * own["log_bayes_factor_error"] < 0.2


def test_any_numeric_column_is_a_covariate_and_its_report_runs_nothing(run):
    rng = np.random.default_rng(0)
    field = 10 ** rng.uniform(12, 14, 30)
    n = rng.normal(2.5 - 0.8 * np.log10(field / 1e13), 0.2)
    Path("n.csv").write_text(
        "name,n,dn,B_gauss\n" + "".join(f"P{k},{n[k]},0.1,{field[k]}\n" for k in range(30)) + "X,3,1,\n"
    )
    Path("m.py").write_text(EXAMPLE.read_text() + "open('ran', 'w').close()\n")
    status, out, _ = run("fit n.csv --likelihood quoted --population m.py:WithField --out f.zarr --json")
    summary = json.loads(out)
    assert (status, summary["left_out"]) == (0, {"X": "the population model needs its b_gauss"})
    assert summary["slope"]["median"] == pytest.approx(-0.8, abs=0.25)  # its error is 0.07
    Path("ran").unlink()
    Path("m.py").write_text(Path("m.py").read_text() + "# changed\n")
    assert run("report f.zarr --out r")[0] == run("status f.zarr")[0] == 0
    assert "name it with --population" in run("study --like f.zarr --out s.zarr")[2]
    assert not Path("ran").exists()
    assert (
        "contents of population changed"
        in run("fit n.csv --likelihood quoted --population m.py:WithField --out f.zarr")[2]
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("def gaussians(self, theta, pulsars):", "def gaussians(self", "m.py, line 10: SyntaxError"),
        ('theta["slope"]', 'theta["slop"]', "m.py, line 11: KeyError: 'slop'"),
        ("class WithField", "class WithFeild", "Did you mean 'WithFeild'"),
        ("(raybrake.PopulationModel)", "", "must be a subclass"),
        ("stats.norm(0, 1)", "stats.norm", "the prior of slope must be a frozen"),
        ("stats.lognorm(1)", "stats.norm(1, 1)", "a width is not above zero"),
        ("share=1.0", "share=0.5", "must sum to 1"),
        ("b_gauss", "b_gaus", "no column 'b_gaus'. Did you mean 'b_gauss'?"),
        ('"slope"', '"pulsars"', "'pulsars' cannot name a parameter"),
    ],
)
def test_a_mistake_is_named_before_any_work(run, young, old, new, message):
    young.write("t.csv")
    Path("m.py").write_text(EXAMPLE.read_text().replace(old, new))
    for command in ("fit t.csv", "study"):
        status, _, error = run(f"{command} --population m.py:WithField --out o.zarr")
        assert (status, message in error, Path("o.zarr").exists()) == (2, True, False), error


@pytest.mark.slow
def test_the_example_passes_its_own_pp_study(ray, tmp_path):
    shutil.copy(EXAMPLE, tmp_path)
    named, out = f"{tmp_path / EXAMPLE.name}:WithField", tmp_path / "s.zarr"
    spec = {"truth": "prior", "pulsars": 15, "nudot_min": 1e-13, "realizations": 200}
    (cell,) = raybrake.study(spec, population=named, out=out, progress=False)["cells"]
    assert (cell["done"], cell["unconverged"]) == (200, 0)
    assert min(cell["uniformity_p"][name] for name in ("mu_pl", "sigma_pl", "slope", "n_pl")) > 0.003
    with pytest.raises(raybrake.InputError, match="no code is run"):
        raybrake.replay(out, 0)
    raybrake.replay(out, 0, population=NAMED, out=tmp_path / "f.zarr")
    assert "parameters" in raybrake.figure_names(tmp_path / "f.zarr")
    like = raybrake.study(
        like=tmp_path / "f.zarr", population=NAMED, out=tmp_path / "l", realizations=2, progress=False
    )
    assert like["cells"][0]["done"] == 2


def test_an_object_reaches_the_workers(ray, tmp_path):
    (cell,) = raybrake.study(population=Plain(), pulsars=5, realizations=2, out=tmp_path / "s", progress=False)["cells"]
    assert cell["done"] == 2
    assert {"centre", "width", "mu_pl"} <= cell["coverage90"].keys()
