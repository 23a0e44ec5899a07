import re
import shlex

import pytest

import raybrake
from raybrake.pipeline import measuring, noise_fits
from tests.helpers import ROOT, command

QUICK = {"engine": "quadrature", "progress": False}


@pytest.mark.slow
def test_a_bad_pulsar_is_survived_and_a_second_run_does_only_what_is_new(tmp_path, monkeypatch):
    table = raybrake.simulate(pulsars=4, toas=40, nudot_min=1e-13, toas_dir=tmp_path / "psr")
    tim = next((tmp_path / "psr").glob("*.tim"))
    sound = tim.read_text()
    tim.write_text("nonsense")
    first = raybrake.analyse(tmp_path / "psr", out=tmp_path / "out", **QUICK).summary
    assert (first["pulsars"], first["likelihood"], first["noise_prior"]) == (3, "spectral", "learned")
    assert list(first["failures"]) == [str(tim.with_suffix(".par"))]
    assert f"{tim.name}, line 1" in (tmp_path / "out" / "index.html").read_text()

    tim.write_text(sound)
    calls = []
    for module, name in ((measuring, "_measure_checked"), (noise_fits, "fit_noise")):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, real=real, name=name, **k: calls.append(name) or real(*a, **k))
    second = raybrake.analyse(tmp_path / "psr", out=tmp_path / "out", **QUICK).summary
    assert (calls, second["pulsars"], second["failures"]) == (["_measure_checked", "fit_noise"], 4, {})
    assert raybrake.status(tmp_path / "out" / "fit-before-1.zarr")["pulsars"] == 3
    alone = raybrake.noise(table, workers=1).to_frame().set_index("name")
    assert (tmp_path / "out" / "noise.csv").read_text().count("\n") == 5
    stored = raybrake.open_store(tmp_path / "out" / "fit.zarr")["noise"]["n_median"].to_pandas()[alone.index]
    assert (abs(stored - alone.n_median) < 0.05 * (alone.n_q95 - alone.n_q05)).all()


@pytest.mark.slow
def test_a_table_without_residuals_falls_back(young, tmp_path):
    raybrake.Measurements(young.take(range(5)).columns).write(tmp_path / "t.csv")
    assert raybrake.analyse(tmp_path / "t.csv", out=tmp_path / "out", **QUICK).summary["likelihood"] == "calibrated"
    with pytest.raises(raybrake.InputError, match="Did you mean 'draws'"):
        raybrake.analyse(tmp_path / "t.csv", out=tmp_path / "out", drows=5)


@pytest.mark.slow
def test_the_tutorials_commands(tmp_path):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs" / "tutorial.md").read_text(), re.S)
    lines = [shlex.split(line) for block in blocks for line in block.replace("\\\n", "").splitlines()]
    assert [words[1] for words in lines] == ["simulate", "measure", "noise", "analyse", "fit"]
    runs = [command(*words[1:], cwd=tmp_path) for words in lines]
    assert [run.returncode for run in runs] == [0] * len(runs), [run.stderr for run in runs]
    summary = raybrake.status(tmp_path / "report" / "fit.zarr")
    assert summary["mu_pl"]["q05"] < 3 < summary["mu_pl"]["q95"]
    assert "passes its checks of convergence" in (tmp_path / "report" / "index.html").read_text()
