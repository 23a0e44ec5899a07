import re

import numpy as np
import pytest

import raybrake
from analysis.generators import independent, young
from raybrake.inputs.overrides import read_overrides
from raybrake.physics.glitch import Glitch
from raybrake.timing.model import TimingModel
from tests.helpers import interval

DAY, MID_MJD = 86400.0, 55000.0
QUIET = {"workers": 1, "progress": False}


def dated(*pulsars, glitches=()):
    table = independent.table(pulsars)
    columns = table.columns | {"mid_mjd": np.full(len(table), MID_MJD)}
    models = [TimingModel.bare(each.t.size)._replace(glitches=tuple(glitches)) for each in table.residuals]
    return raybrake.Measurements(columns, table.residuals, models)


def one(seed=0, **options):
    return independent.pulsar(np.random.default_rng(seed), 4, toas=80, loudness=1, nudot=-1e-12, **options)


@pytest.fixture
def noise(tmp_path):
    def under(table, text, **options):
        (tmp_path / "o.toml").write_text(text)
        return raybrake.noise(table, overrides=tmp_path / "o.toml", **QUIET, **options)

    return under


def test_an_excluded_pulsar_is_left_out_under_any_of_its_names(noise):
    table = dated(one(0), one(1))
    table.columns["name"][:] = "J0534+2200", "J0835-4510"
    found = noise(table, '["PSR B0531+21"]\nexclude = true')
    assert list(found.columns["name"]) == ["J0835-4510"]
    assert list(found.summary["left_out"]) == ["J0534+2200"]


def test_cut_dates_give_what_a_file_without_those_toas_gives(noise, tmp_path):
    raybrake.simulate(pulsars=1, nudot_min=1e-12, toas=60, span_years=10, toas_dir=tmp_path / "all")
    (par,), (tim,) = ((tmp_path / "all").glob(pattern) for pattern in ("*.par", "*.tim"))
    found = noise(par, f'["{par.stem}"]\nstart_mjd = 54000\nend_mjd = 56500').columns
    head, *lines = tim.read_text().splitlines()
    tim.write_text("\n".join([head, *(line for line in lines if 54000 < float(line.split()[2]) < 56500)]))
    by_hand = raybrake.noise(par, **QUIET).columns
    assert np.ravel(interval(found)) == pytest.approx(
        np.ravel(interval(by_hand)), abs=0.01 * np.ptp(np.ravel(interval(by_hand)))
    )
    assert found["mean_nudot_hz_s"] == pytest.approx(by_hand["mean_nudot_hz_s"], rel=1e-6)


def test_a_glitch_is_added_where_it_is_asked_for_and_not_sought_where_it_is_forbidden(noise):
    pulsar = one(glitch_size=1e-8)
    table, mjd = dated(pulsar), MID_MJD + pulsar[2] / DAY
    found = raybrake.noise(table, **QUIET)
    assert found.columns["glitch_mjd"] == pytest.approx(mjd, abs=5)
    (warning,) = (each for each in found.summary["concerns"] if "no par file lists" in each["warning"])
    assert f"MJD {found.columns['glitch_mjd'][0]:.0f}" in warning["warning"]

    added = noise(table, warning["overrides"])  # as it is pasted
    assert (added.columns["glitches_found"], added.glitches["listed"]) == ([0], [1])
    assert added.glitches["dnu_over_nu"] == pytest.approx(1e-8, rel=0.05)
    forbidden = noise(table, f"[P0]\nno_glitch = [[{mjd - 300}, {mjd + 300}]]")
    assert not (abs(forbidden.glitches["mjd"] - mjd) < 300).any()
    assert noise(table, "[P0]\nno_glitch = [40000, 70000]").glitches["mjd"].size == 0


def test_a_listed_glitch_that_is_forbidden_is_taken_out_of_the_model(noise):
    plain, false = one(), Glitch(1e7, nu_step=1e-9)
    row, left, _ = plain
    listed = dated(
        (row, left._replace(residual=left.residual + false.phase(left.t) / row["nu_hz"]), 0), glitches=[false]
    )
    found, truth = noise(listed, "[P0]\nno_glitch = [[55110, 55120]]"), raybrake.noise(dated(plain), **QUIET).columns
    assert found.glitches["mjd"].size == 0
    assert np.ravel(interval(found.columns)) == pytest.approx(
        np.ravel(interval(truth)),
        abs=0.1 * np.ptp(np.ravel(interval(truth))),  # what another seed moves
    )


def test_a_noise_component_is_forbidden_or_forced(noise):
    periodic = young.table([young.pulsar(np.random.default_rng(1), "periodic")])
    assert raybrake.noise(periodic, **QUIET).columns["log_bayes_periodic"] > 3
    assert np.isnan(noise(periodic, "[P0]\nparts = { periodic = false }").columns["log_bayes_periodic"])

    def components(found):
        model = raybrake.noise_model(found)
        return {name.partition(".")[0] for name in model.best}

    assert "periodic" not in components(raybrake.noise(dated(one()), **QUIET))
    assert "periodic" in components(noise(dated(one()), "[P0]\nparts = { periodic = true }"))
    with pytest.raises(raybrake.InputError, match="force the component dm"):
        noise(dated(one()), "[P0]\nparts = { dm = true }")


def test_a_pulsar_that_is_declared_not_to_recover_has_its_index_as_its_torque(tmp_path):
    table = {"name": list("ABCD"), "n_meas": [2.8, 3.1, 2.9, 6.0], "n_meas_err": [0.05] * 4}
    table |= {"nu_hz": [5.0] * 4, "nudot_hz_s": [-5e-11] * 4, "includes_noise": ["yes"] * 4}
    (tmp_path / "o.toml").write_text("[D]\nrecovering = false\n[A]\nrecovering = true")
    settings = {"likelihood": "quoted", "population": "torque", "priors": "real"}
    free, ruled = (raybrake.fit(table, **settings, **more).summary for more in ({}, {"overrides": tmp_path / "o.toml"}))
    assert free["per_pulsar"][3]["p_recovering"] > 0.5
    assert [ruled["per_pulsar"][row]["p_recovering"] for row in (0, 3)] == pytest.approx([1, 0], abs=1e-6)
    assert ruled["per_pulsar"][3]["n_pl"]["median"] == pytest.approx(6, abs=0.15)
    assert ruled["overrides"] == {"D": {"recovering": False}, "A": {"recovering": True}}


@pytest.mark.slow
def test_only_the_pulsar_whose_overrides_change_is_fitted_again(tmp_path):
    dated(*map(one, range(4))).write(tmp_path / "t.csv")
    settings = {
        "out": tmp_path / "r",
        "engine": "quadrature",
        "noise_prior": "fixed",
        "population": "gaussian",
        **QUIET,
    }
    counts = []
    for text in ("[P3]\nexclude = true", "[P3]\nexclude = true\n[P1]\nend_mjd = 55700"):
        (tmp_path / "o.toml").write_text(text)
        raybrake.analyse(tmp_path / "t.csv", overrides=tmp_path / "o.toml", **settings)
        counts.append(len(list((tmp_path / "r" / "work" / "noise").iterdir())))
    assert counts == [3, 4]
    assert "P1,data up to MJD 55700" in (tmp_path / "r" / "tables" / "overrides.csv").read_text()
    assert re.search(r"We left out P3\. We overruled .* P1 \(data up", (tmp_path / "r" / "methods.txt").read_text())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[P9]\nexclude = true", "'P9' names none of these pulsars"),
        ("[P0]\nexclde = true", "unknown setting 'exclde'.*exclude"),
        ("exclude = true", "outside any table"),
        ("[P0]\nparts = { periodc = true }", "none of the noise components"),
        ("[P0]\nstart_mjd = 2019", "start_mjd"),
        ("[P0]\nstart_mjd = 62000", "leave 0 of its data"),
        ("[P0]\nadd_glitches = [41000]", "outside its data"),
        ("[P0]\nno_glitch = [[55100, 55000]]", "earlier to a later"),
        ("[P0]\nexclude = 'no'", "exclude"),
        ("[P0]\nend_mjd = 56000\n[P0]\nend_mjd = 56001", "given twice"),
        ("[P0]\nexclude = true", "leave no pulsar"),
    ],
)
def test_mistakes_are_named(noise, text, message):
    with pytest.raises(raybrake.InputError, match=message):
        noise(dated(one()), text)


def test_lines_may_be_pasted_as_the_warnings_give_them(tmp_path):
    text = '\ufeff["B0531+21"]\r\nadd_glitches = [58000]\r\n'
    text += "[B0531+21]\r\nAdd-Glitches = 58687.5\r\nno_glitch = [\r\n[58700, 58800]]"
    (tmp_path / "o.toml").write_text(text)
    (found,) = read_overrides(tmp_path / "o.toml").values()
    assert found.given == {"add_glitches": [58000, 58687.5], "no_glitch": [[58700, 58800]]}


@pytest.mark.parametrize("par_is_right", [True, False])
def test_a_glitch_that_two_sources_date_differently_is_fitted_once_where_the_data_put_it(par_is_right):
    row, left, _ = independent.pulsar(np.random.default_rng(0), 4, toas=250, loudness=1, nudot=-1e-12)
    true, wrong = Glitch(0.0, nu_step=2e-6), 100 * DAY
    assert np.sum((left.t > 0) & (left.t < wrong)) > 1
    in_par = true if par_is_right else true.dated(wrong)
    late = left.residual + (in_par.phase(left.t) - true.phase(left.t)) / row["nu_hz"]
    table = dated((row, left._replace(residual=late), 0), glitches=[in_par])
    listed = {"name": ["P0"], "mjd": [MID_MJD + par_is_right * wrong / DAY]}
    found = raybrake.noise(table, glitches=listed, **QUIET)
    assert found.glitches["mjd"] == pytest.approx([MID_MJD])
    assert found.glitches["dnu_over_nu"] * row["nu_hz"] == pytest.approx([2e-6], rel=0.01)
    assert (
        f"date one glitch differently in P0 (MJD 55000 or {MID_MJD + wrong / DAY:.0f})" in found.summary["warnings"][0]
    )
