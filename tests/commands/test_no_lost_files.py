"""No command takes away what another has written, or what the user has changed."""

import shutil
from pathlib import Path

import pytest
import zarr

import raybrake

NOISE = "noise timing --workers 1 --quiet"


@pytest.fixture
def name(run):
    """One of two pulsars in the folder `timing`."""
    return raybrake.simulate(pulsars=2, toas=30, nudot_min=1e-13, toas_dir="timing")["name"][0]


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_an_edited_or_outdated_par_file_is_set_aside(run, name):
    assert run(f"{NOISE} --par-dir fitted")[0] == 0
    first = contents("fitted")
    assert run(f"{NOISE} --par-dir fitted")[0] == 0
    assert contents("fitted") == first
    edited = {end: Path(f"fitted/{name}{end}") for end in (".par", ".whitened.csv")}
    for path in edited.values():
        path.write_text(path.read_text() + "# my note\n")
    status, _, error = run(f"{NOISE} --par-dir fitted")
    assert (status, "par-before-1" in error) == (0, True)
    assert [path.read_text()[-10:] for path in Path("fitted/par-before-1").iterdir()] == ["# my note\n"] * 2
    Path("o.toml").write_text(f"[{name}]\nexclude = true")
    assert run(f"{NOISE} --par-dir fitted --overrides o.toml")[0] == 0
    assert not list(Path("fitted").glob(f"{name}*"))
    assert Path(f"fitted/par-before-2/{name}.white.par").read_bytes() == first[Path(f"fitted/{name}.white.par")]


@pytest.mark.parametrize("tims", ["timing", "timing/tim"])
def test_par_files_below_the_input_are_not_taken_for_input(run, name, tims):
    Path(tims).mkdir(exist_ok=True)
    for tim in Path("timing").glob("*.tim"):
        tim.rename(Path(tims, tim.name))
    runs = [run(f"{NOISE} {more}")[:2] for more in ("--par-dir timing/par", "--par-dir timing/par", "")]
    assert runs == [(0, runs[0][1])] * 3
    shutil.copy(f"timing/par/{name}.par", "timing")  # a fitted file may take the place of the user's
    assert len(raybrake.measure("timing", progress=False).table) == 2


@pytest.mark.slow
def test_no_report_takes_the_place_of_an_analysis(run, name):
    assert run("analyse timing --out report --engine quadrature --workers 1")[0] == 0
    shutil.copytree("report/fit.zarr", "other.zarr")
    before = contents("report")
    for line in (
        f"{NOISE} --report report",
        "compare other.zarr other.zarr --report report",
        "forecast other.zarr --years 1 --report report",
        "report other.zarr --out report",
        "reproduce --quick --out report",
    ):
        status, _, error = run(line)
        assert (status, "Choose another folder" in error, contents("report") == before) == (2, True, True), line
    assert run("report report/fit.zarr --out report")[0] == 0
    assert contents("report").keys() == before.keys()


@pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Object at")
@pytest.mark.parametrize("is_consolidated", [True, False])
def test_a_user_may_add_attributes_to_arrays(ray, tmp_path, is_consolidated):
    study = {"pulsars": 2, "toas": 20, "engine": "quadrature", "progress": False, "out": tmp_path / "study"}
    raybrake.study(realizations=2, **study)
    raybrake.replay(tmp_path / "study", 0, out=tmp_path / "fit")
    for store, array, key in (("study", "mu_pl_rank", "remark"), ("fit", "posterior/mu_pl", "long_name")):
        before = raybrake.status(tmp_path / store)
        zarr.open_array(tmp_path / store / array).attrs[key] = "mine"
        if is_consolidated:
            zarr.consolidate_metadata(tmp_path / store)
        assert raybrake.status(tmp_path / store) == before
    raybrake.study(realizations=3, **study)
    raybrake.study(realizations=3, **study | {"pulsars": [2, 3]})
    assert zarr.open_array(tmp_path / "study" / "mu_pl_rank").attrs["remark"] == "mine"
