import csv
import math

import numpy as np
import openpyxl
import pytest
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

from raybrake import InputError, read_measurements
from raybrake.files.numbers import parse_number
from raybrake.files.text import read_bytes
from raybrake.inputs.measurement_columns import COLUMNS, REQUIRED
from raybrake.tables import table as tables
from raybrake.tables.columns import Column, identify
from tests.helpers import DATA, needs_data

CLEAN = """name,nu_hz,nudot_hz_s,t_obs_days,n_meas,n_meas_err,s_meas_s
J0001+01,2.5,-1.25e-14,3652.5,204.16,0.08,0.00135
J0002-02,4.0,-3.2e-13,1826.25,-4.679,0.039,0.00018
"""
ROWS = [line.split(",") for line in CLEAN.splitlines()]
SAME = {
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace("3652.5", '"3,652.5"'),
    "aligned": "\n".join("".join(f"{cell:>14}" for cell in row) for row in ROWS),
    "commented header": "# " + CLEAN.replace(",", " "),
    "title and remarks": "Table 1: my pulsars\n\n" + CLEAN.replace("\nJ0002", '\n# a 3" dish\n,,,,,,\nJ0002'),
    "upper case": CLEAN.upper(),
    "old Mac lines": CLEAN.replace("\n", "\r"),
    "typography": CLEAN.replace(",-", ",\u2212").replace("e-14", "D-14").replace("e-13", " × 10⁻¹³"),
    "the field's names": """PSRJ,P0 (ms),P1 (1e-15),Tobs [yr],n,S (µs)
J0001+01,400,2,10,204.16(8),1350
J0002-02,250,20,5,-4.679(39),180""",
    "from ν̈": """psr f0 f1 t_obs_d F2 s_meas_ms
J0001+01 2.5 -1.25e-14 3652.5 1.276000(500)e-26 1.35
J0002-02 4.0 -3.2e-13 1826.25 -1.197824(9984)e-25 0.18""",
    "row of units": CLEAN.replace(CLEAN.splitlines()[0], "name,nu,nudot,Tobs,n,dn,S\n,(Hz),(Hz/s),(d),,,(s)"),
}


def assert_clean(path, tmp_path):
    (tmp_path / "clean.csv").write_text(CLEAN)
    found, clean = read_measurements(path), read_measurements(tmp_path / "clean.csv")
    assert list(found["name"]) == ["J0001+01", "J0002-02"]
    for column in REQUIRED[1:]:
        np.testing.assert_allclose(found[column], clean[column], rtol=1e-12)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("variant", SAME)
def test_variants_read_like_the_clean_table(tmp_path, variant, encoding):
    (tmp_path / "t.txt").write_bytes(SAME[variant].encode(encoding))
    assert_clean(tmp_path / "t.txt", tmp_path)


def test_code_page_workbook_and_ecsv(tmp_path):
    (tmp_path / "t.csv").write_bytes(SAME["the field's names"].encode("cp1252"))
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("data")
    for row in (["My pulsars"], [], ROWS[0], *([name, *map(float, rest)] for name, *rest in ROWS[1:])):
        sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    ecsv = Table.read(CLEAN, format="ascii.csv")
    ecsv["S"] = ecsv["s_meas_s"] * 1e3
    ecsv["S"].unit, ecsv["nudot_hz_s"].unit = "ms", "Hz/s"
    del ecsv["s_meas_s"]
    ecsv.write(tmp_path / "t.ecsv")
    for name in ("t.csv", "t.xlsx", "t.ecsv"):
        assert_clean(tmp_path / name, tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("204.16", "", "row 2, column n_meas: the value is missing"),
        ("204.16", "inf", "row 2, column n_meas: 'inf' is not a finite"),
        ("204.16", "1e999", "row 2, column n_meas: .* not a finite"),
        ("204.16", '"1,234"', "row 2, column n_meas: .* decimal or thousands"),
        ("4.0", "-4.0", "row 3, column nu_hz: '-4.0' is impossible"),
        ("-3.2e-13", "0", "row 3, column nudot_hz_s"),
        ("J0002-02", "j0001+01", "row 3, column name: .* also in row 2"),
        ("J0002-02,4.0", "#NAME?,#DIV/0!", "row 3, column nu_hz"),
        ("J0002-02", "Weighted mean", "row 3, column name: .* is no pulsar"),
        (",0.039", "", "row 3: 6 cells under 7"),
        ("0.039", "0,039", "row 3: 8 cells under 7"),
        ("J0001", '"J0001', "quote is never closed"),
        ("t_obs_days", "Tobs", "column 'Tobs': its unit.* is missing"),
        ("t_obs_days", "t_obs_days (yr)", "its unit.* is missing or unclear"),
        ("n_meas_err", "n", "both give n_meas"),
        ("s_meas_s", "s_maes_s", "s_meas_s is missing.*'s_maes_s'"),
        (CLEAN, "", "no header row"),
        (CLEAN, CLEAN.splitlines()[0], "no rows"),
    ],
)
def test_faults_are_named(tmp_path, old, new, message):
    (tmp_path / "t.csv").write_text(CLEAN.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_measurements(tmp_path / "t.csv")


def test_limits(tmp_path):
    (tmp_path / "t.csv").write_text(CLEAN)
    with pytest.raises(InputError, match="limit of 1 rows"):
        tables.read_table(tmp_path / "t.csv", [Column("name")], max_rows=1)
    with pytest.raises(InputError, match="larger than the limit"):
        read_bytes(tmp_path / "t.csv", 10)


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_any_float_reads_back(value):
    assert parse_number(repr(value), {"."})[0] == value
    assert parse_number(repr(value).replace(".", ","), {","})[0] == value


@given(st.text("0123456789.,eD+-() ±", max_size=12))
def test_any_text_is_a_finite_number_or_an_error(text):
    try:
        value = parse_number(text, {"."})[0]
    except ValueError:
        return
    assert math.isfinite(value)


def test_text_stays_text_in_a_spreadsheet_and_comes_back(tmp_path):
    names = ["=1+1", "@x", "'=2", "#1", "-cmd", "a,b", "J0001+01"]
    tables.write_csv(tmp_path / "t.csv", {"name": names, "=note": names})
    cells = [cell for row in csv.reader((tmp_path / "t.csv").read_text().splitlines()) for cell in row]
    assert not any(cell[0] in "=+-@" for cell in cells)
    assert list(tables.read_table(tmp_path / "t.csv", [Column("name")]).known["name"]) == names


@pytest.mark.parametrize(
    ("name", "kind"), [("t.tex", "ascii.latex"), ("t.txt", "ascii.mrt"), ("t.xml", "votable"), ("t.fits", "fits")]
)
def test_published_formats(tmp_path, name, kind):
    Table.read(CLEAN, format="ascii.csv").write(tmp_path / name, format=kind)
    assert_clean(tmp_path / name, tmp_path)


def test_n_and_nuddot_must_agree(tmp_path):
    header, *rows = CLEAN.splitlines()
    (tmp_path / "t.csv").write_text("\n".join([header + ",F2", rows[0] + ",1.276e-26", rows[1] + ",5e-25"]))
    with pytest.raises(InputError, match="row 3"):
        read_measurements(tmp_path / "t.csv")


@pytest.mark.parametrize(
    ("text", "message"), [("a\r" * 3_000_000, "limit"), ("1," * 200_000, "limit")], ids=["CR", "row"]
)
def test_endless_files_are_refused(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_measurements(tmp_path / "t.csv")


@needs_data
@pytest.mark.parametrize("folder", ["cds-error-names", "two-names", "vizier", "latex", "mrt", "fits"])
def test_tables_as_people_bring_them(folder):
    clean = read_measurements(DATA / "files-people-bring" / "clean-table.csv")
    found = read_measurements(next((DATA / "files-people-bring" / f"table-{folder}").iterdir()))
    assert list(found["name"]) == list(clean["name"])
    for column in REQUIRED[1:]:
        np.testing.assert_allclose(found[column], clean[column], rtol=0.04)  # some errors have only two digits


@needs_data
@pytest.mark.parametrize("folder", ["count-named-n", "error-without-scale"])
def test_ambiguous_columns_are_refused(folder):
    with pytest.raises(InputError, match="column"):
        read_measurements(next((DATA / "files-people-bring" / f"table-{folder}").iterdir()))


@pytest.mark.parametrize(
    ("heading", "scale"),
    [
        ("F1 (Hz/yr)", 1 / 31_557_600),
        ("F1_pHz/s", 1e-12),
        ("-F1 [10^{-15} s^{-2}]", -1e-15),
        ("F0 (mHz)", 1e-3),
        ("F0 (HZ)", 1),
        ("Pdot (us/yr)", 1e-6 / 31_557_600),
        ("Tobs/kyr", 365_250),
        ("S (MS)", 1e-3),
        ("n/-", 1),
        ("|F1| (Hz/s)", None),
        ("F0_2 Hz", None),
        ("P0 (Hz)", None),
    ],
)
def test_the_size_of_a_headings_unit(heading, scale):
    assert identify(heading, COLUMNS).scale == pytest.approx(scale)
