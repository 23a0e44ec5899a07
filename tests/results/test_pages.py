import csv
import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

import raybrake
from analysis.generators import independent
from raybrake.results.page.tables import latex_text
from raybrake.results.values import as_text
from tests.single_pulsars import with_added

HOSTILE = ["<b>&_%", "=1+1", r"$\input{x}^"]


@pytest.fixture(scope="module")
def report(young, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    names = np.array([*HOSTILE, *young["name"][3:8]], dtype=object)
    raybrake.Measurements(young.take(np.arange(8)).columns | {"name": names}, young.residuals[:8]).write(
        folder / "t.csv"
    )
    raybrake.fit(folder / "t.csv", out=folder / "fit.zarr", engine="quadrature", population="mixture")
    raybrake.write_report(folder / "fit.zarr", folder)
    return folder


def test_names_stay_text(report):
    page, latex = (report / "index.html").read_text(), (report / "tables" / "pulsars.tex").read_text()
    assert ("<b>" in page, "&lt;b&gt;&amp;_%" in page) == (False, True)
    assert r"\textless{}b\textgreater{}\&\_\%" in latex
    assert r"\input" not in latex
    assert "'=1+1" in [row[0] for row in csv.reader((report / "tables" / "pulsars.csv").read_text().splitlines())]
    assert latex_text("|ν̇| ≤ χ²") == r"\textbar{}$\dot\nu$\textbar{} $\le$ $\chi$$^2$"


def in_a_browser(page, script, folder):
    """The page's DOM once `script` has run. What that returns becomes its title."""
    copy = page.with_name("copy.html")
    copy.write_text(f"{page.read_text()}<script>onload = () => document.title = (() => {{ {script} }})()</script>")
    quiet = "headless disable-gpu disable-quic no-first-run disable-sync"
    quiet += " disable-background-networking disable-component-update"
    flags = [f"--{flag}" for flag in quiet.split()] + ["--no-sandbox"] * (os.geteuid() == 0)
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={folder}/profile", "--dump-dom"]
    dom = subprocess.run(["chromium", *flags, copy.as_uri()], capture_output=True, text=True, timeout=120).stdout
    assert not re.search(r'(src|href)="(https?:)?//', dom)
    return html.unescape(re.search("<title>(.*?)</title>", dom)[1])


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_page_stands_alone_sorts_and_filters_in_a_browser(report, tmp_path):
    script = """
    const table = document.querySelector("#table-pulsars"), input = table.querySelector("input");
    const names = () => [...table.querySelectorAll("tbody tr:not([hidden])")].map(row =>
    row.cells[0].textContent.trim()); const images = [...document.images].filter(image => image.naturalWidth >
    400).length; table.querySelectorAll("th button")[3].click();
    const sorted = names();
    input.value = "=1";
    input.dispatchEvent(new Event("input"));
    return JSON.stringify([images, sorted, names(), document.querySelector(".answer").textContent]);
    """
    images, in_order, filtered, answer = json.loads(in_a_browser(report / "index.html", script, tmp_path))
    store = raybrake.open_store(report / "fit.zarr")
    assert images == len(raybrake.figure_names(report / "fit.zarr"))
    assert (in_order, filtered) == (
        list(store["pulsars"]["pulsar"].values[np.argsort(store["noise"]["n_median"].values)]),
        ["=1+1"],
    )
    assert f"μpl = {as_text(raybrake.status(report / 'fit.zarr')['mu_pl']['median'])} (" in answer


@pytest.mark.slow
def test_a_pulsars_page_marks_its_outliers_and_glitches(tmp_path):
    rng = np.random.default_rng(1)
    plain, other = (independent.pulsar(rng, 4, toas=60, loudness=2) for _ in range(2))
    t = plain[1].t
    spoilt = with_added(plain, 0.005 * np.isin(np.arange(60), (10, 45)) + 1e-8 * np.maximum(t - t[30] - 1, 0))
    raybrake.analyse(independent.table([spoilt, other]), out=tmp_path, engine="quadrature", progress=False)
    for name, outliers, glitches in (("P0", 2, 1), ("P1", 0, 0)):
        panel = re.search("<svg.*?</svg>", (tmp_path / "pulsars" / f"{name}.html").read_text(), re.S)[0]
        drawn = {kind: "".join(re.findall(f'<path class="{kind}" d="([^"]*)"', panel)) for kind in ("toas", "outliers")}
        assert [drawn[kind].count("M") for kind in drawn] == [60 - outliers, outliers]
        assert panel.count('class="glitch"') == glitches
    store = tmp_path / "fit.zarr"
    whole = raybrake.figure(store, "noise_plane").axes[0].collections
    drawn = np.concatenate([each.get_offsets()[:, 0] for each in whole])
    np.testing.assert_allclose(sorted(drawn), sorted(1 / each[0]["nu_hz"] for each in (plain, other)))
