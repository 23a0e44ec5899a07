import sys
import types

import numpy as np
import pandas as pd
import pytest

from raybrake.inputs.catalogue import load_catalogue
from raybrake.simulation.inject import Survey
from raybrake.simulation.recipe import Recipe
from tests.helpers import DATA, needs_data


def test_stand_in_has_the_catalogues_share_of_young_pulsars():
    braking = -load_catalogue().nudot
    assert [np.mean(braking > cut) for cut in (1e-14, 1e-13, 1e-12)] == pytest.approx([0.45, 0.17, 0.045], abs=0.01)


def test_catalogue_forms_agree(tmp_path, monkeypatch):
    (tmp_path / "c.db").write_text(
        "PSRJ A\nRAJ 06:30 1 x\nDECJ -00:30:00\nP0 0.5 1 x\nP1 1E-15\n@---\nPSRJ B\nP0 1\n@---\n"
    )
    (tmp_path / "c.csv").write_text("PSRJ;RAJ;DECJ;F0;F1\nA;06:30:00;-00:30;2;-4e-15\nB;*;*;1;*\n")
    frame = pd.DataFrame(
        {"PSRJ": ["A", "B"], "F0": [2, 1], "F1": [-4e-15, None], "RAJD": [97.5, 0], "DECJD": [-0.5, 0]}
    )
    monkeypatch.setitem(
        sys.modules,
        "psrqpy",
        types.SimpleNamespace(QueryATNF=lambda **_: types.SimpleNamespace(pandas=frame, get_version="2.6")),
    )
    for source in (tmp_path / "c.db", tmp_path / "c.csv", "atnf"):
        found = load_catalogue(source)
        assert list(found.names) == ["A"]
        np.testing.assert_allclose([found.nu, found.nudot, found.ra, found.dec], [[2], [-4e-15], [97.5], [-0.5]])


@needs_data
@pytest.mark.slow
def test_psrcat_agrees_with_psrqpy():
    from psrqpy import QueryATNF

    ours = Survey.plan(Recipe(catalogue=str(DATA / "psrcat.db"))).candidates
    theirs = QueryATNF(loadfromdb=str(DATA / "psrcat.db")).pandas.set_index("PSRJ").loc[ours.names]
    assert ours.nu.size == 1434
    np.testing.assert_allclose([ours.nu, ours.nudot], [theirs["F0"], theirs["F1"]], rtol=1e-9)
    np.testing.assert_allclose([ours.ra, ours.dec], [theirs["RAJD"], theirs["DECJD"]], atol=0.01)


@needs_data
@pytest.mark.parametrize(("folder", "lost"), [("empty-cell", 1), ("bad-declination", 1), ("short-listing", 0)])
def test_one_bad_pulsar_stops_no_catalogue(folder, lost):
    clean = load_catalogue(DATA / "files-people-bring" / "clean-catalogue.db")
    found = load_catalogue(next((DATA / "files-people-bring" / f"catalogue-{folder}").iterdir()))
    kept = np.isin(clean.names, found.names)
    assert clean.names.size - lost <= kept.sum() == found.names.size
    np.testing.assert_allclose([found.nu, found.nudot], [clean.nu[kept], clean.nudot[kept]], rtol=0.01)


def test_a_broken_cache_of_the_live_catalogue_is_fetched_again(monkeypatch, caplog):
    def query(cache=True, **_):
        if cache:
            raise EOFError("truncated")
        return types.SimpleNamespace(pandas=pd.DataFrame({"PSRJ": ["A"], "F0": [2], "F1": [-4e-15]}), get_version="2.6")

    monkeypatch.setitem(sys.modules, "psrqpy", types.SimpleNamespace(QueryATNF=query))
    assert list(load_catalogue("atnf").names) == ["A"]
    assert "version 2.6" in caplog.text
