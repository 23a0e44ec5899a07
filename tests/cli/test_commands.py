import json
import re
import subprocess
import sys

import pytest

import raybrake
from raybrake.cli.main import commands
from raybrake.pipeline.defaults import FitSettings
from raybrake.probability.priors import Priors
from raybrake.studies.calibration import CalibrationCell
from raybrake.studies.settings import StudyCell
from tests.helpers import ROOT


def test_json_has_the_promised_keys_and_text_has_the_same_numbers(ray, run):
    assert "stand-in" in run("simulate --pulsars 8 --seed 1 --out t.csv --toas toas")[2]
    fit = json.loads(run("fit t.csv --paper --likelihood toa --out f.zarr --seed 2 --json")[1])
    assert {"pulsars", "informative_pulsars", "warnings"} <= fit.keys()
    assert fit["mu_pl"].keys() == fit["sigma_pl"].keys() == {"q05", "median", "q95"}
    assert {"divergences", "rhat_max", "ess_min"} <= fit["diagnostics"].keys()
    assert f"{fit['mu_pl']['median']:.3g}" in run("status f.zarr")[1]

    calibration = json.loads(run("calibrate --out c.zarr --realizations 700 --json")[1])
    assert {"C0", "C1", "second_moment", "sigma_log_s", "n_variance_factor"} <= calibration.keys()
    assert calibration["realizations"] == 700
    assert f"{calibration['C1']:.3g}" in run("status c.zarr")[1]

    line = "study --out s.zarr --pulsars 3,6 --realizations 2 --engine quadrature --truth prior --calibration c.zarr"
    assert "4 fits" in run(line + " --dry-run")[1]
    cells = json.loads(run(line + " --json")[1])["cells"]
    assert [(cell["settings"]["pulsars"], cell["realizations"], cell["done"], cell["failed"]) for cell in cells] == [
        (3, 2, 2, 0),
        (6, 2, 2, 0),
    ]
    assert cells[0]["coverage90"].keys() == {"mu_pl", "sigma_pl", "n_pl", "chi"}
    assert "Over 4 fits" in run("status s.zarr")[1]


def test_measure_exits_1_if_a_pulsar_fails(ray, run, tmp_path):
    run("simulate --pulsars 2 --out t.csv --toas toas")
    next(tmp_path.glob("toas/*.tim")).write_text("nonsense")
    status, out, err = run("measure toas --out m.csv")
    assert (status, "1 failed" in out, "line 1" in err) == (1, True, True)


def test_only_the_summary_reaches_stdout(run, monkeypatch):
    def study(**_):
        print("(raylet) A worker died")
        return {"kind": "study", "failures": [{"cell": 0}]}

    monkeypatch.setattr(raybrake, "study", study, raising=False)
    status, out, err = run("study --out s.zarr --json")
    assert (status, json.loads(out)["kind"], "A worker died" in err) == (1, "study", True)
    assert "--truth" in run("study --help")[1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit gone.csv", "gone.csv: cannot be read"),
        ("fit t.csv --engine quadratur", "Did you mean 'quadrature'"),
        ("fit t.csv --set drows=5", "Did you mean 'draws'"),
        ("study papr --out s.zarr", "Did you mean 'paper'"),
        ("study --out s.zarr --pulsars 10,x", "pulsars: 'x' is not a finite number"),
        ("simulate --out t.csv --catalogue .", "cannot be read"),
        ("status gone.zarr", "no store is there"),
        ("submit --address 127.0.0.1:1 -- status /x", "give the URL"),
    ],
)
def test_bad_input_exits_2_with_one_message(run, line, message):
    status, out, err = run(line)
    assert (status, out, err.count("Error")) == (2, "", 1)
    assert message in err


def test_parsing_arguments_imports_nothing_heavy():
    code = "import sys, raybrake.cli.main; print({'numpy', 'ray', 'pydantic'} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_the_manual_names_every_command_option_setting_and_function():
    def words(page):
        return set(re.findall(r"[\w-]+", (ROOT / "docs" / page).read_text()))

    flags = {
        flag for each in commands.commands.values() for option in each.params for flag in option.opts if "--" in flag
    }
    assert not {*commands.commands, *flags} - words("commands.md")
    assert not {key for kind in (StudyCell, CalibrationCell, FitSettings, Priors) for key in kind.model_fields} - words(
        "specs.md"
    )
    assert not {name for name in raybrake.__all__ if getattr(raybrake, name)} - words("api.md")
