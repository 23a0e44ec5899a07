import shutil
import subprocess

import numpy as np
import pytest

import raybrake
from raybrake.forecasts.pulsars import within_reach
from raybrake.inputs.catalogue import load_catalogue
from raybrake.results.page.tables import Rounded
from raybrake.timing.sites import SKY_COLUMNS, declinations_seen

YEAR = 365.25 * 86400
TABLE = {"name": ["B0531+21", "J1119-6127", "A_&%"], "n_meas": ["2.51(1)", "2.0(1)", "3(40)"]}
TABLE |= {"nu_hz": [29.9, 2.447, 3.0], "nudot_hz_s": [-3.77e-10, -2.41e-11, -1e-13], "includes_noise": [1, 1, 1]}


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("journal")
    raybrake.analyse(TABLE, out=folder, engine="quadrature", progress=False)
    return folder


@pytest.mark.parametrize(
    ("quantiles", "text", "latex"),
    [
        ((2.4912, 2.5104, 2.5391), "2.510 (+0.029, −0.019)", "$2.510^{+0.029}_{-0.019}$"),
        ((-350, 48.4, 362), "50 (+310, −400)", "$50^{+310}_{-400}$"),
        ((-3.2e6, -2.1e5, 9e5), "−0.2 (+1.1, −3.0) × 10⁶", r"$-0.2^{+1.1}_{-3.0}\times10^{6}$"),
        ((0.0, 0.0, 2.5e-4), "< 0.00025", "$<0.00025$"),
        ((0.4, 1.0, 1.0), "> 0.4", "$>0.4$"),
        ((np.nan,) * 3, "–", "--"),
    ],
)
def test_values_are_rounded_by_their_errors(quantiles, text, latex):
    assert (Rounded(quantiles), Rounded(quantiles).latex) == (text, latex)


def test_the_table_for_a_paper(report):
    line = next(line for line in (report / "tables" / "journal.tex").read_text().splitlines() if "B0531" in line)
    age, field = 29.9 / 2 / 3.77e-10 / YEAR / 1e3, 3.2e7 * (3.77e-10 / 29.9**3) ** 0.5
    assert line.startswith(f"B0531+21 & $29.9$ & ${age:.3g}$ & ${field:.3g}$ & -- & -- & $2.510^{{+0.016}}_{{-0.016}}$")
    assert "@article{Vargas2025," in (report / "references.bib").read_text()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_every_table_compiles(report, tmp_path):
    tables = "\n\n".join(path.read_text() for path in (report / "tables").glob("*.tex"))
    assert "?" not in tables
    (tmp_path / "t.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{tables}\end{{document}}")
    subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, check=True, capture_output=True)


def test_arrows_in_the_p_pdot_diagram_have_the_slope_two_minus_n(report):
    (axis,) = raybrake.figure(report / "fit.zarr", "p_pdot").axes
    across, up = (np.ptp(np.log(limits)) for limits in (axis.get_xlim(), axis.get_ylim()))
    steps = [np.subtract(each.xy, each.xyann) for each in axis.texts if getattr(each, "arrow_patch", None)]
    assert sorted(up * dy / (across * dx) for dx, dy in steps) == pytest.approx([-0.51, 0.0], abs=0.01)  # and no third


def test_the_main_figure_leads_and_each_quantity_has_one_name(report):
    page = (report / "index.html").read_text()
    assert page.index('id="figure-torque"') < page.index("How far to trust it") < page.index('">The pulsars</h2>')
    assert "<sub>obs</sub>" not in page
    assert "The torque&#39;s n" in (report / "pulsars" / "B0531+21.html").read_text()
    assert (report / "pulsars" / "B0531+21.pdf").read_bytes().startswith(b"%PDF")


def test_candidates_are_radio_pulsars_that_rise_at_the_samples_sites(tmp_path):
    stars = {"J0100+4000": "HE", "J0200+4000": "NRAD,HE", "J0300-6400": "HE", "J0400-2000": "RRAT"}
    records = (
        f"PSRJ {n}\nRAJ 01:00\nDECJ {n[5:8]}:00\nF0 5\nF1 -1e-12\nTYPE {kind}\n@---\n" for n, kind in stars.items()
    )
    (tmp_path / "psrcat.db").write_text("".join(records))
    catalogue, names = load_catalogue(tmp_path / "psrcat.db"), {"name": np.array(["B1929+30", "J0205+6449"], object)}
    at_jodrell_bank = dict(zip(SKY_COLUMNS, np.transpose([declinations_seen([53.2])] * 2), strict=True))

    def reached(columns, *limits):
        return list(within_reach(raybrake.Measurements(columns), catalogue, *limits).names)

    assert reached(names | at_jodrell_bank, None, None) == ["J0100+4000", "J0400-2000"]
    assert reached(names, None, None) == ["J0100+4000"]
    assert reached(names | at_jodrell_bank, None, 0.0) == ["J0300-6400", "J0400-2000"]
