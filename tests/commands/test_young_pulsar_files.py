"""Files that another program wrote, with known answers. The true n is 3 unless a test says otherwise."""

import numpy as np
import pytest

import raybrake
from tests.helpers import DATA, interval, needs_data

FILES = DATA / "young-pulsar-files"
RED_DETECTED = 2
pytestmark = needs_data


def noise(name, **options):
    (row,) = raybrake.noise(FILES / name, progress=False, **options).summary["per_pulsar"]
    return row


def width(row):
    return row["n_q95"] - row["n_q05"]


def test_sub_bands_that_share_jitter_are_worth_one_toa():
    shared, twin = noise("subband-jitter/j0.par"), noise("subband-jitter/a0.par")
    # Their white noise is not the same draw. That of j0 hints at a recovery by chance, which lengthens one tail.
    assert 0.6 < (shared["n_q75"] - shared["n_q25"]) / (twin["n_q75"] - twin["n_q25"]) < 1.5
    assert 0.6 < width(shared) / width(twin) < 2
    assert shared["log_bayes_glitch"] < 5
    assert shared["log_bayes_red"] < RED_DETECTED
    assert shared["jitter_s"] > 0


def test_a_backends_factor_need_not_be_stated():
    found, stated = noise("two-backends/b0.par"), noise("two-backends/k0.par")
    assert interval(found) == pytest.approx(interval(stated), abs=0.1 * width(stated))  # as with another seed
    assert found["outliers"] == stated["outliers"] == 0
    # One power law gives 3.19 (2.83 to 3.71) when told the factor. The allowance for hidden steep noise widens that.
    assert found["n_median"] == pytest.approx(3.19, abs=0.04)
    assert 1 < width(found) / (3.71 - 2.83) < 1.3


def test_wandering_dispersion_is_no_spin_noise():
    wandering, steady = noise("dm-noise/d0.par"), noise("dm-noise/n0.par")
    assert wandering["log_bayes_dm"] > 10 > steady["log_bayes_dm"]
    assert wandering["log_bayes_red"] < RED_DETECTED
    assert wandering["n_q05"] < 3 < wandering["n_q95"]
    assert width(wandering) < 5 * width(steady)  # two bands must now measure both the DM and the spin


def test_a_step_in_nuddot_gives_the_mean_index():
    found = noise("glitch-f2-step")
    assert found["n_median"] == pytest.approx(25, abs=0.3)
    assert width(found) < 1
    assert found["log_bayes_red"] < RED_DETECTED


def test_a_sawtooth_has_no_higher_terms():
    found = noise("sawtooth")
    assert interval(found) == pytest.approx((40, 40, 40), abs=0.05)
    assert found["log_bayes_red"] < RED_DETECTED
    assert found["n_long_term_median"] == pytest.approx(1.7, abs=0.1)


def test_an_anti_glitch_is_found_and_written_out(tmp_path):
    found = raybrake.noise(FILES / "anti-glitch", out=tmp_path / "n.csv")
    assert (found.glitches["mjd"], found.glitches["listed"]) == (pytest.approx([57400], abs=1), [0])
    assert found.glitches["dnu_over_nu"] == pytest.approx([-1e-7], rel=0.01)
    assert (tmp_path / "n.glitches.csv").read_text().startswith("name,mjd,listed")
    assert (tmp_path / "n.nudot.csv").read_text().startswith("name,mjd,nudot_hz_s,nudot_err_hz_s")


def test_barycentric_toas_have_no_yearly_wave():
    assert interval(noise("barycentric-short-span")) == pytest.approx((2.53, 2.63, 2.74), abs=0.03)


@pytest.mark.parametrize(
    "name", ["piecewise/pw.par", "piecewise/pwfree.par", "isolated-edot", "dmmodel", "spacecraft", "two-solutions"]
)
def test_these_give_three(name):
    assert noise(name)["n_median"] == pytest.approx(3, abs=0.002)


def test_pulse_numbers_count_where_pint_wrote_them():
    found, tracked = noise("pn-without-track/pn.par"), noise("pn-without-track/withtrack.par")
    assert interval(found) == pytest.approx(interval(tracked), abs=0.01)
    assert found["n_median"] == pytest.approx(6.8, abs=3.5)  # a tenth of the width that another noise model gives
    assert found["n_q05"] < 3 < found["n_q95"] - 10  # without the pulse numbers it is 3.0 ± 0.2


@pytest.mark.parametrize("order", ["sorted", "by-backend"])
def test_phase_applies_by_date(order):
    table = raybrake.measure(FILES / "phase-by-date" / order, clock_dir=DATA / "utmost" / "clock").table
    assert table["n_meas"] == pytest.approx([-672], abs=1)


def test_a_glitch_before_the_data_counts_in_the_spin():
    table = raybrake.measure(FILES / "glitch-before-data").table
    assert table["nudot_hz_s"] == pytest.approx([-1.0982e-11], rel=1e-4, abs=0)
    assert table["n_meas"] == pytest.approx([2.486], abs=0.001)


def test_tables_are_read_whole():
    def read(name):
        return raybrake.read_measurements(next((FILES / f"table-{name}").iterdir()))

    np.testing.assert_allclose(read("decimal-columns")["n_meas"], [2.684, 2.832, 2.65])
    assert len(read("comment-after-row")) == 2
    assert (read("minus-in-header")["nudot_hz_s"] < 0).all()
    limited = read("limit-and-percent")
    assert limited["n_meas_err"][0] == pytest.approx(0.027, abs=0.001)
    assert (limited["n_meas"][1], limited["n_limit"][1], list(limited.has_summary)) == (45, 1, [True, False])


def test_a_new_site_needs_its_position(tmp_path):
    with pytest.raises(raybrake.InputError, match="--sites FILE"):
        raybrake.measure(FILES / "new-site")
    (tmp_path / "sites").write_text("-4554231.5 2816759.1 -3454036.3 somewhere mons\n")
    assert len(raybrake.measure(FILES / "new-site", sites=tmp_path / "sites", allow_clock_gaps=True).table) == 1


def test_a_series_of_nu():
    assert noise("nu-series/crab.csv")["n_median"] == pytest.approx(2.5, abs=0.005)  # 2.5 at its first epoch


def test_quoted_indices():
    table = FILES / "quoted-indices" / "n.csv"
    summary = raybrake.fit(table, likelihood="quoted", priors="real", engine="quadrature").summary
    assert summary["mu_pl"]["median"] == pytest.approx(2.3, abs=0.1)
    assert "taken on trust" in " ".join(summary["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize("glitches", [None, DATA / "crab" / "glitch.db"])
def test_the_crab_has_its_published_index(glitches):
    found = raybrake.noise(DATA / "crab" / "Crab.gro", glitches=glitches, progress=False)
    assert found.columns["n_q05"] - 0.05 < 2.51 < found.columns["n_q95"] + 0.05
    assert found.columns["n_long_term_median"] == pytest.approx(2.34, abs=0.15)  # Lyne et al. (2015), over 45 years
    assert (abs(found.glitches["mjd"] - 58064.5) < 40).any()  # its largest glitch
