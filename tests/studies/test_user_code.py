"""Studies with a user's simulator or Stan program."""

import functools
import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import raybrake
from analysis.hosts import wait_until
from raybrake.population.engines.stan.user_program import UserProgram
from raybrake.user_code.loading import UserCode
from tests.helpers import RAYBRAKE, ROOT, assert_same_numbers

SWEEP = "study --simulator s.py:survey --stan-program p.stan --set chains=2 --set draws=300 --quiet --json"


@pytest.fixture
def files(run):
    shutil.copy(ROOT / "examples" / "understated.py", "s.py")
    shutil.copy(ROOT / "examples" / "one_gaussian.stan", "p.stan")


@pytest.mark.slow
def test_a_sweep_passes_the_honest_setting_and_catches_the_other(ray, run, files):
    status, out, error = run(f"{SWEEP} --set understated=1,3 --realizations 200 --out s.zarr")
    assert status == 0, error
    honest, other = json.loads(out)["cells"]
    assert list(honest["coverage90"]) == ["mu_pl", "sigma_pl"]
    assert honest["verdict"]["trusted"]
    assert min(honest["uniformity_p"].values()) > 0.01
    assert "sigma_pl" in other["verdict"]["too_narrow"]
    assert raybrake.status("s.zarr")["cells"] == [honest, other]
    assert "cannot be trusted" in raybrake.write_report("s.zarr", "r").read_text()


def test_a_widened_sweep_keeps_its_cells_and_equals_a_fresh_one(ray, run, files):
    for values, count in (("2", 3), ("1,2", 4), ("3,2,1", 4)):
        assert run(f"{SWEEP} --set understated={values} --realizations {count} --out wide.zarr")[0] == 0
    assert run(f"{SWEEP} --set understated=3,2,1 --realizations 4 --out fresh.zarr")[0] == 0
    assert_same_numbers("wide.zarr", "fresh.zarr")
    assert "understated was" in run(f"{SWEEP} --set understated=3,4 --out wide.zarr")[2]
    Path("p.stan").write_text(Path("p.stan").read_text() + "// changed\n")
    assert "contents of stan_program changed" in run(f"{SWEEP} --set understated=3,2,1,4 --out wide.zarr")[2]


def test_only_code_that_is_named_is_run(ray, run, files):
    Path("s.py").write_text(Path("s.py").read_text() + f"open('{Path.cwd()}/mark', 'w').close()\n")
    assert run(f"{SWEEP} --realizations 2 --out s.zarr")[0] == 0
    Path("mark").unlink()
    raybrake.user_code.loading._from_text.cache_clear()
    assert run("status s.zarr")[0] == run("report s.zarr --out r")[0] == 0
    stored = raybrake.open_store("s.zarr").load()
    assert "no code is run" in run("replay s.zarr --realization 1")[2]
    assert "--stan-program" in run("replay s.zarr --realization 1 --simulator s.py:survey")[2]
    assert not Path("mark").exists()
    assert run("replay s.zarr --realization 1 --simulator s.py:survey --stan-program p.stan --out f.zarr")[0] == 0
    assert Path("mark").exists()
    assert raybrake.status("f.zarr")["mu_pl"]["median"] == stored["mu_pl_quantiles"][1, 1]


def test_an_exception_is_a_failed_fit_that_points_at_its_line(ray, run, files):
    Path("s.py").write_text(Path("s.py").read_text().replace("    error = ", "    assert mu < 3.3\n    error = "))
    status, out, _ = run(f"{SWEEP} --realizations 12 --out s.zarr")
    summary = json.loads(out)
    assert (status, summary["cells"][0]["done"] + len(summary["failures"])) == (1, 12)
    assert summary["failures"][0]["reason"].startswith("s.py, line 7: AssertionError")


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("s.py", "rng.uniform", "rng.unifrm", "s.py, line 7: AttributeError"),
        ("s.py", "return table, ", "return ", "must return a table and its truths"),
        ("s.py", "pulsars=20", "pulsars=20, draws=3", "its argument draws has a name"),
        ("s.py", '{"mu_pl": mu, "sigma_pl": sigma}', '{"mu": mu}', "No truth can be scored: they are mu,"),
        ("p.stan", "real mu_pl;", "real mu_pl", "p.stan: Syntax error in line"),
        ("p.stan", "n_meas_err", "n_err", "declares n_err, which is not M, a column"),
    ],
)
def test_a_mistake_is_named_before_any_work(run, files, file, old, new, message):
    Path(file).write_text(Path(file).read_text().replace(old, new))
    status, _, error = run(f"{SWEEP} --out s.zarr")
    assert (status, message in error, Path("s.zarr").exists()) == (2, True, False), error


def test_a_simulator_can_change_ours_and_is_scored_as_ours_is(ray, tmp_path):
    shift = 0.0

    def shifted(rng, *, by=0.0, pulsars=12):
        table = raybrake.simulate(pulsars=pulsars, nudot_min=1e-12, toas=40, seed=rng.integers(2**32))
        table["n_meas"][:] += by + shift
        return table, {"mu_pl": 4.0}

    options = {"by": [0, 2], "engine": "quadrature", "realizations": 12, "out": tmp_path / "s", "progress": False}
    plain, moved = raybrake.study(simulator=shifted, **options)["cells"]
    assert plain["coverage90"].keys() == {"mu_pl", "n_pl", "chi"}
    assert moved["coverage90"]["mu_pl"] == 0 < 0.6 < plain["coverage90"]["mu_pl"]
    raybrake.replay(tmp_path / "s", 0, simulator=shifted, out=tmp_path / "f")
    assert "corner" in raybrake.figure_names(tmp_path / "f")
    with pytest.raises(raybrake.InputError, match="another spec: pulsars was 12"):
        raybrake.study(simulator=functools.partial(shifted, pulsars=13), **options)
    shift = 1.0
    with pytest.raises(raybrake.InputError, match="contents of simulator changed"):
        raybrake.study(simulator=shifted, **options)


WITH_COMPONENTS = """
data { int M; int C; array[M + 1] int start; vector[C] log_weight, centre, variance_n; }
parameters { real<lower=-150, upper=150> mu_pl; real<lower=0> sigma_pl; }
model {
  vector[C] sd = sqrt(variance_n + square(sigma_pl));
  vector[C] level = log_weight - log(sd) - 0.5 * square((centre - mu_pl) ./ sd);
  sigma_pl ~ lognormal(1, 2);
  for (m in 1 : M) { target += log_sum_exp(level[start[m] : start[m + 1] - 1]); }
}
"""


def test_a_program_of_the_components_agrees_with_the_grid(ray, tmp_path):
    spec = {"pulsars": 8, "nudot_min": 1e-12, "priors": "real", "realizations": 2}
    raybrake.study(spec, stan_program=WITH_COMPONENTS, out=tmp_path / "own", progress=False)
    raybrake.study(spec, engine="quadrature", out=tmp_path / "grid", progress=False)
    for name in ("mu_pl_rank", "sigma_pl_rank"):
        own, grid = (raybrake.open_store(tmp_path / each)[name].values for each in ("own", "grid"))
        np.testing.assert_allclose(own, grid, atol=0.06)  # four errors of 1,000 effective draws


def test_declarations_are_read_whatever_their_spelling():
    text = """functions { real f(real x) { real y = x; return y; } }
    data { int<lower=1> M; /* real no; */ array[M] real<lower=0, upper=fmax(1, 2)> a; // vector[M] nor;
           vector<offset=0>[M] b, c; }
    parameters { simplex[2] w; } transformed parameters { real t = f(w[1]); { real hidden = 1; } }
    model { real local = 1; } generated quantities { array[2] int k = {1, 2}; int big = t > 0.5; }"""
    program = UserProgram(UserCode("p.stan", text, text))
    data = program.data_from({"M": 2, "unused": [1, 2]} | dict.fromkeys("abc", (0.5, 1.0)))
    assert data.keys() == {"M", "a", "b", "c"}
    assert program.variables(data) == ("w", "t", "k", "big")


@pytest.mark.slow
def test_a_sweep_that_is_killed_resumes_to_the_same_store(ray, run, files):
    words = f"{SWEEP} --set understated=1,3 --realizations 200 --workers 1 --out"
    driver = subprocess.Popen([*RAYBRAKE, *words.split(), "killed.zarr"])
    wait_until(lambda: any(Path("killed.zarr").glob("status/c/*/*")))
    driver.kill()
    driver.wait()
    assert sum(cell["done"] for cell in raybrake.status("killed.zarr")["cells"]) < 400
    assert run(f"{words} killed.zarr")[0] == run(f"{words} whole.zarr")[0] == 0
    assert_same_numbers("killed.zarr", "whole.zarr")
