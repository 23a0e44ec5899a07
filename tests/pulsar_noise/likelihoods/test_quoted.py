import numpy as np
import pytest
from scipy import stats

import raybrake
from raybrake.inputs.quoted import read_quoted
from raybrake.pulsar_noise.likelihoods.quoted import gaussians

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
    table, faults = read_quoted(tmp_path / "n.tex")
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
