import pytest

from raybrake import InputError
from tests.timing_files import delayed, renumbered, unnumbered

TIM_VARIANTS = {
    "comments": lambda t: ["c " + t[0], "  C " + t[1], "# note", "Clock was reset", "", *t],
    "names like commands": lambda t: [t[0].replace("toa", "time_obs.ar"), t[1].replace("toa", "END"), *t[2:]],
    "dot in column 42": lambda t: [line.replace("toa", " " + "x" * 40 + ".ar") for line in t],
    "out of order": lambda t: t[::-1],
    "some pulse numbers": lambda t: unnumbered(t[:5]) + t[5:30] + unnumbered(t[30:]),
    "no pulse numbers": unnumbered,
    "skip and end": lambda t: ["skip", delayed(t[0], 0.1), "TIME 1", "NOSKIP", *t, "END", "rubbish"],
    "time": lambda t: [*t[:20], "TIME 0.02", "TIME 0.03", *(delayed(line, -0.05) for line in t[20:])],
    "time flags": lambda t: [delayed(t[0], -0.1) + " -to 0.1", delayed(t[1], -1) + " -addsat +1", *t[2:]],
    "phase flags": lambda t: [*t[:9], delayed(t[9], -0.1) + " -padd 0.2", delayed(t[10], -0.1) + " -radd 0.1", *t[11:]],
    "pnadd": lambda t: [*t[:20], renumbered(t[20], -3) + " -pnadd 3", *(renumbered(line, -3) for line in t[21:])],
    "phase": lambda t: [*t[:20], "PHASE 2", *(renumbered(line, 2) for line in t[20:])],
    "error limit": lambda t: ["EMAX 500", *t, delayed(t[3], 0.1).replace(" 100 ", " 900 ")],
}


@pytest.mark.parametrize("variant", TIM_VARIANTS)
def test_tim_variants_mean_the_same(pair, variant):
    pair.assert_clean(toas=TIM_VARIANTS[variant](pair.toas))


def test_include_needs_no_format_and_inherits_no_time(pair):
    (pair.folder / "sub").mkdir()
    (pair.folder / "sub" / "b.tim").write_text("\n".join(pair.toas[20:]))
    pair.assert_clean(toas=[*pair.toas[:20], "TIME 0.1", "INCLUDE sub/b.tim"])


@pytest.mark.parametrize("slip", [1, -3, 10**9])
def test_a_slip_in_the_pulse_numbers_is_mended(pair, slip):
    wrong = [*pair.toas[:20], *(renumbered(line, slip) for line in pair.toas[20:])]
    pair.assert_clean(pair.without("TRACK"), wrong)
    pair.assert_clean(toas=wrong)
    found = pair.measure(toas=wrong)
    assert (found.recounted_gaps, found.model.doubtful_gaps.size) == (1, 0)
    assert "its pulse numbers slip before MJD" in found.warnings[0]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("x 1400 55000.5 0 bat", "line 42: the TOA error is 0"),
        ("x 1400 55000.5 1 xyz", "line 42: the site 'xyz' is unknown"),
        ("x 1400 55000.5 1 pks", "line 42: .* needs the clock file pks2gps.clk"),
        ("x 1400 55000.5 nan bat", "line 42: 'nan' is not a finite"),
        ("x 1400 55000.5", "line 42: not a command"),
        ("INCLUDE psr.tim", "line 42: psr.tim includes itself"),
        ("INCLUDE gone.tim", "line 42: the included file"),
    ],
)
def test_bad_tim_lines_are_named(pair, line, message):
    with pytest.raises(InputError, match="psr.tim, " + message):
        pair.measure(toas=[*pair.toas, line])
