import numpy as np
import pytest

import raybrake
from analysis.generators import independent, young
from raybrake.physics.glitch import Glitch, Recovery
from raybrake.timing.model import TimingModel
from tests.helpers import DATA, needs_data
from tests.single_pulsars import noise, width, with_added


def test_two_glitches_are_found_among_dense_toas_and_none_without():
    plain = independent.pulsar(np.random.default_rng(2), 4, toas=300, loudness=3)
    t = plain[1].t
    first, second = (t[100] + t[101]) / 2, (t[222] + t[223]) / 2
    found = noise([plain, with_added(plain, 1e-6 * np.maximum(t - first, 0) + 1e-8 * np.maximum(t - second, 0))])
    assert list(found["glitches_found"]) == [0, 2]
    assert found["log_bayes_glitch"][0] < 2 < 10 < found["log_bayes_glitch"][1]
    assert t[100] <= 86400 * found["glitch_days"][1] <= t[101]
    assert found["glitch_size"][1] == pytest.approx(1e-6, rel=0.01)


def test_a_listed_glitch_may_be_wrong_and_its_step_in_nudot_counts_in_the_long_term():
    plain = independent.pulsar(np.random.default_rng(3), 4, toas=200, loudness=1, nudot=-1e-12)
    (row, left, _), days = plain, 86400
    listed = Glitch(left.t[90] + 1, 0, 1e-6, -1e-15, 0, (Recovery(1e-8, 60 * days),))
    true = Glitch(listed.epoch, 0.1, 1.01e-6, -3e-15, 0, (Recovery(2e-8, 90 * days),))
    model = TimingModel((), np.empty((0, 200)), (listed,))
    found = noise([with_added(plain, (true.phase(left.t) - listed.phase(left.t)) / row["nu_hz"])], models=[model])
    assert (found["glitches_found"], found["outliers"]) == (0, 0)
    assert found["n_median"] == pytest.approx(3, abs=width(found)[0])
    long_term = 3 + row["nu_hz"] * true.nudot_step / np.ptp(left.t) / row["nudot_hz_s"] ** 2
    # One glitch is no cycle: its step may last, and give that index, or it may yet be repaid.
    assert found["n_long_term_q05"] < long_term < found["n_long_term_median"] < found["n_median"] - 10
    assert found["n_long_term_q95"] - found["n_long_term_q05"] > abs(long_term - 3)


@pytest.mark.parametrize(("cycles", "narrowest", "widest"), [(2, 15, 100), (8, 2, 10)])
@pytest.mark.slow
def test_the_long_term_index_allows_for_the_cycle_of_glitches(cycles, narrowest, widest):
    rng = np.random.default_rng(cycles)
    found = raybrake.noise(young.table([young.vela_like(rng, cycles) for _ in range(6)]), progress=False).columns
    low, high = found["n_long_term_q05"], found["n_long_term_q95"]
    assert np.sum((low < 1.7) & (high > 1.7)) >= 4  # fewer has a probability of 2%
    assert narrowest < np.median(high - low) < widest
    assert np.median(found["n_median"]) == pytest.approx(45, abs=1)


def test_a_glitch_with_too_few_toas_after_it_leaves_no_long_term_index():
    plain = independent.pulsar(np.random.default_rng(8), 4, loudness=1, nudot=-1e-12)
    models = [TimingModel((), np.empty((0, 120)), (Glitch(plain[1].t[-3] + 1),))]
    found = noise([plain], models=models)
    assert found["n_q05"] < 3 < found["n_q95"] < found["n_q05"] + 5
    assert np.isnan(found["n_long_term_median"])


def test_a_recovery_from_before_the_first_toa_is_summed_out():
    plain = independent.pulsar(np.random.default_rng(4), 4, loudness=1, nudot=-1e-12)
    (row, left, _), days = plain, 86400
    listed = Glitch(left.t[0] - 30 * days, recoveries=(Recovery(1e-7, 100 * days),))
    leftover = Glitch(listed.epoch, recoveries=(Recovery(5e-8, 120 * days),)).phase(left.t) / row["nu_hz"]
    found = noise([plain, with_added(plain, leftover)], models=[TimingModel((), np.empty((0, 120)), (listed,))] * 2)
    assert abs(np.diff(found["n_median"])) < 0.2 * width(found)[0]


@pytest.mark.slow
def test_the_fit_uses_the_index_that_is_chosen():
    glitches = {"glitch_rate": 0.3, "glitches_listed": 1, "glitch_nudot": 1e-3, "log10_sigma2_max": -54}
    table = raybrake.simulate(pulsars=6, nudot_min=1e-12, toas=80, **glitches)
    between, long_term = (
        raybrake.fit(table, likelihood="spectral", engine="quadrature", priors="real", index=index).summary["mu_pl"]
        for index in ("between", "long_term")
    )
    assert long_term["q95"] < 3 < between["q05"] < between["q95"] < 5


@needs_data
@pytest.mark.parametrize(("name", "mjd"), [("J1257-1027", 58649), ("J1452-6036", 58600)])
def test_real_glitches_are_found(tmp_path, name, mjd):
    par = DATA / "utmost" / "glitches" / f"{name}.par"
    (tmp_path / "p.par").write_text("".join(line for line in par.read_text().splitlines(True) if line[:2] != "GL"))
    table = raybrake.measure(tmp_path, tim=par.with_suffix(".tim"), clock_dir=DATA / "utmost" / "clock").table
    found = raybrake.noise(table).columns
    assert found["log_bayes_glitch"] > 5
    assert found["glitch_mjd"] == pytest.approx(mjd, abs=10)


@needs_data
@pytest.mark.slow
def test_the_first_day_of_velas_recovery_is_no_second_glitch():
    par = next((DATA / "utmost" / "pulsars").rglob("J0835-4510*.par"))
    found = raybrake.noise(par, clock_dir=DATA / "utmost" / "clock", glitches=DATA / "crab" / "glitch.db")
    assert found.columns["glitches_found"] == 0


@pytest.mark.slow
def test_a_doubtful_glitch_gets_its_fitted_size_or_none():
    plain = independent.pulsar(np.random.default_rng(5), 4, loudness=1)
    sizes = np.append(0, np.geomspace(3e-11, 3e-10, 12))
    found = noise([with_added(plain, size * np.maximum(plain[1].t, 0)) for size in sizes])
    doubtful = (found["log_bayes_glitch"] > 3) & (found["glitches_found"] == 0)
    assert np.isnan(found["glitch_size"][0])
    assert doubtful.any()
    np.testing.assert_allclose(found["glitch_size"][doubtful], sizes[doubtful], rtol=0.6)  # such a glitch is about 5σ


def test_two_glitches_that_mask_each_other_are_both_found():
    plain = independent.pulsar(np.random.default_rng(6), 4, toas=50, loudness=0.5)
    t = plain[1].t
    found = noise([with_added(plain, 1e-9 * (np.maximum(t - t[15] - 1, 0) + np.maximum(t - t[33] - 1, 0)))])
    assert found["glitches_found"] == 2
