import pytest

import raybrake
from raybrake.probability.priors import PRESETS


def fit(folder, rows, priors="real", **options):
    (folder / "n.csv").write_text("name,n,dn\n" + "".join(f"P{k},{n},{error}\n" for k, (n, error) in enumerate(rows)))
    return raybrake.fit(folder / "n.csv", likelihood="quoted", priors=priors, engine="quadrature", **options).summary


def test_the_variants_are_those_of_separate_fits(tmp_path):
    rows = [(2.5, 0.01), (2.0, 0.1), (3.2, 0.1), (4.0, 0.3)]
    summary = fit(tmp_path, rows)
    wider = fit(tmp_path, rows, PRESETS["real"].model_copy(update={"ln_sigma_sd": 4}))
    assert summary["other_priors"][-1]["sigma_pl"] == pytest.approx(wider["sigma_pl"], rel=0.02)
    (without,) = (each for each in summary["leave_one_out"] if each["name"] == "P0")
    assert without["mu_pl"] == pytest.approx(fit(tmp_path, rows[1:])["mu_pl"], rel=0.02)
    assert not summary["sigma_is_limit"]


def test_the_first_lines_say_that_one_pulsar_decides_and_sigma_has_only_a_limit(run, tmp_path):
    fit(tmp_path, [(2.5, 0.01), (10, 30), (-20, 40)], out=tmp_path / "f")
    lines = run("status f")[1].splitlines()
    assert "Their spread σ_pl is below" in lines[0]
    assert lines[1].startswith("One pulsar decides μ_pl: without P0")
