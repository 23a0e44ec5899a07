import pytest

from tests.timing_files import delayed


def test_errors_are_scaled(pair):
    assert pair.measure(pair.par + "TNGlobalEF 2\nTNGLobalEQ -4\n").row.toa_err_s == pytest.approx(5**0.5 * 1e-4)
    assert pair.measure(toas=["EFAC 2", "EQUAD 100", *pair.toas]).row.toa_err_s == pytest.approx(8**0.5 * 1e-4)
    flagged = [line + " -be x" for line in pair.toas]
    assert pair.measure(pair.par + "T2EFAC -be x 3\n", flagged).row.toa_err_s == pytest.approx(3e-4)


def test_jumps_are_fitted_out(pair):
    moved = [delayed(line, 0.05) + " -be x" for line in pair.toas[10:20]]
    in_tim = pair.measure(toas=[*pair.toas[:10], "JUMP", *moved, "JUMP", *pair.toas[20:]])
    in_par = pair.measure(pair.par + "JUMP -be x 0 1\n", [*pair.toas[:10], *moved, *pair.toas[20:]])
    assert in_tim.flags == in_par.flags == "jumps"
    assert in_tim.row.s_meas_s == pytest.approx(in_par.row.s_meas_s)
    assert in_tim.row.s_meas_s <= pair.truth.s_meas_s


SELECTORS = {
    "repeated flag": ("JUMP -j b -0.05", "{} -j a -j b"),
    "value with a dot": ("JUMP -f 10CM_1.5 -0.05", "{} -f 10CM_1.5"),
    "name": ("JUMP NAME late -0.05", "late{}"),
    "epochs": ("JUMP MJD {first} {last} -0.05", "{}"),
    "before the clocks": ("SATJUMP -j b -0.05", "{} -j b"),
}


@pytest.mark.parametrize("kind", SELECTORS)
def test_a_held_jump_reaches_its_toas(pair, kind):
    line, toa = SELECTORS[kind]
    first, last = (float(pair.toas[row].split()[2]) + margin for row, margin in ((10, -1), (19, 1)))
    moved = [toa.format(delayed(each, 0.05)) for each in pair.toas[10:20]]
    pair.assert_clean(pair.par + line.format(first=first, last=last), [*pair.toas[:10], *moved, *pair.toas[20:]])


def test_a_selector_that_matches_nothing_is_named(pair):
    assert "JUMP -be gone" in " ".join(pair.assert_clean(pair.par + "JUMP -be gone 0.01 0\n").notes)


def test_finish_cuts_only_with_its_fit_flag(pair):
    cut = float(pair.toas[29].split()[2]) + 1
    assert [pair.measure(pair.par + f"FINISH {cut} {flag}\n").row.n_toa for flag in (0, 1)] == [40, 30]
