"""Designs, the order of the work, and stopping early."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import raybrake
from raybrake.pipeline.batches import in_rounds
from raybrake.store import sweep
from raybrake.studies.study import StudyPlan
from tests.helpers import assert_same_numbers

QUICK = {"engine": "quadrature", "truth": "prior", "pulsars": 3, "nudot_min": 1e-12, "progress": False}
CELLS = """
realizations = 6
engine = "quadrature"
nudot_min = 1e-12
pulsars = [3, 4]
[[cells]]
span_years = 5
cadence_days = 20
[[cells]]
span_years = 15
cadence_days = 90
"""


@pytest.mark.slow
def test_a_list_of_cells_runs_reports_replays_and_widens(ray, run):
    Path("s.toml").write_text(CELLS)
    first = json.loads(run("study s.toml --out s --json")[1])
    assert first["swept"] == ["pulsars", "span_years", "cadence_days"]
    store = xr.open_zarr("s", chunks=None)
    assert store["n_toa"].isel(realization=0, pulsar=0).values.tolist() == [[92, 62]] * 2
    assert store["cell_span_years"].values.tolist() == [[5, 15]] * 2
    assert run("report s --out r")[0] == run("replay s --cell 3 --realization 0")[0] == 0
    assert json.loads(run("study r/spec.toml --out s --json")[1]) == first
    Path("s.toml").write_text(CELLS + "[[cells]]\nspan_years = 9\n")
    wider = json.loads(run("study s.toml --out s --json")[1])["cells"]
    assert [wider[k] for k in (0, 1, 3, 4)] == first["cells"]


@pytest.mark.parametrize("design", ["sobol", "random"])
def test_points_fill_their_ranges_and_more_of_them_keep_the_first(design):
    spec = {"design": design, "ranges": {"pulsars": [10, 100]}, "log_ranges": {"toa_err_us": [10, 1000]}}
    few, many = (StudyPlan(spec | {"points": count}, "s", None).sweep.axes["cells"] for count in (8, 64))
    assert many[:8] == few
    errors = np.array([cell["toa_err_us"] for cell in many])
    assert 10 <= errors.min() < errors.max() <= 1000
    assert np.mean(errors < 100) == pytest.approx(0.5, abs=0.001 if design == "sobol" else 0.2)


def test_ranges_may_be_keywords(tmp_path):
    ranges = {"ranges": {"span_years": [5, 25]}, "log_ranges": {"toa_err_us": [10, 1000]}}
    assert raybrake.study(out=tmp_path / "s", dry_run=True, points=3, **ranges, **QUICK)["cell_count"] == 3


def test_cells_take_turns():
    done = dict.fromkeys("abc", 0)
    for (cell,), run in in_rounds([((cell,), range(500)) for cell in done]):
        assert run.start == done[cell]
        done[cell] = run.stop
        assert max(done.values()) <= 1.5 * min(done.values()) + 2
    assert set(done.values()) == {500}


@pytest.mark.slow
def test_where_a_cell_stops_depends_on_neither_workers_nor_interruptions(ray, tmp_path, monkeypatch):
    spec = QUICK | {"likelihood": ["paper", "calibrated"], "until_error": 0.04}
    whole = raybrake.study(out=tmp_path / "whole", **spec)
    papers, calibrated = (cell["done"] for cell in whole["cells"])
    assert 157 > papers > calibrated >= 57  # 0.25 and 0.09 over 0.04²
    assert not [text for text in raybrake.status(tmp_path / "whole")["warnings"] if "Only" in text]
    monkeypatch.setattr(sweep, "_MOST_BUFFERED", 0)  # so that every shard is written and read back in each turn
    cut = raybrake.study(out=tmp_path / "cut", cpu_hours=whole["cpu_hours"] / 4, **spec)
    assert 0 < sum(cell["done"] for cell in cut["cells"]) < papers + calibrated
    assert raybrake.study(out=tmp_path / "cut", workers=1, **spec)["cells"] == whole["cells"]
    assert_same_numbers(tmp_path / "whole", tmp_path / "cut")


@pytest.mark.slow
def test_a_budget_leaves_every_cell_its_first_realizations(ray, tmp_path):
    spec = QUICK | {"pulsars": [20, 40, 60], "realizations": 100_000, "cpu_hours": 3 / 3600}
    found = raybrake.study(out=tmp_path / "s", **spec)
    store, counts = raybrake.open_store(tmp_path / "s"), [cell["done"] for cell in found["cells"]]
    assert 3600 * found["cpu_hours"] + 0.3 >= 3 and max(counts) <= 1.5 * min(counts) + 2 < 10_000
    assert float(store["cpu_seconds"].sum()) == pytest.approx(3600 * found["cpu_hours"], rel=1e-3)
    assert all((store["status"].values[cell, :count] == 0).all() for cell, count in enumerate(counts))


@pytest.mark.slow
def test_the_report_leads_with_the_answer_and_the_store_keeps_a_users_metric(ray, tmp_path):
    def metrics(row):
        return {"width": np.ptp(row["mu_pl_quantiles"])}

    spec = QUICK | {"pulsars": [5, 20], "span_years": [5, 20], "realizations": 30, "metrics": metrics}
    cells = raybrake.study(out=tmp_path / "s", **spec)["cells"]
    store = raybrake.open_store(tmp_path / "s").to_dataset().compute()
    widths = np.ptp(store["mu_pl_quantiles"].values, axis=-1)
    np.testing.assert_allclose(store["metric_width"], widths)
    assert [cell["metrics"]["width"] for cell in cells] == pytest.approx(widths.mean(axis=-1).ravel())
    names = raybrake.figure_names(tmp_path / "s")
    assert names[:2] == ["sweep", "heat_map"] and "all_errors" not in names
    of_width, _, of_bias = raybrake.figure(tmp_path / "s", "sweep").axes[:3]
    assert of_width.containers[0].lines[0].get_ydata() == pytest.approx(np.median(widths[:, 0], axis=-1), rel=0.1)
    misses = (store["mu_pl_quantiles"].isel(quantile=1) - store["mu_pl_true"]).values[:, 0]
    drawn = np.array(of_bias.containers[0].lines[0].get_ydata(), float)
    assert np.mean(misses < drawn[:, None], axis=1) == pytest.approx(0.5, abs=0.04)
    raybrake.write_report(tmp_path / "s", tmp_path / "r")
    ratio = np.exp(np.log(widths[1, 1] / widths[0, 0]).mean())
    assert f",30,{ratio:.3g} ±" in (tmp_path / "r" / "tables" / "paired.csv").read_text().splitlines()[-1]
