import subprocess
import sys

import pytest

import raybrake
from analysis import validate
from tests.helpers import ROOT


@pytest.mark.parametrize(
    ("spec", "script", "smaller", "answer"),
    [
        ("precision", "pulsars_needed", {"pulsars": [25, 50, 100]}, "|ν̇| > 1e-12 Hz/s: about"),
        ("campaign", "campaign_value", {}, "Twice the span: 0."),
    ],
)
@pytest.mark.slow
def test_analyses(ray, tmp_path, spec, script, smaller, answer):
    raybrake.study(
        ROOT / "analysis" / "specs" / f"{spec}.toml", out=tmp_path / "s", realizations=10, progress=False, **smaller
    )
    assert answer in subprocess.check_output(
        [sys.executable, ROOT / "analysis" / f"{script}.py", tmp_path / "s"], text=True
    )


@pytest.mark.slow
@pytest.mark.long
def test_every_validation_runs_and_has_its_place_in_the_manual(ray, tmp_path):
    tables = validate.validate(tmp_path, validate.VALIDATIONS, quick=True)
    page = validate.with_tables(validate.MANUAL.read_text(), tables)
    assert all(text in page and "failed" not in text for text in tables.values())


@pytest.mark.slow
def test_a_fit_is_tried_under_other_physics(ray, tmp_path):
    recipe = {"pulsars": 3, "nudot_min": 3e-12, "toas": 60, "recovering_share": 1, "cycle_years": 4}
    table = raybrake.simulate(glitches_listed=1, **recipe)
    raybrake.fit(table, likelihood="spectral", population="torque", priors="real", out=tmp_path / "f")
    physics = ["creep", "field-growth"]
    found = raybrake.study(like=tmp_path / "f", physics=physics, realizations=2, out=tmp_path / "s", progress=False)
    assert [(cell["done"], cell["failed"]) for cell in found["cells"]] == [(2, 0)] * 2
    raybrake.write_report(tmp_path / "s", tmp_path / "r")
    rows = (tmp_path / "r" / "tables" / "physics.csv").read_text().splitlines()[1:]
    assert [row.split(",")[:2] for row in rows] == [[name, "2"] for name in physics]
