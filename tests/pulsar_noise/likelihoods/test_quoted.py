import numpy as np
import pytest
from scipy import stats

import raybrake
from raybrake.inputs.measurement_file import read_rows
from raybrake.physics.expected_noise import FACTORS, SHARES, expected_index_noise
from raybrake.physics.units import YEAR
from raybrake.pulsar_noise.likelihoods.quoted import gaussians
from tests.helpers import DATA, needs_data

X = np.linspace(-1, 7, 401)


def likelihood(*quoted):
    weight, mean, variance = gaussians(*quoted)
    values = stats.norm.pdf(X[:, None], mean, variance**0.5) @ weight
    return values / values.max()


@pytest.mark.parametrize(("minus", "plus"), [(0.3, 0.3), (0.2, 0.9), (1.0, 0.1)])
def test_unequal_errors_give_two_half_gaussians(minus, plus):
    expected = np.exp(-0.5 * ((X - 3) / np.where(X < 3, minus, plus)) ** 2)
    np.testing.assert_allclose(likelihood(3.0, minus, plus, 0), expected, atol=0.03)


@pytest.mark.parametrize("side", [1, -1])
def test_a_limit_is_a_step(side):
    np.testing.assert_allclose(likelihood(3.0, 0.2, 0.2, side), stats.norm.cdf(side * (3 - X) / 0.2), atol=0.1)


def test_the_ways_to_quote(tmp_path):
    cells = ["2.51(1)", "$2.14 \\pm 0.09$", "$1.7^{+0.3}_{-0.2}$", "$<3$", "2.0"]
    rows = "".join(f"P{row} & {cell} \\\\\n" for row, cell in enumerate(cells))
    (tmp_path / "n.tex").write_text(f"\\begin{{tabular}}{{lr}}\nPSR & $n$ \\\\\n{rows}\\end{{tabular}}\n")
    table, faults = read_rows(tmp_path / "n.tex")
    np.testing.assert_allclose(table["n_meas"], [2.51, 2.14, 1.7, 3, 2])
    np.testing.assert_allclose(
        [table["n_err_minus"][:3], table["n_err_plus"][:3]], [[0.01, 0.09, 0.2], [0.01, 0.09, 0.3]]
    )
    assert (list(table["n_limit"]), list(faults)) == ([0, 0, 0, 1, 0], [4])


def test_the_posterior_is_that_of_a_plain_sum(tmp_path):
    n, error = np.array([2.5, 2.1, 2.9, 4.0]), np.array([0.01, 0.1, 0.3, 1.0])
    (tmp_path / "n.csv").write_text("name,n,dn\n" + "".join(f"P{k},{n[k]},{error[k]}\n" for k in range(4)))
    mu, ln_sigma = np.meshgrid(np.linspace(-10, 15, 2501), np.linspace(-7, 5, 121))
    each = stats.norm.pdf(n, mu[..., None], np.hypot(error, np.exp(ln_sigma)[..., None]))
    below = (each.prod(axis=2) * stats.norm.pdf(ln_sigma, 1, 2)).sum(axis=0).cumsum()
    found = raybrake.fit(tmp_path / "n.csv", likelihood="quoted", priors="real", engine="quadrature").summary["mu_pl"]
    np.testing.assert_allclose(np.interp(list(found.values()), mu[0], below / below[-1]), [0.05, 0.5, 0.95], atol=0.01)


def test_the_published_law_gives_the_scatter_that_a_cubic_of_that_rms_gives():
    nu, nudot, t = 5.0, -1e-12, np.linspace(-0.5, 0.5, 2001) * 20 * YEAR
    nuddot = expected_index_noise(nu, nudot, 20 * YEAR) * nudot**2 / nu
    late = nuddot * t**3 / 6 / nu
    rms = np.std(late - np.polynomial.Polynomial.fit(t, late, 2)(t))
    assert rms == pytest.approx(1e-6 * np.exp(2.0) * nu**-0.9 * 1000 * 20**1.9, rel=0.01)


def test_timing_noise_is_added_unless_the_error_includes_it():
    table = {"name": list("ABCD"), "n": ["2.50(1)"] * 4, "t_obs_days": [3652.5, 14610, 3652.5, ""]}
    table |= {"nu_hz": [30, 30, 30, ""], "nudot_hz_s": [-3.7e-10] * 3 + [""], "includes_noise": ["no", "", "Yes", ""]}
    fit = raybrake.fit(table, engine="quadrature", population="gaussian", draws=100)
    rng = np.random.default_rng(0)
    misses = rng.lognormal(0, 1.6, 10**6) * rng.standard_normal(10**6)
    noise = expected_index_noise(30, -3.7e-10, np.array([10, 40]) * YEAR)
    expected = [*(2 * np.quantile(misses, 0.95) * noise), 0.0329, 0.0329]
    np.testing.assert_allclose(np.ptp(fit.tree["pulsars"]["n_alone_quantiles"].values, axis=1), expected, rtol=0.03)
    assert "The quoted errors of D are taken on trust" in " ".join(fit.summary["warnings"])


@pytest.mark.parametrize("log10_sigma2", [-52, -48])
def test_a_large_sample_teaches_its_own_law(log10_sigma2, tmp_path):
    noise = {"log10_sigma2_min": log10_sigma2, "log10_sigma2_max": log10_sigma2}
    noise |= {"log10_gamma_min": -6, "log10_gamma_max": -6}
    table = raybrake.simulate(pulsars=31, nudot_min=1e-13, **noise)
    frame = table.to_frame()
    frame.loc[0, ["s_meas_s", "n_limit"]] = np.nan, 0
    fit = raybrake.fit(frame, engine="quadrature", population="gaussian", draws=100)
    assert (fit.summary["quoted_noise"], fit.summary["likelihoods"]["quoted"]) == ("learned", 1)
    scatter = (700 / 429) ** 0.5 * table["chi_true"][0] * table.index_scale[0]
    assert 0.6 < np.ptp(fit.tree["pulsars"]["n_alone_quantiles"].values[0]) / (3.29 * scatter) < 2.5


@needs_data
def test_the_published_law_describes_real_pulsars():
    """UTMOST's old pulsars have n near 3, so what they measure is their noise."""
    table = raybrake.read_measurements(DATA / "utmost" / "measurements.csv")
    noise = expected_index_noise(table["nu_hz"], table["nudot_hz_s"], table.span)
    sd = np.hypot(table["n_meas_err"], noise * FACTORS[:, None])
    ranks = SHARES @ stats.norm.cdf(3, table["n_meas"], sd)
    assert 0.85 < np.mean(abs(ranks - 0.5) < 0.45) < 0.97
    assert np.mean(abs(table["n_meas"] - 3) < 1.645 * table["n_meas_err"]) < 0.6
