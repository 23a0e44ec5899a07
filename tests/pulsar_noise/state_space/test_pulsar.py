"""One pulsar's noise and index, against the dense twin and on pulsars that our own simulator did not make."""

import numpy as np
import pytest
from scipy import stats

from analysis.generators import independent
from raybrake.timing.model import TimingModel
from tests import dense
from tests.single_pulsars import GAUSSIAN, LOW_CORNER, noise, width, with_added


@pytest.mark.parametrize(("slope", "loudness"), [(3, 4), (5, 10), (6.5, 5)])
@pytest.mark.slow
def test_matches_the_dense_twin(slope, loudness):
    pulsar = independent.pulsar(np.random.default_rng(1), slope, toas=50, loudness=loudness, nudot=-1e-14)
    fits = [noise([pulsar], LOW_CORNER, seed=seed) for seed in range(3)]
    found = {key: np.mean([fit[key] for fit in fits]) for key in fits[0].keys() - {"name"}}
    per_chi = (
        np.log10(12 * np.pi**2 * 2 / pulsar[0]["nu_hz"] ** 2 * (3 * dense.YEAR / 2 / np.pi) ** 6 / dense.YEAR**3) / 2
    )
    centre = np.log(10) * (found["log10_amplitude_median"] - per_chi) + found["slope_median"] / 2 * np.log(3)
    weight, slopes, ln_chi, mean, sd = dense.posterior(*pulsar[:2], LOW_CORNER, centre + np.arange(-2.4, 2.4, 0.15))
    # The chains stop at about 200 effective draws. Those give n's probabilities to 0.01, and a parameter's to 0.03.
    # Slopes above 8 are held only roughly at the lowest frequencies, which moves the median by up to 0.04.
    for point, level in (("q05", 0.05), ("q25", 0.25), ("median", 0.5), ("q95", 0.95)):
        assert weight @ stats.norm.cdf(found[f"n_{point}"], mean, sd) == pytest.approx(
            level, abs=min(0.06, level / 2, (1 - level) / 2)
        )
    amplitude = per_chi + (ln_chi - slopes / 2 * np.log(3)) / np.log(10)
    for point, level in (("q05", 0.05), ("median", 0.5), ("q95", 0.95)):
        below = np.clip((found[f"slope_{point}"] - slopes) / 0.25 + 0.5, 0, 1)
        assert weight @ below == pytest.approx(level, abs=3 * (level * (1 - level) / 200) ** 0.5)
        assert weight @ (amplitude < found[f"log10_amplitude_{point}"]) == pytest.approx(
            level, abs=3 * (level * (1 - level) / 200) ** 0.5
        )


@pytest.mark.slow
@pytest.mark.long
def test_intervals_hold_the_truth_with_outliers_and_unlisted_glitches():
    rng, count = np.random.default_rng(2), 50
    made = [
        independent.pulsar(rng, rng.uniform(2, 7), toas=60, outliers=0.03, glitch_size=1e-9 * (m % 3 == 0))
        for m in range(count)
    ]
    found = noise(made)
    for low, high, share in (("n_q05", "n_q95", 0.9), ("n_q25", "n_q75", 0.5)):
        margin = 3 * (share * (1 - share) / count) ** 0.5
        assert np.mean((found[low] < 3) & (found[high] > 3)) == pytest.approx(share, abs=margin)


def test_outliers_are_counted_and_change_little():
    pulsar = independent.pulsar(np.random.default_rng(3), 4, loudness=5)
    found = noise([pulsar, with_added(pulsar, 50 * independent.ERROR * np.isin(np.arange(120), (9, 50, 90)))])
    assert list(found["outliers"]) == [0, 3]
    assert abs(np.diff(found["n_median"])) < 0.05 * width(found)[0]
    assert width(found)[1] == pytest.approx(width(found)[0], rel=0.25)  # three TOAs of 120 are lost


def test_wrong_error_bars_are_measured():
    rng = np.random.default_rng(4)
    row, left, epoch = independent.pulsar(rng, 5, toas=300, loudness=3)
    assert noise([(row, left._replace(error=left.error / 2), epoch)], GAUSSIAN)["efac"] == pytest.approx(2, rel=0.13)
    tight = left._replace(error=left.error * 10 ** rng.uniform(-2, -1, 300))
    assert noise([(row, tight, epoch)])["equad_s"] == pytest.approx(1.07 * independent.ERROR, rel=0.13)  # three errors


def test_position_and_free_terms_are_summed_out():
    pulsar = independent.pulsar(np.random.default_rng(5), 4, loudness=3)
    t, arcsecond = pulsar[1].t, 499 * np.pi / 180 / 3600  # seconds of delay
    jump = TimingModel(("JUMP",), (t > t[70])[None].astype(float))
    spoilt = with_added(pulsar, arcsecond * np.sin(2 * np.pi * t / independent.YEAR + 1) + 0.01 * jump.design[0])
    found = noise([pulsar, spoilt], models=[jump, jump])
    for point in ("n_q05", "n_q95"):
        assert abs(np.diff(found[point])) < 0.01 * width(found)[0]


def test_red_noise_1e5_times_the_white():
    found = noise([independent.pulsar(np.random.default_rng(6), 6, loudness=1e5, toas=200)])
    assert found["slope_median"] == pytest.approx(6, abs=0.5)
    assert found["n_q05"] < 3 < found["n_q95"]


def test_young_quiet_pulsar_keeps_its_power_law():
    found = noise([independent.pulsar(np.random.default_rng(7), 4, loudness=0, index=2.5, nudot=-3e-11)])
    assert found["log_bayes_red"] < 2
    assert found["n_median"] == pytest.approx(2.5, abs=1e-3)
