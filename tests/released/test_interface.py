"""A program written against release 0.1.0: every name, argument, flag and setting that it had."""

import inspect
import json
import shlex
from pathlib import Path

import numpy as np
import pytest

import raybrake
from raybrake.probability.priors import PRESETS
from raybrake.studies import presets
from tests.helpers import free_port

RELEASED = json.loads(Path(__file__).with_name("interface.json").read_text())
HEAD = f"127.0.0.1:{free_port()}"
DEAD = f"http://{HEAD}"
CUTS = "--nu-min 1 --nu-max 10 --nudot-min 1e-13 --nudot-max 1e-9 --seed 1"
METHOD = "--likelihood toa --engine quadrature --priors wide --population mixture --calibration c.zarr --runner stanli"
RAY = "--workers 2 --quiet"
# Each line, with its exit status and a part of its output. Where it needs a network, it stops just short of that.
COMMANDS = [
    ((f"simulate --out t.csv --pulsars 3 --catalogue stand-in {CUTS} --population mixture --toas psr --set "
    f"toas=30"), 0, '"pulsars": 3'),
    (f"measure psr --out m.csv --clock-dir psr --ephemeris DE421 {RAY}", 0, '"pulsars": 3'),
    (f"measure gone --out m.csv --download --address {HEAD}", 2, "no such file"),
    (f"calibrate --out c.zarr --realizations 300 --seed 1 --set chi2=1e-38 --degree 3 {RAY}", 0, '"C1": 0.4'),
    (f"calibrate --out x --table t.csv --pulsar nobody --dry-run --address {HEAD}", 2, "nobody"),
    (f"fit t.csv --out f.zarr {METHOD} {CUTS} --exclude-flags all --set draws=100", 0, '"log_bayes_factor"'),
    ((f"study --out s.zarr --pulsars 2 --catalogue stand-in {CUTS} {METHOD} --truth fixed --timeout 99 "
    f"--retry-failed --realizations 2 --set toas=30 {RAY}"), 0, '"done": 2'),
    (f"study likelihoods --out x --pulsars 2 --dry-run --address {HEAD}", 0, '"cpu_seconds"'),
    (f"status f.zarr --address {HEAD}", 0, '"mu_pl"'),
    ("replay s.zarr --realization 1 --cell 0 --out r.zarr", 0, '"truth"'),
    (f"report gone --out report --address {HEAD}", 2, "no store is there"),
    (f"reproduce --out x --quick --catalogue gone.db --seed 1 {RAY} --address {HEAD}", 2, "gone.db"),
    (f"submit --address {DEAD} --detach -- status /x", 1, "Nothing answers"),
    (f"job x --address {DEAD} --follow --stop", 1, "Nothing answers"),
]  # fmt: skip


@pytest.mark.slow
def test_every_command_and_flag(ray, run):
    used = {name: {"--json"} for name in RELEASED["flags"]}
    for line, status, expected in COMMANDS:
        name, *words = shlex.split(line)
        found, out, err = run(" ".join([name, "--json", *words]))
        assert (found, expected in out + err) == (status, True), (line, err)
        used[name] |= set(words)
    assert not [(name, flag) for name, flags in RELEASED["flags"].items() for flag in flags if flag not in used[name]]


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_arguments_keep_their_names_places_and_defaults(name):
    now = inspect.signature(getattr(raybrake, name)).parameters
    for place, (argument, kind, default) in enumerate(RELEASED["signatures"][name]):
        assert (now[argument].kind.name, repr(now[argument].default)) == (kind, default)
        assert kind != "POSITIONAL_OR_KEYWORD" or list(now)[place] == argument
    added = now.keys() - {argument for argument, *_ in RELEASED["signatures"][name]}
    assert all(now[argument].default is not inspect.Parameter.empty for argument in added)


def test_settings_keep_their_defaults_and_seeds_their_numbers(ray, tmp_path):
    table = raybrake.simulate(pulsars=4, seed=1, epochs="random", injection="mixture")
    np.testing.assert_allclose(table["n_meas"], RELEASED["n_meas"], rtol=1e-6)
    raybrake.study(out=tmp_path / "study", realizations=1, progress=False)
    raybrake.calibrate(out=tmp_path / "calibration", progress=False)
    raybrake.fit(table, out=tmp_path / "fit", paper=True)
    for kind, released in RELEASED["specs"].items():
        assert released.items() <= json.loads(raybrake.open_store(tmp_path / kind).attrs["spec"]).items()
    for name, released in RELEASED["priors"].items():
        assert raybrake.Priors(**released) == PRESETS[name]
    for name, released in RELEASED["presets"].items():
        assert (presets.STUDIES | presets.CALIBRATIONS)[name] == released


@pytest.mark.slow
def test_every_name(ray, tmp_path):
    pulsar = raybrake.Pulsar(2.0, -1e-12, 3.0, (1e-13, 1e-13, 1e-6), (0, 0, 0, 1e-60), 0.0, 0.5)
    row, residuals = raybrake.fit_cubic(
        raybrake.simulate_toas(pulsar, np.linspace(0, 1e8, 50), 1e-6, np.random.default_rng(0))
    )
    assert (row.n_meas, residuals.t.size) == (pytest.approx(3, abs=0.01), 50)
    assert raybrake.two_epoch_index(2.0, -1e-12, 1.0, -1.25e-13, 3e12) == pytest.approx(3)  # ν ∝ (1 + t/10¹² s)^(−1/2)

    raybrake.simulate({"pulsars": 3}, out=tmp_path / "t.csv", toas_dir=tmp_path / "psr", toas=30)
    table = raybrake.read_measurements(tmp_path / "t.csv", residuals=True)
    raybrake.Measurements(table.columns, table.residuals).take(np.arange(2)).write(tmp_path / "two.csv")
    assert len(raybrake.read_measurements(tmp_path / "two.csv").to_frame()) == 2
    measured = raybrake.measure(tmp_path / "psr", progress=False)
    assert (type(measured), len(measured.table), measured.failures, measured.warnings) == (
        raybrake.MeasuredPulsars,
        3,
        {},
        {},
    )

    result = raybrake.fit(
        table, out=tmp_path / "fit", paper=True, priors=raybrake.Priors(mu_max=9), engine="quadrature"
    )
    assert (type(result), type(result.summary)) == (raybrake.Fit, dict)
    assert result.summary == raybrake.status(tmp_path / "fit")
    assert set(RELEASED["fit_keys"]) <= result.summary.keys()
    assert set(RELEASED["figures"]) <= set(raybrake.figure_names(tmp_path / "fit"))
    assert raybrake.figure(tmp_path / "fit", "corner").axes
    assert raybrake.write_report(tmp_path / "fit", tmp_path / "report") == tmp_path / "report" / "index.html"
    with raybrake.ray_session(workers=2), raybrake.dask_scheduler(address=None) as scheduler:
        raybrake.study({"pulsars": 2}, out=tmp_path / "s", engine="quadrature", realizations=2, progress=False)
        ranks = raybrake.open_store(tmp_path / "s")["mu_pl_true"].compute(scheduler=scheduler)
    assert raybrake.replay(tmp_path / "s", 1, cell=0).summary["truth"]["mu_pl"] == ranks[1] == 4

    for call in (lambda: raybrake.submit(DEAD, ["status", "/x"], detach=True), lambda: raybrake.job(DEAD, "x")):
        with pytest.raises(raybrake.RaybrakeError, match="Nothing answers"):
            call()
    with pytest.raises(raybrake.InputError, match="gone"):
        raybrake.reproduce(tmp_path, quick=True, catalogue="gone.db")
    assert issubclass(raybrake.InputError, ValueError)
    assert set(RELEASED["names"]) <= set(raybrake.__all__)
    assert raybrake.__version__ > "0.1.0"
