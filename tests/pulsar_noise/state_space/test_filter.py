import dataclasses
from decimal import Decimal

import numpy as np
import pytest

from raybrake.pulsar_noise.state_space.model import Model
from raybrake.pulsar_noise.state_space.parts import red
from raybrake.pulsar_noise.state_space.parts.white import OUTLIER_SCALES
from tests import exact_process, made_up
from tests.exact_process import exact
from tests.made_up import DAY, NU, PRIORS, YEAR


def named(model, draws, lane):
    """Each part that is present, with its parameters."""
    parts = enumerate(model.parts)
    return {part.name: draws.values[model.rows_of(k), lane] for k, part in parts if draws.present[k, lane]}


def side_noise(pulsar, parts, outliers):
    """The covariance of all but the spin, straight from the parameters."""
    t, order, errors = pulsar.t, pulsar.epochs.order, pulsar.residuals.error
    total = exact(np.zeros((t.size, t.size)))
    for backend in np.unique(pulsar.backend):
        rows = np.flatnonzero(pulsar.backend == backend)
        efac, equad, jitter = (
            np.exp(parts.get(f"{name}_{backend}", [-np.inf])[0]) for name in ("white", "equad", "jitter")
        )
        typical = np.median(errors[rows] ** 2)
        usual = dict(zip(rows, efac**2 * (errors[rows] ** 2 + equad**2 * typical), strict=True))
        for row in rows:
            total[row, row] += exact(usual[row] * OUTLIER_SCALES[outliers[0, row]] ** 2)
            if (together := rows[abs(t[rows] - t[row]) < 60]).size > 1 and row == together[0]:
                growth = OUTLIER_SCALES[outliers[1, row]] ** 2
                total[np.ix_(together, together)] += exact(
                    growth * jitter**2 * typical + (growth - 1) * usual[row] / together.size
                )
    if "dm" in parts:
        since, scale = exact(t - t[0] + pulsar.span), exact((1400 / pulsar.model.frequency) ** 2)
        early, late = np.minimum.outer(since, since) / exact(YEAR), np.maximum.outer(since, since) / exact(YEAR)
        walk, drift = exact(np.exp(2 * parts["dm"]))
        total += np.outer(scale, scale) * (walk * early + drift * early**2 * (3 * late - early) / 2)
    if "shared_errors" in parts:
        memory = np.exp(-abs(t[:, None] - t) * pulsar.visits / (2 * pulsar.span)) * (order[:, None] == order)
        size = np.exp(parts["shared_errors"][0]) * errors * np.isin(order, (1, 2))
        total += exact(memory * np.outer(size, size))
    if "recovery" in parts:
        size, timescale = np.exp(parts["recovery"])
        curve = exact(size * (-1 / timescale) ** (order - 1) * np.exp((t[0] - t) / timescale))
        total += np.outer(curve, curve)
    if "periodic" in parts:
        amplitude, period, coherence, harmonic = np.exp(parts["periodic"])
        for k, size in ((1, amplitude), (2, amplitude * harmonic)):
            total += exact((size * (2 * np.pi / period) ** 2) ** 2) * exact_process.line(
                t, order, 2 * np.pi * k / period, coherence * period
            )
    return np.pad(total, (0, 1), constant_values=Decimal(0))


@exact_process.precisely
def dense(model, draws, lane):
    """Two more points, ν̇ at the ends of the span, give what the noise and the glitches add to the mean ν̈."""
    pulsar, rates = model.pulsar, exact(model.spin.rates)
    t, derivatives = exact(np.append(pulsar.t, pulsar.t[[0, -1]])), [*pulsar.epochs.order.tolist(), 2, 2]
    count, span = pulsar.t.size, t[-1] - t[-2]

    def with_wanted(values, is_counted):
        return np.concatenate([values[:count], [(values[-1] - values[-2]) / span * is_counted]])

    covariance, y = side_noise(pulsar, named(model, draws, lane), draws.outliers[..., lane]), exact(model.data[:, 0, 0])
    strengths = red._strengths(draws.values, draws.present, model.spin.rates, NU, red.DAMPED)[..., lane]
    for order, j in np.argwhere(strengths).tolist():
        if order or model.spin.rates[j] * pulsar.span <= 200:
            is_counted = (order, j) in ((3, 0), (4, 1))
            own = exact_process.red(t, derivatives, min(order, 3), rates[j])
            if order == 4:
                own = (exact_process.red(t, derivatives, 3, rates[j - 1]) - own) / (rates[j] ** 2 - rates[j - 1] ** 2)
            covariance += exact(strengths[order, j]) * with_wanted(with_wanted(own, is_counted).T, is_counted)
    for row in (0, *np.flatnonzero(draws.glitches[:, lane])):
        for kind, (order, j) in enumerate(model.glitches.kinds):
            curve = exact_process.kick(t, derivatives, Decimal(model.glitches.epochs[row]), order, rates[j])
            curve[-2] = Decimal(order == 2)  # its jump does not count
            curve = with_wanted(curve, order >= 2)
            covariance += exact(model.variances.glitch[row, kind, lane]) * np.outer(curve, curve)
            y = y - exact(model.variances.glitch_mean[row, lane] * (kind == 1)) * curve
    columns, flat = exact(model.system.columns), 4 - pulsar.epochs.order.min()
    covariance += columns[:, flat:] / exact(model.variances.precision[flat:, lane]) @ columns[:, flat:].T
    return exact_process.solve(covariance, columns[:, :flat], y)


def with_parts(model, names, rng):
    """Each part near the middle of its prior, where it shows. Lane 0 stays plain."""
    draws = model.plain_draws(8)
    draws.values[:, 1:] = [each.quantile(rng.uniform(0.4, 0.8, 7)) for each in model.parameters]
    draws.values[red.LN_CHI] = np.log(3e-21)
    for k, part in enumerate(model.parts):
        draws.present[k, 1:] |= part.name.startswith(names)
    return draws


def assert_agrees(model, draws, tolerance):
    found = model.evaluate(draws)
    plain, own = dense(model, draws, 0), dense(model, draws, 1)
    assert abs(own[0] - plain[0]) > 10 * tolerance  # or else the part does nothing
    assert found.log_likelihood[1] - found.log_likelihood[0] == pytest.approx(own[0] - plain[0], abs=tolerance)
    assert found.mean[1] == pytest.approx(own[1], abs=tolerance * own[2] ** 0.5)
    assert found.variance[1] == pytest.approx(own[2], rel=tolerance, abs=0)


KINDS = ["toas", "nu", "series", "with_f2", "joined"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("slope", [1.3, 3.2, 5.1, 6.0, 7.2, 8.7])
def test_a_power_law(kind, slope):
    model = Model(made_up.pulsar(kind, 15), PRIORS)
    draws = model.plain_draws(8)
    draws.values[:2, 1] = np.log(1e-19), slope
    assert_agrees(model, draws, 1e-4)


@pytest.mark.parametrize(
    ("kind", "part"),
    [
        *((kind, part) for kind in KINDS for part in ("switching", "damped", "periodic", "recovery", "equad")),
        *((kind, "shallow") for kind in ("toas", "joined")),
        *((kind, "shared_errors") for kind in KINDS[1:]),
        ("bands", "dm"),
        ("bands", "jitter"),
    ],
)
def test_a_part(kind, part):
    model = Model(made_up.pulsar(kind, 16), PRIORS)
    draws = with_parts(model, part, np.random.default_rng(0))
    draws.values[:, 0] = draws.values[:, 1]
    assert_agrees(model, draws, 1e-4)


@pytest.mark.parametrize("kind", [*KINDS, "bands"])
def test_glitches_and_outliers(kind):
    model = Model(made_up.pulsar(kind, 32 if kind == "bands" else 20, has_glitch=True), PRIORS)
    draws = with_parts(model, ("relaxation", "slow_recovery", "nuddot_steps", "jitter"), np.random.default_rng(1))
    draws.glitches[model.glitches.is_listed], draws.glitches[4, 1] = 6, 4
    draws.outliers[0, 14, 1], draws.outliers[1, 5, 1] = 2, kind == "bands"
    assert_agrees(model, draws, 1e-4)


@pytest.mark.parametrize("cause", ["steep noise", "shallow noise", "a glitch"])
def test_residuals_of_a_hundred_million_errors(cause):
    pulsar, rng = made_up.pulsar("toas", 30), np.random.default_rng(0)
    t, slope = pulsar.t, 3.0 if cause == "shallow noise" else 7.0
    cycles = np.geomspace(0.3, 30, 200)[:, None]
    loud = rng.normal(0, cycles[:, 0] ** ((1 - slope) / 2)) @ np.cos(
        2 * np.pi * (cycles * t / pulsar.span + rng.random((200, 1)))
    )
    loud = np.maximum(t - t[12] + DAY, 0) if cause == "a glitch" else loud
    left = loud - np.polyval(np.polyfit(t / YEAR, loud, 3), t / YEAR)
    errors = 1e-8 * left.std() * np.ones(t.size) / (1e5 if cause == "a glitch" else left.std())
    residual = rng.normal(-1e8 * errors * left / left.std(), errors)
    model = Model(
        dataclasses.replace(pulsar, residuals=pulsar.residuals._replace(residual=residual, error=errors)), PRIORS
    )
    draws = model.plain_draws(8)
    draws.values[red.SLOPE], draws.values[red.LN_CHI] = slope, np.log(1e-22 if cause == "a glitch" else 3e-18)
    draws.values[red.LN_CHI, 1] += 1
    draws.glitches[12] = (model.glitches.sizes.size.size - 1) * (cause == "a glitch")
    # All of a glitch comes in one gap, whose variance is then 10¹⁶ times the errors', which is all that a double holds.
    assert_agrees(model, draws, 0.2 if cause == "a glitch" else 0.01)


@pytest.mark.parametrize("slope", [2.0, 2.5, 3.9, 5.0, 6.0, 7.0, 8.0, 9.0])
def test_the_kicks_sum_to_the_power_law(slope):
    model = Model(made_up.pulsar(count=150, years=15), PRIORS)
    draws = model.plain_draws(1)
    draws.values[:2, 0] = np.log(1e-20), slope
    strengths = red._strengths(draws.values, draws.present, model.spin.rates, NU, red.DAMPED)
    omega = 2 * np.pi * np.geomspace(1.5, 50, 30) / model.pulsar.span
    kicks = omega ** (-2.0 * np.arange(5)[:, None, None]) / (omega**2 + model.spin.rates[:, None] ** 2)
    kicks[4, 1:] = kicks[3, 1:] / (omega**2 + model.spin.rates[:-1, None] ** 2)
    pivot = 2 * np.pi / (3 * YEAR)
    wanted = (1e-20 / NU) ** 2 / pivot**6 * (omega / pivot) ** -slope
    assert (strengths * kicks).sum(axis=(0, 1)) == pytest.approx(wanted, rel=0.03, abs=0)
