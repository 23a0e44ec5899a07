"""Pulsars with many glitches or few data, where a fit is tempted to give a sharp and wrong answer."""

import numpy as np
import pandas as pd
import pytest

import raybrake
from analysis.generators import independent, young
from tests.helpers import DATA, interval, needs_data
from tests.single_pulsars import noise, with_added

CASES, DAY = DATA / "wrong-by-default", 86400.0


def fitted(case, name, glitches="glitches.csv", **options):
    return raybrake.noise(CASES / case / name, glitches=glitches and CASES / case / glitches, progress=False, **options)


def holds(row, truth, index="n"):
    low, _, high = interval(row, index)
    return low < truth < high


def sawtooth(rng, t, epochs, nu, nudot, climb, order):
    """The phase (turns) or its derivative, beyond ν t + ν̇ t²/2. Each glitch takes back the `climb` in n."""
    nuddot, since = climb * nudot**2 / nu, np.maximum(t - epochs[:, None], 0)
    waits = np.diff(epochs, prepend=t[0])
    nu_steps, nudot_steps = 0.009 * -nudot * waits * rng.lognormal(0, 0.3, waits.size), -nuddot * waits
    if order:
        return nuddot * t**2 / 2 + nu_steps @ (since > 0) + nudot_steps @ since
    return nuddot * t**3 / 6 + nu_steps @ since + nudot_steps @ since**2 / 2


@pytest.mark.parametrize("seed", range(6))  # whether the chains find them all is a matter of where they start
def test_eight_large_glitches_in_41_monthly_values(seed):
    rng, nu, nudot, t = np.random.default_rng(0), 11.0, -1.5e-11, 30 * DAY * np.arange(41.0)
    epochs = 30 * DAY * (np.arange(4, 40, 4.6) + rng.uniform(-0.7, 0.7, 8))
    values = nu + nudot * t + sawtooth(rng, t, epochs, nu, nudot, 30, 1) + rng.normal(0, 1e-10, t.size)
    series = pd.DataFrame({"mjd": 55000 + t / DAY, "nu_hz": values, "nu_err_hz": 1e-10})
    found = raybrake.noise(series, seed=seed, progress=False)
    assert found.glitches["mjd"] == pytest.approx(55000 + epochs / DAY, abs=30)
    assert interval(found.summary["per_pulsar"][0]) == pytest.approx([30] * 3, abs=2)


@pytest.mark.slow
def test_45_glitches_and_no_list():
    rng, nu, nudot = np.random.default_rng(0), 62.0, -2e-10
    t = 4700 * DAY * (np.sort(np.append([0, 1], rng.random(598))) - 0.5)
    epochs, errors = t[0] + 102 * DAY * (np.arange(1, 46) + rng.uniform(-0.3, 0.3, 45)), np.full(t.size, 1e-4)
    seconds = sawtooth(rng, t, epochs, nu, nudot, 20, 0) / nu + rng.normal(0, errors)
    found = raybrake.noise(young.table([young.observed(t, seconds, errors, nu, nudot, index=0.0)]), progress=False)
    assert found.glitches["days"][found.glitches["probability"] > 0.9] == pytest.approx(epochs / DAY, abs=30)
    index = 20 / (1 + 20 * nudot / nu * t[0]) ** 2  # each glitch takes ν̇ back to where it was at the start
    assert interval(found.summary["per_pulsar"][0]) == pytest.approx([index] * 3, abs=0.5)
    assert found.columns["converged"]


def test_a_wrong_proper_motion_is_no_period():
    plain = independent.pulsar(np.random.default_rng(0), 4, loudness=1)
    years = plain[1].t / independent.YEAR
    found = noise([plain, with_added(plain, 0.3 * 2.4e-3 * years * np.sin(2 * np.pi * years + 1))])
    assert (found["log_bayes_periodic"] < 0).all()
    assert abs(np.diff(found["n_median"])) < 0.1 * (found["n_q95"] - found["n_q05"])[0]


@needs_data
def test_glitches_that_a_list_misses_are_all_found():
    found = fitted("frequent-glitches-missed", "J0448-6652.csv")
    (row,), unlisted = found.summary["per_pulsar"], found.glitches["listed"] == 0
    assert found.glitches["mjd"][unlisted] == pytest.approx([55483.4, 55566.7, 55673.0, 55745.5, 55855.5], abs=12)
    assert 1e9 * found.glitches["dnu_over_nu"][unlisted] == pytest.approx([494, 279, 489, 475, 212], rel=0.03)
    assert (holds(row, 15), holds(row, 0.5, "n_long_term"), row["outliers"], row["converged"]) == (True, True, 0, 1)


@needs_data
@pytest.mark.slow
def test_the_long_term_index_is_no_copy_of_the_other():
    for row in fitted("long-term-ignores-glitches", "spin.csv").summary["per_pulsar"]:
        assert holds(row, 2.5, "n_long_term")


@needs_data
@pytest.mark.slow
def test_many_glitches_leave_the_white_noise_as_it_is(tmp_path):
    found = fitted("many-glitches-collapse-white-noise", "timing", None, par_dir=tmp_path).columns
    assert found["efac"] == pytest.approx([1, 1], abs=0.2)
    assert (found["log_bayes_red"] < 2).all()
    lines = dict(
        line.split()[:2]
        for line in (tmp_path / "K24x5.par").read_text().splitlines()
        if line.strip() and line[0] != "#"
    )
    assert float(lines["TNGlobalEF"]) == pytest.approx(1, abs=0.2)
    assert "TNRedAmp" not in lines


@needs_data
def test_one_ephemeris_for_each_stretch_cannot_measure_the_climb():
    found = fitted("one-ephemeris-per-stretch", "spin.csv")
    (row,) = found.summary["per_pulsar"]
    assert holds(row, 42.5) and holds(row, 2.5, "n_long_term")
    assert np.isnan(found.glitches["dnudot_over_nudot"]).all()


@needs_data
def test_unless_it_has_f2():
    (row,) = fitted("one-row-per-stretch", "J0655-7123.csv").summary["per_pulsar"]
    assert holds(row, 18) and row["n_q95"] - row["n_q05"] < 2
    assert holds(row, -0.8, "n_long_term") and row["n_long_term_q95"] < 1


@needs_data
def test_rows_from_one_fit_do_not_shrink_their_errors():
    (row,) = fitted("rows-from-one-fit", "J0912-4871.csv").summary["per_pulsar"]
    assert holds(row, 12) and holds(row, 2.5, "n_long_term")
    assert row["n_q95"] - row["n_q05"] > 1
    assert row["efac"] > 0.8


def test_the_terminal_shows_a_blank_long_term_index(run):
    settings = {"glitch_rate": 0.5, "glitches_listed": 1, "log10_glitch_min": -8, "log10_glitch_max": -7}
    table = raybrake.simulate(pulsars=1, nudot_min=1e-12, toas=12, span_years=10, **settings)
    table.write("t.csv")
    status, out, error = run("noise t.csv --out n.csv --quiet")
    assert pd.read_csv("n.csv")["n_long_term_median"].isna().all()
    assert (status, table["name"][0] in out) == (0, True), error
