import json
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import raybrake

RNG = np.random.default_rng(0)
TABLE = {"name": [f"P{m}" for m in range(15)], "n_meas": RNG.normal(3, 0.6, 15), "n_meas_err": np.full(15, 0.3)}
QUOTED = {"likelihood": "quoted", "priors": "real", "engine": "quadrature"}


def one_gaussian(names=("mu_pl", "sigma_pl"), wider=1):
    class Own(raybrake.PopulationModel):
        priors: ClassVar = dict(zip(names, (stats.norm(3, 2 * wider), stats.lognorm(wider)), strict=True))

        def gaussians(self, theta, pulsars):
            return [raybrake.Gaussian(1.0, theta[names[0]], theta[names[1]])]

    return Own


@pytest.mark.parametrize("names", [("mu_pl", "sigma_pl"), ("centre", "width")])
def test_one_gaussian_has_no_evidence_against_one_gaussian(names):
    found = raybrake.fit(TABLE, population=one_gaussian(names), **QUOTED).summary
    assert found["log_bayes_factor"] == pytest.approx(0, abs=3 * found["log_bayes_factor_error"])
    assert found["log_bayes_factor_error"] < 0.1


def test_the_change_with_wider_priors_is_that_of_a_fit_with_them():
    narrow, wide = (raybrake.fit(TABLE, population=one_gaussian(wider=each), **QUOTED).summary for each in (1, 2))
    change = wide["log_evidence"] - narrow["log_evidence"]
    assert narrow["wider_priors"]["log_evidence_change"] == pytest.approx(change, abs=0.12)  # each ln Z errs by 0.03


def test_shared_parameters_get_one_prior():
    found = raybrake.compare([raybrake.fit(TABLE, **QUOTED), raybrake.fit(TABLE, population=one_gaussian(), **QUOTED)])
    built_in, own = found["fits"]
    assert own["log_evidence"] - built_in["log_evidence"] > 4
    assert [built_in["log_bayes_factor"], own["log_bayes_factor"]] == pytest.approx([0, 0], abs=0.15)
    assert "different priors on mu_pl" in " ".join(found["warnings"])


def test_the_leave_one_out_score_is_that_of_leaving_each_out():
    mu, ln_sigma = np.linspace(0, 6, 301)[:, None], np.linspace(-7, 3, 201)
    levels = np.array([stats.norm.logpdf(n, mu, np.hypot(np.exp(ln_sigma), 0.3)) for n in TABLE["n_meas"]])
    whole = levels.sum(axis=0) + stats.norm.logpdf(ln_sigma, 1, 2)
    exact = sum(special.logsumexp(whole) - special.logsumexp(whole - own) for own in levels)
    fits = [raybrake.fit(TABLE, population=name, **QUOTED) for name in ("gaussian", "student")]
    assert raybrake.compare(fits)["fits"][0]["elpd_loo"] == pytest.approx(exact, abs=0.15)  # from 4,000 draws


def test_the_command_ranks_fits_and_names_the_pulsar_that_decides(run):
    pd.DataFrame(TABLE).assign(n_meas=lambda table: [*table["n_meas"][:-1], 12.0]).to_csv("t.csv", index=False)
    for name in ("gaussian", "student"):
        raybrake.fit("t.csv", population=name, out=f"{name}.zarr", **QUOTED)
    status, out, _ = run("compare gaussian.zarr student.zarr --report r --json")
    gaussian, student = json.loads(out)["fits"]
    assert (status, student["log_bayes_factor"]) == (0, 0)
    assert gaussian["log_bayes_factor"] == pytest.approx(gaussian["log_evidence"] - student["log_evidence"])
    assert next(iter(gaussian["telling_pulsars"])) == "P14"
    assert run("compare gaussian.zarr student.zarr")[1].startswith("The data prefer student.zarr")
    assert run("compare gaussian.zarr")[0] == 2


def test_fits_of_other_data_are_not_ranked_and_the_changes_are_shown():
    later = {key: np.array(values[1:]) for key, values in TABLE.items()}
    later["n_meas"][0] += 1
    found = raybrake.compare([raybrake.fit(table, **QUOTED) for table in (TABLE, later)])
    assert not found["ranked"]
    assert [fit["log_bayes_factor"] for fit in found["fits"]] == [None, None]
    assert found["fits"][1]["differences"] == ["It lacks P0.", "The data or the noise fit of P1 changed, in n_meas."]
    (moved,) = found["fits"][1]["moved_pulsars"]
    assert moved["after"][1] - moved["before"][1] == pytest.approx(1)


def test_fits_with_other_likelihoods_are_not_ranked(young):
    fits = [raybrake.fit(young, likelihood=name, engine="quadrature") for name in ("calibrated", "toa")]
    found = raybrake.compare(fits)
    assert not found["ranked"]
    assert "Its settings differ: likelihood was 'calibrated' and is now 'toa'." in found["fits"][1]["differences"]


def test_fits_whose_errors_kinds_or_overrides_differ_are_not_ranked(tmp_path):
    table = {"name": list("ABCD"), "n_meas": [2.5, 2.8, 2.2, 25], "n_err_minus": [0.1] * 4, "n_err_plus": [1.0] * 4}
    table |= {"nu_hz": [10] * 4, "nudot_hz_s": [-5e-11] * 4}
    (tmp_path / "o.toml").write_text("[D]\nrecovering = false")
    first = raybrake.fit(table, law="wind", draws=100)
    for changes, settings, named in (
        ({"n_err_minus": [1.0] * 4, "n_err_plus": [0.1] * 4}, {}, "in n_err_minus, n_err_plus"),
        ({"n_kind": ["long_term"] + [""] * 3}, {}, "of A changed, in n_kind"),
        ({"m_meas": [10.0] * 4, "m_meas_err": [1.0] * 4}, {}, "m_meas_err"),
        ({}, {"overrides": tmp_path / "o.toml"}, "other overrides for D (not recovering)"),
        ({}, {"quoted_noise": "none"}, "quoted_noise was 'published'"),
    ):
        found = raybrake.compare([first, raybrake.fit(table | changes, law="wind", draws=100, **settings)])
        assert not found["ranked"]
        assert named in " ".join(found["fits"][1]["differences"])
    reordered = {key: values[::-1] for key, values in table.items()}
    assert raybrake.compare([first, raybrake.fit(reordered, law="field", draws=100)])["ranked"]


def test_a_pulsars_part_in_the_evidence_is_that_of_a_fit_without_it():
    table = TABLE | {"n_meas": np.append(TABLE["n_meas"][:-1], 12.0)}
    for population in ("gaussian", "student", one_gaussian()):
        whole = raybrake.fit(table, population=population, **QUOTED)
        for row in (0, 14):
            rest = {key: np.delete(values, row) for key, values in table.items()}
            change = (
                whole.summary["log_evidence"]
                - raybrake.fit(rest, population=population, **QUOTED).summary["log_evidence"]
            )
            assert whole.tree["pulsars"]["log_score"][row] == pytest.approx(change, abs=0.25)


def test_a_ranking_is_strong_only_if_no_one_pulsar_decides_it():
    def verdict(*wild):
        table = {"name": [f"P{m}" for m in range(40)], "n_meas_err": np.full(40, 0.1)}
        table["n_meas"] = np.append(3 + 0.5 * special.ndtri(np.linspace(0.02, 0.98, 40 - len(wild))), wild)
        found = raybrake.compare([raybrake.fit(table, population=name, **QUOTED) for name in ("gaussian", "student")])
        assert found["fits"][0]["log_bayes_factor"] < -10
        return found["strong"], found["verdict"]

    strong, text = verdict(15.0)
    assert (strong, text.startswith("One pulsar decides that: without P39")) == (False, True)
    assert verdict(15.0, -9.0, 12.0, -6.0)[0]


def test_a_ranking_is_not_strong_if_the_best_model_does_not_fit():
    """The indices grow with age, which neither model has."""
    ages = np.geomspace(1e3, 1e5, 30)
    table = {"name": [f"P{m}" for m in range(30)], "n_meas": np.linspace(1, 5, 30), "n_meas_err": np.full(30, 0.1)}

    class Narrow(one_gaussian()):
        priors: ClassVar = {"mu_pl": stats.norm(3, 2), "tight": stats.lognorm(0.01, scale=0.3)}

        def gaussians(self, theta, pulsars):
            return [raybrake.Gaussian(1.0, theta["mu_pl"], theta["tight"])]

    fits = [raybrake.fit(table | {"age_years": ages}, population=each, **QUOTED) for each in (one_gaussian(), Narrow)]
    found = raybrake.compare(fits)
    assert found["fits"][1]["log_bayes_factor"] < -10
    assert (found["strong"], "fails the check of fit" in found["verdict"]) == (False, True)
