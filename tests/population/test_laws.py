import json
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import raybrake
from raybrake.physics.spindown import spin_down_ellipticity, true_age
from raybrake.population.covariates import Pulsars
from raybrake.population.population import Population, from_normal
from raybrake.probability.priors import PRESETS
from raybrake.registry import LAWS, load_law
from tests.helpers import DATA, assert_probabilities, needs_data

YEAR, NU, NUDOT = 365.25 * 86400, 10.0, -2e-11
QUOTED = {"likelihood": "quoted", "population": "torque", "priors": "real"}
# Each torque as ν̇(t, ν), for the share `other` that is not the dipole's at t = 0, or for a field that grows.
TORQUES = {
    "field": lambda t, nu, other: NUDOT * (nu / NU) ** 3 * np.exp(2 * other * t / (1e4 * YEAR)),
    "wind": lambda t, nu, other: NUDOT * ((1 - other) * (nu / NU) ** 3 + other * nu / NU),
    "waves": lambda t, nu, other: NUDOT * ((1 - other) * (nu / NU) ** 3 + other * (nu / NU) ** 5),
}


def integrated_indices(name, other):
    """n and m at t = 0, from a numerical solution of the torque's equation."""
    t = np.linspace(0, 1000 * YEAR, 60)
    nu = integrate.solve_ivp(TORQUES[name], t[[0, -1]], [NU], t_eval=t, args=(other,), rtol=1e-13, atol=1e-15).y[0]
    nudot = np.polynomial.Chebyshev.fit(t, TORQUES[name](t, nu, other), 8)
    return NU * nudot.deriv(1)(0) / NUDOT**2, NU**2 * nudot.deriv(2)(0) / NUDOT**3


def quoted(indices, ages, **more):
    names = [f"P{m}" for m in range(len(indices))]
    spin = {"nu_hz": np.full(len(names), NU), "nudot_hz_s": -NU / (2 * YEAR * np.asarray(ages))}
    more |= {"includes_noise": [1] * len(names)}
    return {"name": names, "n_meas": indices, "n_meas_err": np.full(len(names), 0.02)} | spin | more


def sample(name, seed=0):
    rng, ages = np.random.default_rng(seed), np.geomspace(1e3, 3e4, 12)
    centre = {"field": 3 - 4 * ages / 2e4, "wind": 1.8 + 0 * ages, "waves": 3 + 2 / (1 + 3e3 / ages)}[name]
    return quoted(centre + rng.normal(0, 0.1, 12), ages, n_kind=["long_term"] * 12)


@pytest.mark.parametrize("name", LAWS)
def test_a_laws_indices_are_those_of_its_torque(name):
    law, (n, m), limit = load_law(name)(), integrated_indices(name, 0.3), spin_down_ellipticity(NU, NUDOT)
    pulsars = Pulsars({"nu_hz": [NU], "nudot_hz_s": [NUDOT]})
    sharp = dict.fromkeys(law.priors, 1e-9) | {"field_rate_per_kyr": 0.03, "wind_share": 0.3}
    sharp |= {"ellipticity": limit * (0.3 / 0.7) ** 0.5}
    gaussians = law.gaussians({key: np.array([[value]]) for key, value in sharp.items()}, pulsars)
    assert sum(each.share * each.centre for each in gaussians).item() == pytest.approx(n, abs=1e-5)
    assert law.second_index(np.array(n)) == pytest.approx(m, abs=1e-3)
    implied = next(iter(law.each_pulsar(np.array([[n]]), pulsars).values())).item()
    assert implied == pytest.approx({"field": 0.03, "wind": 0.3, "waves": limit * 0.3**0.5}[name], rel=1e-4)


@pytest.mark.parametrize("n", [2.0, 3.2])
def test_a_pulsars_share_allows_for_the_further_scatter(n):
    law, pulsars = load_law("wind")(), Pulsars({"nu_hz": [NU], "nudot_hz_s": [NUDOT]})
    theta = {"wind_share": 0.3, "wind_slope": 0.0, "wind_scatter": 1.0, "index_scatter": 0.5}
    alone = law.without_scatter(theta, np.full((4000, 1), n), pulsars, np.random.default_rng(0))
    share = stats.johnsonsb(np.log(0.7 / 0.3), 1)
    total, moment = (share.expect(lambda f, k=k: f**k * stats.norm.pdf(n, 3 - 2 * f, 0.5)) for k in (0, 1))
    assert law.each_pulsar(alone, pulsars)["wind_share"].mean() == pytest.approx(moment / total, abs=0.01)


def test_the_spin_down_limit_of_the_crab_is_the_published_one():
    assert spin_down_ellipticity(29.7, -3.7e-10) == pytest.approx(7.6e-4, rel=0.02)  # Abbott et al. 2008 have 7.5e-4


@pytest.mark.parametrize("n", [-2.0, 1.0, 2.5, 5.0])
def test_the_age_is_the_time_that_the_star_took_to_spin_down(n):
    expected = integrate.quad(lambda nu: 1 / (-NUDOT * (nu / NU) ** n), NU, 50)[0]
    assert true_age(np.array(n), NU, NUDOT, 0.02) == pytest.approx(expected)
    assert np.isnan(true_age(np.array(n), 60.0, NUDOT, 0.02))


@pytest.mark.parametrize("name", LAWS)
def test_each_law_is_a_distribution(name):
    law, pulsars = load_law(name)(), Pulsars({"nu_hz": [NU, 1.0], "nudot_hz_s": [NUDOT, -1e-15]})
    theta = from_normal(law, np.random.default_rng(0).standard_normal((50, len(law.priors))))
    gaussians = Population(law, pulsars, PRESETS["real"]).gaussians(theta)
    assert sum(each.share for each in gaussians) == pytest.approx(1)
    assert all((each.width > 0).all() and np.isfinite(each.centre).all() for each in gaussians)


@pytest.mark.parametrize("name", LAWS)
def test_the_law_that_made_a_sample_is_preferred(name):
    fits = [raybrake.fit(sample(name), law=law, **QUOTED) for law in LAWS]
    ranked = {law: fit["log_bayes_factor"] for law, fit in zip(LAWS, raybrake.compare(fits)["fits"], strict=True)}
    assert ranked.pop(name) == 0
    assert max(ranked.values()) < -3


@pytest.mark.slow
def test_a_law_from_the_command_line_to_its_report(run):
    pd.DataFrame(sample("field")).to_csv("t.csv", index=False)
    status, out, _ = run("analyse t.csv --population torque --law field --out r --json --quiet")
    found = json.loads(out)
    assert (status, "secular" in found) == (0, False)
    assert found["field_rate_per_kyr"]["q05"] < 1 / 20 < found["field_rate_per_kyr"]["q95"] < 1 / 18
    assert found["per_pulsar"][-1]["field_timescale_kyr"]["median"] == pytest.approx(20, rel=0.05)
    assert "the law field" in Path("r/methods.txt").read_text()
    assert (
        "scale of the secular anomaly"
        in run("fit t.csv --likelihood quoted --population torque --law wind --keep-secular")[1]
    )
    assert "needs --population torque" in run("fit t.csv --population gaussian --law wind")[2]


class OneGaussian(raybrake.PopulationModel):
    priors: ClassVar = {"centre": stats.norm(3, 2), "width": stats.lognorm(1)}

    def gaussians(self, theta, pulsars):
        return [raybrake.Gaussian(1.0, theta["centre"], theta["width"])]


def test_a_users_law_tells_the_two_indices_apart():
    def centre(kind):
        table = quoted([2.0, 2.1, 1.9, 30, 45], [1e4] * 5, n_kind=["long_term"] * 3 + [kind] * 2)
        return raybrake.fit(table, law=OneGaussian, **QUOTED).summary["width"]["median"]

    assert centre("between") < 0.5 < 5 < centre("long_term")


@pytest.mark.slow
def test_a_trend_is_a_law(tmp_path):
    ages = np.geomspace(1e3, 1e5, 12)
    table = quoted(3 - (ages / 1e4) ** 0.5, ages, n_kind=["long_term"] * 12)
    trend = raybrake.fit(table, trend="b_gauss", out=tmp_path / "f", **QUOTED).summary["trend"]
    assert trend["centre_exponent"]["median"] == pytest.approx(-1, abs=0.1)  # at one ν, B goes as age^(−1/2)
    assert trend["log_bayes_factor"] > 3
    assert "to the power" in raybrake.write_report(tmp_path / "f", tmp_path / "r").read_text()


def test_a_measured_second_index_counts_for_the_law_that_predicts_it():
    def evidence(**m):
        return raybrake.fit(quoted([2.0], [1e3], **m), law="wind", **QUOTED).summary["log_evidence"]

    def densities(m):
        error = np.hypot(0.1, 7 * 0.02)
        return stats.cauchy.pdf(m, 6, 100) + stats.norm.pdf(m, [7, 6], [error, np.hypot(10, error)])

    for m in (7.0, 5.0):
        expected = np.log(np.divide(*densities(m)))
        assert evidence(m_meas=[m], m_meas_err=[0.1]) - evidence() == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.slow
def test_stan_agrees_on_each_law(name):
    table, settings = sample(name) | {"n_kind": ["long_term", "between"] * 6}, QUOTED | {"law": name}
    general = raybrake.fit(table, keep_secular=name == "field", **settings).summary
    stan = raybrake.fit(table, keep_secular=name == "field", engine="stan", chains=2, warmup=300, **settings)
    for parameter in (*load_law(name).priors, "recovering_share"):
        draws = stan.tree["posterior"][parameter].values.reshape(-1, 1)
        effective = 1 / (1 / stan.summary["diagnostics"]["ess"][parameter] + 1 / 1000)
        assert_probabilities(
            (draws < list((general | general["recovery"])[parameter].values())).mean(axis=0), effective
        )


@pytest.mark.slow
def test_a_sweep_counts_how_often_each_law_is_preferred(ray, tmp_path):
    laws = {"law": ["wind", "waves"], "injected_law": ["wind"], "pulsars": 8, "realizations": 6}
    (case,) = raybrake.study("sbc-laws", out=tmp_path / "s", progress=False, **laws)["preferred"]
    evidence = raybrake.open_store(tmp_path / "s")["log_evidence"].squeeze().values
    assert case["shares"]["wind"] == np.mean(evidence[0] > evidence[1]) > 0.5
    assert case["strongly_wrong"] == np.mean(evidence[1] - evidence[0] > 3)
    assert "wind preferred" in raybrake.write_report(tmp_path / "s", tmp_path / "r").read_text()


@needs_data
@pytest.mark.slow
def test_the_timescale_of_a_growing_field_is_found():
    noise = raybrake.noise(DATA / "cycles" / "field-growth.csv", workers=1, progress=False)
    timescale = raybrake.fit(noise, population="torque", law="field").summary["field_timescale_kyr"]
    assert 7 < timescale["q05"] < 10 < timescale["q95"] < 13


@pytest.mark.slow
def test_several_laws_are_ranked_in_one_run(run):
    pd.DataFrame(sample("wind")).to_csv("t.csv", index=False)
    status, out, _ = run("analyse t.csv --law field,wind,waves --out r --json --quiet")
    found = json.loads(out)
    assert (status, found["population"], "torque_law" in found) == (0, "torque", False)
    fits = {fit["fit"]: fit for fit in found["comparison"]["fits"]}
    assert list(fits) == ["no law", "field", "wind", "waves"]
    assert fits["wind"]["log_bayes_factor"] > 3 + max(fits[law]["log_bayes_factor"] for law in ("field", "waves"))
    assert raybrake.status("r/laws/wind.zarr")["mu_pl"] == raybrake.fit("t.csv", law="wind").summary["mu_pl"]
    assert "The data prefer" in Path("r/index.html").read_text()
    assert run("analyse t.csv --law waves --out r --quiet")[0] == 0
    assert not Path("r/laws").exists()
    limits = pd.read_csv("r/tables/implied.csv")["ellipticity"]  # no pulsar has n above 3
    assert limits.str.fullmatch(r"< 0?\.?0*[1-9].*").all()
    assert "ellipticity is below" in Path("r/index.html").read_text()
