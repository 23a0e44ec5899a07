"""The cycle of glitches, and the further quantities of one pulsar. `python -m analysis.cycles` runs these in bulk."""

import numpy as np
import pytest
from scipy import linalg, stats

import raybrake
from analysis.generators import cycles, decades, young
from raybrake.commands import noise as noise_workflow
from raybrake.physics.curves import monomial
from raybrake.physics.glitch import Glitch, Recovery
from raybrake.physics.spectrum import power
from raybrake.probability.priors import PRESETS
from raybrake.pulsar_noise.state_space import twin
from raybrake.pulsar_noise.state_space.cycles import binned, families, fit
from raybrake.pulsar_noise.state_space.cycles.summed import SummedProcess
from raybrake.pulsar_noise.state_space.observed import observed
from tests.helpers import DATA, interval, needs_data

PRIORS = PRESETS["real"]


def fitted(kind, count, seed=0, **options):
    series, glitches, indices = cycles.sample(np.random.default_rng(seed), kind, count, **options)
    return raybrake.noise(series, glitches=glitches, workers=1, progress=False), indices


@pytest.fixture(scope="module")
def sawtooth():
    """A pulsar, the epochs of its glitches, and the bins of a phase whose ν̇/|ν̇| is known."""
    made = decades.pulsar(np.random.default_rng(0), kyr=20, index=3, log10_amplitude=-11, toas=120, years=20)
    (pulsar,), epochs = observed(decades.table([made])), decades.YEAR * np.array([-5.0, 1.0, 6.0])
    y = (
        abs(pulsar.nudot)
        / pulsar.nu
        * (2e-11 * pulsar.t**3 / 6 - 3e-3 * (np.maximum(pulsar.t - epochs[:, None], 0) ** 2).sum(0) / 2)
    )
    stretches = binned.usable_stretches(pulsar, np.array(epochs), np.full(len(epochs), True), 0.0)
    return (
        pulsar,
        epochs,
        binned.bin_nudot(pulsar, y, pulsar.residuals.error**2, np.empty((0, 120)), stretches, pulsar.nudot),
    )


def test_the_bins_respond_to_a_curve_as_the_data_do(sawtooth):
    _, epochs, bins = sawtooth
    curve = 2e-11 * bins.grid - 3e-3 * np.searchsorted(epochs, bins.grid)
    np.testing.assert_allclose(bins.response @ curve, bins.nudot, atol=1e-5)  # a cell's climb is 3e-5
    assert bins.mean_slope() @ curve == pytest.approx(2e-11)


@pytest.mark.parametrize("name", families.FAMILIES)
def test_the_likelihood_and_the_slope_are_those_of_generalised_least_squares(sawtooth, name):
    pulsar, epochs, bins = sawtooth
    family = families.FAMILIES[name](bins.grid, families.Glitches(epochs, np.array([1, 0.1, 0.7]), 3e-3), PRIORS)
    model = fit._Model(pulsar, bins, pulsar.nudot, family._replace(events=np.inf), 3e-3, PRIORS)
    z = 0.5 * np.random.default_rng(1).standard_normal((4, len(model.parameters)))
    theta, unit = model.theta(z), abs(pulsar.nudot) / pulsar.nu
    line = bins.estimator @ np.array([unit * monomial(pulsar.epochs, k) for k in (2, 3)]).T * [1, 1 / np.ptp(bins.grid)]
    curvature = bins.estimator @ (28 * pulsar.nudot**3 / pulsar.nu**3 * monomial(pulsar.epochs, 4))
    waves, levels = bins.estimator @ model.sinusoids.curves(pulsar.epochs).T, []
    chi, corner = np.exp(theta["ln_chi"]), np.exp(theta["ln_corner"]) / pulsar.span
    red = model.sinusoids.variances(power(model.sinusoids.frequency, chi, pulsar.nu, theta["slope"], corner))
    for draw, variances in enumerate(family.variances(theta) * 3e-3**2):
        on_grid = np.diag(np.exp(2 * theta["ln_flutter"][draw]) * decades.YEAR / bins.widths)
        on_grid += sum(
            own * each.curves.T @ each.curves for own, each in zip(variances, family.components, strict=True)
        )
        covariance = bins.covariance + bins.response @ on_grid @ bins.response.T + waves * red[draw] @ waves.T
        covariance += np.outer(curvature, curvature)
        contrasts = linalg.null_space(line.T).T
        scale = np.sqrt(covariance.diagonal().mean())
        normal = stats.Covariance.from_cholesky(np.linalg.cholesky(contrasts @ covariance @ contrasts.T / scale**2))
        levels.append(
            stats.multivariate_normal(cov=normal).logpdf(contrasts @ bins.nudot / scale)
            - len(contrasts) * np.log(scale)
        )
        if name != "lasting":
            errors = np.linalg.inv(line.T @ np.linalg.solve(covariance, line))
            mean, spread = model.given(theta, None)
            slope = (errors @ line.T @ np.linalg.solve(covariance, bins.nudot))[1]
            assert (mean[draw, 1], spread[draw, 1, 1]) == pytest.approx((slope, errors[1, 1]), rel=1e-3)
    assert np.ptp(model.log_likelihood(z) - levels) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "family"), [("creep", "restart"), ("two-fluid", "fading"), ("sawtooth", "threshold")])
def test_each_kind_of_cycle_is_recognised_and_gives_a_sharp_index(kind, family):
    found, indices = fitted(kind, 5, glitches=5)
    low, _, high = interval(found.columns, "n_long_term")
    assert np.sum((low < indices) & (indices < high)) >= 4  # fewer has a chance of 8% at 90%
    assert np.median(high - low) < 4
    assert np.median(found.columns[f"p_{family}_cycle"]) > 0.5


def test_one_giant_glitch_need_not_repay_the_climb_in_view():
    found, (index,) = fitted("giant", 1, seed=1)
    low, _, high = interval(found.summary["per_pulsar"][0], "n_long_term")
    assert low < index < high < found.columns["n_q95"][0] + 0.5


@needs_data
@pytest.mark.slow
def test_cycles_traced_from_real_pulsars():
    low, _, high = interval(raybrake.noise(DATA / "cycles" / "traced", progress=False).columns, "n_long_term")
    assert (high - low < [6, 6, 25]).all()
    assert ((low < [2.8, 6.0, 23]) & (high > [0.6, 1.4, -18])).all()  # a template's intervals


@needs_data
@pytest.mark.slow
def test_the_crab_has_its_width_its_unlisted_glitch_and_no_anti_glitch():
    fit = raybrake.noise(DATA / "crab" / "Crab.gro", glitches=DATA / "crab" / "glitch.db", progress=False)
    low, _, high = interval(fit.columns, "n")
    assert high - low == pytest.approx(0.4, abs=0.15)  # as in runs ten times as long. One explanation alone gives 0.06
    found = fit.glitches
    unlisted = found["log_bayes"] > 5
    assert found["mjd"][unlisted] == pytest.approx([58687.6], abs=8)  # between two ephemerides
    assert found["total_dnu_over_nu"][unlisted] > 1e-8


def test_the_second_index_the_observed_index_and_the_whole_jump():
    rng, nu, nudot = np.random.default_rng(0), 20.0, -2e-10
    t, errors = 12 * decades.YEAR * np.linspace(-0.5, 0.5, 120), np.full(120, 1e-4)
    more_than_15 = 5 * (nudot / nu) ** 3 * t**4 / 24  # n = 3 has m = n (2n − 1) = 15
    glitch = Glitch(1e6, nu_step=1e-7 * nu, recoveries=(Recovery(5e-8 * nu, 6e6),))
    made = [
        young.observed(t, more_than_15 + rng.normal(0, errors), errors, nu, nudot),
        young.observed(t, rng.normal(0, errors), errors, nu, nudot, glitches=(glitch,)),
    ]
    found = raybrake.noise(young.table(made), progress=False)
    assert found.columns["m_median"] == pytest.approx([20, 15], abs=1)
    assert found.stretches["n_observed"][:2] == pytest.approx([3, 3], abs=0.02)
    assert found.glitches["total_dnu_over_nu"] == pytest.approx([1.5e-7], rel=0.05)


def test_the_populations_priors_do_not_enter():
    made = decades.table([decades.pulsar(np.random.default_rng(0), kyr=10, index=40, log10_amplitude=-12, toas=50)])
    narrow = PRIORS.model_copy(update={"mu_min": 2, "mu_max": 8})
    first, second = (interval(raybrake.noise(made, priors=each, progress=False).columns) for each in (PRIORS, narrow))
    np.testing.assert_array_equal(first, second)


@pytest.mark.slow
def test_nothing_fits_a_stored_posterior_again(tmp_path, monkeypatch):
    found = fitted("creep", 2, glitches=2)[0]
    raybrake.fit(found, population="torque", draws=100, out=tmp_path / "f")
    at = raybrake.noise_model(found, "P1")
    for module in (twin, noise_workflow):
        monkeypatch.setattr(module, "fit_noise", None)
    stored = raybrake.noise_model(tmp_path / "f", "P1")
    assert stored(stored.best) == pytest.approx(at(at.best))
    assert raybrake.forecast(tmp_path / "f", years=5, workers=1, progress=False).summary["pulsars"] == 2
    page = (raybrake.write_report(tmp_path / "f", tmp_path / "r").parent / "pulsars" / "P0.html").read_text()
    assert "laid over one another" in page


def test_a_summed_process_has_the_density_of_its_covariance():
    rng = np.random.default_rng(0)
    curves, data, phi = rng.normal(size=(4, 7, 9)), rng.normal(size=7), rng.lognormal(size=(75, 3))
    fixed, *kernels = curves @ curves.mT
    expected = [stats.multivariate_normal.logpdf(data, cov=fixed + np.tensordot(own, kernels, 1)) for own in phi]
    found = SummedProcess(data, fixed, np.array(kernels)).log_likelihood(phi)
    assert found - 7 / 2 * np.log(2 * np.pi) == pytest.approx(expected, abs=1e-7)
